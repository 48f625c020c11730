//! The table of readers and writers.

use std::sync::Arc;

use bytes::Bytes;
use penstock_protocol::{Api, Fault};
use serde_json::Value;

use crate::answer::{Answer, Assembler, WriteReply};
use crate::conversation::Conversation;
use crate::fields::{DroppedFields, Fields};
use crate::names::{self, ToolNames};
use crate::{
    Destination, ReplyTranslator, Untranslatable, Wire, anthropic, bedrock, chat, family, gemini,
    ollama, responses,
};

/// A request in an upstream's format.
#[derive(Clone, Debug)]
pub struct UpstreamRequest {
    /// The path is below the provider's versioned base.
    pub path: String,
    pub query: Option<&'static str>,
    pub body: Bytes,
}

impl UpstreamRequest {
    pub(crate) fn new(path: String, body: &Value) -> Self {
        Self {
            path,
            query: None,
            body: body.to_string().into(),
        }
    }
}

/// A translated chat request, and what it takes to translate its reply.
#[derive(Debug)]
pub struct Translation {
    pub request: UpstreamRequest,
    /// The caller's fields that were left out, as a header's value.
    pub dropped: String,
    pub wire: Wire,
    pub streams: bool,
    caller: Api,
    names: Arc<ToolNames>,
    model: String,
    issuer: Option<String>,
}

impl Translation {
    /// Whether callers of this operation can be served in other formats.
    pub fn reads(api: Api) -> bool {
        matches!(api, Api::ChatCompletions | Api::Messages | Api::Responses)
    }

    pub fn new(caller: Api, body: &[u8], to: &Destination<'_>) -> Result<Self, Untranslatable> {
        let mut conversation = read(caller, body)?;
        let streams = conversation.stream;
        let names = names::fit(&mut conversation, to.wire);
        let (body, dropped) = write(conversation, to)?;

        let mut request = UpstreamRequest::new(Self::path(to, streams), &body);
        if to.wire == Wire::Gemini && streams {
            request.query = Some("alt=sse");
        }
        // Claude's signatures are valid wherever it is served, so they name no issuer.
        let is_claude = matches!(to.wire, Wire::Anthropic | Wire::Bedrock)
            && family::claude(to.model).is_some();
        Ok(Self {
            request,
            dropped: dropped.list(),
            wire: to.wire,
            streams,
            caller,
            names: Arc::new(names),
            model: to.model.to_owned(),
            issuer: (!is_claude).then(|| to.issuer.clone()),
        })
    }

    /// Returns where a chat request goes, below the provider's versioned base.
    pub fn path(to: &Destination<'_>, streams: bool) -> String {
        let model = to.model_segment();
        match to.wire {
            Wire::Chat => Api::ChatCompletions.path().into(),
            Wire::Responses => Api::Responses.path().into(),
            Wire::Ollama => Api::OllamaChat.path().into(),
            Wire::Anthropic if to.vertex => {
                let method = if streams {
                    "streamRawPredict"
                } else {
                    "rawPredict"
                };
                format!("/publishers/anthropic/models/{model}:{method}")
            }
            Wire::Anthropic => Api::Messages.path().into(),
            Wire::Gemini if streams => gemini::path(to, "streamGenerateContent"),
            Wire::Gemini => gemini::path(to, "generateContent"),
            Wire::Bedrock if streams => format!("/model/{model}/converse-stream"),
            Wire::Bedrock => format!("/model/{model}/converse"),
        }
    }

    /// Starts on a successful reply. `unique` is random letters and digits, and `now` is in seconds
    /// since 1970.
    pub fn reply(&self, content_type: &[u8], unique: String, now: u64) -> ReplyTranslator {
        let writer: Box<dyn WriteReply> = match self.caller {
            Api::Messages => Box::new(anthropic::ReplyWriter),
            Api::Responses => Box::<responses::ReplyWriter>::default(),
            _ => Box::<chat::ReplyWriter>::default(),
        };
        let answer = Answer {
            id: format!("msg_{unique}"),
            unique,
            created: now,
            model: self.model.clone(),
            ..Answer::default()
        };
        ReplyTranslator::new(
            self.wire,
            content_type,
            self.streams,
            Assembler::new(answer, self.names.clone(), self.issuer.clone()),
            writer,
        )
    }
}

pub(crate) fn read(caller: Api, body: &[u8]) -> Result<Conversation, Untranslatable> {
    let mut fields = Fields::parse(body)?;
    let mut conversation = Conversation {
        stream: fields.is_true("stream"),
        ..Conversation::default()
    };
    fields.ignore(&["model", "stream_options"]);
    match caller {
        Api::Messages => anthropic::read_request(&mut fields, &mut conversation)?,
        Api::Responses => responses::read_request(&mut fields, &mut conversation)?,
        _ => chat::read_request(&mut fields, &mut conversation)?,
    }
    fields.finish("", &mut conversation.dropped);

    if conversation.turns.is_empty() {
        let field = if caller == Api::Responses {
            "input"
        } else {
            "messages"
        };
        return Err(Untranslatable::malformed(field, "a list with some content"));
    }
    conversation.keep_last_turn();
    // Upstreams refuse a choice among no tools.
    if conversation.tools.is_empty() {
        conversation.choice = None;
        conversation
            .settings
            .take(crate::conversation::Setting::ParallelCalls);
    }
    Ok(conversation)
}

pub(crate) fn write(
    mut conversation: Conversation,
    to: &Destination<'_>,
) -> Result<(Value, DroppedFields), Untranslatable> {
    if to.model.is_empty() {
        return Err(Untranslatable::malformed("model", "set"));
    }
    let write = match to.wire {
        Wire::Chat => chat::write_request,
        Wire::Responses => responses::write_request,
        Wire::Anthropic => anthropic::write_request,
        Wire::Gemini => gemini::write_request,
        Wire::Bedrock => bedrock::write_request,
        Wire::Ollama => ollama::write_request,
    };
    let body = write(&mut conversation, to)?;
    Ok((body, conversation.into_dropped()))
}

/// Rewrites an Anthropic request as Vertex AI takes it: the model in the path, and the version in
/// the body.
pub fn native_to_vertex(
    api: Api,
    body: &[u8],
    to: &Destination<'_>,
) -> Result<UpstreamRequest, Untranslatable> {
    let mut body: serde_json::Map<_, _> = serde_json::from_slice(body)
        .map_err(|_| Untranslatable::malformed("the body", "at most 128 levels deep"))?;
    body.entry("anthropic_version")
        .or_insert(anthropic::VERTEX_VERSION.into());
    let path = match api {
        Api::CountTokens => "/publishers/anthropic/models/count-tokens:rawPredict".to_owned(),
        _ => {
            body.shift_remove("model");
            Translation::path(to, body.get("stream").is_some_and(|stream| stream == true))
        }
    };
    Ok(UpstreamRequest::new(path, &body.into()))
}

/// Reads what an upstream's error reply means. Its own status stands, unless it is known to
/// mislead.
pub fn fault(status: u16, body: &[u8]) -> Option<Fault> {
    let mut fault = Fault::read(body)?;
    // Gemini answers a wrong key with 400.
    let is_wrong_key = status == 400 && memchr::memmem::find(body, b"API_KEY_INVALID").is_some();
    fault.status = if is_wrong_key { 401 } else { status };
    Some(fault)
}
