//! Goes through the values of a JSON text in one pass, and says what each is there for.

use std::borrow::Cow;
use std::ops::Range;

use serde::de::IgnoredAny;

use crate::escape::{decode, string_end};

const MAX_DEPTH: usize = 512;
/// This much of a string is looked at to tell whether it is base64 or a URL.
const SAMPLE_LENGTH: usize = 4096;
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
    /// Part of a tool's or an answer's schema, which the model reads, and which is the same for
    /// every user.
    Schema,
    /// Thinking, which its signature would no longer fit if it were changed.
    Signed,
    /// What a provider needs to sign in to the caller's MCP server.
    Credential,
    Text,
    /// A value, or a field's name, within arguments, a result or metadata, where names mean nothing
    /// to the format.
    Data,
    /// The same, under a name that is on the denylist.
    Denied,
}

/// A string or a number that the walk found.
pub(crate) struct Item<'a> {
    /// Its place in the JSON, with its quotes if it is a string.
    pub range: Range<usize>,
    pub text: Cow<'a, str>,
    pub role: Role,
    /// Whether the JSON ends within it.
    pub is_cut: bool,
}

/// An object or an array that the walk is inside.
struct Container<'a> {
    is_object: bool,
    /// The field being read; in an array, the array's own.
    name: Cow<'a, str>,
    /// The role of everything inside, unless each field says for itself.
    zone: Option<Role>,
}

/// Calls `visit` with each string, and with each number that is data.
///
/// `zone` is `Data` for JSON that was found within a string. JSON that is cut short or broken is
/// read as far as it goes.
pub(crate) fn walk<'a>(
    json: &'a str,
    zone: Option<Role>,
    is_denied: &dyn Fn(&str) -> bool,
    visit: &mut dyn FnMut(Item<'a>),
) -> Result<(), Unreadable> {
    let bytes = json.as_bytes();
    let mut at = 0;
    let mut expects_name = false;
    let mut stack = vec![Container {
        is_object: false,
        name: "".into(),
        zone,
    }];

    while let Some(byte) = bytes.get(at) {
        let start = at;
        let depth = stack.len() - 1;
        let container = &mut stack[depth];
        at += 1;
        match byte {
            b'{' | b'[' if depth >= MAX_DEPTH => return Err(Unreadable),
            b'{' | b'[' => {
                let child = container.open_child(*byte == b'{', depth, is_denied);
                expects_name = child.is_object;
                stack.push(child);
            }
            b'}' | b']' => {
                stack.truncate(depth.max(1));
                expects_name = false;
            }
            b',' => expects_name = container.is_object,
            b'"' => {
                let end = string_end(bytes, at);
                let text = decode(&json[at..end.unwrap_or(json.len())]);
                at = end.map_or(json.len(), |end| end + 1);

                let role = if expects_name {
                    expects_name = false;
                    container.name = if text.len() <= MAX_NAME {
                        text.clone()
                    } else {
                        "".into()
                    };
                    container.role_of_name()
                } else {
                    container.role_of_string(&text, depth, is_denied)
                };
                visit(Item {
                    range: start..at,
                    text,
                    role,
                    is_cut: end.is_none(),
                });
            }
            b'0'..=b'9' | b'-' => {
                let is_number = |byte: &&u8| byte.is_ascii_digit() || b".eE+-".contains(byte);
                at += bytes[at..].iter().take_while(is_number).count();
                if let Some(role @ (Role::Data | Role::Denied)) = container.zone_of_value(is_denied)
                {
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

impl Container<'_> {
    /// Returns the zone of the value being read.
    fn zone_of_value(&self, is_denied: &dyn Fn(&str) -> bool) -> Option<Role> {
        match self.zone {
            Some(Role::Data) if self.is_object && is_denied(&self.name) => Some(Role::Denied),
            zone => zone,
        }
    }

    /// Returns the container for the object or array that is the value being read.
    #[inline]
    fn open_child(&self, is_object: bool, depth: usize, is_denied: &dyn Fn(&str) -> bool) -> Self {
        let inherited = self.zone_of_value(is_denied);
        Self {
            is_object,
            name: self.name.clone(),
            zone: inherited.or_else(|| zone_of(&self.name, depth, self.is_object && is_object)),
        }
    }

    fn role_of_name(&self) -> Role {
        match self.zone {
            None => Role::Structure,
            // Only the values under a denied name are hidden whole.
            Some(Role::Denied) => Role::Data,
            Some(zone) => zone,
        }
    }

    #[inline]
    fn role_of_string(&self, text: &str, depth: usize, is_denied: &dyn Fn(&str) -> bool) -> Role {
        if self.zone == Some(Role::Schema) && self.name.eq_ignore_ascii_case("authorization") {
            return Role::Credential;
        }
        self.zone_of_value(is_denied)
            .unwrap_or_else(|| role_of(&self.name, depth, text))
    }
}

/// Returns the role that a field gives to everything inside it, if it gives one.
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

/// Returns the role of a string that is in no zone, from the name of its field.
fn role_of(name: &str, depth: usize, text: &str) -> Role {
    match name {
        "model" | "previous_response_id" | "conversation" | "service_tier" if depth == 1 => {
            Role::Structure
        }
        "role" | "type" | "object" | "detail" | "status" | "ttl" if is_keyword(text) => {
            Role::Structure
        }
        "authorization_token" => Role::Credential,
        "id" | "call_id" | "tool_call_id" | "tool_use_id" | "item_id" | "file_id"
        | "media_type" | "signature" | "thought_signature" | "encrypted_content"
        | "encrypted_index" => Role::Structure,
        "data" | "file_data" | "images" | "b64_json" | "result" | "embedding"
            if is_base64(text) =>
        {
            Role::Structure
        }
        "url" | "image_url" | "file_url" | "file_data" if is_url(text) => Role::Structure,
        "thinking" => Role::Signed,
        _ => Role::Text,
    }
}

fn is_base64(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"+/=-_\r\n".contains(&byte);
    // Its lines are long, unlike those of a list of numbers.
    text.len() >= 64
        && !text.as_bytes()[..60].contains(&b'\n')
        && text.bytes().take(SAMPLE_LENGTH).all(is_allowed)
}

fn is_keyword(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_./".contains(&byte);
    text.len() <= 64 && text.bytes().all(is_allowed)
}

fn is_url(text: &str) -> bool {
    let schemes = ["data:", "http://", "https://"];
    schemes.iter().any(|scheme| text.starts_with(scheme))
        && !text.bytes().take(SAMPLE_LENGTH).any(|byte| byte == b' ')
}

/// Returns whether a string is itself a JSON object or list, as arguments are and results often
/// are.
pub(crate) fn is_json(text: &str) -> bool {
    let trimmed = text.trim_ascii();
    trimmed.starts_with(['{', '['])
        && trimmed.ends_with(['}', ']'])
        && serde_json::from_str::<IgnoredAny>(trimmed).is_ok()
}

/// Gives `visit` all that a model would read in a body, in order. With `nested`, JSON within a
/// string comes decoded too.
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
