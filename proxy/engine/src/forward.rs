//! Forwards a request unread, streaming both ways, with placeholders replaced by credentials.

use std::sync::Arc;

use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, Method};
use memchr::memmem;
use percent_encoding::utf8_percent_encode;
use url::Url;

use crate::body_reader::{BodyReader, Deadline};
use crate::redact::{RESERVED, SecretRedactor};
use crate::reply::{AcceptedReply, ReplyContent};
use crate::{
    Body, Credential, Engine, Error, Header, HttpRequest, Pool, Reply, RequestId, Target,
    Transport, headers,
};

const PLACEHOLDER: &str = "PLACEHOLDER_";

/// Where a request may be forwarded, and with which secrets. A [`Router`](crate::router::Router)
/// hands these out.
#[derive(Debug)]
pub struct Passage {
    pub(crate) target: Target,
    pub(crate) url: Url,
    /// The pool whose timeouts apply.
    pub(crate) pool: Arc<Pool>,
    /// The Providers whose placeholders are replaced, with their credentials.
    pub(crate) secrets: Vec<(Arc<str>, Credential)>,
    /// Whether the caller chose the host, so that its headers are meant for it.
    pub(crate) forwards_all_headers: bool,
    pub(crate) reaches_models: bool,
}

impl Passage {
    /// Returns the Provider's name, or the host for one that is only allowed.
    pub fn name(&self) -> &str {
        self.target.provider.name()
    }

    /// Returns whether it leads to a Provider of models, where a request could use tokens that
    /// nobody counts.
    pub fn reaches_models(&self) -> bool {
        self.reaches_models
    }

    fn placeholders(&self) -> impl Iterator<Item = (String, &str)> {
        self.secrets.iter().filter_map(|(provider, credential)| {
            let name = provider
                .to_ascii_uppercase()
                .replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            Some((format!("{PLACEHOLDER}{name}"), credential.secret()?))
        })
    }

    /// Replaces each whole placeholder of this passage by its secret, as `encode` writes it. Any
    /// other stays as it is. Returns `None` if nothing was replaced.
    fn inject(&self, text: &[u8], encode: impl Fn(&str) -> String) -> Option<Vec<u8>> {
        let is_name_byte = |byte: &&u8| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_');
        let mut out = Vec::new();
        let mut copied = 0;
        for start in memmem::find_iter(text, PLACEHOLDER) {
            if start < copied {
                continue;
            }
            let end = start + text[start..].iter().take_while(is_name_byte).count();
            let word = &text[start..end];
            if let Some((_, secret)) = self
                .placeholders()
                .find(|(name, _)| name.as_bytes() == word)
            {
                out.extend_from_slice(&text[copied..start]);
                out.extend_from_slice(encode(secret).as_bytes());
                copied = end;
            }
        }

        if copied == 0 {
            return None;
        }
        out.extend_from_slice(&text[copied..]);
        Some(out)
    }

    /// Turns the caller's request into the one that the provider gets.
    fn outgoing(&self, request: http::Request<Body>) -> Result<HttpRequest, Error> {
        let (head, body) = request.into_parts();
        headers::require_credential(&self.target, &head.headers)?;
        let mut outgoing = HttpRequest::new(head.method, self.url.clone(), body);

        self.copy_query(head.uri.query().unwrap_or_default(), &mut outgoing.url);
        if self.forwards_all_headers {
            self.copy_all_headers(&head.headers, &mut outgoing.headers)?;
        } else {
            headers::copy_allowed(&head.headers, &self.target, &mut outgoing.headers);
        }
        // The body goes as it came.
        for name in [CONTENT_LENGTH, CONTENT_ENCODING] {
            if let Some(value) = head.headers.get(&name) {
                outgoing.headers.insert(name, value.clone());
            }
        }
        headers::add_provider_headers(&mut outgoing, &self.target, &head.headers, false)?;
        Ok(outgoing)
    }

    /// Copies the caller's query, with its placeholders replaced.
    fn copy_query(&self, query: &str, url: &mut Url) {
        let encode = |secret: &str| utf8_percent_encode(secret, RESERVED).to_string();
        let injected = self.inject(query.as_bytes(), encode);
        let query = String::from_utf8_lossy(injected.as_deref().unwrap_or(query.as_bytes()));

        let provider = &self.target.provider;
        if provider.upstream().query.is_empty() && self.target.credential.secret().is_none() {
            url.set_query((!query.is_empty()).then_some(&query));
        } else {
            headers::copy_query(Some(&query), provider, |_| true, url);
        }
    }

