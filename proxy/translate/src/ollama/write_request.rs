use serde_json::{Value, json};

use crate::Destination;
use crate::conversation::{
    Choice, Content, Conversation, Media, MediaKind, Output, Part, Role, Setting, Source, Turn,
    flatten,
};
use crate::fields::{Unfit, object, unless_empty};
use crate::settings::Settings;

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Unfit> {
    conversation.drop_cache_markers();
    conversation.fold_later_system_text();
    let called = conversation.tools_by_call();
    let Conversation {
        turns,
        tools,
        choice,
        output,
        stream,
        settings,
        ..
    } = conversation;
    match choice {
        Some(Choice::Required | Choice::Tool(_)) => {
            return Err(Unfit::feature("a `tool_choice` that forces a call"));
        }
        Some(Choice::None) => tools.clear(),
        _ => {}
    }
    let mut messages = Vec::new();
    for Turn { role, parts } in turns.drain(..) {
        let (mut rest, mut thinking, mut calls) = (Vec::new(), String::new(), Vec::new());
        for part in parts {
            match part.content {
                Content::Thinking { text, .. } => thinking += &text,
                Content::Call(call) => {
                    calls.push(json!({"id": call.id, "function": {"name": call.name, "arguments": call.input()}}))
                }
                Content::Result { id, mut parts, failed } => {
                    parts.splice(..0, failed.then(|| Part::text("Error:")));
                    messages.push(message(
                        "tool",
                        parts,
                        [("tool_name", called.get(&id).cloned().into()), ("tool_call_id", id.into())],
                    )?);
                }
                Content::Text(_) | Content::Media(_) => rest.push(part),
            }
        }
        let role = match role {
            Role::System => "system",
            Role::User => "user",
            Role::Assistant => "assistant",
        };
        if !rest.is_empty() || !calls.is_empty() {
            messages.push(message(
                role,
                rest,
                [
                    ("thinking", unless_empty(thinking)),
                    ("tool_calls", unless_empty(calls)),
                ],
            )?);
        }
    }
    let tools = tools.drain(..).map(|tool| {
        object([
            ("type", "function".into()),
            ("function", tool.declare("parameters", [])),
        ])
    });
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
        ("tools", unless_empty(tools.collect::<Vec<_>>())),
        (
            "format",
            output
                .take()
                .map(|output| {
                    if let Output::Schema { schema, .. } = output {
                        schema
                    } else {
                        "json".into()
                    }
                })
                .into(),
        ),
        ("think", think(settings, to)),
        ("options", unless_empty(options)),
        ("stream", (*stream).into()),
    ]))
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
    [first, second]: [(&str, Value); 2],
) -> Result<Value, Unfit> {
    let (text, media) = flatten(parts);
    let image = |media| match media {
        Media {
            kind: MediaKind::Image,
            source: Source::Base64 { data, .. },
            ..
        } => Ok(data),
        other => Err(other.unfit()),
    };
    let images = media
        .into_iter()
        .map(image)
        .collect::<Result<Vec<_>, _>>()?;
    Ok(object([
        ("role", role.into()),
        ("content", text.into()),
        ("images", unless_empty(images)),
        first,
        second,
    ]))
}
