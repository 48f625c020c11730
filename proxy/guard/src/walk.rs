//! Goes through the values of a JSON text in one pass, and says what each is there for.

use std::borrow::Cow;
use std::ops::Range;

use serde::de::IgnoredAny;

use crate::escape::{decode, string_end};

const MAX_DEPTH: usize = 512;
/// A longer name means nothing, and is not carried into each of its array's items.
const MAX_NAME: usize = 256;
/// How deep JSON within strings is followed. Below that it is read as text.
pub(crate) const MAX_NESTING: usize = 3;

/// A body that nests too deeply to be inspected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unreadable;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    /// Part of the format: a role, an id, a signature, an image.
    Structure,
    /// Part of a tool's or an answer's schema, which the model reads, and which is the same for every user.
    Schema,
    /// Thinking, which its signature would no longer fit if it were changed.
    Signed,
    /// What a provider needs to sign in to the caller's MCP server.
    Credential,
    Text,
    /// A value, or a field's name, within arguments, a result or metadata, where names mean nothing to the format.
    Data,
    /// The same, under a name that is on the denylist.
    Denied,
}

pub(crate) struct Item<'a> {
    /// With its quotes, if it is a string.
    pub range: Range<usize>,
    pub text: Cow<'a, str>,
    pub role: Role,
    /// Whether the JSON ends within it.
    pub is_cut: bool,
}

struct Frame<'a> {
    is_object: bool,
    /// The field being read; in an array, the array's own.
    name: Cow<'a, str>,
    /// What everything inside is, unless each field says for itself.
    zone: Option<Role>,
}

/// `zone` is `Data` for JSON that was found within a string. JSON that is cut short or broken is read as far as it goes.
pub(crate) fn walk<'a>(
    json: &'a str,
    zone: Option<Role>,
    is_denied: &dyn Fn(&str) -> bool,
    visit: &mut dyn FnMut(Item<'a>),
) -> Result<(), Unreadable> {
    let (bytes, mut at, mut expects_name) = (json.as_bytes(), 0, false);
    let mut stack = vec![Frame {
        is_object: false,
        name: "".into(),
        zone,
    }];
    while let Some(byte) = bytes.get(at) {
        let (start, depth) = (at, stack.len() - 1);
        let frame = &mut stack[depth];
        at += 1;
        match byte {
            b'{' | b'[' if depth >= MAX_DEPTH => return Err(Unreadable),
            b'{' | b'[' => {
                let (is_object, name) = (*byte == b'{', frame.name.clone());
                let zone = frame
                    .within(is_denied)
                    .or_else(|| zone_of(&name, depth, frame.is_object && is_object));
                stack.push(Frame {
                    is_object,
                    name,
                    zone,
                });
                expects_name = is_object;
            }
            b'}' | b']' => {
                stack.truncate(depth.max(1));
                expects_name = false;
            }
            b',' => expects_name = frame.is_object,
            b'"' => {
                let end = string_end(bytes, at);
                let (text, is_cut) = (decode(&json[at..end.unwrap_or(json.len())]), end.is_none());
                at = end.map_or(json.len(), |end| end + 1);
                let role = match std::mem::take(&mut expects_name) {
                    true => {
                        frame.name = if text.len() <= MAX_NAME {
                            text.clone()
                        } else {
                            "".into()
                        };
                        frame.zone.map_or(Role::Structure, |zone| {
                            if zone == Role::Denied {
                                Role::Data
                            } else {
                                zone
                            }
                        })
                    }
                    false
                        if frame.zone == Some(Role::Schema)
                            && frame.name.eq_ignore_ascii_case("authorization") =>
                    {
                        Role::Credential
                    }
                    false => frame
                        .within(is_denied)
                        .unwrap_or_else(|| role_of(&frame.name, depth, &text)),
                };
                visit(Item {
                    range: start..at,
                    text,
                    role,
                    is_cut,
                });
            }
            b'0'..=b'9' | b'-' => {
                at += bytes[at..]
                    .iter()
                    .take_while(|byte| byte.is_ascii_digit() || b".eE+-".contains(byte))
                    .count();
                if let Some(role @ (Role::Data | Role::Denied)) = frame.within(is_denied) {
                    visit(Item {
                        range: start..at,
                        text: json[start..at].into(),
                        role,
                        is_cut: false,
                    });
                }
            }
            _ => {}
        }
    }
    Ok(())
}

