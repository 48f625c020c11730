//! Writes a conversation as a Responses request.

use serde_json::{Value, json};

use crate::conversation::{
    Content, Conversation, Media, MediaKind, MediaSource, Part, Role, Setting, Tool, Turn, flatten,
};
use crate::fields::{DroppedFields, Untranslatable, object, unless_empty};
use crate::opaque_state::OpaqueState;
use crate::{Destination, family};

const MIN_OUTPUT_TOKENS: u64 = 16;

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Untranslatable> {
    conversation.drop_cache_markers();
    let mut turns = conversation.turns.drain(..).peekable();
    let system = turns.next_if(|turn| turn.role == Role::System);
    let instructions = system.map(|turn| flatten(turn.parts).text);
    let mut input = Vec::new();
    for turn in turns {
        write_turn(turn, to, &mut input, &mut conversation.dropped)?;
    }

    let tools: Vec<_> = conversation.tools.drain(..).map(tool).collect();
    let by_name = |name| json!({"type": "function", "name": name});
    let choice = conversation
        .choice
        .take()
        .map(|choice| choice.for_openai(by_name));
    let format = conversation.output.take().map(|output| {
        let (kind, mut format) = output.for_openai();
        format["type"] = kind.into();
        format
    });

    let settings = &mut conversation.settings;
    let reasons = family::openai_reasons(to.model) == Some(true);
    let text = object([
        ("format", format.into()),
        ("verbosity", settings.take_if(reasons, Setting::Verbosity)),
    ]);
    let limit = settings
        .max_tokens(to)
        .map(|limit| limit.max(MIN_OUTPUT_TOKENS));
    let effort = settings.take_openai_effort(to);
    let summary = (!effort.is_null() && effort != "none").then_some("auto");
    // The caller holds the conversation, so the reasoning must travel with it.
    let include = (reasons || summary.is_some()).then_some(["reasoning.encrypted_content"]);
    let reasoning = object([("effort", effort), ("summary", summary.into())]);
    Ok(object([
        ("model", to.model.into()),
        ("instructions", instructions.into()),
        ("input", input.into()),
        ("tools", unless_empty(tools)),
        ("tool_choice", choice.into()),
        ("parallel_tool_calls", settings.take(Setting::ParallelCalls)),
        ("text", unless_empty(text)),
        ("max_output_tokens", limit.into()),
        ("store", false.into()),
        ("include", include.into()),
        ("reasoning", unless_empty(reasoning)),
        (
            "temperature",
            settings.take_if(!reasons, Setting::Temperature),
        ),
        ("top_p", settings.take_if(!reasons, Setting::TopP)),
        ("user", settings.take_openai_user()),
        ("prompt_cache_key", settings.take(Setting::CacheKey)),
        ("stream", conversation.stream.then_some(true).into()),
    ]))
}

/// Unlike everywhere else, a function is strict here unless it says otherwise.
fn tool(tool: Tool) -> Value {
    let more = [("type", "function".into()), ("strict", tool.strict.into())];
    tool.declare("parameters", more)
}

/// Writes an item for each part, except that the user's text and media make one message at the end.
fn write_turn(
    turn: Turn,
    to: &Destination<'_>,
    input: &mut Vec<Value>,
    dropped: &mut DroppedFields,
) -> Result<(), Untranslatable> {
    let mut rest = Vec::new();
    for part in turn.parts {
        match part.content {
            Content::Text(text) if turn.role == Role::Assistant => {
                input.push(object([
                    ("role", "assistant".into()),
                    ("content", text.into()),
                ]));
            }
            Content::Text(_) | Content::Media(_) => rest.push(part),
            Content::Call(call) => input.push(json!({
                "type": "function_call",
                "call_id": call.id,
                "name": call.name,
                "arguments": call.arguments,
            })),
            Content::ToolResult {
                id,
                mut parts,
                failed,
            } => {
                if failed {
                    parts.insert(0, Part::text("Error:"));
                }
                input.push(object([
                    ("type", "function_call_output".into()),
                    ("call_id", id.into()),
                    ("output", content(parts)?),
                ]));
            }
            Content::Thinking { text, state } => match state {
                Some(state) if state.is_valid_at(to) => input.push(reasoning_item(&text, state)),
                _ => dropped.add("thinking_blocks"),
            },
        }
    }
    if !rest.is_empty() {
        let role = if turn.role == Role::System {
            "system"
        } else {
            "user"
        };
        input.push(object([("role", role.into()), ("content", content(rest)?)]));
    }
    Ok(())
}

fn reasoning_item(text: &str, state: OpaqueState) -> Value {
    let summary = match text {
        "" => json!([]),
        text => json!([{"type": "summary_text", "text": text}]),
    };
    object([
        ("type", "reasoning".into()),
        ("id", state.item.into()),
        ("summary", summary),
        ("encrypted_content", state.value.into()),
    ])
}

fn content(parts: Vec<Part>) -> Result<Value, Untranslatable> {
    if !parts
        .iter()
        .any(|part| matches!(part.content, Content::Media(_)))
    {
        return Ok(flatten(parts).text.into());
    }
    let part = |part: Part| match part.content {
        Content::Media(item) => media(item),
        _ => Ok(object([
            ("type", "input_text".into()),
            ("text", flatten(vec![part]).text.into()),
        ])),
    };
    parts.into_iter().map(part).collect()
}

fn media(mut media: Media) -> Result<Value, Untranslatable> {
    Ok(match (media.kind, &media.source) {
        (MediaKind::Image, _) => {
            let detail = media.detail.take().unwrap_or("auto".into());
            object([
                ("type", "input_image".into()),
                ("image_url", media.url().into()),
                ("detail", detail.into()),
            ])
        }
        (MediaKind::Document, MediaSource::Url(url)) => {
            json!({"type": "input_file", "file_url": url})
        }
        (MediaKind::Document, MediaSource::Base64 { .. }) => {
            let name = media.name.take().unwrap_or("document.pdf".into());
            object([
                ("type", "input_file".into()),
                ("filename", name.into()),
                ("file_data", media.url().into()),
            ])
        }
        (MediaKind::Audio, _) => return Err(media.untranslatable()),
    })
}
