use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::conversation::{
    Choice, Content, Conversation, Media, MediaKind, Output, Part, Role, Setting, Source, Turn,
    flatten,
};
use crate::fields::{Unfit, object, unless_empty};
use crate::settings::Settings;
use crate::{Destination, family};

/// Google's documented stand-in, for a call that this endpoint did not make.
const NO_SIGNATURE: &str = "skip_thought_signature_validator";

pub(crate) fn path(to: &Destination<'_>, method: &str) -> String {
    format!(
        "{}/models/{}:{method}",
        if to.vertex { "/publishers/google" } else { "" },
        to.model_segment()
    )
}

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Unfit> {
    conversation.drop_cache_markers();
    // Gemini's signatures travel with its calls.
    let system = flatten(conversation.alternate(|_| false)).0;
    let called = conversation.tools_by_call();
    let Conversation {
        turns,
        tools,
        choice,
        output,
        settings,
        ..
    } = conversation;

    let contents = turns.drain(..).map(|Turn { role, parts }| {
        let role = if role == Role::Assistant {
            "model"
        } else {
            "user"
        };
        object([
            ("role", role.into()),
            ("parts", self::parts(parts, &called, to).into()),
        ])
    });
    let functions: Vec<_> = tools
        .drain(..)
        .map(|tool| tool.declare("parametersJsonSchema", []))
        .collect();
    let calling = choice.take().map(|choice| match choice {
        Choice::Auto => json!({"mode": "AUTO"}),
        Choice::None => json!({"mode": "NONE"}),
        Choice::Required => json!({"mode": "ANY"}),
        Choice::Tool(name) => json!({"mode": "ANY", "allowedFunctionNames": [name]}),
    });
    let config = object([
        ("maxOutputTokens", settings.max_tokens(to).into()),
        ("temperature", settings.take(Setting::Temperature)),
        ("topP", settings.take(Setting::TopP)),
        ("topK", settings.take(Setting::TopK)),
        ("seed", settings.take(Setting::Seed)),
        ("stopSequences", unless_empty(settings.take(Setting::Stop))),
        (
            "responseMimeType",
            output.is_some().then_some("application/json").into(),
        ),
        (
            "responseJsonSchema",
            if let Some(Output::Schema { schema, .. }) = output.take() {
                schema
            } else {
                Value::Null
            },
        ),
        ("thinkingConfig", thinking(settings, to)),
    ]);
    Ok(object([
        (
            "systemInstruction",
            (!system.is_empty())
                .then(|| json!({"parts": [{"text": system}]}))
                .into(),
        ),
        ("contents", contents.collect()),
        (
            "tools",
            (!functions.is_empty())
                .then(|| vec![object([("functionDeclarations", functions.into())])])
                .into(),
        ),
        (
            "toolConfig",
            calling
                .map(|calling| json!({"functionCallingConfig": calling}))
                .into(),
        ),
        ("generationConfig", unless_empty(config)),
    ]))
}

fn thinking(settings: &mut Settings, to: &Destination<'_>) -> Value {
    let (version, is_flash) = (family::gemini(to.model), to.model.contains("flash"));
    let can_think = to
        .reasoning
        .unwrap_or(version.is_none_or(|version| version >= (2, 5)) && !to.model.contains("gemma"));
    let config = match (settings.effort(), settings.budget()) {
        _ if !can_think => return Value::Null,
        (Some(effort), _) if version >= Some((3, 0)) => {
            let level = match effort {
                "none" | "minimal" | "low" => "LOW",
                "medium" if is_flash => "MEDIUM",
                _ => "HIGH",
            };
            json!({"thinkingLevel": level, "includeThoughts": effort != "none"})
        }
        // Only Flash can stop thinking altogether.
        (_, Some(0)) => json!({"thinkingBudget": if is_flash { 0 } else { 128 }}),
        (_, Some(budget)) => json!({"thinkingBudget": budget.min(24_576), "includeThoughts": true}),
        _ => return Value::Null,
    };
    settings.take_reasoning();
    config
}

fn parts(parts: Vec<Part>, called: &BTreeMap<String, String>, to: &Destination<'_>) -> Vec<Value> {
    let (mut written, mut attached) = (Vec::new(), Vec::new());
    // Gemini 3 wants a signature on the first call of each turn. Vertex AI refuses ids.
    let mut needs_signature = family::gemini(to.model).is_none_or(|version| version >= (3, 0));
    let id = |id: String| Value::from((!to.vertex).then_some(id));
    for part in parts {
        written.push(match part.content {
            Content::Text(text) => object([("text", text.into())]),
            Content::Media(it) => media(it),
            Content::Call(call) => {
                let stand_in =
                    std::mem::take(&mut needs_signature).then(|| NO_SIGNATURE.to_owned());
                let (args, signature) = (
                    call.input(),
                    call.seal
                        .filter(|seal| seal.opens_at(to))
                        .map(|seal| seal.value),
                );
                let call = object([
                    ("id", id(call.id)),
                    ("name", call.name.into()),
                    ("args", args),
                ]);
                object([
                    ("functionCall", call),
                    ("thoughtSignature", signature.or(stand_in).into()),
                ])
            }
            Content::Result {
                id: call,
                parts,
                failed,
            } => {
                let (text, media) = flatten(parts);
                attached.extend(media.into_iter().map(self::media));
                let (name, response) = (
                    called.get(&call).unwrap_or(&call).as_str().into(),
                    object([(if failed { "error" } else { "output" }, text.into())]),
                );
                object([(
                    "functionResponse",
                    object([("id", id(call)), ("name", name), ("response", response)]),
                )])
            }
            Content::Thinking { .. } => continue,
        });
    }
    written.append(&mut attached);
    written
}

fn media(media: Media) -> Value {
    match media.source {
        Source::Base64 { media_type, data } => object([(
            "inlineData",
            object([("mimeType", media_type.into()), ("data", data.into())]),
        )]),
        Source::Url(url) => {
            let extension = url
                .split(['?', '#'])
                .next()
                .and_then(|path| path.rsplit('.').next())
                .unwrap_or_default()
                .to_lowercase();
            let media_type = match (media.kind, extension.as_str()) {
                (MediaKind::Document, _) => "application/pdf".to_owned(),
                (_, known @ ("png" | "webp" | "gif" | "heic")) => format!("image/{known}"),
                _ => "image/jpeg".to_owned(),
            };
            json!({"fileData": {"mimeType": media_type, "fileUri": url}})
        }
    }
}
