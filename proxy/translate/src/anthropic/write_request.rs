use serde_json::{Value, json};

use super::thinking;
use crate::Destination;
use crate::conversation::{
    Choice, Content, Conversation, Media, MediaKind, Part, Role, Setting, Source, Turn,
};
use crate::fields::{Unfit, object, unless_empty};

pub(crate) const VERTEX_VERSION: &str = "vertex-2023-10-16";

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Unfit> {
    let cache = cache(conversation, to);
    let mut system = conversation.alternate(|seal| seal.opens_at(to));
    let tuning = thinking::tune(conversation, to);
    let Conversation {
        turns,
        tools,
        choice,
        output,
        stream,
        settings,
        ..
    } = conversation;

    let format = output
        .take()
        .and_then(|output| output.schema_or_instruction(&mut system));
    let format =
        format.map(|(_, schema)| object([("type", "json_schema".into()), ("schema", schema)]));
    // An answer that is to be continued must not end in whitespace.
    let last = turns
        .last_mut()
        .filter(|turn| turn.role == Role::Assistant)
        .and_then(|turn| turn.parts.last_mut());
    if let Some(Part {
        content: Content::Text(text),
        ..
    }) = last
    {
        text.truncate(text.trim_end().len());
    }
    let messages = turns.drain(..).map(|Turn { role, parts }| {
        let role = if role == Role::Assistant {
            "assistant"
        } else {
            "user"
        };
        Ok(object([("role", role.into()), ("content", blocks(parts)?)]))
    });
    let tools = tools.drain(..).map(|mut tool| {
        let more = [
            ("strict", tool.strict.then_some(true).into()),
            ("cache_control", tool.cache.take().into()),
        ];
        tool.declare("input_schema", more)
    });
    let user = settings.take(Setting::User);
    Ok(object([
        if to.vertex {
            ("anthropic_version", VERTEX_VERSION.into())
        } else {
            ("model", to.model.into())
        },
        ("max_tokens", tuning.max_tokens.into()),
        ("system", unless_empty(blocks(system)?)),
        ("messages", messages.collect::<Result<_, Unfit>>()?),
        ("tools", unless_empty(tools.collect::<Vec<_>>())),
        (
            "tool_choice",
            tool_choice(
                choice.take(),
                settings.take(Setting::ParallelCalls) == false,
            ),
        ),
        ("thinking", tuning.thinking),
        (
            "output_config",
            unless_empty(object([
                ("effort", tuning.effort),
                ("format", format.into()),
            ])),
        ),
        ("temperature", tuning.temperature),
        ("top_p", tuning.top_p),
        ("top_k", tuning.top_k),
        ("stop_sequences", unless_empty(settings.take(Setting::Stop))),
        ("metadata", unless_empty(object([("user_id", user)]))),
        ("cache_control", cache),
        ("stream", stream.then_some(true).into()),
    ]))
}

/// A caller that sends OpenAI's cache key expects caching, which Claude does only when asked.
fn cache(conversation: &mut Conversation, to: &Destination<'_>) -> Value {
    let unmarked = !conversation.has_cache_markers() && to.model.contains("claude") && !to.vertex;
    match conversation.settings.take(Setting::Cache) {
        Value::Null
            if !conversation
                .settings
                .take_if(unmarked, Setting::CacheKey)
                .is_null() =>
        {
            json!({"type": "ephemeral"})
        }
        given => given,
    }
}

fn tool_choice(choice: Option<Choice>, one_at_a_time: bool) -> Value {
    let mut choice = match choice {
        None if !one_at_a_time => return Value::Null,
        Some(Choice::None) => return json!({"type": "none"}),
        None | Some(Choice::Auto) => json!({"type": "auto"}),
        Some(Choice::Required) => json!({"type": "any"}),
        Some(Choice::Tool(name)) => json!({"type": "tool", "name": name}),
    };
    if one_at_a_time {
        choice["disable_parallel_tool_use"] = true.into();
    }
    choice
}

fn blocks(parts: Vec<Part>) -> Result<Value, Unfit> {
    let block = |Part { content, cache }| {
        let mut block = match content {
            Content::Text(text) => object([("type", "text".into()), ("text", text.into())]),
            Content::Media(it) => media(it)?,
            Content::Thinking { text, seal } => {
                let seal = seal.unwrap_or_default();
                return Ok(thinking::block(&text, seal.redacted, seal.value));
            }
            Content::Call(call) => {
                json!({"type": "tool_use", "id": call.id, "name": call.name, "input": call.input()})
            }
            Content::Result { id, parts, failed } => object([
                ("type", "tool_result".into()),
                ("tool_use_id", id.into()),
                ("content", unless_empty(blocks(parts)?)),
                ("is_error", failed.then_some(true).into()),
            ]),
        };
        if let Some(cache) = cache {
            block["cache_control"] = cache;
        }
        Ok(block)
    };
    parts.into_iter().map(block).collect()
}

fn media(media: Media) -> Result<Value, Unfit> {
    let type_ = match media.kind {
        MediaKind::Image => "image",
        MediaKind::Document => "document",
        MediaKind::Audio => return Err(media.unfit()),
    };
    let source = match media.source {
        Source::Base64 { media_type, data } => object([
            ("type", "base64".into()),
            ("media_type", media_type.into()),
            ("data", data.into()),
        ]),
        Source::Url(url) => json!({"type": "url", "url": url}),
    };
    Ok(object([
        ("type", type_.into()),
        ("source", source),
        ("title", media.name.into()),
    ]))
}
