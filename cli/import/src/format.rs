//! Tells the formats apart, by their syntax and their top-level fields.

use std::fmt;

use serde_json::Value;

use crate::parse::Syntax;
use crate::{Error, Result};

/// Whose configuration a file is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    LiteLlm,
    UniGateway,
    To11,
    OngoingAi,
}

impl Format {
    pub(crate) fn of(syntax: Syntax, document: &Value) -> Result<Self> {
        let has_any = |names: &str| names.split(' ').any(|name| document.get(name).is_some());
        let providers = &document["providers"];
        let is_ongoingai_provider = |provider: &Value| {
            provider.get("upstream").is_some() || provider.get("prefix").is_some()
        };
        // Every section of OngoingAI's has a default, so the providers may be missing.
        let is_ongoingai = match document.get("providers") {
            Some(Value::Object(providers)) => providers.values().any(is_ongoingai_provider),
            Some(_) => false,
            None => has_any("server storage tracing pii auth limits"),
        };
        let is_litellm = has_any("model_list litellm_settings router_settings general_settings");

        match syntax {
            Syntax::Yaml if is_litellm => Ok(Self::LiteLlm),
            Syntax::Yaml if has_any("apiVersion") => Err(Error(
                "this is a Kubernetes manifest; if it holds a gateway's configuration, \
                 save that part as a file"
                    .into(),
            )),
            Syntax::Yaml if is_ongoingai => Ok(Self::OngoingAi),
            Syntax::Toml if has_any("services bindings api_keys") || providers.is_array() => {
                Ok(Self::UniGateway)
            }
            Syntax::Toml if has_any("server providers targets routes functions") => Ok(Self::To11),
            Syntax::Yaml | Syntax::Toml => Err(Error(
                "this is no configuration that can be imported; name LiteLLM's config.yaml \
                 (with model_list at the top), unigateway.toml, to11's gateway.toml or \
                 ongoingai.yaml"
                    .into(),
            )),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::LiteLlm => "LiteLLM",
            Self::UniGateway => "UniGateway",
            Self::To11 => "to11",
            Self::OngoingAi => "OngoingAI",
        })
    }
}
