//! Finds email addresses.

use std::ops::Range;

use penstock_snapshot::Detector;

/// What ends names such as `logo@2x.png`, and is no top-level domain.
const FILE_TYPES: [&str; 14] = [
    "png", "jpg", "jpeg", "gif", "svg", "webp", "js", "ts", "css", "json", "html", "txt",
    "service", "patch",
];

const MAX_LOCAL_PART: usize = 64;
const MAX_DOMAIN: usize = 253;

pub(super) fn find(text: &str, add: &mut impl FnMut(Range<usize>, Detector)) {
    for at in memchr::memchr_iter(b'@', text.as_bytes()) {
        let local = local_part(&text[..at]);
        let domain = domain(&text[at + 1..]);
        let end = at + 1 + domain.len();

        // `git@` is how a repository is reached, and `a@b.c(` is a product of matrices.
        let is_code = local == "git" || text[end..].starts_with('(');
        if !local.is_empty() && !is_code && is_plausible_domain(domain) {
            add(at - local.len()..end, Detector::Email);
        }
    }
}

/// Leaves out Thai and later scripts. Having no spaces, they would lend a whole sentence to the
/// name.
fn is_letter_or_digit(character: char) -> bool {
    character.is_alphanumeric() && character < '\u{E00}'
}

/// Returns the end of a text that could stand before an `@`.
fn local_part(before: &str) -> &str {
    let length: usize = before
        .chars()
        .rev()
        .take(MAX_LOCAL_PART)
        .take_while(|&character| is_letter_or_digit(character) || "._%+-'".contains(character))
        .map(char::len_utf8)
        .sum();
    before[before.len() - length..].trim_start_matches(['.', '-', '\'', '+', '%'])
}

/// Returns the start of a text that could stand after an `@`.
fn domain(after: &str) -> &str {
    let length: usize = after
        .chars()
        .take(MAX_DOMAIN)
        .take_while(|&character| is_letter_or_digit(character) || ".-".contains(character))
        .map(char::len_utf8)
        .sum();
    let before_ellipsis = after[..length].split("..").next().unwrap_or_default();
    before_ellipsis.trim_end_matches(['.', '-'])
}

fn is_plausible_domain(domain: &str) -> bool {
    let Some((host, top_level)) = domain.rsplit_once('.') else {
        return false;
    };
    let is_top_level = top_level.chars().count() >= 2
        && (top_level.chars().all(char::is_alphabetic) || top_level.starts_with("xn--"))
        && !FILE_TYPES.contains(&top_level);
    is_top_level && !host.is_empty() && !host.starts_with('.')
}
