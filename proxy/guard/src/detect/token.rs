//! Credentials that say what they are. A bare run of hex or base64 is as likely a hash, and is left alone.

use std::ops::Range;
use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, MatchKind};
use penstock_snapshot::Detector;

const LONGEST: usize = 16 << 10;
const KEY_START: &str = "-----BEGIN ";

/// How each starts, and the fewest characters that follow.
const STARTS: [(&str, usize); 27] = [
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
    (KEY_START, 0),
];

static SEARCH: LazyLock<Option<AhoCorasick>> = LazyLock::new(|| {
    AhoCorasick::builder()
        .match_kind(MatchKind::LeftmostFirst)
        .build(STARTS.map(|(start, _)| start))
        .ok()
});

pub(super) fn find(text: &str, add: &mut impl FnMut(Range<usize>, Detector)) {
    let mut at = 0;
    while let Some(found) = SEARCH
        .as_ref()
        .and_then(|search| search.find(aho_corasick::Input::new(text).range(at..)))
    {
        let ((start, least), rest) = (STARTS[found.pattern().as_usize()], &text[found.end()..]);
        at = found.end();
        if text[..found.start()].ends_with(|it: char| it.is_ascii_alphanumeric()) {
            continue;
        }
        if start == KEY_START {
            let length = private_key(rest);
            at += length.unwrap_or(0);
            length.inspect(|_| add(found.start()..at, Detector::Token));
            continue;
        }
        let is_bearer = start.ends_with(' ');
        let more: &[u8] = if is_bearer {
            b"-_.+/=~"
        } else if ["eyJ", "ya29."].contains(&start) {
            b"-_."
        } else if start == "whsec_" {
            b"+/="
        } else {
            b"-_"
        };
        let length = rest
            .bytes()
            .take(LONGEST)
            .take_while(|it| it.is_ascii_alphanumeric() || more.contains(it))
            .count();
        let body = rest[..length].trim_end_matches('.');
        // Words joined by dashes are a name in code.
        let has = |test: fn(&u8) -> bool| body.as_bytes().iter().any(test);
        let is_random = || {
            has(u8::is_ascii_digit) || (has(u8::is_ascii_uppercase) && has(u8::is_ascii_lowercase))
        };
        let fits = match start {
            "AKIA" | "ASIA" => body.len() == 16 && !has(u8::is_ascii_lowercase),
            "eyJ" => body.len() >= least && body.matches('.').count() == 2,
            _ => {
                body.len() >= least
                    && is_random()
                    && body.split(['-', '_', '.']).any(|part| part.len() >= 10)
            }
        };
        if fits {
            add(
                if is_bearer { at } else { found.start() }..at + body.len(),
                Detector::Token,
            );
        }
        // A long run is not read again for each start within it.
        at += if fits || length > 256 { body.len() } else { 0 };
    }
}

/// The length of the rest of a PEM private key, even of one that is cut short.
fn private_key(rest: &str) -> Option<usize> {
    let label =
        rest[..rest.floor_char_boundary(48)].find("PRIVATE KEY-----")? + "PRIVATE KEY-----".len();
    let body = rest[label..]
        .bytes()
        .take(LONGEST)
        .take_while(|it| it.is_ascii_alphanumeric() || b"+/=\\\r\n \t".contains(it))
        .count();
    let after = &rest[label + body..];
    let footer = after[..after.floor_char_boundary(64)]
        .find("KEY-----")
        .filter(|_| after.starts_with("-----END"));
    (body >= 48).then(|| label + body + footer.map_or(0, |at| at + "KEY-----".len()))
}
