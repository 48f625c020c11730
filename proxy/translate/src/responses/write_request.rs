use serde_json::{Value, json};

use crate::conversation::{
    Content, Conversation, Media, MediaKind, Part, Role, Setting, Source, Turn, flatten,
};
use crate::fields::{Dropped, Unfit, object, unless_empty};
use crate::{Destination, family};

const MIN_OUTPUT_TOKENS: u64 = 16;

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Unfit> {
    conversation.drop_cache_markers();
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
    let instructions = turns
        .first()
        .is_some_and(|first| first.role == Role::System)
        .then(|| flatten(turns.remove(0).parts).0);
    let mut input = Vec::new();
    for turn in turns.drain(..) {
        write_turn(turn, to, &mut input, dropped)?;
    }
    // Unlike everywhere else, a function is strict here unless it says otherwise.
    let tools = tools.drain(..).map(|tool| {
        let more = [("type", "function".into()), ("strict", tool.strict.into())];
        tool.declare("parameters", more)
    });
    let choice = choice.take().map(|choice| {
        choice.word().map_or_else(
            |name| json!({"type": "function", "name": name}),
            Value::from,
        )
    });
    let format = output
        .take()
        .map(|output| output.for_openai())
        .map(|(type_, mut details)| {
            details["type"] = type_.into();
            details
        });
    let effort = settings.take_openai_effort(to);
    let reasons = family::openai_reasons(to.model) == Some(true);
    let summary = (!effort.is_null() && effort != "none").then_some("auto");
    let short_user = settings
        .peek(Setting::User)
        .and_then(Value::as_str)
        .is_some_and(|user| user.len() <= 64);
    Ok(object([
        ("model", to.model.into()),
        ("instructions", instructions.into()),
        ("input", input.into()),
        ("tools", unless_empty(tools.collect::<Vec<_>>())),
        ("tool_choice", choice.into()),
        ("parallel_tool_calls", settings.take(Setting::ParallelCalls)),
        (
            "text",
            unless_empty(object([
                ("format", format.into()),
                ("verbosity", settings.take_if(reasons, Setting::Verbosity)),
            ])),
        ),
        (
            "max_output_tokens",
            settings
                .max_tokens(to)
                .map(|limit| limit.max(MIN_OUTPUT_TOKENS))
                .into(),
        ),
        // The caller holds the conversation, so the reasoning must travel with it.
        ("store", false.into()),
        (
            "include",
            (reasons || summary.is_some())
                .then_some(["reasoning.encrypted_content"])
                .into(),
        ),
        (
            "reasoning",
            unless_empty(object([("effort", effort), ("summary", summary.into())])),
        ),
        (
            "temperature",
            settings.take_if(!reasons, Setting::Temperature),
        ),
        ("top_p", settings.take_if(!reasons, Setting::TopP)),
        ("user", settings.take_if(short_user, Setting::User)),
        ("prompt_cache_key", settings.take(Setting::CacheKey)),
        ("stream", stream.then_some(true).into()),
    ]))
}

fn write_turn(
    Turn { role, parts }: Turn,
    to: &Destination<'_>,
    input: &mut Vec<Value>,
    dropped: &mut Dropped,
) -> Result<(), Unfit> {
    let mut rest = Vec::new();
    for part in parts {
        input.push(match part.content {
            Content::Text(text) if role == Role::Assistant => {
                object([("role", "assistant".into()), ("content", text.into())])
            }
            Content::Call(call) => {
                json!({"type": "function_call", "call_id": call.id, "name": call.name, "arguments": call.arguments})
            }
            Content::Result { id, mut parts, failed } => {
                parts.splice(..0, failed.then(|| Part::text("Error:")));
                object([("type", "function_call_output".into()), ("call_id", id.into()), ("output", content(parts)?)])
            }
            Content::Thinking { text, seal: Some(seal) } if seal.opens_at(to) => {
                let summary: Vec<_> =
                    (!text.is_empty()).then(|| json!({"type": "summary_text", "text": text})).into_iter().collect();
                object([
                    ("type", "reasoning".into()),
                    ("id", seal.item.into()),
                    ("summary", summary.into()),
                    ("encrypted_content", seal.value.into()),
                ])
            }
            Content::Thinking { .. } => {
                dropped.add("thinking_blocks");
                continue;
            }
            Content::Text(_) | Content::Media(_) => {
                rest.push(part);
                continue;
            }
        });
    }
    if !rest.is_empty() {
        input.push(object([
            (
                "role",
                if role == Role::System {
                    "system"
                } else {
                    "user"
                }
                .into(),
            ),
            ("content", content(rest)?),
        ]));
    }
    Ok(())
}

fn content(parts: Vec<Part>) -> Result<Value, Unfit> {
    if !parts
        .iter()
        .any(|part| matches!(part.content, Content::Media(_)))
    {
        return Ok(flatten(parts).0.into());
    }
    let part = |part: Part| match part.content {
        Content::Media(it) => media(it),
        _ => Ok(object([
            ("type", "input_text".into()),
            ("text", flatten(vec![part]).0.into()),
        ])),
    };
    parts.into_iter().map(part).collect()
}

fn media(mut media: Media) -> Result<Value, Unfit> {
    let (name, detail) = (
        media.name.take().unwrap_or("document.pdf".into()),
        media.detail.take().unwrap_or("auto".into()),
    );
    Ok(match (media.kind, &media.source) {
        (MediaKind::Image, _) => object([
            ("type", "input_image".into()),
            ("image_url", media.url().into()),
            ("detail", detail.into()),
        ]),
        (MediaKind::Document, Source::Url(url)) => json!({"type": "input_file", "file_url": url}),
        (MediaKind::Document, _) => object([
            ("type", "input_file".into()),
            ("filename", name.into()),
            ("file_data", media.url().into()),
        ]),
        (MediaKind::Audio, _) => return Err(media.unfit()),
    })
}
