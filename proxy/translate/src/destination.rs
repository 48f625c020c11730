//! The upstream and the model that a request is translated for.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'@');

/// A format that an upstream speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Wire {
    #[default]
    Chat,
    Responses,
    Anthropic,
    Gemini,
    Bedrock,
    Ollama,
}

/// The upstream and model that a request is translated for. A setting that is `None` is judged by
/// host and model.
#[derive(Clone, Debug, Default)]
pub struct Destination<'a> {
    pub wire: Wire,
    pub host: &'a str,
    pub model: &'a str,
    /// Whether it is Vertex AI, which has paths of its own.
    pub vertex: bool,
    /// Names this endpoint and account on the opaque state that it issues. Letters and digits only.
    pub issuer: String,
    pub max_output_tokens: Option<u64>,
    /// Whether the model takes reasoning settings.
    pub reasoning: Option<bool>,
    /// Whether chat calls limit output with `max_completion_tokens` in place of `max_tokens`.
    pub max_completion_tokens: Option<bool>,
    /// Whether chat calls send earlier reasoning back as `reasoning_content`.
    pub reasoning_content: Option<bool>,
}

impl Destination<'_> {
    /// Returns the model as one segment of a path.
    pub(crate) fn model_segment(&self) -> String {
        let model = if self.wire == Wire::Gemini {
            self.model.trim_start_matches("models/")
        } else {
            self.model
        };
        utf8_percent_encode(model, SEGMENT).to_string()
    }

    /// Whether the host is one of these domains, or below one.
    pub(crate) fn is_at(&self, domains: &[&str]) -> bool {
        domains
            .iter()
            .any(|domain| match self.host.strip_suffix(domain) {
                Some(subdomain) => subdomain.is_empty() || subdomain.ends_with('.'),
                None => false,
            })
    }
}
