//! Finds the parts of a `multipart/form-data` body. Parsers that stream do not say where a part
//! lies, and splicing one field while the file stays untouched needs exactly that.

use memchr::memmem;

use crate::payload::{BadPayload, Field};

const MAX_PARTS: usize = 1024;
const MAX_PART_HEADERS: usize = 16 << 10;

/// Returns the boundary, if this is the content type of a form.
pub(crate) fn boundary(content_type: &str) -> Option<&str> {
    let (media_type, parameters) = content_type.split_once(';')?;
    let is_form = media_type
        .trim()
        .eq_ignore_ascii_case("multipart/form-data");
    parameter(parameters, "boundary").filter(|boundary| is_form && !boundary.is_empty())
}

/// Returns the parts, and where the closing delimiter starts.
pub(crate) fn scan(body: &[u8], boundary: &str) -> Result<(Vec<Field>, usize), BadPayload> {
    let delimiter = format!("\r\n--{boundary}");
    let next_delimiter = memmem::Finder::new(&delimiter);
    // The first delimiter needs no line break before it.
    let bare_delimiter = &delimiter.as_bytes()["\r\n".len()..];
    let first = memmem::find(body, bare_delimiter).ok_or(BadPayload::Form)?;

    let mut start = first + bare_delimiter.len();
    let mut fields = Vec::new();
    while !body[start..].starts_with(b"--") {
        if fields.len() == MAX_PARTS {
            return Err(BadPayload::Form);
        }
        let end = start
            + next_delimiter
                .find(&body[start..])
                .ok_or(BadPayload::Form)?;
        fields.push(read_part(body, start, end).ok_or(BadPayload::Form)?);
        start = end + delimiter.len();
    }
    Ok((fields, start - bare_delimiter.len()))
}

/// Reads the part that lies between two delimiters.
fn read_part(body: &[u8], start: usize, end: usize) -> Option<Field> {
    const BLANK_LINE: &[u8] = b"\r\n\r\n";
    let head = &body[start..end.min(start + MAX_PART_HEADERS)];
    let headers = &head[..memmem::find(head, BLANK_LINE)?];
    Some(Field {
        name: part_name(&String::from_utf8_lossy(headers))?,
        value: start + headers.len() + BLANK_LINE.len()..end,
    })
}

fn part_name(headers: &str) -> Option<Box<str>> {
    let mut headers = headers.lines().filter_map(|line| line.split_once(':'));
    let (_, disposition) =
        headers.find(|(name, _)| name.eq_ignore_ascii_case("content-disposition"))?;
    parameter(disposition, "name").map(Box::from)
}

/// Returns the value of one of a header's parameters. A semicolon within quotes separates nothing.
fn parameter<'a>(parameters: &'a str, wanted: &str) -> Option<&'a str> {
    let mut quoted = false;
    let separator = move |character| {
        quoted ^= character == '"';
        character == ';' && !quoted
    };
    let mut pairs = parameters
        .split(separator)
        .filter_map(|parameter| parameter.split_once('='));
    pairs
        .find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
        .map(|(_, value)| value.trim().trim_matches('"'))
}
