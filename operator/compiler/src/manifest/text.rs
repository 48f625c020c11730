//! From a file's bytes to the text of each document.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::MAX_FILE;

/// Reads UTF-8 or UTF-16, with or without a byte order mark, and with any line endings.
pub fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    if bytes.len() > MAX_FILE {
        return Err("the file is larger than 64 MiB; split it");
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok()
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text = text
        .filter(|text| !text.contains('\0'))
        .ok_or("the file is neither UTF-8 nor UTF-16; save it as UTF-8")?;
    // Joining files leaves marks at the start of later lines too.
    Ok(text
        .trim_start_matches('\u{FEFF}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace("\n\u{FEFF}", "\n"))
}

/// Returns each document with the number of its first line.
///
/// YAML allows `---` and `...` nowhere else at the start of a line, so no parser is needed.
pub fn documents(text: &str) -> Vec<(usize, &str)> {
    const MARKER_LENGTH: usize = 3;

    let mut documents = Vec::new();
    let mut first_line = 1;
    let mut document_start = 0;
    let mut line_start = 0;
    for (line, number) in text.split_inclusive('\n').zip(1..) {
        let after_marker = line
            .strip_prefix("---")
            .or(line.strip_prefix("..."))
            .filter(|rest| rest.chars().next().is_none_or(char::is_whitespace));
        if after_marker.is_some() || line.starts_with("%YAML ") {
            documents.push((first_line, &text[document_start..line_start]));
            // A document may begin on its marker's line, as in `--- {kind: Route}`.
            if after_marker.is_some_and(|rest| !rest.trim().is_empty()) {
                first_line = number;
                document_start = line_start + MARKER_LENGTH;
            } else {
                first_line = number + 1;
                document_start = line_start + line.len();
            }
        }
        line_start += line.len();
    }
    documents.push((first_line, &text[document_start..]));
    documents.retain(|(_, source)| !source.trim().is_empty());
    documents
}

/// Returns how deep brackets nest, quoted ones included.
pub fn bracket_depth(source: &str) -> usize {
    let depths = source.bytes().scan(0usize, |depth, byte| {
        match byte {
            b'[' | b'{' => *depth += 1,
            b']' | b'}' => *depth = depth.saturating_sub(1),
            _ => {}
        }
        Some(*depth)
    });
    depths.max().unwrap_or(0)
}

/// Makes the line numbers in a parser's message count from the top of the file, and drops any value
/// that it quotes.
pub fn shift_lines(message: &str, by: usize) -> String {
    static PARTS: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#"line (\d+)|string "(?:[^"\\]|\\.)*""#).ok());
    let replace = |found: &Captures<'_>| match found.get(1) {
        Some(line) => format!("line {}", line.as_str().parse::<usize>().unwrap_or(0) + by),
        None => "string".to_owned(),
    };
    PARTS
        .as_ref()
        .map_or(message.into(), |parts| parts.replace_all(message, replace))
        .into_owned()
}
