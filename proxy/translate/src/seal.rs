//! Opaque state that a model wants back next turn: signatures and encrypted reasoning.
//!
//! The gateway keeps none of it. It travels through the caller, in a field that the caller's format sends back, marked
//! with its issuer so that it never goes to an endpoint that would refuse it. Callers store it, so the form is versioned.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};

use crate::{Destination, Wire};

/// How everything that the gateway has wrapped starts.
pub const MARK: &str = "pst1-";
const IN_ID: &str = "__pst1-";

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub(crate) struct Seal {
    /// `None` for Claude's own, which is valid wherever Claude is served.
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
    seal: Seal,
    /// The thinking that it signs, for callers that may not send that back unchanged.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    text: String,
}

impl Seal {
    /// From an upstream's reply, where the issuer is filled in later. Nothing for an empty value.
    pub fn new(value: &str) -> Option<Self> {
        (!value.is_empty()).then(|| Self {
            value: value.to_owned(),
            ..Self::default()
        })
    }

    pub fn redacted(value: &str) -> Option<Self> {
        Self::new(value).map(|seal| Self {
            redacted: true,
            ..seal
        })
    }

    /// Whether this destination can read it.
    pub fn opens_at(&self, to: &Destination<'_>) -> bool {
        match &self.issuer {
            Some(issuer) => *issuer == to.issuer,
            None => {
                to.wire == Wire::Anthropic
                    || (to.wire == Wire::Bedrock
                        && (to.model.contains("claude") || to.model.starts_with("arn:")))
            }
        }
    }

    pub fn wrap(&self, text: &str) -> String {
        let json = serde_json::to_vec(&Wrapped {
            seal: self.clone(),
            text: text.to_owned(),
        })
        .unwrap_or_default();
        format!("{MARK}{}", BASE64.encode(json))
    }

    /// For an Anthropic caller, to whom Claude's own signature goes as it is.
    pub fn wrap_unless_claudes(&self) -> String {
        if self.issuer.is_none() {
            self.value.clone()
        } else {
            self.wrap("")
        }
    }

    /// The seal and its text, if the gateway wrapped this.
    pub fn unwrap(wrapped: &str) -> Option<(Self, String)> {
        let Wrapped { seal, text } =
            serde_json::from_slice(&BASE64.decode(wrapped.strip_prefix(MARK)?).ok()?).ok()?;
        Some((seal, text))
    }

    /// A call's id is the one thing that every client sends back with the call.
    pub fn in_id(&self, id: &str) -> String {
        format!("{id}__{}", self.wrap(""))
    }

    pub fn split_id(id: &str) -> (String, Option<Self>) {
        match id.find(IN_ID) {
            Some(at) => (
                id[..at].to_owned(),
                Self::unwrap(&id[at + 2..]).map(|(seal, _)| seal),
            ),
            None => (id.to_owned(), None),
        }
    }
}
