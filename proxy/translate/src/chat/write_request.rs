//! Writes a conversation as a Chat Completions request.

use serde_json::{Value, json};

use crate::conversation::{
    Content, Conversation, Flattened, Media, MediaKind, MediaSource, Part, Role, Setting, Tool,
    ToolCall, Turn, flatten,
};
use crate::fields::{DroppedFields, Untranslatable, object, unless_empty};
use crate::opaque_state::OpaqueState;
use crate::{Destination, family};

const OPENAI_HOSTS: [&str; 2] = ["openai.com", "azure.com"];
const MAX_OPENAI_STOPS: usize = 4;
/// These vendors need earlier reasoning sent back, and the hosts below refuse it.
const NEED_REASONING_CONTENT: [&str; 3] = ["deepseek", "kimi", "moonshot"];
const REFUSE_REASONING_CONTENT: [&str; 4] = ["openai.com", "azure.com", "groq.com", "mistral.ai"];

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Untranslatable> {
    let is_openai = to.is_at(&OPENAI_HOSTS);
    // Other servers cache by themselves, and some refuse the marker.
    let takes_markers = to.is_at(&["openrouter.ai"]) || to.model.contains("claude");
    if !takes_markers {
        conversation.drop_cache_markers();
    }
    if !is_openai {
        conversation.fold_later_system_text();
    }

    let messages = messages(conversation, to)?;
    let tools: Vec<_> = conversation.tools.drain(..).map(tool).collect();
    let by_name = |name| json!({"type": "function", "function": {"name": name}});
    let choice = conversation
        .choice
        .take()
        .map(|choice| choice.for_openai(by_name));
    let format = conversation.output.take().map(|output| {
        let (kind, details) = output.for_openai();
        object([("type", kind.into()), ("json_schema", details)])
    });

    let settings = &mut conversation.settings;
    let reasons = family::openai_reasons(to.model) == Some(true);
    let limit_field = if to.max_completion_tokens.unwrap_or(is_openai || reasons) {
        "max_completion_tokens"
    } else {
        "max_tokens"
    };
    let stops = settings.peek(Setting::Stop).and_then(Value::as_array);
    let takes_stops =
        !reasons && stops.is_some_and(|stops| !is_openai || stops.len() <= MAX_OPENAI_STOPS);
    let user = if to.is_at(&["mistral.ai"]) {
        Value::Null
    } else {
        settings.take_openai_user()
    };
    Ok(object([
        ("model", to.model.into()),
        ("messages", messages.into()),
        ("tools", unless_empty(tools)),
        ("tool_choice", choice.into()),
        ("parallel_tool_calls", settings.take(Setting::ParallelCalls)),
        ("response_format", format.into()),
        (limit_field, settings.max_tokens(to).into()),
        ("reasoning_effort", settings.take_openai_effort(to)),
        (
            "temperature",
            settings.take_if(!reasons, Setting::Temperature),
        ),
        ("top_p", settings.take_if(!reasons, Setting::TopP)),
        (
            "stop",
            unless_empty(settings.take_if(takes_stops, Setting::Stop)),
        ),
        ("user", user),
        ("verbosity", settings.take_if(reasons, Setting::Verbosity)),
        (
            "prompt_cache_key",
            settings.take_if(is_openai, Setting::CacheKey),
        ),
        (
            "cache_control",
            settings.take_if(takes_markers, Setting::Cache),
        ),
        ("stream", conversation.stream.then_some(true).into()),
    ]))
}

