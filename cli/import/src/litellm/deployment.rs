//! One entry of `model_list`.

use serde_json::{Value, json};

use super::params::{Access, Params, Upstream};
use super::variables::DeploymentError;
use super::{prices, vendors};
use crate::source::Field;

pub const ENDPOINTS: [&str; 5] = [
    "Chat",
    "Embeddings",
    "AudioSpeech",
    "AudioTranscription",
    "ImageGeneration",
];
/// The places of two endpoints in that list, and in the one below.
const CHAT: usize = 0;
const EMBEDDINGS: usize = 1;
/// For each endpoint, its `model_info.mode` and the words in the names of its models.
const MODES: [(&str, &str); 5] = [
    ("chat completion responses", ""),
    ("embedding", "embed bge- minilm"),
    ("audio_speech", "tts"),
    ("audio_transcription", "whisper transcribe"),
    ("image_generation", "dall-e gpt-image imagen"),
];
const REWRITES: &str = "rewrites the caller's model, which a Route cannot; add an entry for each model that callers \
     use";

pub struct Deployment<'a> {
    pub entry: Field<'a>,
    pub upstream: Upstream,
    /// `None` passes on the caller's.
    pub model: Option<String>,
    pub endpoints: &'static [&'static str],
    pub timeout: Option<String>,
    pub order: Option<f64>,
    pub price: Option<(Value, Field<'a>)>,
}

/// `name` is the entry's `model_name`, and `asked` is that or a name that its wildcard matches.
pub fn read<'a>(
    entry: &Field<'a>,
    name: &str,
    asked: &str,
    params: &Params<'a>,
) -> Result<Deployment<'a>, DeploymentError<'a>> {
    let field = params.get("model");
    let written = params
        .variables
        .setting(&field)?
        .ok_or_else(|| field.error("is required; add it"))?;
    let stated_vendor = params.get("custom_llm_provider").text()?;
    let (vendor, model) = vendors::split(&written, stated_vendor.as_deref());
    let has_responses_prefix = model.starts_with("responses/");
    let model = model.strip_prefix("responses/").unwrap_or(model);
    let model = fill_wildcard(model, name, asked)
        .map_err(|why| DeploymentError::LeftOut(field.clone(), why))?;

    let mut upstream = upstream(vendor, &model, params)?;
    let info = entry.section("model_info")?;
    let mode = info.get("mode").text()?;
    let has_only_responses = has_responses_prefix || mode.as_deref() == Some("responses");
    if has_only_responses
        && upstream.spec["responsesApi"].is_null()
        && upstream.spec["type"] == "OpenAI"
    {
        upstream.spec["chatApi"] = false.into();
    }

    // An Azure deployment may have any name, so its `model_name` is a hint too.
    let other_name = info
        .get("base_model")
        .peek()
        .unwrap_or(if vendor == "azure" { name } else { "" });
    let endpoint = match &mode {
        Some(mode) => MODES
            .iter()
            .position(|(modes, _)| modes.split(' ').any(|known| known == mode)),
        None => Some(guess(&format!("{model} {other_name}").to_lowercase())),
    };
    let served = match upstream.spec["type"].as_str() {
        Some("OpenAI") => &ENDPOINTS[..],
        Some("Anthropic") => &ENDPOINTS[..=CHAT],
        _ => &ENDPOINTS[..=EMBEDDINGS],
    };
    let endpoints = match endpoint {
        Some(CHAT) if mode.is_none() && model.contains('*') => Some(served),
        Some(index) => served.get(index..=index),
        None => None,
    };
    let cause = info.get("mode").or(field);
    let Some(endpoints) = endpoints else {
        return Err(DeploymentError::LeftOut(
            cause,
            "is for a kind of call that no Route takes to this provider",
        ));
    };

    let timeout = params.get("timeout").or(params.get("request_timeout"));
    let timeout = params.variables.timeout(&timeout)?;
    let order = params.variables.number(&params.get("order"))?;
    let price = match endpoint {
        Some(index @ (CHAT | EMBEDDINGS)) if !name.contains('*') => {
            prices::read(params, &info, index == CHAT)?
        }
        _ => None,
    };
    Ok(Deployment {
        entry: entry.clone(),
        upstream,
        model: Some(model).filter(|model| !model.contains('*')),
        endpoints,
        timeout,
        order,
        price,
    })
}

/// Returns the model that is sent when a caller asks for this name.
fn fill_wildcard(model: &str, name: &str, asked: &str) -> Result<String, &'static str> {
    if model.is_empty() {
        return Err("has nothing after its provider; add the model");
    }
    let model = match matched(name, asked) {
        Some(part) => model.replacen('*', part, 1),
        None => model.to_owned(),
    };
    if model.contains('*') && model != asked {
        return Err(REWRITES);
    }
    Ok(model)
}

fn upstream<'a>(
    vendor: &str,
    model: &str,
    params: &Params<'a>,
) -> Result<Upstream, DeploymentError<'a>> {
    let mock_response = params.get("mock_response");
    let mut upstream = if mock_response.is_set() {
        mock_response.leave_out("a Mock Provider answers in its place, with a text of its own");
        Upstream {
            name: "mock".into(),
            spec: json!({"type": "Mock"}),
            access: Access::Open,
        }
    } else {
        vendors::upstream(vendor, model, params)?
    };
    upstream.spec["headers"] = json!(params.headers()?);
    Ok(upstream)
}

/// Returns what the one wildcard of `pattern` stands for in `name`.
fn matched<'n>(pattern: &str, name: &'n str) -> Option<&'n str> {
    let (front, back) = pattern.split_once('*')?;
    name.strip_prefix(front)?.strip_suffix(back)
}

/// LiteLLM goes by the path of each request, and a Route must know beforehand.
fn guess(names: &str) -> usize {
    MODES
        .iter()
        .position(|(_, words)| words.split_whitespace().any(|word| names.contains(word)))
        .unwrap_or(CHAT)
}
