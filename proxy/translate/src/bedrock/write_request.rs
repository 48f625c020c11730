//! Writes a conversation as a Converse request.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::Destination;
use crate::anthropic::thinking::{GenerationSettings, claude_settings};
use crate::conversation::{
    Content, Conversation, Media, MediaKind, MediaSource, Part, Role, Setting, ToolChoice, Turn,
};
use crate::fields::{Untranslatable, object, unless_empty};

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Untranslatable> {
    // An application inference profile hides which model it is.
    let is_profile = to.model.starts_with("arn:");
    let is_claude = to.model.contains("claude") || (is_profile && to.reasoning == Some(true));
    if !is_claude && !is_profile && !to.model.contains("nova") {
        conversation.drop_cache_markers();
    }
    let mut system = conversation.alternate(|state| state.is_valid_at(to));
    let has_limit = is_claude
        || to.max_output_tokens.is_some()
        || conversation.settings.peek(Setting::MaxTokens).is_some();
    let generation = if is_claude {
        claude_settings(conversation, to)
    } else {
        plain_settings(conversation, to)
    };
    let tool_config = tool_config(conversation, to);
    let schema = conversation
        .output
        .take()
        .and_then(|output| output.schema_or_instruction(&mut system));
    if is_claude {
        move_cache_marker_to_end(conversation);
    }

    let mut document_count = 0;
    let system = blocks(system, &mut document_count)?;
    let mut messages = Vec::new();
    for Turn { role, parts } in conversation.turns.drain(..) {
        let role = if role == Role::Assistant {
            "assistant"
        } else {
            "user"
        };
        let content = blocks(parts, &mut document_count)?;
        messages.push(object([("role", role.into()), ("content", content.into())]));
    }

    let inference = object([
        (
            "maxTokens",
            has_limit.then_some(generation.max_tokens).into(),
        ),
        ("temperature", generation.temperature),
        ("topP", generation.top_p),
        (
            "stopSequences",
            unless_empty(conversation.settings.take(Setting::Stop)),
        ),
    ]);
    let additional = object([
        ("thinking", generation.thinking),
        (
            "output_config",
            unless_empty(object([("effort", generation.effort)])),
        ),
        ("top_k", generation.top_k),
    ]);
    Ok(object([
        ("system", unless_empty(system)),
        ("messages", messages.into()),
        ("toolConfig", tool_config),
        ("inferenceConfig", unless_empty(inference)),
        ("outputConfig", schema.map(output_config).into()),
        ("additionalModelRequestFields", unless_empty(additional)),
    ]))
}

/// Converse has no marker for the whole request, and one after the last part does the same.
fn move_cache_marker_to_end(conversation: &mut Conversation) {
    let last_turn = conversation.turns.last_mut();
    if let Some(last_part) = last_turn.and_then(|turn| turn.parts.last_mut())
        && let marker @ Value::Object(_) = conversation.settings.take(Setting::Cache)
    {
        last_part.cache = Some(marker);
    }
}

fn output_config((name, schema): (String, Value)) -> Value {
    let structure = json!({"jsonSchema": {"name": name, "schema": schema.to_string()}});
    json!({"textFormat": {"type": "json_schema", "structure": structure}})
}

fn plain_settings(conversation: &mut Conversation, to: &Destination<'_>) -> GenerationSettings {
    let settings = &mut conversation.settings;
    GenerationSettings {
        max_tokens: settings
            .max_tokens(to)
            .or(to.max_output_tokens)
            .unwrap_or_default(),
        temperature: settings.take_temperature_up_to_one(),
        top_p: settings.take(Setting::TopP),
        ..GenerationSettings::default()
    }
}

