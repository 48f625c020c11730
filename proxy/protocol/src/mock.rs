//! Made-up answers in each format, for trying a gateway without an account.

use bytes::Bytes;
use serde_json::{Value, json};

use crate::{Api, Framing, Payload};

/// A made-up reply.
#[derive(Debug)]
pub struct Answer {
    pub content_type: &'static str,
    /// The body, one event at a time.
    pub parts: Vec<Bytes>,
}

/// Whether [`answer`] has one for this operation.
pub fn answers(api: Api) -> bool {
    use Api::*;
    matches!(
        api,
        ChatCompletions
            | Completions
            | Messages
            | Responses
            | OllamaChat
            | OllamaGenerate
            | CountTokens
            | Embeddings
    )
}

/// The reply to a request. A token is four bytes of the request, or one word of the reply.
pub fn answer(api: Api, request: &Payload, model: &str) -> Option<Answer> {
    let text = format!("Hello from Penstock's mock provider. You asked for the model {model}.");
    let words: Vec<_> = text.split_inclusive(' ').collect();
    let mock = Mock {
        model,
        text: &text,
        input: request.bytes().len().div_ceil(4),
        output: words.len(),
        words,
    };
    let (whole, events) = match api {
        Api::ChatCompletions | Api::Completions => mock.chat(api, request),
        Api::Messages => mock.message(),
        Api::Responses => mock.response(),
        Api::OllamaChat | Api::OllamaGenerate => mock.ollama(api),
        Api::CountTokens => (json!({"input_tokens": mock.input}), Vec::new()),
        Api::Embeddings => (mock.embeddings(request), Vec::new()),
        _ => return None,
    };
    if events.is_empty() || !request.streams(api) {
        return Some(Answer {
            content_type: "application/json",
            parts: vec![whole.to_string().into()],
        });
    }
    let framing = if matches!(api, Api::OllamaChat | Api::OllamaGenerate) {
        Framing::Lines
    } else {
        Framing::Sse
    };
    let parts =
        events.iter().map(
            |event| match (framing, event["type"].as_str(), event.as_str()) {
                (Framing::Lines, ..) => format!("{event}\n"),
                (_, Some(name), _) => format!("event: {name}\ndata: {event}\n\n"),
                (_, _, Some(marker)) => format!("data: {marker}\n\n"),
                _ => format!("data: {event}\n\n"),
            },
        );
    Some(Answer {
        content_type: framing.content_type(),
        parts: parts.map(Bytes::from).collect(),
    })
}

struct Mock<'a> {
    model: &'a str,
    text: &'a str,
    words: Vec<&'a str>,
    input: usize,
    output: usize,
}

