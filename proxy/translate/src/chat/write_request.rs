use serde_json::{Value, json};

use crate::conversation::{
    Call, Content, Conversation, Media, MediaKind, Part, Role, Setting, Source, Turn, flatten,
};
use crate::fields::{Dropped, Unfit, object, unless_empty};
use crate::{Destination, family};

const OPENAI: [&str; 2] = ["openai.com", "azure.com"];
const REFUSE_REASONING_CONTENT: [&str; 4] = ["openai.com", "azure.com", "groq.com", "mistral.ai"];

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Unfit> {
    // Other servers cache by themselves, and some refuse the marker.
    let takes_markers = to.is_at(&["openrouter.ai"]) || to.model.contains("claude");
    if !takes_markers {
        conversation.drop_cache_markers();
    }
    if !to.is_at(&OPENAI) {
        conversation.fold_later_system_text();
    }
    let Conversation {
        turns,
        tools,
        choice,
        output,
        stream,
        settings,
        dropped,
        ..
    } = conversation;
    let mut messages = Vec::new();
    for Turn { role, parts } in turns.drain(..) {
        match role {
            Role::Assistant => messages.extend(assistant(parts, to, dropped)),
            Role::System => messages.push(object([
                ("role", "system".into()),
                ("content", content(parts)?),
            ])),
            Role::User => user(parts, &mut messages)?,
        }
    }
    let tools = tools.drain(..).map(|mut tool| {
        let (cache, strict) = (tool.cache.take(), tool.strict.then_some(true));
        let function = tool.declare("parameters", [("strict", strict.into())]);
        object([
            ("type", "function".into()),
            ("function", function),
            ("cache_control", cache.into()),
        ])
    });
    let choice = choice.take().map(|choice| {
        choice.word().map_or_else(
            |name| json!({"type": "function", "function": {"name": name}}),
            Value::from,
        )
    });
    let format = output
        .take()
        .map(|output| output.for_openai())
        .map(|(type_, schema)| object([("type", type_.into()), ("json_schema", schema)]));

    let (is_openai, reasons) = (
        to.is_at(&OPENAI),
        family::openai_reasons(to.model) == Some(true),
    );
    let limit = if to.max_completion_tokens.unwrap_or(is_openai || reasons) {
        "max_completion_tokens"
    } else {
        "max_tokens"
    };
    let few_stops = settings
        .peek(Setting::Stop)
        .and_then(Value::as_array)
        .is_some_and(|stops| stops.len() <= 4 || !is_openai);
    let short_user = settings
        .peek(Setting::User)
        .and_then(Value::as_str)
        .is_some_and(|user| user.len() <= 64);
    Ok(object([
        ("model", to.model.into()),
        ("messages", messages.into()),
        ("tools", unless_empty(tools.collect::<Vec<_>>())),
        ("tool_choice", choice.into()),
        ("parallel_tool_calls", settings.take(Setting::ParallelCalls)),
        ("response_format", format.into()),
        (limit, settings.max_tokens(to).into()),
        ("reasoning_effort", settings.take_openai_effort(to)),
        (
            "temperature",
            settings.take_if(!reasons, Setting::Temperature),
        ),
        ("top_p", settings.take_if(!reasons, Setting::TopP)),
        (
            "stop",
            unless_empty(settings.take_if(!reasons && few_stops, Setting::Stop)),
        ),
        (
            "user",
            settings.take_if(short_user && !to.is_at(&["mistral.ai"]), Setting::User),
        ),
        ("verbosity", settings.take_if(reasons, Setting::Verbosity)),
        (
            "prompt_cache_key",
            settings.take_if(is_openai, Setting::CacheKey),
        ),
        (
            "cache_control",
            settings.take_if(takes_markers, Setting::Cache),
        ),
        ("stream", stream.then_some(true).into()),
    ]))
}

/// A message for each result, then one for the rest. A tool message holds only text, so its images join the rest.
fn user(parts: Vec<Part>, messages: &mut Vec<Value>) -> Result<(), Unfit> {
    let mut rest = Vec::new();
    for Part {
        content: part,
        cache,
    } in parts
    {
        let Content::Result { id, parts, failed } = part else {
            rest.push(Part {
                content: part,
                cache,
            });
            continue;
        };
        let (text, media) = flatten(parts);
        let text = Part {
            content: Content::Text(if failed {
                format!("Error: {text}")
            } else {
                text
            }),
            cache,
        };
        messages.push(object([
            ("role", "tool".into()),
            ("tool_call_id", id.into()),
            ("content", content(vec![text])?),
        ]));
        rest.extend(media.into_iter().map(|media| Content::Media(media).into()));
    }
    if !rest.is_empty() {
        messages.push(object([
            ("role", "user".into()),
            ("content", content(rest)?),
        ]));
    }
    Ok(())
}

