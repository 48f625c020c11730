//! OpenAI's embeddings on Gemini, Bedrock and Ollama.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use penstock_protocol::Api;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::fields::{DroppedFields, Fields, count, items, object};
use crate::{Destination, ReplyError, Untranslatable, UpstreamRequest, Wire, gemini};

const MAX_TEXTS: usize = 2048;

/// A translated request. It takes several calls where the upstream embeds few texts at a time.
#[derive(Debug)]
pub struct Embeddings {
    pub requests: Vec<UpstreamRequest>,
    pub dropped: String,
    model: String,
    text_count: usize,
    /// This stands in for the usage of an upstream that reports none.
    estimated_tokens: u64,
    wants_base64: bool,
}

/// What one call to the upstream gave.
struct Batch<'a> {
    vectors: Vec<&'a Value>,
    tokens: u64,
}

impl Embeddings {
    pub fn new(body: &[u8], to: &Destination<'_>) -> Result<Self, Untranslatable> {
        let mut fields = Fields::parse(body)?;
        let texts = match fields.take("input").unwrap_or_default() {
            Value::String(text) => vec![text],
            Value::Array(list) if !list.iter().all(Value::is_string) => {
                return Err(Untranslatable::feature("`input` given as token ids"));
            }
            list => Vec::<String>::deserialize(list).unwrap_or_default(),
        };
        if !(1..=MAX_TEXTS).contains(&texts.len()) {
            return Err(Untranslatable::malformed("input", "from 1 to 2048 strings"));
        }
        let dimensions = fields.take("dimensions").unwrap_or_default();
        let wants_base64 = fields.text("encoding_format")?.as_deref() == Some("base64");
        let mut dropped = DroppedFields::default();
        fields.ignore(&["model"]);
        fields.finish("", &mut dropped);

        let texts_per_call = match to.wire {
            Wire::Ollama => MAX_TEXTS,
            Wire::Gemini if to.vertex && to.model.contains("gemini") => 1,
            Wire::Bedrock if !to.model.contains("cohere") => 1,
            _ => 96,
        };
        let requests = texts
            .chunks(texts_per_call)
            .map(|texts| {
                UpstreamRequest::new(Self::path(to), &write(texts, dimensions.clone(), to))
            })
            .collect();
        Ok(Self {
            requests,
            dropped: dropped.list(),
            model: to.model.to_owned(),
            text_count: texts.len(),
            estimated_tokens: texts.iter().map(|text| text.len().div_ceil(4) as u64).sum(),
            wants_base64,
        })
    }

    /// Returns where the calls go, below the provider's versioned base.
    pub fn path(to: &Destination<'_>) -> String {
        match to.wire {
            Wire::Gemini => gemini::path(
                to,
                if to.vertex {
                    "predict"
                } else {
                    "batchEmbedContents"
                },
            ),
            Wire::Bedrock => format!("/model/{}/invoke", to.model_segment()),
            _ => Api::OllamaEmbed.path().into(),
        }
    }

    /// Joins the replies to each request, in order. It also returns whether the usage is an
    /// estimate.
    pub fn reply(&self, replies: &[Bytes]) -> Result<(Bytes, bool), ReplyError> {
        let mut data = Vec::new();
        let mut reported_tokens = 0_u64;
        for reply in replies {
            let reply: Value = serde_json::from_slice(reply)
                .map_err(|_| ReplyError::Unreadable("it is not valid JSON"))?;
            let batch = read(&reply);
            reported_tokens = reported_tokens.saturating_add(batch.tokens);
            for vector in batch.vectors {
                data.push(object([
                    ("object", "embedding".into()),
                    ("index", data.len().into()),
                    ("embedding", self.encode(vector)?),
                ]));
            }
        }
        if data.len() != self.text_count {
            return Err(ReplyError::Unreadable(
                "it does not have one vector for each text",
            ));
        }

        let is_estimate = reported_tokens == 0;
        let tokens = if is_estimate {
            self.estimated_tokens
        } else {
            reported_tokens
        };
        let reply = object([
            ("object", "list".into()),
            ("model", self.model.as_str().into()),
            ("data", data.into()),
            (
                "usage",
                json!({"prompt_tokens": tokens, "total_tokens": tokens}),
            ),
        ]);
        Ok((reply.to_string().into(), is_estimate))
    }

    fn encode(&self, vector: &Value) -> Result<Value, ReplyError> {
        let floats = Vec::<f32>::deserialize(vector)
            .map_err(|_| ReplyError::Unreadable("a vector is not a list of numbers"))?;
        if !self.wants_base64 {
            return Ok(vector.clone());
        }
        let bytes: Vec<_> = floats.into_iter().flat_map(f32::to_le_bytes).collect();
        Ok(BASE64_STANDARD.encode(bytes).into())
    }
}

fn write(texts: &[String], dimensions: Value, to: &Destination<'_>) -> Value {
    match to.wire {
        Wire::Gemini if to.vertex => {
            let instances: Vec<_> = texts.iter().map(|text| json!({"content": text})).collect();
            let parameters = object([("outputDimensionality", dimensions)]);
            json!({"instances": instances, "parameters": parameters})
        }
        Wire::Gemini => {
            let model = format!("models/{}", to.model.trim_start_matches("models/"));
            let request = |text| {
                object([
                    ("model", model.as_str().into()),
                    ("content", json!({"parts": [{"text": text}]})),
                    ("outputDimensionality", dimensions.clone()),
                ])
            };
            object([("requests", texts.iter().map(request).collect())])
        }
        Wire::Bedrock if to.model.contains("cohere") => object([
            ("texts", texts.into()),
            ("input_type", "search_document".into()),
            ("output_dimension", dimensions),
        ]),
        Wire::Bedrock => object([
            ("inputText", texts.concat().into()),
            ("dimensions", dimensions),
        ]),
        _ => object([
            ("model", to.model.into()),
            ("input", texts.into()),
            ("dimensions", dimensions),
        ]),
    }
}

fn read(reply: &Value) -> Batch<'_> {
    // Amazon's Titan embeds one text.
    if let Some(vector) = reply.get("embedding") {
        return Batch {
            vectors: vec![vector],
            tokens: count(&reply["inputTextTokenCount"]),
        };
    }
    // Vertex AI counts tokens for each text, as floats.
    if let Some(predictions) = reply["predictions"].as_array() {
        let embeddings = || {
            predictions
                .iter()
                .map(|prediction| &prediction["embeddings"])
        };
        let counts =
            embeddings().filter_map(|embedding| embedding["statistics"]["token_count"].as_f64());
        return Batch {
            vectors: embeddings().map(|embedding| &embedding["values"]).collect(),
            tokens: counts.sum::<f64>() as u64,
        };
    }
    // Cohere may nest the list under `float`, and Gemini nests each vector under `values`.
    let list = reply["embeddings"]
        .get("float")
        .unwrap_or(&reply["embeddings"]);
    let vectors = items(list)
        .iter()
        .map(|item| item.get("values").unwrap_or(item));
    let ollamas_count = count(&reply["prompt_eval_count"]);
    let geminis_count = count(&reply["usageMetadata"]["promptTokenCount"]);
    Batch {
        vectors: vectors.collect(),
        tokens: ollamas_count.max(geminis_count),
    }
}
