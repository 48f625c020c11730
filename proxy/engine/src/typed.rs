//! Chat, embeddings and responses as Rust types, for programs that make calls rather than pass them
//! on.

use std::marker::PhantomData;

use futures_util::TryStreamExt;
use penstock_protocol::{Frame, Framer, Framing, Seen, Watcher};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::{Api, Engine, Error, Metadata, Payload, Reply, Report, Request};

/// Marks a [`Call`] to the chat completions API.
#[derive(Clone, Debug)]
pub enum Chat {}
/// Marks a [`Call`] to the embeddings API.
#[derive(Clone, Debug)]
pub enum Embeddings {}
/// Marks a [`Call`] to the Responses API.
#[derive(Clone, Debug)]
pub enum Responses {}

/// A request to one of OpenAI's APIs.
#[derive(Clone, Debug)]
pub struct Call<A> {
    fields: Map<String, Value>,
    metadata: Metadata,
    api: PhantomData<A>,
}

/// One turn of a chat.
#[derive(Clone, Debug, Serialize)]
pub struct Message {
    role: &'static str,
    content: String,
}

impl Message {
    /// Creates a message with instructions for the model.
    pub fn system(text: impl Into<String>) -> Self {
        Self {
            role: "system",
            content: text.into(),
        }
    }

    /// Creates a message with what the user said.
    pub fn user(text: impl Into<String>) -> Self {
        Self {
            role: "user",
            content: text.into(),
        }
    }

    /// Creates a message with what the model said before.
    pub fn assistant(text: impl Into<String>) -> Self {
        Self {
            role: "assistant",
            content: text.into(),
        }
    }
}

impl Call<Chat> {
    /// Creates a call that continues a chat.
    pub fn chat(model: &str, messages: impl IntoIterator<Item = Message>) -> Self {
        Self::new(model).field("messages", json!(messages.into_iter().collect::<Vec<_>>()))
    }
}

impl Call<Embeddings> {
    /// Asks for a vector for each of these texts.
    pub fn embeddings(model: &str, texts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self::new(model).field(
            "input",
            texts.into_iter().map(Into::into).collect::<Vec<String>>(),
        )
    }
}

impl Call<Responses> {
    /// Asks for a response to a text, or to a list of items.
    pub fn responses(model: &str, input: impl Into<Value>) -> Self {
        Self::new(model).field("input", input)
    }
}

impl<A> Call<A> {
    fn new(model: &str) -> Self {
        Self {
            fields: Map::new(),
            metadata: Metadata::new(),
            api: PhantomData,
        }
        .field("model", model)
    }

    /// Sets any other field of the API, such as `temperature`, `max_completion_tokens` or `tools`.
    pub fn field(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.fields.insert(name.to_owned(), value.into());
        self
    }

    /// Adds a tag to the report. It overrides the pool's and the provider's, and is not sent.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(key.into(), value.into());
        self
    }

    async fn send(self, engine: &Engine, pool: &str, api: Api) -> Result<Reply, Error> {
        let mut request = Request::new(
            api,
            Payload::json(Value::from(self.fields).to_string().into())?,
        );
        request.metadata = self.metadata;
        engine.send(pool, request).await
    }

    /// Sends the call, and parses its whole reply. The caller fills in the text.
    async fn complete(mut self, engine: &Engine, pool: &str, api: Api) -> Result<Completed, Error> {
        self.fields.remove("stream");
        let mut reply = self.send(engine, pool, api).await?;
        let body = reply.bytes().await?;
        let report = reply.report().clone();

        if let Ok(Some(fault)) = Watcher::new(api).whole(&body) {
            let error = Error::new(fault.status, "upstream_error", fault.message);
            return Err(error.with_report(report));
        }
        Ok(Completed {
            text: String::new(),
            body: serde_json::from_slice(&body).map_err(Error::bad_reply)?,
            report,
        })
    }

    async fn stream(self, engine: &Engine, pool: &str, api: Api) -> Result<Events, Error> {
        let reply = self.field("stream", true).send(engine, pool, api).await?;
        if reply
            .headers()
            .get("content-type")
            .is_some_and(|value| value.as_bytes().starts_with(b"application/json"))
        {
            return Err(Error::bad_reply("it is not a stream").with_report(reply.report().clone()));
        }
        Ok(Events {
            reply,
            framer: Framer::new(Framing::Sse),
            watcher: Watcher::new(api),
        })
    }
}