fn assistant(parts: Vec<Part>, to: &Destination<'_>, dropped: &mut Dropped) -> Option<Value> {
    let needs_all = to.reasoning_content.unwrap_or(
        ["deepseek", "kimi", "moonshot"]
            .iter()
            .any(|it| to.host.contains(it) || to.model.starts_with(it)),
    );
    // Thinking without a signature can only be from a server of this kind.
    let takes_unsigned = to
        .reasoning_content
        .unwrap_or(!to.is_at(&REFUSE_REASONING_CONTENT));
    let (mut texts, mut reasoning, mut details, mut calls) =
        (Vec::new(), String::new(), Vec::new(), Vec::new());
    for part in parts {
        match part.content {
            Content::Text(_) => texts.push(part),
            Content::Call(call) => calls.push(self::call(call, to)),
            Content::Thinking {
                seal: Some(seal), ..
            } if seal.opens_at(to) && seal.redacted => {
                details.push(json!({"type": "reasoning.encrypted", "data": seal.value}));
            }
            Content::Thinking {
                text,
                seal: Some(seal),
            } if seal.opens_at(to) => {
                details
                    .push(json!({"type": "reasoning.text", "text": text, "signature": seal.value}));
            }
            Content::Thinking { text, seal } if needs_all || (takes_unsigned && seal.is_none()) => {
                reasoning += &text
            }
            Content::Thinking { .. } => dropped.add("thinking_blocks"),
            Content::Media(_) | Content::Result { .. } => dropped.add("assistant_media"),
        }
    }
    if texts.is_empty() && calls.is_empty() {
        return None;
    }
    let reasoning =
        (!reasoning.is_empty() || (needs_all && !calls.is_empty())).then_some(reasoning);
    let mut message = object([
        ("role", "assistant".into()),
        ("reasoning_content", reasoning.into()),
        ("reasoning_details", unless_empty(details)),
        ("tool_calls", unless_empty(calls)),
    ]);
    message["content"] = content(texts).map(unless_empty).ok()?;
    Some(message)
}

fn call(
    Call {
        id,
        name,
        arguments,
        seal,
    }: Call,
    to: &Destination<'_>,
) -> Value {
    let signature = seal
        .filter(|seal| seal.opens_at(to))
        .map(|seal| json!({"google": {"thought_signature": seal.value}}));
    let function = object([("name", name.into()), ("arguments", arguments.into())]);
    object([
        ("id", id.into()),
        ("type", "function".into()),
        ("function", function),
        ("extra_content", signature.into()),
    ])
}

/// A plain string where that will do, since some servers take nothing else.
fn content(parts: Vec<Part>) -> Result<Value, Unfit> {
    if parts
        .iter()
        .all(|part| part.cache.is_none() && matches!(part.content, Content::Text(_)))
    {
        return Ok(flatten(parts).0.into());
    }
    let part = |Part { content, cache }| {
        let (type_, value) = match content {
            Content::Text(text) => ("text", text.into()),
            Content::Media(it) => media(it)?,
            _ => {
                return Err(Unfit::feature(
                    "a tool call or thinking outside an assistant's turn",
                ));
            }
        };
        Ok(object([
            ("type", type_.into()),
            (type_, value),
            ("cache_control", cache.into()),
        ]))
    };
    parts.into_iter().map(part).collect()
}

fn media(mut media: Media) -> Result<(&'static str, Value), Unfit> {
    let (name, detail) = (
        media.name.take().unwrap_or("document.pdf".into()),
        media.detail.take().filter(|it| it != "original"),
    );
    match (media.kind, &media.source) {
        (MediaKind::Image, _) => Ok((
            "image_url",
            object([("url", media.url().into()), ("detail", detail.into())]),
        )),
        (MediaKind::Document, Source::Base64 { .. }) => Ok((
            "file",
            object([("filename", name.into()), ("file_data", media.url().into())]),
        )),
        _ => Err(media.unfit()),
    }
}
