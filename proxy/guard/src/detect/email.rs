use std::ops::Range;

use penstock_snapshot::Detector;

/// What ends names such as `logo@2x.png`, and is no top-level domain.
const FILE_TYPES: [&str; 14] = [
    "png", "jpg", "jpeg", "gif", "svg", "webp", "js", "ts", "css", "json", "html", "txt",
    "service", "patch",
];

pub(super) fn find(text: &str, add: &mut impl FnMut(Range<usize>, Detector)) {
    // Scripts without spaces would otherwise lend a whole sentence to the name.
    let is_letter = |it: char| it.is_alphanumeric() && it < '\u{E00}';
    for at in memchr::memchr_iter(b'@', text.as_bytes()) {
        let before = text[..at]
            .char_indices()
            .rev()
            .take(64)
            .take_while(|(_, it)| is_letter(*it) || "._%+-'".contains(*it));
        let local = text[before.last().map_or(at, |(start, _)| start)..at]
            .trim_start_matches(['.', '-', '\'', '+', '%']);
        let after = text[at + 1..]
            .chars()
            .take(253)
            .take_while(|it| is_letter(*it) || ".-".contains(*it));
        let domain = &text[at + 1..at + 1 + after.map(char::len_utf8).sum::<usize>()];
        let domain = domain
            .split("..")
            .next()
            .unwrap_or_default()
            .trim_end_matches(['.', '-']);
        let Some((host, top)) = domain.rsplit_once('.') else {
            continue;
        };
        let is_top = top.chars().count() >= 2
            && (top.chars().all(char::is_alphabetic) || top.starts_with("xn--"));
        // `git@` is how a repository is reached, and `a@b.c(` is a product of matrices.
        let is_code = local == "git"
            || text[at + 1 + domain.len()..].starts_with('(')
            || FILE_TYPES.contains(&top);
        if !local.is_empty() && !host.is_empty() && !host.starts_with('.') && is_top && !is_code {
            add(at - local.len()..at + 1 + domain.len(), Detector::Email);
        }
    }
}
