//! A provider: its address, the operations that it has, and the URL of each.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use penstock_translate::{Translation, Wire};
use url::Url;

use crate::credential::fingerprint;
use crate::{Api, Format, Invalid, Metadata, ProviderType, Trust, Upstream};

/// An API that targets send requests to.
#[derive(Debug)]
pub struct Provider {
    name: Arc<str>,
    upstream: Upstream,
    pub(crate) id: u64,
    /// The hash of `upstream`, computed when it is first needed.
    pub(crate) digest: std::sync::OnceLock<[u8; 32]>,
    pub(crate) driver: Option<String>,
    pub(crate) trust: Option<Trust>,
    pub(crate) metadata: Metadata,
    /// Whether the provider refuses `stream_options`. This is learnt from its first refusal.
    pub(crate) refuses_stream_options: AtomicBool,
}

impl Provider {
    /// Creates a provider of this type at this address.
    pub fn new(name: &str, type_: ProviderType, base_url: &str) -> Result<Self, Invalid> {
        Ok(Self::from_upstream(
            name,
            Upstream::new(type_, base_url.parse()?),
        ))
    }

    /// Creates a provider that answers by itself.
    pub fn mock(name: &str) -> Self {
        Self::new(name, ProviderType::Mock, "http://mock.invalid").expect("the address is valid")
    }

    /// Creates a provider with its own headers, query, model names or timeouts.
    pub fn from_upstream(name: &str, upstream: Upstream) -> Self {
        Self {
            id: fingerprint((name, upstream.base_url.url())),
            digest: Default::default(),
            name: name.into(),
            upstream,
            driver: None,
            trust: None,
            metadata: Metadata::new(),
            refuses_stream_options: AtomicBool::new(false),
        }
    }

    /// Uses the driver that was registered under this name, in place of the built-in one.
    pub fn driver(mut self, name: impl Into<String>) -> Self {
        self.driver = Some(name.into());
        self
    }

    /// Trusts a private certificate authority in place of the system's.
    pub fn trust(mut self, trust: Trust) -> Self {
        self.trust = Some(trust);
        self
    }

    /// Adds a tag to the report of each request that ends here. It overrides the pool's.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(key.into(), value.into());
        self
    }

    /// Returns the provider's name in reports and headers.
    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// Returns how the provider is reached.
    pub fn upstream(&self) -> &Upstream {
        &self.upstream
    }

    /// Returns whether it has this operation in its own format.
    pub fn speaks(&self, api: Api) -> bool {
        match self.upstream.type_ {
            ProviderType::OpenAI => match api {
                Api::Responses | Api::StoredResponse => self.upstream.has_responses(),
                Api::ChatCompletions => self.upstream.chat_api != Some(false),
                _ => api.format() == Format::OpenAI,
            },
            ProviderType::Anthropic => api.format() == Format::Anthropic,
            ProviderType::Ollama => api.format() == Format::Ollama || api == Api::Completions,
            ProviderType::Mock => penstock_protocol::mock::answers(api),
            _ => false,
        }
    }

    /// Returns the format that this operation is translated to, if the provider lacks it and has
    /// another for the job.
    pub(crate) fn translates(&self, api: Api) -> Option<Wire> {
        let wire = match self.upstream.type_ {
            _ if self.speaks(api) => return None,
            ProviderType::OpenAI if api == Api::CountTokens && self.upstream.has_responses() => {
                Wire::Responses
            }
            ProviderType::OpenAI if self.speaks(Api::ChatCompletions) => Wire::Chat,
            ProviderType::OpenAI => Wire::Responses,
            ProviderType::Anthropic if api != Api::Embeddings => Wire::Anthropic,
            ProviderType::Gemini => Wire::Gemini,
            ProviderType::Bedrock => Wire::Bedrock,
            ProviderType::Ollama => Wire::Ollama,
            _ => return None,
        };
        (Translation::reads(api) || matches!(api, Api::CountTokens | Api::Embeddings))
            .then_some(wire)
    }

    /// Returns the URL of a path that has no version segment, such as `/chat/completions`, with the
    /// provider's own query.
    pub fn url(&self, path: &str) -> Url {
        let root = self.root();
        let version = match self.upstream.type_ {
            ProviderType::Http | ProviderType::Bedrock => "",
            ProviderType::Ollama if path.starts_with("/api/") => "",
            ProviderType::Ollama => "/v1",
            // A base URL with a path of its own already includes the version.
            _ if !root.is_empty() => "",
            ProviderType::Gemini => "/v1beta",
            _ => "/v1",
        };
        self.url_at(&[root, version, path].concat())
    }

    /// Returns the path that everything this provider serves lies under.
    pub(crate) fn root(&self) -> &str {
        let base = self.upstream.base_url.path();
        match self.upstream.type_ {
            ProviderType::Ollama => base
                .strip_suffix("/v1")
                .or(base.strip_suffix("/api"))
                .unwrap_or(base),
            _ => base,
        }
    }

    pub(crate) fn url_at(&self, absolute_path: &str) -> Url {
        let mut url = self.upstream.base_url.url().clone();
        url.set_path(absolute_path);
        if !self.upstream.query.is_empty() {
            url.query_pairs_mut().extend_pairs(&self.upstream.query);
        }
        url
    }
}