/// Bedrock cannot forbid calls, and refuses a history with calls unless tools are declared.
fn tool_config(conversation: &mut Conversation, to: &Destination<'_>) -> Value {
    let called: BTreeSet<_> = conversation.tools_by_call().into_values().collect();
    let choice = match conversation.choice.take() {
        Some(ToolChoice::None) if called.is_empty() => return Value::Null,
        Some(ToolChoice::None) => {
            conversation.dropped.add("tool_choice");
            Value::Null
        }
        Some(ToolChoice::Required) => json!({"any": {}}),
        Some(ToolChoice::Tool(name)) => json!({"tool": {"name": name}}),
        Some(ToolChoice::Auto) | None => Value::Null,
    };

    let mut tools = Vec::new();
    for mut tool in conversation.tools.drain(..) {
        let marker = tool.cache.take();
        tool.schema = object([("json", tool.schema)]);
        tools.push(object([("toolSpec", tool.declare("inputSchema", []))]));
        if let Some(marker) = marker
            && !to.model.contains("nova")
        {
            tools.push(cache_point(marker));
        }
    }
    if tools.is_empty() {
        tools.extend(called.into_iter().map(unavailable_tool));
    }
    if tools.is_empty() {
        return Value::Null;
    }
    object([("tools", tools.into()), ("toolChoice", choice)])
}

fn unavailable_tool(name: String) -> Value {
    json!({"toolSpec": {
        "name": name,
        "description": "No longer available.",
        "inputSchema": {"json": {"type": "object"}},
    }})
}

fn cache_point(marker: Value) -> Value {
    let ttl = (marker["ttl"] == "1h").then_some("1h");
    json!({"cachePoint": object([("type", "default".into()), ("ttl", ttl.into())])})
}

fn blocks(parts: Vec<Part>, document_count: &mut usize) -> Result<Vec<Value>, Untranslatable> {
    let mut blocks = Vec::new();
    for part in parts {
        blocks.push(block(part.content, document_count)?);
        if let Some(marker) = part.cache {
            blocks.push(cache_point(marker));
        }
    }
    Ok(blocks)
}

fn block(content: Content, document_count: &mut usize) -> Result<Value, Untranslatable> {
    Ok(match content {
        Content::Text(text) => object([("text", text.into())]),
        Content::Media(item) => media(item, document_count)?,
        Content::Thinking { text, state } => {
            let state = state.unwrap_or_default();
            let reasoning = if state.redacted {
                json!({"redactedContent": state.value})
            } else {
                json!({"reasoningText": {"text": text, "signature": state.value}})
            };
            object([("reasoningContent", reasoning)])
        }
        Content::Call(call) => {
            json!({"toolUse": {"toolUseId": call.id, "name": call.name, "input": call.input()}})
        }
        Content::ToolResult { id, parts, failed } => {
            let content = if parts.is_empty() {
                vec![json!({"text": "(no output)"})]
            } else {
                blocks(parts, document_count)?
            };
            let result = object([
                ("toolUseId", id.into()),
                ("content", content.into()),
                ("status", failed.then_some("error").into()),
            ]);
            object([("toolResult", result)])
        }
    })
}

/// The gateway fetches nothing on a caller's behalf, so a URL will not do.
fn media(media: Media, document_count: &mut usize) -> Result<Value, Untranslatable> {
    let untranslatable = media.untranslatable();
    let MediaSource::Base64 { media_type, data } = media.source else {
        return Err(untranslatable);
    };
    let extension = match media_type.rsplit('/').next().unwrap_or_default() {
        "jpg" => "jpeg",
        "plain" => "txt",
        "markdown" => "md",
        other => other,
    };
    let format = ("format", extension.into());
    let source = ("source", object([("bytes", data.into())]));
    match media.kind {
        MediaKind::Image => Ok(object([("image", object([format, source]))])),
        MediaKind::Document => {
            // Names must differ, and may hold hardly any punctuation.
            *document_count += 1;
            let name = ("name", format!("document {document_count}").into());
            Ok(object([("document", object([format, name, source]))]))
        }
        MediaKind::Audio => Err(untranslatable),
    }
}
