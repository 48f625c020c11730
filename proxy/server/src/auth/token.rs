//! Finds the caller's token, and takes every trace of a gateway key out of the request.

use http::HeaderValue;
use http::request::Parts;
use memchr::memmem;
use penstock_engine::Error;
use penstock_snapshot::{Header, Permission, TOKEN_PREFIX, TokenHash};
use percent_encoding::percent_decode_str;

use super::{Subject, browser};
use crate::config::ActiveConfig;

/// A `tokenSha256` key may be shorter than this, and then occurs by chance in other text.
const MIN_SEARCHED_LENGTH: usize = 16;

/// A header that holds a token of this gateway.
struct PresentedKey<'a> {
    subject: &'a Subject,
    value: HeaderValue,
    /// Whether the header is the one that the policy names for keys.
    is_in_key_header: bool,
}

impl ActiveConfig {
    /// Finds the key in a request's headers, checks it, and removes it from the request.
    ///
    /// A caller without a key is anonymous, if the policy allows that.
    pub fn authenticate(&self, head: &mut Parts, needed: Permission) -> Result<&Subject, Error> {
        let key_header = &self.policy().key_header;
        let mut has_credential = false;
        let mut keys = Vec::new();
        for header in std::iter::once(key_header).chain(&Header::CREDENTIALS) {
            for value in head.headers.get_all(header.name()) {
                has_credential = true;
                if let Some(subject) = self.find_token(&TokenHash::of(token_in(value))) {
                    keys.push(PresentedKey {
                        subject,
                        value: value.clone(),
                        is_in_key_header: header == key_header,
                    });
                }
            }
        }

        // A wrong key in the gateway's own header is not excused by a right one elsewhere.
        let uses_own_header = head.headers.contains_key(key_header.name())
            && !Header::CREDENTIALS.contains(key_header);
        let subject = match keys
            .iter()
            .find(|key| key.is_in_key_header || !uses_own_header)
        {
            Some(key) => {
                key.subject.require(needed)?;
                key.subject
            }
            None if self.policy().key_required => return Err(no_key(has_credential, key_header)),
            None => {
                browser::refuse_foreign_page(head)?;
                &Subject::Anonymous
            }
        };

        if uses_own_header {
            head.headers.remove(key_header.name());
        }
        let tokens: Vec<_> = keys.iter().map(|key| token_in(&key.value)).collect();
        remove_from_headers(head, &tokens);
        remove_from_query(head, &tokens);
        Ok(subject)
    }
}

fn no_key(has_credential: bool, key_header: &Header) -> Error {
    if has_credential {
        return Error::new(401, "invalid_api_key", "this is not a key of this gateway");
    }
    let message = format!(
        "a gateway key is needed; send it as the SDK's API key, or in the {key_header} header"
    );
    Error::new(401, "missing_api_key", message)
}

/// Returns a header's value without the scheme `Bearer`.
fn token_in(value: &HeaderValue) -> &[u8] {
    const SCHEME: &[u8] = b"bearer ";
    let value = value.as_bytes();
    match value.split_at_checked(SCHEME.len()) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(SCHEME) => token.trim_ascii(),
        _ => value.trim_ascii(),
    }
}

/// Whether a text holds one of these tokens, or anything that looks like an issued one.
fn holds_token(text: &[u8], tokens: &[&[u8]]) -> bool {
    let holds = |token: &[u8]| text.len() >= token.len() && memmem::find(text, token).is_some();
    let mut searched = tokens
        .iter()
        .filter(|token| token.len() >= MIN_SEARCHED_LENGTH);
    searched.any(|token| holds(token)) || holds(TOKEN_PREFIX.as_bytes())
}

fn remove_from_headers(head: &mut Parts, tokens: &[&[u8]]) {
    let mut names = Vec::new();
    for (name, value) in &head.headers {
        if tokens.contains(&token_in(value)) || holds_token(value.as_bytes(), tokens) {
            names.push(name.clone());
        }
    }
    for name in names {
        head.headers.remove(name);
    }
}

fn remove_from_query(head: &mut Parts, tokens: &[&[u8]]) {
    let Some(query) = head.uri.query() else {
        return;
    };
    let is_clean = |pair: &&str| {
        let decoded: Vec<_> = percent_decode_str(pair).collect();
        !holds_token(&decoded, tokens)
    };
    let pairs: Vec<_> = query.split('&').filter(is_clean).collect();

    let mut target = head.uri.path().to_owned();
    if !pairs.is_empty() {
        target.push('?');
        target.push_str(&pairs.join("&"));
    }
    head.uri = target.parse().unwrap_or_default();
}
