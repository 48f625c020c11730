//! What the prefix of a deployment's `model` stands for.

use serde_json::json;

use super::clouds;
use super::params::{Params, Upstream};
use super::variables::DeploymentError;

/// The prefix, the Provider's type, its usual address, and the variable that its key is usually in.
type Vendor = (
    &'static str,
    &'static str,
    Option<&'static str>,
    Option<&'static str>,
);

const VENDORS: &[Vendor] = &[
    (
        "openai",
        "OpenAI",
        Some("https://api.openai.com/v1"),
        Some("OPENAI_API_KEY"),
    ),
    (
        "anthropic",
        "Anthropic",
        Some("https://api.anthropic.com/v1"),
        Some("ANTHROPIC_API_KEY"),
    ),
    (
        "gemini",
        "Gemini",
        Some("https://generativelanguage.googleapis.com/v1beta"),
        Some("GEMINI_API_KEY"),
    ),
    ("ollama", "Ollama", Some("http://localhost:11434"), None),
    (
        "cerebras",
        "OpenAI",
        Some("https://api.cerebras.ai/v1"),
        Some("CEREBRAS_API_KEY"),
    ),
    (
        "deepinfra",
        "OpenAI",
        Some("https://api.deepinfra.com/v1/openai"),
        Some("DEEPINFRA_API_KEY"),
    ),
    (
        "deepseek",
        "OpenAI",
        Some("https://api.deepseek.com/v1"),
        Some("DEEPSEEK_API_KEY"),
    ),
    (
        "fireworks_ai",
        "OpenAI",
        Some("https://api.fireworks.ai/inference/v1"),
        Some("FIREWORKS_API_KEY"),
    ),
    (
        "groq",
        "OpenAI",
        Some("https://api.groq.com/openai/v1"),
        Some("GROQ_API_KEY"),
    ),
    (
        "mistral",
        "OpenAI",
        Some("https://api.mistral.ai/v1"),
        Some("MISTRAL_API_KEY"),
    ),
    (
        "moonshot",
        "OpenAI",
        Some("https://api.moonshot.ai/v1"),
        Some("MOONSHOT_API_KEY"),
    ),
    (
        "nvidia_nim",
        "OpenAI",
        Some("https://integrate.api.nvidia.com/v1"),
        Some("NVIDIA_NIM_API_KEY"),
    ),
    (
        "openrouter",
        "OpenAI",
        Some("https://openrouter.ai/api/v1"),
        Some("OPENROUTER_API_KEY"),
    ),
    (
        "sambanova",
        "OpenAI",
        Some("https://api.sambanova.ai/v1"),
        Some("SAMBANOVA_API_KEY"),
    ),
    (
        "together_ai",
        "OpenAI",
        Some("https://api.together.ai/v1"),
        Some("TOGETHER_API_KEY"),
    ),
    (
        "vercel_ai_gateway",
        "OpenAI",
        Some("https://ai-gateway.vercel.sh/v1"),
        Some("VERCEL_AI_GATEWAY_API_KEY"),
    ),
    (
        "xai",
        "OpenAI",
        Some("https://api.x.ai/v1"),
        Some("XAI_API_KEY"),
    ),
    (
        "zai",
        "OpenAI",
        Some("https://api.z.ai/api/paas/v4"),
        Some("ZAI_API_KEY"),
    ),
    (
        "litellm_proxy",
        "OpenAI",
        None,
        Some("LITELLM_PROXY_API_KEY"),
    ),
    ("custom_openai", "OpenAI", None, None),
    ("hosted_vllm", "OpenAI", None, None),
    (
        "llamafile",
        "OpenAI",
        Some("http://127.0.0.1:8080/v1"),
        None,
    ),
    ("lm_studio", "OpenAI", None, None),
    ("openai_like", "OpenAI", None, None),
];

/// The vendors that LiteLLM infers for a model without a prefix, by how its name starts.
const INFERRED: [(&str, &str); 4] = [
    (
        "openai",
        "gpt- chatgpt- o1 o3 o4 text-embedding- dall-e- whisper- tts- ft:gpt-",
    ),
    ("anthropic", "claude-"),
    ("vertex_ai", "gemini-"),
    (
        "bedrock",
        "anthropic. amazon. meta. cohere. us. eu. apac. global.",
    ),
];

/// Returns the vendor, and the name that it knows the model by.
pub fn split<'m>(model: &'m str, stated: Option<&'m str>) -> (&'m str, &'m str) {
    let inferred = || {
        INFERRED
            .iter()
            .find(|(_, starts)| starts.split(' ').any(|start| model.starts_with(start)))
    };
    let (vendor, model) = match (stated, model.split_once('/')) {
        (Some(stated), Some((prefix, rest))) if prefix == stated => (stated, rest),
        (Some(stated), _) => (stated, model),
        (None, Some(parts)) => parts,
        (None, None) => (inferred().map_or("", |(vendor, _)| vendor), model),
    };
    match vendor {
        "ollama_chat" => ("ollama", model),
        "vertex_ai_beta" => ("vertex_ai", model),
        "bedrock" | "bedrock_converse" => (
            "bedrock",
            ["converse/", "invoke/"]
                .iter()
                .find_map(|api| model.strip_prefix(api))
                .unwrap_or(model),
        ),
        _ => (vendor, model),
    }
}

pub fn upstream<'a>(
    vendor: &str,
    model: &str,
    params: &Params<'a>,
) -> Result<Upstream, DeploymentError<'a>> {
    match vendor {
        "azure" => clouds::azure(model, params),
        "azure_ai" => clouds::foundry(model, params),
        "bedrock" => clouds::bedrock(params),
        "vertex_ai" => clouds::vertex(model, params),
        _ => match VENDORS.iter().find(|(prefix, ..)| *prefix == vendor) {
            Some(vendor) => with_key(vendor, params),
            None => Err(DeploymentError::LeftOut(
                params.get("model"),
                "names no provider that is known; if it has OpenAI's API, write openai/MODEL and \
                 set api_base",
            )),
        },
    }
}

fn with_key<'a>(vendor: &Vendor, params: &Params<'a>) -> Result<Upstream, DeploymentError<'a>> {
    let &(prefix, provider_type, usual_url, key_variable) = vendor;
    let base_variable = format!("{}_API_BASE", prefix.to_uppercase());
    let address = match usual_url {
        Some(_) => params.address(&base_variable, true)?,
        None => Some(params.required_address(&base_variable)?),
    };

    let mut name = prefix.to_owned();
    let mut spec = json!({"type": provider_type, "baseUrl": usual_url, "queryParams": null});
    if let Some(address) = address {
        if provider_type == "OpenAI" && address.path.is_empty() {
            params
                .base()
                .note_difference("has no path, so calls go under /v1");
        }
        let url = if provider_type == "Anthropic" {
            address.versioned()
        } else {
            address.url()
        };
        // `openai/` is also the prefix of any server that has OpenAI's API.
        if prefix == "openai" && Some(url.as_str()) != usual_url {
            name = address.host.replace('.', "-");
        }
        spec["baseUrl"] = url.into();
        spec["queryParams"] = address.query().into();
    }
    Ok(Upstream {
        name,
        spec,
        access: params.key(key_variable)?,
    })
}
