//! How to reach a Provider, and what it understands.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BaseUrl, Header, HeaderText, is_default};

/// How to reach an API. Start from [`Upstream::new`] and set the fields that differ.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Upstream {
    /// The wire format.
    #[serde(rename = "type")]
    pub type_: ProviderType,
    /// The address. `/v1` is added to a URL without a path; a path is used as written.
    pub base_url: BaseUrl,
    /// Where the credential goes, if not where the type expects it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub auth: Option<Auth>,
    /// Headers for every request.
    #[serde(default, skip_serializing_if = "is_default")]
    pub headers: Vec<(Header, HeaderText)>,
    /// Query parameters for every request.
    #[serde(default, skip_serializing_if = "is_default")]
    pub query: BTreeMap<String, String>,
    /// Callers' headers to pass on, beside those that the format is known to use.
    #[serde(default, skip_serializing_if = "is_default")]
    pub forward_headers: Vec<Header>,
    /// The `anthropic-beta` flags that it accepts; `None` passes all of them on.
    #[serde(default, skip_serializing_if = "is_default")]
    pub anthropic_betas: Option<Vec<String>>,
    /// The model for a request that names none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub default_model: Option<String>,
    /// The upstream's names for models.
    #[serde(default, skip_serializing_if = "is_default")]
    pub model_mapping: BTreeMap<String, String>,
    /// How long to wait for a reply to start.
    #[serde(default, skip_serializing_if = "is_default")]
    pub timeout: Option<Duration>,
    /// The same for single models.
    #[serde(default, skip_serializing_if = "is_default")]
    pub model_timeouts: BTreeMap<String, Duration>,
    /// How much single models write, and whether they reason.
    #[serde(default, skip_serializing_if = "is_default")]
    pub model_traits: BTreeMap<String, ModelTraits>,
    /// Whether it has `/responses`; `None` for yes at OpenAI's and Azure's hosts alone.
    #[serde(default, skip_serializing_if = "is_default")]
    pub responses_api: Option<bool>,
    /// Whether it has `/chat/completions`; `None` for yes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub chat_api: Option<bool>,
    /// Whether translated chat calls use `max_completion_tokens`; `None` to judge by host and
    /// model.
    #[serde(default, skip_serializing_if = "is_default")]
    pub max_completion_tokens: Option<bool>,
    /// Whether translated chat calls send `reasoning_content` back; `None` to judge by host and
    /// model.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reasoning_content: Option<bool>,
    /// Whether it is Vertex AI. The base URL then ends in `/projects/{project}/locations/{region}`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub vertex: bool,
    /// How long a stream is read on, for its usage, after the caller has left.
    #[serde(default, skip_serializing_if = "is_default")]
    pub read_after_cancel: Option<Duration>,
}

/// What translation should know of a model.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct ModelTraits {
    pub max_output_tokens: Option<u32>,
    /// Whether it takes reasoning settings; `None` to judge by its name.
    pub reasoning: Option<bool>,
}

impl Upstream {
    pub fn new(type_: ProviderType, base_url: BaseUrl) -> Self {
        Self {
            type_,
            base_url,
            auth: None,
            headers: Vec::new(),
            query: BTreeMap::new(),
            forward_headers: Vec::new(),
            anthropic_betas: None,
            default_model: None,
            model_mapping: BTreeMap::new(),
            timeout: None,
            model_timeouts: BTreeMap::new(),
            model_traits: BTreeMap::new(),
            responses_api: None,
            chat_api: None,
            max_completion_tokens: None,
            reasoning_content: None,
            vertex: false,
            read_after_cancel: None,
        }
    }

    /// Returns whether an upstream of type OpenAI has the Responses API.
    pub fn has_responses(&self) -> bool {
        let host = self.base_url.url().host_str().unwrap_or_default();
        let is_known = || {
            [".openai.com", ".azure.com", ".azure.us", ".azure.cn"]
                .iter()
                .any(|domain| host.ends_with(domain))
        };
        self.responses_api
            .unwrap_or_else(|| self.chat_api == Some(false) || is_known())
    }

    /// Returns where a credential goes.
    pub fn auth(&self) -> Auth {
        self.auth
            .clone()
            .unwrap_or_else(|| Auth::header(self.auth_header()))
    }

    /// Returns the header in which its format expects a credential.
    pub fn auth_header(&self) -> Header {
        match self.type_ {
            ProviderType::Anthropic if !self.vertex => Header::X_API_KEY,
            ProviderType::Gemini if !self.vertex => Header::X_GOOG_API_KEY,
            _ => Header::AUTHORIZATION,
        }
    }
}

/// The wire format of an upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[non_exhaustive]
pub enum ProviderType {
    OpenAI,
    Anthropic,
    Ollama,
    Gemini,
    Bedrock,
    /// Any other API.
    Http,
    /// Answers by itself.
    Mock,
}

impl ProviderType {
    /// Returns the vendor's own address. A Mock's is never called.
    pub fn default_url(self) -> Option<&'static str> {
        match self {
            Self::OpenAI => Some("https://api.openai.com/v1"),
            Self::Anthropic => Some("https://api.anthropic.com/v1"),
            Self::Ollama => Some("http://localhost:11434"),
            Self::Mock => Some("http://mock.invalid"),
            Self::Gemini => Some("https://generativelanguage.googleapis.com/v1beta"),
            Self::Bedrock | Self::Http => None,
        }
    }

    /// Returns whether a call without any credential is bound to fail.
    pub fn needs_credential(self) -> bool {
        matches!(
            self,
            Self::OpenAI | Self::Anthropic | Self::Gemini | Self::Bedrock
        )
    }
}

/// Where a credential goes.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub enum Auth {
    /// The credential goes in a header, after the scheme and a space unless the scheme is empty.
    Header { name: Header, scheme: String },
    /// The credential goes in a query parameter of this name.
    Query(String),
}

impl Auth {
    /// Sends the credential in this header: after `Bearer` in `Authorization`, and alone in any
    /// other.
    pub fn header(name: Header) -> Self {
        let scheme = if name == Header::AUTHORIZATION {
            "Bearer"
        } else {
            ""
        };
        Self::Header {
            name,
            scheme: scheme.to_owned(),
        }
    }
}
