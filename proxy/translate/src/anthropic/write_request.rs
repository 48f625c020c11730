//! Writes a conversation as a Messages request.

use serde_json::{Value, json};

use super::thinking;
use crate::Destination;
use crate::conversation::{
    Content, Conversation, Media, MediaKind, MediaSource, Part, Role, Setting, Tool, ToolChoice,
    Turn,
};
use crate::fields::{Untranslatable, object, unless_empty};

pub(crate) const VERTEX_VERSION: &str = "vertex-2023-10-16";

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Untranslatable> {
    let cache = cache(conversation, to);
    let mut system = conversation.alternate(|state| state.is_valid_at(to));
    let generation = thinking::claude_settings(conversation, to);
    let schema = conversation
        .output
        .take()
        .and_then(|output| output.schema_or_instruction(&mut system));
    let format =
        schema.map(|(_name, schema)| object([("type", "json_schema".into()), ("schema", schema)]));
    let output_config = object([("effort", generation.effort), ("format", format.into())]);

    let system = blocks(system)?;
    let messages = messages(std::mem::take(&mut conversation.turns))?;
    let tools: Vec<_> = conversation.tools.drain(..).map(tool).collect();
    let settings = &mut conversation.settings;
    let is_one_call_at_a_time = settings.take(Setting::ParallelCalls) == false;
    let metadata = object([("user_id", settings.take(Setting::User))]);
    // Vertex AI has the model in the path.
    let model_or_version = if to.vertex {
        ("anthropic_version", VERTEX_VERSION.into())
    } else {
        ("model", to.model.into())
    };
    Ok(object([
        model_or_version,
        ("max_tokens", generation.max_tokens.into()),
        ("system", unless_empty(system)),
        ("messages", messages.into()),
        ("tools", unless_empty(tools)),
        (
            "tool_choice",
            tool_choice(conversation.choice.take(), is_one_call_at_a_time),
        ),
        ("thinking", generation.thinking),
        ("output_config", unless_empty(output_config)),
        ("temperature", generation.temperature),
        ("top_p", generation.top_p),
        ("top_k", generation.top_k),
        ("stop_sequences", unless_empty(settings.take(Setting::Stop))),
        ("metadata", unless_empty(metadata)),
        ("cache_control", cache),
        ("stream", conversation.stream.then_some(true).into()),
    ]))
}

fn messages(mut turns: Vec<Turn>) -> Result<Vec<Value>, Untranslatable> {
    // An answer that is to be continued must not end in whitespace.
    if let Some(Turn {
        role: Role::Assistant,
        parts,
    }) = turns.last_mut()
        && let Some(part) = parts.last_mut()
        && let Content::Text(text) = &mut part.content
    {
        text.truncate(text.trim_end().len());
    }
    let mut messages = Vec::new();
    for Turn { role, parts } in turns {
        let role = if role == Role::Assistant {
            "assistant"
        } else {
            "user"
        };
        messages.push(object([("role", role.into()), ("content", blocks(parts)?)]));
    }
    Ok(messages)
}

fn tool(mut tool: Tool) -> Value {
    let strict = ("strict", tool.strict.then_some(true).into());
    let cache = ("cache_control", tool.cache.take().into());
    tool.declare("input_schema", [strict, cache])
}

/// Returns the `cache_control` of the whole request.
///
/// A caller that sends OpenAI's cache key expects caching, which Claude does only when asked.
fn cache(conversation: &mut Conversation, to: &Destination<'_>) -> Value {
    let given = conversation.settings.take(Setting::Cache);
    let may_imply = given.is_null()
        && !conversation.has_cache_markers()
        && to.model.contains("claude")
        && !to.vertex;
    if conversation
        .settings
        .take_if(may_imply, Setting::CacheKey)
        .is_null()
    {
        given
    } else {
        json!({"type": "ephemeral"})
    }
}

fn tool_choice(choice: Option<ToolChoice>, one_at_a_time: bool) -> Value {
    let mut choice = match choice {
        None if !one_at_a_time => return Value::Null,
        Some(ToolChoice::None) => return json!({"type": "none"}),
        None | Some(ToolChoice::Auto) => json!({"type": "auto"}),
        Some(ToolChoice::Required) => json!({"type": "any"}),
        Some(ToolChoice::Tool(name)) => json!({"type": "tool", "name": name}),
    };
    if one_at_a_time {
        choice["disable_parallel_tool_use"] = true.into();
    }
    choice
}

fn blocks(parts: Vec<Part>) -> Result<Value, Untranslatable> {
    parts.into_iter().map(block).collect()
}

fn block(part: Part) -> Result<Value, Untranslatable> {
    let mut block = match part.content {
        Content::Text(text) => object([("type", "text".into()), ("text", text.into())]),
        Content::Media(item) => media(item)?,
        // Thinking cannot have a cache marker.
        Content::Thinking { text, state } => {
            let state = state.unwrap_or_default();
            return Ok(thinking::block(&text, state.redacted, state.value));
        }
        Content::Call(call) => {
            json!({"type": "tool_use", "id": call.id, "name": call.name, "input": call.input()})
        }
        Content::ToolResult { id, parts, failed } => object([
            ("type", "tool_result".into()),
            ("tool_use_id", id.into()),
            ("content", unless_empty(blocks(parts)?)),
            ("is_error", failed.then_some(true).into()),
        ]),
    };
    if let Some(cache) = part.cache {
        block["cache_control"] = cache;
    }
    Ok(block)
}

fn media(media: Media) -> Result<Value, Untranslatable> {
    let kind = match media.kind {
        MediaKind::Image => "image",
        MediaKind::Document => "document",
        MediaKind::Audio => return Err(media.untranslatable()),
    };
    let source = match media.source {
        MediaSource::Base64 { media_type, data } => object([
            ("type", "base64".into()),
            ("media_type", media_type.into()),
            ("data", data.into()),
        ]),
        MediaSource::Url(url) => json!({"type": "url", "url": url}),
    };
    Ok(object([
        ("type", kind.into()),
        ("source", source),
        ("title", media.name.into()),
    ]))
}
