//! Writes a conversation as a Gemini request.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::conversation::{
    Content, Conversation, Media, MediaKind, MediaSource, OutputFormat, Part, Role, Setting,
    ToolCall, ToolChoice, flatten,
};
use crate::fields::{Untranslatable, object, unless_empty};
use crate::settings::Settings;
use crate::{Destination, family};

/// Google's documented stand-in, for a call that this endpoint did not make.
const NO_SIGNATURE: &str = "skip_thought_signature_validator";
/// The least that Pro may think, and the most that Flash may, in tokens.
const MIN_BUDGET: u64 = 128;
const MAX_BUDGET: u64 = 24_576;

pub(crate) fn path(to: &Destination<'_>, method: &str) -> String {
    let publisher = if to.vertex { "/publishers/google" } else { "" };
    format!("{publisher}/models/{}:{method}", to.model_segment())
}

pub(crate) fn write_request(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> Result<Value, Untranslatable> {
    conversation.drop_cache_markers();
    // No thinking is kept, since Gemini's signatures travel with its calls.
    let system = flatten(conversation.alternate(|_| false)).text;
    let system = (!system.is_empty()).then(|| json!({"parts": [{"text": system}]}));

    let tools_by_call = conversation.tools_by_call();
    let mut contents = Vec::new();
    for turn in conversation.turns.drain(..) {
        let role = if turn.role == Role::Assistant {
            "model"
        } else {
            "user"
        };
        let parts = parts(turn.parts, &tools_by_call, to);
        contents.push(object([("role", role.into()), ("parts", parts.into())]));
    }

    let functions: Vec<_> = conversation
        .tools
        .drain(..)
        .map(|tool| tool.declare("parametersJsonSchema", []))
        .collect();
    let tools =
        (!functions.is_empty()).then(|| vec![object([("functionDeclarations", functions.into())])]);
    Ok(object([
        ("systemInstruction", system.into()),
        ("contents", contents.into()),
        ("tools", tools.into()),
        (
            "toolConfig",
            conversation.choice.take().map(tool_config).into(),
        ),
        (
            "generationConfig",
            unless_empty(generation_config(conversation, to)),
        ),
    ]))
}

fn tool_config(choice: ToolChoice) -> Value {
    let calling = match choice {
        ToolChoice::Auto => json!({"mode": "AUTO"}),
        ToolChoice::None => json!({"mode": "NONE"}),
        ToolChoice::Required => json!({"mode": "ANY"}),
        ToolChoice::Tool(name) => json!({"mode": "ANY", "allowedFunctionNames": [name]}),
    };
    json!({"functionCallingConfig": calling})
}

fn generation_config(conversation: &mut Conversation, to: &Destination<'_>) -> Value {
    let media_type = conversation.output.is_some().then_some("application/json");
    let schema = conversation
        .output
        .take()
        .and_then(OutputFormat::into_schema);
    let settings = &mut conversation.settings;
    object([
        ("maxOutputTokens", settings.max_tokens(to).into()),
        ("temperature", settings.take(Setting::Temperature)),
        ("topP", settings.take(Setting::TopP)),
        ("topK", settings.take(Setting::TopK)),
        ("seed", settings.take(Setting::Seed)),
        ("stopSequences", unless_empty(settings.take(Setting::Stop))),
        ("responseMimeType", media_type.into()),
        ("responseJsonSchema", schema.into()),
        ("thinkingConfig", thinking(settings, to)),
    ])
}

fn thinking(settings: &mut Settings, to: &Destination<'_>) -> Value {
    let version = family::gemini(to.model);
    let is_flash = to.model.contains("flash");
    let thinks_by_name =
        version.is_none_or(|version| version >= (2, 5)) && !to.model.contains("gemma");
    if !to.reasoning.unwrap_or(thinks_by_name) {
        return Value::Null;
    }
    let config = match (settings.effort(), settings.budget()) {
        (Some(effort), _) if version >= Some((3, 0)) => {
            let level = match effort {
                "none" | "minimal" | "low" => "LOW",
                "medium" if is_flash => "MEDIUM",
                _ => "HIGH",
            };
            json!({"thinkingLevel": level, "includeThoughts": effort != "none"})
        }
        // Only Flash can stop thinking altogether.
        (_, Some(0)) => json!({"thinkingBudget": if is_flash { 0 } else { MIN_BUDGET }}),
        (_, Some(budget)) => {
            json!({"thinkingBudget": budget.min(MAX_BUDGET), "includeThoughts": true})
        }
        (_, None) => return Value::Null,
    };
    settings.take_reasoning();
    config
}

fn parts(
    parts: Vec<Part>,
    tools_by_call: &BTreeMap<String, String>,
    to: &Destination<'_>,
) -> Vec<Value> {
    let mut written = Vec::new();
    // A tool's result holds only text, so its media go at the end of the turn.
    let mut attached = Vec::new();
    // Gemini 3 wants a signature on the first call of each turn.
    let mut needs_signature = family::gemini(to.model).is_none_or(|version| version >= (3, 0));
    for part in parts {
        match part.content {
            Content::Text(text) => written.push(object([("text", text.into())])),
            Content::Media(item) => written.push(media(item)),
            Content::Call(call) => {
                written.push(function_call(call, needs_signature, to));
                needs_signature = false;
            }
            Content::ToolResult { id, parts, failed } => {
                let result = flatten(parts);
                attached.extend(result.media.into_iter().map(media));
                let name = tools_by_call.get(&id).unwrap_or(&id).clone();
                let field = if failed { "error" } else { "output" };
                let response = object([
                    ("id", call_id(id, to)),
                    ("name", name.into()),
                    ("response", object([(field, result.text.into())])),
                ]);
                written.push(object([("functionResponse", response)]));
            }
            Content::Thinking { .. } => {}
        }
    }
    written.append(&mut attached);
    written
}

fn function_call(call: ToolCall, needs_signature: bool, to: &Destination<'_>) -> Value {
    let arguments = call.input();
    let signature = match call.state {
        Some(state) if state.is_valid_at(to) => Some(state.value),
        _ => needs_signature.then(|| NO_SIGNATURE.to_owned()),
    };
    let call = object([
        ("id", call_id(call.id, to)),
        ("name", call.name.into()),
        ("args", arguments),
    ]);
    object([
        ("functionCall", call),
        ("thoughtSignature", signature.into()),
    ])
}

/// Vertex AI refuses ids.
fn call_id(id: String, to: &Destination<'_>) -> Value {
    if to.vertex { Value::Null } else { id.into() }
}

fn media(media: Media) -> Value {
    match media.source {
        MediaSource::Base64 { media_type, data } => object([(
            "inlineData",
            object([("mimeType", media_type.into()), ("data", data.into())]),
        )]),
        MediaSource::Url(url) => {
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
