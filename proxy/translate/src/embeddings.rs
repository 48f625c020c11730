//! OpenAI's embeddings on Gemini, Bedrock and Ollama.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use penstock_protocol::Api;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::fields::{Dropped, Fields, count, items, object};
use crate::{Broken, Destination, Outgoing, Unfit, Wire, gemini};

const MAX_TEXTS: usize = 2048;

/// A translated request. It takes several calls where the upstream embeds few texts at a time.
#[derive(Debug)]
pub struct Embeddings {
    pub requests: Vec<Outgoing>,
    pub dropped: String,
    model: String,
    texts: usize,
    /// For an upstream that reports no usage.
    estimate: u64,
    base64: bool,
}

impl Embeddings {
    pub fn new(body: &[u8], to: &Destination<'_>) -> Result<Self, Unfit> {
        let mut fields = Fields::parse(body)?;
        let texts = match fields.take("input").unwrap_or_default() {
            Value::String(text) => vec![text],
            Value::Array(list) if list.iter().any(|it| !it.is_string()) => {
                return Err(Unfit::feature("`input` given as token ids"));
            }
            list => Vec::<String>::deserialize(list).unwrap_or_default(),
        };
        if !(1..=MAX_TEXTS).contains(&texts.len()) {
            return Err(Unfit::malformed("input", "from 1 to 2048 strings"));
        }
        let (dimensions, base64) = (
            fields.take("dimensions").unwrap_or_default(),
            fields
                .text("encoding_format")?
                .is_some_and(|it| it == "base64"),
        );
        let mut dropped = Dropped::default();
        fields.ignore(&["model"]);
        fields.finish("", &mut dropped);

        let batch = match to.wire {
            Wire::Ollama => MAX_TEXTS,
            Wire::Gemini if to.vertex && to.model.contains("gemini") => 1,
            Wire::Bedrock if !to.model.contains("cohere") => 1,
            _ => 96,
        };
        let requests = texts
            .chunks(batch)
            .map(|texts| Outgoing::new(Self::path(to), &write(texts, dimensions.clone(), to)))
            .collect();
        let estimate = texts.iter().map(|text| text.len().div_ceil(4) as u64).sum();
        Ok(Self {
            requests,
            dropped: dropped.list(),
            model: to.model.to_owned(),
            texts: texts.len(),
            estimate,
            base64,
        })
    }

    /// Where the calls go, below the provider's versioned base.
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

    /// One reply from those to each request, in order, and whether its usage is an estimate.
    pub fn reply(&self, replies: &[Bytes]) -> Result<(Bytes, bool), Broken> {
        let (mut data, mut tokens) = (Vec::new(), 0u64);
        for reply in replies {
            let reply: Value = serde_json::from_slice(reply)
                .map_err(|_| Broken::Unreadable("it is not valid JSON"))?;
            let (vectors, counted) = read(&reply);
            tokens = tokens.saturating_add(counted);
            for vector in vectors {
                let floats = Vec::<f32>::deserialize(vector)
                    .map_err(|_| Broken::Unreadable("a vector is not a list of numbers"))?;
                let packed = || {
                    BASE64_STANDARD.encode(
                        floats
                            .iter()
                            .flat_map(|float| float.to_le_bytes())
                            .collect::<Vec<_>>(),
                    )
                };
                let embedding = if self.base64 {
                    packed().into()
                } else {
                    vector.clone()
                };
                data.push(object([
                    ("object", "embedding".into()),
                    ("index", data.len().into()),
                    ("embedding", embedding),
                ]));
            }
        }
        if data.len() != self.texts {
            return Err(Broken::Unreadable(
                "it does not have one vector for each text",
            ));
        }
        let used = if tokens == 0 { self.estimate } else { tokens };
        let usage = json!({"prompt_tokens": used, "total_tokens": used});
        let reply = object([
            ("object", "list".into()),
            ("model", self.model.as_str().into()),
            ("data", data.into()),
            ("usage", usage),
        ]);
        Ok((reply.to_string().into(), tokens == 0))
    }
}

fn write(texts: &[String], dimensions: Value, to: &Destination<'_>) -> Value {
    match to.wire {
        Wire::Gemini if to.vertex => {
            let instances: Vec<_> = texts.iter().map(|text| json!({"content": text})).collect();
            json!({"instances": instances, "parameters": object([("outputDimensionality", dimensions)])})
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

fn read(reply: &Value) -> (Vec<&Value>, u64) {
    if let Some(titans) = reply.get("embedding") {
        return (vec![titans], count(&reply["inputTextTokenCount"]));
    }
    if let Some(vertexs) = reply["predictions"].as_array() {
        let counts = vertexs
            .iter()
            .filter_map(|it| it["embeddings"]["statistics"]["token_count"].as_f64());
        return (
            vertexs
                .iter()
                .map(|it| &it["embeddings"]["values"])
                .collect(),
            counts.sum::<f64>() as u64,
        );
    }
    let list = reply["embeddings"]
        .get("float")
        .unwrap_or(&reply["embeddings"]);
    let tokens =
        count(&reply["prompt_eval_count"]).max(count(&reply["usageMetadata"]["promptTokenCount"]));
    (
        items(list)
            .iter()
            .map(|it| it.get("values").unwrap_or(it))
            .collect(),
        tokens,
    )
}
