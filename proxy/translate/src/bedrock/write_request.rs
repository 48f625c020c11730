use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::Destination;
use crate::anthropic::thinking::{Tuning, tune};
use crate::conversation::{
    Choice, Content, Conversation, Media, MediaKind, Part, Role, Setting, Source, Turn,
};
use crate::fields::{Unfit, object, unless_empty};

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Unfit> {
    // An application inference profile hides which model it is.
    let is_claude =
        to.model.contains("claude") || (to.model.starts_with("arn:") && to.reasoning == Some(true));
    if !is_claude && !to.model.contains("nova") && !to.model.starts_with("arn:") {
        conversation.drop_cache_markers();
    }
    let mut system = conversation.alternate(|seal| seal.opens_at(to));
    let limit = conversation.settings.peek(Setting::MaxTokens).is_some()
        || to.max_output_tokens.is_some()
        || is_claude;
    let tuning = if is_claude {
        tune(conversation, to)
    } else {
        plain_tuning(conversation, to)
    };
    let tool_config = tool_config(conversation, to);
    let Conversation {
        turns,
        output,
        settings,
        ..
    } = conversation;

    let format = output.take().and_then(|output| output.schema_or_instruction(&mut system)).map(|(name, schema)| {
        json!({"textFormat": {"type": "json_schema", "structure": {"jsonSchema": {"name": name, "schema": schema.to_string()}}}})
    });
    if let Some(last) = turns
        .last_mut()
        .and_then(|turn| turn.parts.last_mut())
        .filter(|_| is_claude)
    {
        last.cache = Some(settings.take(Setting::Cache))
            .filter(Value::is_object)
            .or(last.cache.take());
    }
    let mut documents = 0;
    let system = blocks(system, &mut documents)?;
    let messages = turns.drain(..).map(|Turn { role, parts }| {
        let role = if role == Role::Assistant {
            "assistant"
        } else {
            "user"
        };
        Ok(object([
            ("role", role.into()),
            ("content", blocks(parts, &mut documents)?.into()),
        ]))
    });
    let inference = object([
        ("maxTokens", limit.then_some(tuning.max_tokens).into()),
        ("temperature", tuning.temperature),
        ("topP", tuning.top_p),
        ("stopSequences", unless_empty(settings.take(Setting::Stop))),
    ]);
    let effort = unless_empty(object([("effort", tuning.effort)]));
    let additional = object([
        ("thinking", tuning.thinking),
        ("output_config", effort),
        ("top_k", tuning.top_k),
    ]);
    Ok(object([
        ("system", unless_empty(system)),
        ("messages", messages.collect::<Result<_, Unfit>>()?),
        ("toolConfig", tool_config),
        ("inferenceConfig", unless_empty(inference)),
        ("outputConfig", format.into()),
        ("additionalModelRequestFields", unless_empty(additional)),
    ]))
}

fn plain_tuning(Conversation { settings, .. }: &mut Conversation, to: &Destination<'_>) -> Tuning {
    let temperature = settings.take(Setting::Temperature);
    Tuning {
        max_tokens: settings
            .max_tokens(to)
            .or(to.max_output_tokens)
            .unwrap_or_default(),
        temperature: if temperature.as_f64() > Some(1.0) {
            1.into()
        } else {
            temperature
        },
        top_p: settings.take(Setting::TopP),
        ..Tuning::default()
    }
}

/// Bedrock cannot forbid calls, and refuses a history with calls unless tools are declared.
fn tool_config(conversation: &mut Conversation, to: &Destination<'_>) -> Value {
    let called: BTreeSet<_> = conversation.tools_by_call().into_values().collect();
    let choice = match conversation.choice.take() {
        Some(Choice::None) if called.is_empty() => return Value::Null,
        Some(Choice::None) => {
            conversation.dropped.add("tool_choice");
            Value::Null
        }
        Some(Choice::Required) => json!({"any": {}}),
        Some(Choice::Tool(name)) => json!({"tool": {"name": name}}),
        Some(Choice::Auto) | None => Value::Null,
    };
    let mut tools = Vec::new();
    for mut tool in conversation.tools.drain(..) {
        let cache = tool.cache.take().filter(|_| !to.model.contains("nova"));
        tool.schema = object([("json", tool.schema)]);
        tools.push(object([("toolSpec", tool.declare("inputSchema", []))]));
        tools.extend(cache.map(cache_point));
    }
    if tools.is_empty() {
        let stub = |name| json!({"toolSpec": {"name": name, "description": "No longer available.", "inputSchema": {"json": {"type": "object"}}}});
        tools.extend(called.into_iter().map(stub));
    }
    if tools.is_empty() {
        Value::Null
    } else {
        object([("tools", tools.into()), ("toolChoice", choice)])
    }
}

fn cache_point(marker: Value) -> Value {
    json!({"cachePoint": object([("type", "default".into()), ("ttl", (marker["ttl"] == "1h").then_some("1h").into())])})
}

fn blocks(parts: Vec<Part>, documents: &mut usize) -> Result<Vec<Value>, Unfit> {
    let mut written = Vec::new();
    for Part { content, cache } in parts {
        written.push(match content {
            Content::Text(text) => object([("text", text.into())]),
            Content::Media(it) => media(it, documents)?,
            Content::Thinking { text, seal } => match seal.unwrap_or_default() {
                seal if seal.redacted => json!({"reasoningContent": {"redactedContent": seal.value}}),
                seal => json!({"reasoningContent": {"reasoningText": {"text": text, "signature": seal.value}}}),
            },
            Content::Call(call) => json!({"toolUse": {"toolUseId": call.id, "name": call.name, "input": call.input()}}),
            Content::Result { id, parts, failed } => {
                let content =
                    if parts.is_empty() { vec![json!({"text": "(no output)"})] } else { blocks(parts, documents)? };
                let result = object([
                    ("toolUseId", id.into()),
                    ("content", content.into()),
                    ("status", failed.then_some("error").into()),
                ]);
                object([("toolResult", result)])
            }
        });
        written.extend(cache.map(cache_point));
    }
    Ok(written)
}

/// The gateway fetches nothing on a caller's behalf, so a URL will not do.
fn media(media: Media, documents: &mut usize) -> Result<Value, Unfit> {
    let unfit = media.unfit();
    let Source::Base64 { media_type, data } = media.source else {
        return Err(unfit);
    };
    let format = match media_type.rsplit('/').next().unwrap_or_default() {
        "jpg" => "jpeg",
        "plain" => "txt",
        "markdown" => "md",
        other => other,
    };
    let (format, source) = (
        ("format", format.into()),
        ("source", object([("bytes", data.into())])),
    );
    match media.kind {
        MediaKind::Image => Ok(object([("image", object([format, source]))])),
        MediaKind::Document => {
            // Names must differ, and may hold hardly any punctuation.
            *documents += 1;
            Ok(object([(
                "document",
                object([
                    format,
                    ("name", format!("document {documents}").into()),
                    source,
                ]),
            )]))
        }
        MediaKind::Audio => Err(unfit),
    }
}
