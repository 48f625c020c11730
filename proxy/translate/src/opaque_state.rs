//! Opaque state that a model wants back next turn: signatures and encrypted reasoning.
//!
//! The gateway keeps none of it. It travels through the caller, in a field that the caller's format
//! sends back, marked with its issuer so that it never goes to an endpoint that would refuse it.
//! Callers store it, so the form is versioned.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};

use crate::{Destination, Wire};

/// How everything that the gateway has wrapped starts.
pub const STATE_PREFIX: &str = "pst1-";
const SEPARATOR_IN_ID: &str = "__pst1-";

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub(crate) struct OpaqueState {
    /// This is `None` for Claude's own signature, which is valid wherever Claude is served.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    pub value: String,
    /// Whether the value is all there is of the thinking.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub redacted: bool,
    /// The id of a Responses API item.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub item: Option<String>,
}

#[derive(Deserialize, Serialize)]
struct Wrapped {
    #[serde(flatten)]
    state: OpaqueState,
    /// The thinking that it signs, for callers that may not send that back unchanged.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    text: String,
}

impl OpaqueState {
    /// Takes a value from an upstream's reply, unless it is empty. The issuer is filled in later.
    pub fn new(value: &str) -> Option<Self> {
        (!value.is_empty()).then(|| Self {
            value: value.to_owned(),
            ..Self::default()
        })
    }

    pub fn redacted(value: &str) -> Option<Self> {
        Self::new(value).map(|state| Self {
            redacted: true,
            ..state
        })
    }

    /// Whether this destination can read the state.
    pub fn is_valid_at(&self, to: &Destination<'_>) -> bool {
        if let Some(issuer) = &self.issuer {
            return *issuer == to.issuer;
        }
        match to.wire {
            Wire::Anthropic => true,
            // An application inference profile hides which model it is.
            Wire::Bedrock => to.model.contains("claude") || to.model.starts_with("arn:"),
            Wire::Chat | Wire::Responses | Wire::Gemini | Wire::Ollama => false,
        }
    }

    pub fn wrap(&self, text: &str) -> String {
        let json = serde_json::to_vec(&Wrapped {
            state: self.clone(),
            text: text.to_owned(),
        })
        .unwrap_or_default();
        format!("{STATE_PREFIX}{}", BASE64.encode(json))
    }

    /// Wraps the state for an Anthropic caller, to whom Claude's own signature goes as it is.
    pub fn wrap_unless_claudes(&self) -> String {
        if self.issuer.is_none() {
            self.value.clone()
        } else {
            self.wrap("")
        }
    }

    /// Returns the state and its text, if the gateway wrapped this.
    pub fn from_wrapped(wrapped: &str) -> Option<(Self, String)> {
        let json = BASE64.decode(wrapped.strip_prefix(STATE_PREFIX)?).ok()?;
        let Wrapped { state, text } = serde_json::from_slice(&json).ok()?;
        Some((state, text))
    }

    /// A call's id is the one thing that every client sends back with the call.
    pub fn append_to_id(&self, id: &str) -> String {
        format!("{id}__{}", self.wrap(""))
    }

    /// Undoes [`Self::append_to_id`], and returns the upstream's own id with the state.
    pub fn split_id(id: &str) -> (String, Option<Self>) {
        let Some(at) = id.find(SEPARATOR_IN_ID) else {
            return (id.to_owned(), None);
        };
        let wrapped = id[at..].trim_start_matches('_');
        let state = Self::from_wrapped(wrapped).map(|(state, _text)| state);
        (id[..at].to_owned(), state)
    }
}