/// A whole answer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Completed {
    /// The model's text.
    pub text: String,
    /// Everything that the provider sent, tool calls included.
    pub body: Value,
    /// Usage, attempts and metadata.
    pub report: Report,
}

/// Vectors, in the order of their texts.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Vectors {
    /// One for each text.
    pub vectors: Vec<Vec<f32>>,
    /// Usage, attempts and metadata.
    pub report: Report,
}

/// One event of a streamed answer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event {
    /// The text that it adds; often none.
    pub text: String,
    /// The whole event.
    pub body: Value,
}

/// A streamed answer. Dropping it cancels the call.
#[derive(Debug)]
pub struct Events {
    reply: Reply,
    framer: Framer,
    watcher: Watcher,
}

impl Events {
    /// Returns the next event, or `None` after the last. A stream that breaks off is an error.
    pub async fn next(&mut self) -> Result<Option<Event>, Error> {
        while let Some(frame) = self.next_frame().await? {
            if let Seen::Error(fault) = self.watcher.frame(&frame) {
                // The report is complete only once the stream has been read to its end.
                self.reply.bytes().await?;
                let report = self.reply.report();
                let error = Error::new(fault.status, report.outcome.as_str(), fault.message);
                return Err(error.with_report(report.clone()));
            }
            if let Ok(body) = serde_json::from_slice::<Value>(&frame.data()) {
                let text = added_text(&body).to_owned();
                return Ok(Some(Event { text, body }));
            }
        }
        Ok(None)
    }

    async fn next_frame(&mut self) -> Result<Option<Frame>, Error> {
        loop {
            if let Some(frame) = self.framer.pop().map_err(Error::bad_reply)? {
                return Ok(Some(frame));
            }
            match self.reply.try_next().await? {
                Some(piece) => self.framer.push(&piece),
                None => return Ok(None),
            }
        }
    }

    /// Returns the report so far. It is complete once [`Events::next`] has returned `None`.
    pub fn report(&self) -> &Report {
        self.reply.report()
    }
}

/// Returns the text that an event of a response or of a chat adds.
fn added_text(event: &Value) -> &str {
    if event["type"] == "response.output_text.delta"
        && let Some(text) = event["delta"].as_str()
    {
        return text;
    }
    let content = &event["choices"][0]["delta"]["content"];
    content.as_str().unwrap_or_default()
}

impl Engine {
    /// Completes a chat.
    pub async fn chat(&self, pool: &str, call: Call<Chat>) -> Result<Completed, Error> {
        let Completed { body, report, .. } =
            call.complete(self, pool, Api::ChatCompletions).await?;
        let text = body["choices"][0]["message"]["content"]
            .as_str()
            .unwrap_or_default()
            .to_owned();
        Ok(Completed { text, body, report })
    }

    /// Completes a chat, as a stream.
    pub async fn chat_stream(&self, pool: &str, call: Call<Chat>) -> Result<Events, Error> {
        call.stream(self, pool, Api::ChatCompletions).await
    }

    /// Creates a response.
    pub async fn responses(&self, pool: &str, call: Call<Responses>) -> Result<Completed, Error> {
        let Completed { body, report, .. } = call.complete(self, pool, Api::Responses).await?;
        let items = body["output"].as_array().into_iter().flatten();
        let parts = items
            .filter_map(|item| item["content"].as_array())
            .flatten();
        let text = parts
            .filter(|part| part["type"] == "output_text")
            .filter_map(|part| part["text"].as_str())
            .collect();
        Ok(Completed { text, body, report })
    }

    /// Creates a response, as a stream.
    pub async fn responses_stream(
        &self,
        pool: &str,
        call: Call<Responses>,
    ) -> Result<Events, Error> {
        call.stream(self, pool, Api::Responses).await
    }

    /// Embeds texts.
    pub async fn embeddings(
        &self,
        pool: &str,
        mut call: Call<Embeddings>,
    ) -> Result<Vectors, Error> {
        #[derive(Deserialize)]
        struct IndexedVector {
            #[serde(default)]
            index: usize,
            embedding: Vec<f32>,
        }
        call.fields.remove("encoding_format");
        let Completed { body, report, .. } = call.complete(self, pool, Api::Embeddings).await?;
        let mut entries =
            Vec::<IndexedVector>::deserialize(&body["data"]).map_err(Error::bad_reply)?;
        entries.sort_by_key(|entry| entry.index);
        Ok(Vectors {
            vectors: entries.into_iter().map(|entry| entry.embedding).collect(),
            report,
        })
    }
}
