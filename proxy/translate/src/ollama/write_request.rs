//! Writes a conversation as an Ollama request.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::Destination;
use crate::conversation::{
    Content, Conversation, MediaKind, MediaSource, Part, Role, Setting, ToolChoice, Turn, flatten,
};
use crate::fields::{Untranslatable, object, unless_empty};
use crate::settings::Settings;

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Untranslatable> {
    conversation.drop_cache_markers();
    conversation.fold_later_system_text();
    match conversation.choice {
        Some(ToolChoice::Required | ToolChoice::Tool(_)) => {
            return Err(Untranslatable::feature(
                "a `tool_choice` that forces a call",
            ));
        }
        Some(ToolChoice::None) => conversation.tools.clear(),
        Some(ToolChoice::Auto) | None => {}
    }

    let tools_by_call = conversation.tools_by_call();
    let mut messages = Vec::new();
    for turn in conversation.turns.drain(..) {
        write_turn(turn, &tools_by_call, &mut messages)?;
    }
    let tools: Vec<_> = conversation
        .tools
        .drain(..)
        .map(|tool| {
            object([
                ("type", "function".into()),
                ("function", tool.declare("parameters", [])),
            ])
        })
        .collect();
    let format = conversation
        .output
        .take()
        .map(|output| output.into_schema().unwrap_or("json".into()));

    let settings = &mut conversation.settings;
    let options = object([
        ("num_predict", settings.max_tokens(to).into()),
        ("temperature", settings.take(Setting::Temperature)),
        ("top_p", settings.take(Setting::TopP)),
        ("top_k", settings.take(Setting::TopK)),
        ("seed", settings.take(Setting::Seed)),
        ("stop", unless_empty(settings.take(Setting::Stop))),
        (
            "frequency_penalty",
            settings.take(Setting::FrequencyPenalty),
        ),
        ("presence_penalty", settings.take(Setting::PresencePenalty)),
    ]);
    Ok(object([
        ("model", to.model.into()),
        ("messages", messages.into()),
        ("tools", unless_empty(tools)),
        ("format", format.into()),
        ("think", think(settings, to)),
        ("options", unless_empty(options)),
        ("stream", conversation.stream.into()),
    ]))
}

/// Writes a message for each tool result, and then one for the rest of the turn.
fn write_turn(
    turn: Turn,
    tools_by_call: &BTreeMap<String, String>,
    messages: &mut Vec<Value>,
) -> Result<(), Untranslatable> {
    let mut rest = Vec::new();
    let mut thinking = String::new();
    let mut calls = Vec::new();
    for part in turn.parts {
        match part.content {
            Content::Text(_) | Content::Media(_) => rest.push(part),
            Content::Thinking { text, .. } => thinking += &text,
            Content::Call(call) => {
                let function = json!({"name": call.name, "arguments": call.input()});
                calls.push(json!({"id": call.id, "function": function}));
            }
            Content::ToolResult {
                id,
                mut parts,
                failed,
            } => {
                if failed {
                    parts.insert(0, Part::text("Error:"));
                }
                let name = ("tool_name", tools_by_call.get(&id).cloned().into());
                messages.push(message("tool", parts, [name, ("tool_call_id", id.into())])?);
            }
        }
    }
    if rest.is_empty() && calls.is_empty() {
        return Ok(());
    }

    let role = match turn.role {
        Role::System => "system",
        Role::User => "user",
        Role::Assistant => "assistant",
    };
    let more = [
        ("thinking", unless_empty(thinking)),
        ("tool_calls", unless_empty(calls)),
    ];
    messages.push(message(role, rest, more)?);
    Ok(())
}

/// A model that can think does so by default, and one that cannot refuses to be asked.
fn think(settings: &mut Settings, to: &Destination<'_>) -> Value {
    let has_levels = to.model.contains("gpt-oss");
    let thinks = has_levels
        || ["qwen3:", "deepseek-r1", "thinking", "magistral"]
            .iter()
            .any(|name| to.model.contains(name));
    let think = match settings.effort() {
        Some("none") => false.into(),
        Some(_) if !to.reasoning.unwrap_or(thinks) => return Value::Null,
        Some("minimal" | "low") if has_levels => "low".into(),
        Some("medium") if has_levels => "medium".into(),
        Some(_) if has_levels => "high".into(),
        Some(_) => true.into(),
        None => Value::Null,
    };
    settings.take_reasoning();
    think
}

fn message(
    role: &str,
    parts: Vec<Part>,
    more: [(&str, Value); 2],
) -> Result<Value, Untranslatable> {
    let content = flatten(parts);
    let mut images = Vec::new();
    for item in content.media {
        match item.source {
            MediaSource::Base64 { data, .. } if item.kind == MediaKind::Image => images.push(data),
            _ => return Err(item.untranslatable()),
        }
    }

    let mut message = object([
        ("role", role.into()),
        ("content", content.text.into()),
        ("images", unless_empty(images)),
    ]);
    for (name, value) in more {
        if !value.is_null() {
            message[name] = value;
        }
    }
    Ok(message)
}