    /// Copies every end-to-end header, with its placeholders replaced. A stored credential takes
    /// the place of the caller's.
    fn copy_all_headers(&self, from: &HeaderMap, to: &mut HeaderMap) -> Result<(), Error> {
        let has_stored_credential = self.target.credential.secret().is_some();
        for (name, value) in from {
            let is_replaced = has_stored_credential
                && Header::CREDENTIALS
                    .iter()
                    .any(|header| header.name() == name);
            if is_replaced || !is_end_to_end(name, from) {
                continue;
            }
            let value = match self.inject(value.as_bytes(), str::to_owned) {
                Some(injected) => headers::sensitive(injected)?,
                None => value.clone(),
            };
            to.append(name, value);
        }
        Ok(())
    }

    /// Returns a redactor for every secret that the provider may have been sent.
    fn redactor(&self) -> SecretRedactor {
        let mut redactor = SecretRedactor::default();
        for (placeholder, secret) in self.placeholders() {
            redactor.add(secret, &placeholder);
        }
        redactor.add_key(self.target.credential.secret());
        redactor
    }

    /// Returns the provider's headers that the caller gets, with any secret in them hidden.
    fn reply_headers(
        &self,
        from: &HeaderMap,
        redactor: &SecretRedactor,
    ) -> Result<HeaderMap, Error> {
        let mut headers = HeaderMap::new();
        if self.forwards_all_headers {
            for (name, value) in from {
                if is_end_to_end(name, from) {
                    headers.append(name, value.clone());
                }
            }
        } else {
            headers = headers::for_caller(from);
        }

        if !redactor.is_empty() {
            for value in headers.values_mut() {
                *value = headers::sensitive(&redactor.whole(value.as_bytes())[..])?;
            }
        }
        Ok(headers)
    }

    async fn call(
        &self,
        engine: &Engine,
        request: http::Request<Body>,
    ) -> Result<AcceptedReply, Error> {
        let is_head = request.method() == Method::HEAD;
        let deadline = Deadline::after(self.target.own_timeout(None).unwrap_or(self.pool.timeout));
        let transport = engine.transport_for(&self.target);
        let call = transport.send(self.outgoing(request)?);
        let (head, body) = deadline.enforce(call).await?.into_parts();

        let redactor = self.redactor();
        if !redactor.is_empty() && headers::is_compressed(&head.headers) {
            return Err(Error::bad_reply(
                "it is compressed in a way that cannot be checked for credentials",
            ));
        }
        let mut headers = self.reply_headers(&head.headers, &redactor)?;

        let content = if is_head || matches!(head.status.as_u16(), 204 | 304) {
            if let Some(length) = head.headers.get(CONTENT_LENGTH) {
                headers.append(CONTENT_LENGTH, length.clone());
            }
            ReplyContent::Whole(bytes::Bytes::new(), None)
        } else {
            let reader = BodyReader::new(body, self.pool.idle_timeout);
            ReplyContent::Raw(reader, (!redactor.is_empty()).then_some(redactor))
        };
        Ok(AcceptedReply {
            status: head.status,
            headers,
            content,
        })
    }
}

/// Returns whether a header belongs to the message, and not to the connection, the gateway or an
/// ingress.
fn is_end_to_end(name: &HeaderName, all: &HeaderMap) -> bool {
    let text = name.as_str();
    let is_for_this_hop = Header::is_hop_by_hop(name)
        || matches!(
            text,
            "cookie" | "set-cookie" | "forwarded" | "x-real-ip" | "via" | "alt-svc"
        )
        || text.starts_with("x-penstock-")
        || text.starts_with("x-forwarded-");
    if is_for_this_hop {
        return false;
    }
    !headers::list_items(all, CONNECTION).any(|listed| listed.eq_ignore_ascii_case(text))
}

impl Engine {
    /// Forwards a request once, with its method, query, headers and body. The reply is passed on
    /// whatever its status.
    pub async fn forward(
        &self,
        passage: &Passage,
        id: RequestId,
        request: http::Request<Body>,
    ) -> Result<Reply, Error> {
        let mut reporter = self.reporter(id, None, &passage.pool);
        reporter.start_attempt(&passage.target, None);
        let result = passage.call(self, request).await;
        reporter.finish_attempt(result.as_ref().map(|answer| answer.status.as_u16()));
        match result {
            Ok(answer) => Ok(Reply::new(answer, reporter)),
            Err(error) => Err(reporter.fail(error)),
        }
    }
}
