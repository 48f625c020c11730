//! Credentials that say what they are. A bare run of hex or base64 is as likely a hash, and is left
//! alone.

use std::ops::Range;
use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, MatchKind};
use penstock_snapshot::Detector;

const MAX_TOKEN_LENGTH: usize = 16 << 10;
/// A longer run is not read again for each prefix within it, which keeps the search linear.
const MAX_RESCANNED_LENGTH: usize = 256;
const PEM_PREFIX: &str = "-----BEGIN ";

/// The prefix of each kind of token, and the fewest characters that follow.
const PREFIXES: [(&str, usize); 27] = [
    ("sk-", 20),
    ("sk_live_", 16),
    ("sk_test_", 16),
    ("rk_live_", 16),
    ("whsec_", 24),
    ("gsk_", 32),
    ("xai-", 32),
    ("hf_", 30),
    ("pplx-", 32),
    ("AIza", 35),
    ("ya29.", 32),
    ("AKIA", 16),
    ("ASIA", 16),
    ("ghp_", 30),
    ("gho_", 30),
    ("ghu_", 30),
    ("ghs_", 30),
    ("github_pat_", 40),
    ("glpat-", 20),
    ("xoxb-", 20),
    ("xoxp-", 20),
    ("npm_", 36),
    ("pypi-", 50),
    ("eyJ", 30),
    ("Bearer ", 20),
    ("bearer ", 20),
    (PEM_PREFIX, 0),
];

static SEARCH: LazyLock<Option<AhoCorasick>> = LazyLock::new(|| {
    AhoCorasick::builder()
        .match_kind(MatchKind::LeftmostFirst)
        .build(PREFIXES.map(|(prefix, _)| prefix))
        .ok()
});

pub(super) fn find(text: &str, add: &mut impl FnMut(Range<usize>, Detector)) {
    let Some(search) = &*SEARCH else {
        return;
    };
    let mut at = 0;
    while let Some(found) = search.find(aho_corasick::Input::new(text).range(at..)) {
        let (prefix, min_length) = PREFIXES[found.pattern().as_usize()];
        at = found.end();
        if text[..found.start()].ends_with(|last: char| last.is_ascii_alphanumeric()) {
            continue;
        }
        if prefix == PEM_PREFIX {
            if let Some(length) = private_key_length(&text[at..]) {
                at += length;
                add(found.start()..at, Detector::Token);
            }
            continue;
        }

        let run = token_characters(prefix, &text[at..]);
        let body = run.trim_end_matches('.');
        if is_token(prefix, min_length, body) {
            // The word "Bearer" is no part of the secret.
            let start = if is_bearer(prefix) { at } else { found.start() };
            at += body.len();
            add(start..at, Detector::Token);
        } else if run.len() > MAX_RESCANNED_LENGTH {
            at += body.len();
        }
    }
}

fn is_bearer(prefix: &str) -> bool {
    prefix.ends_with(' ')
}

/// Returns the start of `rest` that a token with this prefix could consist of.
fn token_characters<'a>(prefix: &str, rest: &'a str) -> &'a str {
    let punctuation: &[u8] = match prefix {
        _ if is_bearer(prefix) => b"-_.+/=~",
        "eyJ" | "ya29." => b"-_.",
        "whsec_" => b"+/=",
        _ => b"-_",
    };
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || punctuation.contains(byte);
    &rest[..rest
        .bytes()
        .take(MAX_TOKEN_LENGTH)
        .take_while(is_allowed)
        .count()]
}

/// Returns whether what follows a prefix has the shape of that kind of token.
fn is_token(prefix: &str, min_length: usize, body: &str) -> bool {
    if body.len() < min_length {
        return false;
    }
    let has = |test: fn(&u8) -> bool| body.as_bytes().iter().any(test);
    match prefix {
        "AKIA" | "ASIA" => body.len() == min_length && !has(u8::is_ascii_lowercase),
        // A JWT has three parts.
        "eyJ" => body.matches('.').count() == 2,
        // Short words joined by dashes are a name in code.
        _ => {
            let looks_random = has(u8::is_ascii_digit)
                || (has(u8::is_ascii_uppercase) && has(u8::is_ascii_lowercase));
            looks_random && body.split(['-', '_', '.']).any(|part| part.len() >= 10)
        }
    }
}

/// Returns the length of the rest of a PEM private key, even of one that is cut short.
fn private_key_length(rest: &str) -> Option<usize> {
    const HEADER_END: &str = "PRIVATE KEY-----";
    const FOOTER_END: &str = "KEY-----";
    const MAX_HEADER: usize = 48;
    const MAX_FOOTER: usize = 64;
    const MIN_BODY: usize = 48;

    let header = rest[..rest.floor_char_boundary(MAX_HEADER)].find(HEADER_END)? + HEADER_END.len();
    let is_body = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/=\\\r\n \t".contains(byte);
    let body = rest[header..]
        .bytes()
        .take(MAX_TOKEN_LENGTH)
        .take_while(is_body)
        .count();
    if body < MIN_BODY {
        return None;
    }

    let after = &rest[header + body..];
    let footer = match after[..after.floor_char_boundary(MAX_FOOTER)].find(FOOTER_END) {
        Some(start) if after.starts_with("-----END") => start + FOOTER_END.len(),
        _ => 0,
    };
    Some(header + body + footer)
}