fn messages(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Vec<Value>, Untranslatable> {
    let mut messages = Vec::new();
    for Turn { role, parts } in conversation.turns.drain(..) {
        match role {
            Role::System => messages.push(object([
                ("role", "system".into()),
                ("content", content(parts)?),
            ])),
            Role::User => user(parts, &mut messages)?,
            Role::Assistant => {
                if let Some(message) = assistant(parts, to, &mut conversation.dropped) {
                    messages.push(message);
                }
            }
        }
    }
    Ok(messages)
}

fn tool(mut tool: Tool) -> Value {
    let cache = tool.cache.take();
    let strict = tool.strict.then_some(true);
    object([
        ("type", "function".into()),
        (
            "function",
            tool.declare("parameters", [("strict", strict.into())]),
        ),
        ("cache_control", cache.into()),
    ])
}

/// Writes a message for each result, then one for the rest. A tool message holds only text, so its
/// images join the rest.
fn user(parts: Vec<Part>, messages: &mut Vec<Value>) -> Result<(), Untranslatable> {
    let mut rest = Vec::new();
    for Part {
        content: part,
        cache,
    } in parts
    {
        let Content::ToolResult { id, parts, failed } = part else {
            rest.push(Part {
                content: part,
                cache,
            });
            continue;
        };
        let Flattened { text, media } = flatten(parts);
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

/// Returns `None` for a turn that has neither text nor calls.
fn assistant(parts: Vec<Part>, to: &Destination<'_>, dropped: &mut DroppedFields) -> Option<Value> {
    let is_from = |vendor: &&str| to.host.contains(vendor) || to.model.starts_with(vendor);
    let needs_all_reasoning = to
        .reasoning_content
        .unwrap_or(NEED_REASONING_CONTENT.iter().any(is_from));
    // Thinking without a signature can only be from a server of this kind.
    let takes_unsigned = to
        .reasoning_content
        .unwrap_or(!to.is_at(&REFUSE_REASONING_CONTENT));

    let mut texts = Vec::new();
    let mut reasoning = String::new();
    let mut details = Vec::new();
    let mut calls = Vec::new();
    for part in parts {
        match part.content {
            Content::Text(_) => texts.push(part),
            Content::Call(call) => calls.push(self::call(call, to)),
            Content::Thinking { text, state } => match state {
                Some(state) if state.is_valid_at(to) => {
                    details.push(reasoning_detail(&text, &state))
                }
                None if takes_unsigned => reasoning += &text,
                _ if needs_all_reasoning => reasoning += &text,
                _ => dropped.add("thinking_blocks"),
            },
            Content::Media(_) | Content::ToolResult { .. } => dropped.add("assistant_media"),
        }
    }
    if texts.is_empty() && calls.is_empty() {
        return None;
    }

    // The servers that need reasoning refuse a call without the field, even if it is empty.
    let has_reasoning = !reasoning.is_empty() || (needs_all_reasoning && !calls.is_empty());
    let mut message = object([
        ("role", "assistant".into()),
        (
            "reasoning_content",
            has_reasoning.then_some(reasoning).into(),
        ),
        ("reasoning_details", unless_empty(details)),
        ("tool_calls", unless_empty(calls)),
    ]);
    message["content"] = unless_empty(content(texts).ok()?);
    Some(message)
}

/// Writes signed thinking in OpenRouter's form.
fn reasoning_detail(text: &str, state: &OpaqueState) -> Value {
    if state.redacted {
        json!({"type": "reasoning.encrypted", "data": state.value})
    } else {
        json!({"type": "reasoning.text", "text": text, "signature": state.value})
    }
}

fn call(
    ToolCall {
        id,
        name,
        arguments,
        state,
    }: ToolCall,
    to: &Destination<'_>,
) -> Value {
    let signature = state
        .filter(|state| state.is_valid_at(to))
        .map(|state| json!({"google": {"thought_signature": state.value}}));
    let function = object([("name", name.into()), ("arguments", arguments.into())]);
    object([
        ("id", id.into()),
        ("type", "function".into()),
        ("function", function),
        ("extra_content", signature.into()),
    ])
}

/// Writes a plain string where that will do, since some servers take nothing else.
fn content(parts: Vec<Part>) -> Result<Value, Untranslatable> {
    let is_plain_text =
        |part: &Part| part.cache.is_none() && matches!(part.content, Content::Text(_));
    if parts.iter().all(is_plain_text) {
        return Ok(flatten(parts).text.into());
    }
    parts.into_iter().map(content_part).collect()
}

fn content_part(part: Part) -> Result<Value, Untranslatable> {
    let (kind, value) = match part.content {
        Content::Text(text) => ("text", text.into()),
        Content::Media(item) => media(item)?,
        Content::Thinking { .. } | Content::Call(_) | Content::ToolResult { .. } => {
            return Err(Untranslatable::feature(
                "a tool call or thinking outside an assistant's turn",
            ));
        }
    };
    Ok(object([
        ("type", kind.into()),
        (kind, value),
        ("cache_control", part.cache.into()),
    ]))
}

/// Returns the part's `type`, and the value of the field of that name.
fn media(mut media: Media) -> Result<(&'static str, Value), Untranslatable> {
    match (media.kind, &media.source) {
        (MediaKind::Image, _) => {
            // Only the Responses API knows the detail `original`.
            let detail = media.detail.take().filter(|detail| detail != "original");
            let image = object([("url", media.url().into()), ("detail", detail.into())]);
            Ok(("image_url", image))
        }
        (MediaKind::Document, MediaSource::Base64 { .. }) => {
            let name = media.name.take().unwrap_or("document.pdf".into());
            let file = object([("filename", name.into()), ("file_data", media.url().into())]);
            Ok(("file", file))
        }
        (MediaKind::Document, MediaSource::Url(_)) | (MediaKind::Audio, _) => {
            Err(media.untranslatable())
        }
    }
}
