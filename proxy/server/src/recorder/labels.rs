//! What callers say about a request in its headers: users, sessions and properties.
//!
//! A label that is too long is shortened, and one that cannot be kept is left out. The request is
//! served all the same, as it would be without a log.

use http::{HeaderMap, HeaderValue};
use penstock_record::{MAX_ID, MAX_PROPERTIES, MAX_PROPERTY_NAME, Record};
use penstock_snapshot::TOKEN_PREFIX;
use penstock_telemetry::TraceContext;

const MAX_PATH_SIZE: usize = 128;

pub(super) fn read_headers(headers: &HeaderMap, record: &mut Record) {
    for (name, value) in headers {
        match name.as_str() {
            "traceparent" => {
                let ids = TraceContext::ids_in(value.to_str().unwrap_or_default());
                record.span = ids.unwrap_or_default().to_owned();
            }
            // Claude Code's and Codex's own headers yield to the gateway's.
            "x-claude-code-session-id" | "session-id" if record.session.is_empty() => {
                record.session = label_in(value);
            }
            name => {
                if let Some(name) = name.strip_prefix("x-penstock-") {
                    read_own_header(name, value, record);
                }
            }
        }
    }
}

/// `name` is what follows `x-penstock-`.
fn read_own_header(name: &str, value: &HeaderValue, record: &mut Record) {
    let detail = &mut record.detail;
    match name {
        "user-id" => record.user = label_in(value),
        "session-id" => record.session = label_in(value),
        "session-name" => detail.session_name = label_in(value),
        "session-path" => detail.session_path = label_in(value),
        "trace-group-id" => record.group = label_in(value),
        "thread-id" => record.thread = label_in(value),
        "run-id" => record.run = label_in(value),
        "parent-checkpoint-id" => detail.parent_checkpoint = label_in(value),
        "checkpoint-seq" => {
            if let Ok(number) = value.to_str().unwrap_or_default().parse::<u32>() {
                detail.checkpoint_seq = number.into();
            }
        }
        _ => {
            if let Some(property) = name.strip_prefix("property-")
                && !property.is_empty()
                && record.properties.len() < MAX_PROPERTIES
            {
                let property = &property[..property.floor_char_boundary(MAX_PROPERTY_NAME)];
                record
                    .properties
                    .insert(property.to_owned(), label_in(value));
            }
        }
    }
}

fn label_in(value: &HeaderValue) -> String {
    shorten(&String::from_utf8_lossy(value.as_bytes()))
}

/// Keeps as many characters as an id in a record may have.
pub(super) fn shorten(id: &str) -> String {
    match id.char_indices().nth(MAX_ID) {
        Some((end, _)) => id[..end].to_owned(),
        None => id.to_owned(),
    }
}

/// Returns the first two segments of a path. The rest may be a credential, as may a host that has
/// a user's name in it.
pub(super) fn safe_start_of(path: &str) -> &str {
    let path = path.split(TOKEN_PREFIX).next().unwrap_or_default();
    if path.starts_with("/gw/") && path.contains(['@', '%']) {
        return "/gw";
    }
    let third_slash = path.match_indices('/').nth(2);
    let end = third_slash.map_or(path.len(), |(at, _)| at);
    &path[..path.floor_char_boundary(end.min(MAX_PATH_SIZE))]
}
