//! What the GenAI conventions want to know about a call, beyond what its record holds.

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use penstock_protocol::{Api, Payload, ReplySummary, Summarizer};
use penstock_snapshot::TOKEN_PREFIX;

/// Each attribute that is an integer, with the fields of a request that may hold it.
const INTEGER_SETTINGS: [(&str, &[&str]); 4] = [
    ("gen_ai.request.choice.count", &["n"]),
    (
        "gen_ai.request.max_tokens",
        &["max_completion_tokens", "max_tokens", "max_output_tokens"],
    ),
    ("gen_ai.request.seed", &["seed"]),
    ("gen_ai.request.top_k", &["top_k"]),
];
/// Each attribute that is a float, with the field of a request that holds it.
const FLOAT_SETTINGS: [(&str, &str); 4] = [
    ("gen_ai.request.frequency_penalty", "frequency_penalty"),
    ("gen_ai.request.presence_penalty", "presence_penalty"),
    ("gen_ai.request.temperature", "temperature"),
    ("gen_ai.request.top_p", "top_p"),
];

/// The name and the value of an attribute for each of a request's settings.
type Parameters = Vec<(&'static str, Value)>;

/// What is known of a call that has ended.
#[derive(Default)]
pub(crate) struct CallSummary {
    pub parameters: Parameters,
    pub reply: ReplySummary,
}

/// Follows one call to a model, on the request's path.
pub struct ModelCall {
    parameters: Parameters,
    reply: Summarizer,
}

impl ModelCall {
    pub fn new(api: Api, payload: &Payload) -> Self {
        let mut parameters = Parameters::new();
        for (attribute, fields) in INTEGER_SETTINGS {
            if let Some(number) = fields.iter().find_map(|field| payload.get(field)) {
                parameters.push((attribute, Value::IntValue(number)));
            }
        }
        for (attribute, field) in FLOAT_SETTINGS {
            if let Some(number) = payload.get(field) {
                parameters.push((attribute, Value::DoubleValue(number)));
            }
        }
        Self {
            parameters,
            reply: Summarizer::new(api, payload.streams(api)),
        }
    }

    /// Takes a whole reply, or the next events of a stream.
    pub fn read_reply(&mut self, piece: &[u8]) {
        self.reply.read(piece);
    }

    pub(crate) fn finish(self) -> CallSummary {
        let mut reply = self.reply.finish();
        // Some servers repeat whatever the caller named as the model. That may be a token which
        // was pasted in the wrong place.
        reply.model.take_if(|model| model.contains(TOKEN_PREFIX));
        CallSummary {
            parameters: self.parameters,
            reply,
        }
    }
}