impl Mock<'_> {
    fn chat(&self, api: Api, request: &Payload) -> (Value, Vec<Value>) {
        let usage = json!({"prompt_tokens": self.input, "completion_tokens": self.output, "total_tokens": self.input + self.output});
        let reply = |field: &str, text: &str, finish: Option<&str>| {
            let (object, field, content) = match (api, field) {
                (Api::Completions, _) => ("text_completion", "text", json!(text)),
                (_, "delta") => ("chat.completion.chunk", field, json!({"content": text})),
                _ => (
                    "chat.completion",
                    field,
                    json!({"role": "assistant", "content": text}),
                ),
            };
            let choice = json!({"index": 0, field: content, "finish_reason": finish});
            json!({"id": "chatcmpl-mock", "object": object, "created": 0, "model": self.model, "choices": [choice]})
        };
        let mut events: Vec<_> = self
            .words
            .iter()
            .map(|word| reply("delta", word, None))
            .collect();
        if api == Api::ChatCompletions {
            events[0]["choices"][0]["delta"]["role"] = "assistant".into();
        }
        events.push(reply("delta", "", Some("stop")));
        if request.usage_options(api).is_none() {
            events.push(with(
                reply("delta", "", None),
                json!({"choices": [], "usage": usage}),
            ));
        }
        events.push("[DONE]".into());
        (
            with(
                reply("message", self.text, Some("stop")),
                json!({"usage": usage}),
            ),
            events,
        )
    }

    fn message(&self) -> (Value, Vec<Value>) {
        let usage = json!({"input_tokens": self.input, "output_tokens": self.output});
        let start = json!({"id": "msg_mock", "type": "message", "role": "assistant", "model": self.model, "content": [],
            "stop_reason": null, "stop_sequence": null, "usage": {"input_tokens": self.input, "output_tokens": 0}});
        let delta = |text| json!({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": text}});
        let mut events = vec![
            json!({"type": "message_start", "message": start}),
            json!({"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}}),
        ];
        events.extend(self.words.iter().map(delta));
        events.extend([
            json!({"type": "content_block_stop", "index": 0}),
            json!({"type": "message_delta", "delta": {"stop_reason": "end_turn", "stop_sequence": null}, "usage": usage}),
            json!({"type": "message_stop"}),
        ]);
        let content = json!([{"type": "text", "text": self.text}]);
        (
            with(
                start,
                json!({"content": content, "stop_reason": "end_turn", "usage": usage}),
            ),
            events,
        )
    }

    fn response(&self) -> (Value, Vec<Value>) {
        let part = |text| json!({"type": "output_text", "text": text, "annotations": []});
        let item = |status, content: Value| json!({"type": "message", "id": "msg_mock", "role": "assistant", "status": status, "content": content});
        let start = json!({"id": "resp_mock", "object": "response", "created_at": 0, "model": self.model,
            "status": "in_progress", "output": [], "parallel_tool_calls": true, "tool_choice": "auto", "tools": []});
        let usage = json!({"input_tokens": self.input, "output_tokens": self.output, "total_tokens": self.input + self.output,
            "input_tokens_details": {"cached_tokens": 0}, "output_tokens_details": {"reasoning_tokens": 0}});
        let done = item("completed", json!([part(self.text)]));
        let whole = with(
            start.clone(),
            json!({"status": "completed", "output": [done], "usage": usage}),
        );
        let in_part = |event| {
            with(
                json!({"item_id": "msg_mock", "output_index": 0, "content_index": 0}),
                event,
            )
        };
        let mut events = vec![
            json!({"type": "response.created", "response": start}),
            json!({"type": "response.output_item.added", "output_index": 0, "item": item("in_progress", json!([]))}),
            in_part(json!({"type": "response.content_part.added", "part": part("")})),
        ];
        let delta = |word| {
            in_part(json!({"type": "response.output_text.delta", "delta": word, "logprobs": []}))
        };
        events.extend(self.words.iter().map(delta));
        events.extend([
            in_part(
                json!({"type": "response.output_text.done", "text": self.text, "logprobs": []}),
            ),
            in_part(json!({"type": "response.content_part.done", "part": part(self.text)})),
            json!({"type": "response.output_item.done", "output_index": 0, "item": done}),
            json!({"type": "response.completed", "response": whole}),
        ]);
        (
            whole,
            events
                .into_iter()
                .zip(0..)
                .map(|(event, n)| with(event, json!({"sequence_number": n})))
                .collect(),
        )
    }

    fn ollama(&self, api: Api) -> (Value, Vec<Value>) {
        let line = |text: &str| {
            let content = match api {
                Api::OllamaChat => json!({"message": {"role": "assistant", "content": text}}),
                _ => json!({"response": text}),
            };
            with(
                json!({"model": self.model, "created_at": "1970-01-01T00:00:00Z", "done": false}),
                content,
            )
        };
        let end = json!({"done": true, "done_reason": "stop", "prompt_eval_count": self.input, "eval_count": self.output});
        let events = self
            .words
            .iter()
            .map(|word| line(word))
            .chain([with(line(""), end.clone())])
            .collect();
        (with(line(self.text), end), events)
    }

    fn embeddings(&self, request: &Payload) -> Value {
        let inputs = request
            .get::<Vec<Value>>("input")
            .filter(|inputs| !inputs.iter().all(Value::is_number));
        let vector = match request.get::<String>("encoding_format").as_deref() {
            Some("base64") => json!("AAAAPwAAAD8AAAA/AAAAPw=="),
            _ => json!([0.5, 0.5, 0.5, 0.5]),
        };
        let entry = |index| json!({"object": "embedding", "index": index, "embedding": vector});
        let data: Vec<_> = (0..inputs.map_or(1, |inputs| inputs.len().min(2048)))
            .map(entry)
            .collect();
        let usage = json!({"prompt_tokens": self.input, "total_tokens": self.input});
        json!({"object": "list", "model": self.model, "data": data, "usage": usage})
    }
}

fn with(mut object: Value, more: Value) -> Value {
    if let (Some(object), Value::Object(more)) = (object.as_object_mut(), more) {
        object.extend(more);
    }
    object
}
