//! Finds the parts of a `multipart/form-data` body. Parsers that stream do not say where a part lies, and splicing
//! one field while the file stays untouched needs exactly that.

use memchr::memmem;

use crate::payload::{BadPayload, Field};

const MAX_PARTS: usize = 1024;
const MAX_PART_HEADERS: usize = 16 << 10;

/// The boundary, if this is the content type of a form.
pub(crate) fn boundary(content_type: &str) -> Option<&str> {
    let (media_type, parameters) = content_type.split_once(';')?;
    let is_form = media_type
        .trim()
        .eq_ignore_ascii_case("multipart/form-data");
    parameter(parameters, "boundary").filter(|boundary| is_form && !boundary.is_empty())
}

/// The parts, and where the closing delimiter starts.
pub(crate) fn scan(body: &[u8], boundary: &str) -> Result<(Vec<Field>, usize), BadPayload> {
    let delimiter = format!("\r\n--{boundary}");
    let next = memmem::Finder::new(&delimiter);
    let mut at = memmem::find(body, &delimiter.as_bytes()[2..]).ok_or(BadPayload::Form)?
        + delimiter.len()
        - 2;
    let mut fields = Vec::new();
    while !body[at..].starts_with(b"--") {
        let end = at + next.find(&body[at..]).ok_or(BadPayload::Form)?;
        let headers = memmem::find(&body[at..end.min(at + MAX_PART_HEADERS)], b"\r\n\r\n")
            .ok_or(BadPayload::Form)?;
        let name =
            part_name(&String::from_utf8_lossy(&body[at..at + headers])).ok_or(BadPayload::Form)?;
        if fields.len() == MAX_PARTS {
            return Err(BadPayload::Form);
        }
        fields.push(Field {
            name,
            value: at + headers + 4..end,
        });
        at = end + delimiter.len();
    }
    Ok((fields, at - (delimiter.len() - 2)))
}

fn part_name(headers: &str) -> Option<Box<str>> {
    let mut headers = headers.lines().filter_map(|line| line.split_once(':'));
    let (_, disposition) =
        headers.find(|(name, _)| name.eq_ignore_ascii_case("content-disposition"))?;
    parameter(disposition, "name").map(Box::from)
}

fn parameter<'a>(parameters: &'a str, wanted: &str) -> Option<&'a str> {
    let mut quoted = false;
    let separator = move |c| {
        quoted ^= c == '"';
        c == ';' && !quoted
    };
    let mut pairs = parameters
        .split(separator)
        .filter_map(|parameter| parameter.split_once('='));
    pairs
        .find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
        .map(|(_, value)| value.trim().trim_matches('"'))
}