impl Frame<'_> {
    /// The zone of the value being read.
    fn within(&self, is_denied: &dyn Fn(&str) -> bool) -> Option<Role> {
        self.zone.map(|zone| {
            if zone == Role::Data && self.is_object && is_denied(&self.name) {
                Role::Denied
            } else {
                zone
            }
        })
    }
}

fn zone_of(name: &str, depth: usize, is_fields_object: bool) -> Option<Role> {
    match name {
        "tools" | "functions" | "tool_choice" | "response_format" | "output_config"
        | "output_format" | "format"
            if depth == 1 =>
        {
            Some(Role::Schema)
        }
        "text" if depth == 1 && is_fields_object => Some(Role::Schema),
        "input" | "arguments" | "metadata" | "variables" if is_fields_object => Some(Role::Data),
        _ => None,
    }
}

fn role_of(name: &str, depth: usize, text: &str) -> Role {
    // Its lines are long, unlike those of a list of numbers.
    let is_base64 = || {
        text.len() >= 64
            && !text.as_bytes()[..60].contains(&b'\n')
            && text
                .bytes()
                .take(4096)
                .all(|it| it.is_ascii_alphanumeric() || b"+/=-_\r\n".contains(&it))
    };
    let is_word = || {
        text.len() <= 64
            && text
                .bytes()
                .all(|it| it.is_ascii_alphanumeric() || b"_./".contains(&it))
    };
    let is_address = || {
        ["data:", "http://", "https://"]
            .iter()
            .any(|it| text.starts_with(it))
            && !text.bytes().take(4096).any(|it| it == b' ')
    };
    match name {
        "model" | "previous_response_id" | "conversation" | "service_tier" if depth == 1 => {
            Role::Structure
        }
        "role" | "type" | "object" | "detail" | "status" | "ttl" if is_word() => Role::Structure,
        "authorization_token" => Role::Credential,
        "id" | "call_id" | "tool_call_id" | "tool_use_id" | "item_id" | "file_id"
        | "media_type" | "signature" | "thought_signature" | "encrypted_content"
        | "encrypted_index" => Role::Structure,
        "data" | "file_data" | "images" | "b64_json" | "result" | "embedding" if is_base64() => {
            Role::Structure
        }
        "url" | "image_url" | "file_url" | "file_data" if is_address() => Role::Structure,
        "thinking" => Role::Signed,
        _ => Role::Text,
    }
}

/// Whether a string is itself a JSON object or list, as arguments are and results often are.
pub(crate) fn is_json(text: &str) -> bool {
    let trimmed = text.trim_ascii();
    trimmed.starts_with(['{', '['])
        && trimmed.ends_with(['}', ']'])
        && serde_json::from_str::<IgnoredAny>(trimmed).is_ok()
}

/// Gives `visit` all that a model would read in a body, in order. With `nested`, JSON within a string comes decoded too.
pub fn texts(json: &str, nested: bool, visit: &mut dyn FnMut(&str)) -> Result<(), Unreadable> {
    fn descend(json: &str, level: usize, visit: &mut dyn FnMut(&str)) -> Result<(), Unreadable> {
        let mut result = Ok(());
        let zone = (1..=MAX_NESTING).contains(&level).then_some(Role::Data);
        walk(json, zone, &|_| false, &mut |item| match item.role {
            Role::Structure | Role::Credential => {}
            _ if level < MAX_NESTING && is_json(&item.text) => {
                result = result.and(descend(&item.text, level + 1, visit))
            }
            _ => visit(&item.text),
        })?;
        result
    }
    descend(json, if nested { 0 } else { MAX_NESTING + 1 }, visit)
}
