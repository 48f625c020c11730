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
        let has = |names: &str| names.split(' ').any(|name| document.get(name).is_some());
        let has_upstreams = || {
            let providers = document["providers"].as_object().into_iter().flatten();
            providers
                .into_iter()
                .any(|(_, it)| it.get("upstream").or(it.get("prefix")).is_some())
        };
        match syntax {
            Syntax::Yaml if has("model_list litellm_settings router_settings general_settings") => Ok(Self::LiteLlm),
            Syntax::Yaml if has("apiVersion") => Err(Error(
                "this is a Kubernetes manifest; if it holds a gateway's configuration, save that part as a file".into(),
            )),
            // Every section has a default, so the providers may be missing.
            Syntax::Yaml
                if has_upstreams() || (!has("providers") && has("server storage tracing pii auth limits")) =>
            {
                Ok(Self::OngoingAi)
            }
            Syntax::Toml if has("services bindings api_keys") || document["providers"].is_array() => {
                Ok(Self::UniGateway)
            }
            Syntax::Toml if has("server providers targets routes functions") => Ok(Self::To11),
            _ => Err(Error(
                "this is no configuration that can be imported; name LiteLLM's config.yaml (with model_list at the top), \
                 unigateway.toml, to11's gateway.toml or ongoingai.yaml"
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
