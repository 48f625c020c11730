//! One entry of `model_list`.

use serde_json::{Value, json};

use super::params::{Access, Params, Upstream};
use super::variables::Stop;
use super::{prices, vendors};
use crate::source::Field;

pub const ENDPOINTS: [&str; 5] = [
    "Chat",
    "Embeddings",
    "AudioSpeech",
    "AudioTranscription",
    "ImageGeneration",
];
/// For each endpoint, its `model_info.mode` and the words in the names of its models.
const MODES: [(&str, &str); 5] = [
    ("chat completion responses", ""),
    ("embedding", "embed bge- minilm"),
    ("audio_speech", "tts"),
    ("audio_transcription", "whisper transcribe"),
    ("image_generation", "dall-e gpt-image imagen"),
];
const REWRITES: &str = "rewrites the caller's model, which a Route cannot; add an entry for each model that callers use";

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

/// `asked` is the entry's own `model_name`, or a name that its wildcard matches.
pub fn read<'a>(
    entry: &Field<'a>,
    name: &str,
    asked: &str,
    params: &Params<'a>,
) -> Result<Deployment<'a>, Stop<'a>> {
    let field = params.get("model");
    let written = params
        .variables
        .setting(&field)?
        .ok_or_else(|| field.error("is required; add it"))?;
    let stated = params.get("custom_llm_provider").text()?;
    let (vendor, model) = vendors::split(&written, stated.as_deref());
    let (model, only_responses) = model
        .strip_prefix("responses/")
        .map_or((model, false), |model| (model, true));
    let model = match matched(name, asked) {
        _ if model.is_empty() => {
            return Err(Stop::LeftOut(
                field,
                "has nothing after its provider; add the model",
            ));
        }
        Some(part) => model.replacen('*', part, 1),
        None => model.to_owned(),
    };
    if model.contains('*') && model != asked {
        return Err(Stop::LeftOut(field, REWRITES));
    }

    let mut upstream = if params.get("mock_response").is_set() {
        params
            .get("mock_response")
            .leave_out("a Mock Provider answers in its place, with a text of its own");
        Upstream {
            name: "mock".into(),
            spec: json!({"type": "Mock"}),
            access: Access::Open,
        }
    } else {
        vendors::upstream(vendor, &model, params)?
    };
    upstream.spec["headers"] = json!(params.headers()?);
    let info = entry.section("model_info")?;
    let mode = info.get("mode").text()?;
    if (only_responses || mode.as_deref() == Some("responses"))
        && upstream.spec["responsesApi"].is_null()
    {
        upstream.spec["chatApi"] = (upstream.spec["type"] == "OpenAI").then_some(false).into();
    }

    let served = match upstream.spec["type"].as_str() {
        Some("OpenAI") => &ENDPOINTS[..],
        Some("Anthropic") => &ENDPOINTS[..1],
        _ => &ENDPOINTS[..2],
    };
    let names = format!(
        "{model} {}",
        info.get("base_model")
            .peek()
            .unwrap_or(if vendor == "azure" { name } else { "" })
    );
    let index = match &mode {
        Some(mode) => MODES
            .iter()
            .position(|(modes, _)| modes.split(' ').any(|it| it == mode)),
        None => Some(guess(&names.to_lowercase())),
    };
    let endpoints = match index {
        Some(0) if mode.is_none() && model.contains('*') => Some(served),
        index => index.and_then(|index| served.get(index..=index)),
    };
    let cause = info.get("mode").or(field);
    Ok(Deployment {
        endpoints: endpoints.ok_or(Stop::LeftOut(
            cause,
            "is for a kind of call that no Route takes to this provider",
        ))?,
        timeout: params
            .variables
            .timeout(&params.get("timeout").or(params.get("request_timeout")))?,
        order: params.variables.number(&params.get("order"))?,
        price: if name.contains('*') || !matches!(index, Some(0 | 1)) {
            None
        } else {
            prices::read(params, &info, index == Some(0))?
        },
        model: Some(model).filter(|model| !model.contains('*')),
        entry: entry.clone(),
        upstream,
    })
}

/// What the one wildcard of `pattern` stands for in `name`.
fn matched<'n>(pattern: &str, name: &'n str) -> Option<&'n str> {
    let (front, back) = pattern.split_once('*')?;
    name.strip_prefix(front)?.strip_suffix(back)
}

/// LiteLLM goes by the path of each request, and a Route must know beforehand.
fn guess(names: &str) -> usize {
    MODES
        .iter()
        .position(|(_, words)| words.split_whitespace().any(|word| names.contains(word)))
        .unwrap_or(0)
}
