//! Made-up answers in each format, for trying a gateway without an account.

use bytes::Bytes;
use serde_json::{Value, json};

use crate::{Api, Framing, Payload};

/// This is OpenAI's own limit.
const MAX_EMBEDDING_INPUTS: usize = 2048;

/// A made-up reply.
#[derive(Debug)]
pub struct Answer {
    pub content_type: &'static str,
    /// The body, one event at a time.
    pub parts: Vec<Bytes>,
}

/// Returns whether [`answer`] has one for this operation.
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

/// Returns the reply to a request. A token is four bytes of the request, or one word of the reply.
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
    let reply = match api {
        Api::ChatCompletions | Api::Completions => mock.chat(api, request),
        Api::Messages => mock.message(),
        Api::Responses => mock.response(),
        Api::OllamaChat | Api::OllamaGenerate => mock.ollama(api),
        Api::CountTokens => return Some(Answer::json(&json!({"input_tokens": mock.input}))),
        Api::Embeddings => return Some(Answer::json(&mock.embeddings(request))),
        _ => return None,
    };
    if !request.streams(api) {
        return Some(Answer::json(&reply.whole));
    }

    let framing = Framing::of_format(api.format());
    let parts = reply
        .events
        .iter()
        .map(|event| write_event(framing, event).into());
    Some(Answer {
        content_type: framing.content_type(),
        parts: parts.collect(),
    })
}

impl Answer {
    fn json(body: &Value) -> Self {
        Self {
            content_type: "application/json",
            parts: vec![body.to_string().into()],
        }
    }
}

/// Writes one event of a stream. A string is an end marker, which is written without quotes.
fn write_event(framing: Framing, event: &Value) -> String {
    if framing == Framing::Lines {
        format!("{event}\n")
    } else if let Some(name) = event["type"].as_str() {
        format!("event: {name}\ndata: {event}\n\n")
    } else if let Some(marker) = event.as_str() {
        format!("data: {marker}\n\n")
    } else {
        format!("data: {event}\n\n")
    }
}

/// One reply in both of its forms.
struct MockReply {
    whole: Value,
    events: Vec<Value>,
}

/// The text and the token counts that each format's reply is made from.
struct Mock<'a> {
    model: &'a str,
    text: &'a str,
    words: Vec<&'a str>,
    input: usize,
    output: usize,
}

impl Mock<'_> {
    fn chat(&self, api: Api, request: &Payload) -> MockReply {
        let usage = json!({
            "prompt_tokens": self.input,
            "completion_tokens": self.output,
            "total_tokens": self.input + self.output,
        });
        let chunk = |text, finish_reason| self.completion(api, true, text, finish_reason);

        let mut events: Vec<_> = self.words.iter().map(|word| chunk(*word, None)).collect();
        if api == Api::ChatCompletions {
            events[0]["choices"][0]["delta"]["role"] = "assistant".into();
        }
        events.push(chunk("", Some("stop")));
        if request.usage_options(api).is_none() {
            events.push(merge(
                chunk("", None),
                json!({"choices": [], "usage": usage}),
            ));
        }
        events.push("[DONE]".into());

        let mut whole = self.completion(api, false, self.text, Some("stop"));
        whole["usage"] = usage;
        MockReply { whole, events }
    }

    /// Returns a completion with one choice, or one chunk of it.
    fn completion(
        &self,
        api: Api,
        is_chunk: bool,
        text: &str,
        finish_reason: Option<&str>,
    ) -> Value {
        let mut choice = json!({"index": 0});
        let object = if api == Api::Completions {
            choice["text"] = text.into();
            "text_completion"
        } else if is_chunk {
            choice["delta"] = json!({"content": text});
            "chat.completion.chunk"
        } else {
            choice["message"] = json!({"role": "assistant", "content": text});
            "chat.completion"
        };
        choice["finish_reason"] = json!(finish_reason);

        json!({
            "id": "chatcmpl-mock",
            "object": object,
            "created": 0,
            "model": self.model,
            "choices": [choice],
        })
    }

    fn message(&self) -> MockReply {
        let usage = json!({"input_tokens": self.input, "output_tokens": self.output});
        let start = json!({
            "id": "msg_mock", "type": "message", "role": "assistant", "model": self.model,
            "content": [], "stop_reason": null, "stop_sequence": null,
            "usage": {"input_tokens": self.input, "output_tokens": 0},
        });

        let block = json!({"type": "text", "text": ""});
        let mut events = vec![
            json!({"type": "message_start", "message": start}),
            json!({"type": "content_block_start", "index": 0, "content_block": block}),
        ];
        for word in &self.words {
            let delta = json!({"type": "text_delta", "text": word});
            events.push(json!({"type": "content_block_delta", "index": 0, "delta": delta}));
        }
        let stop = json!({"stop_reason": "end_turn", "stop_sequence": null});
        events.extend([
            json!({"type": "content_block_stop", "index": 0}),
            json!({"type": "message_delta", "delta": stop, "usage": usage}),
            json!({"type": "message_stop"}),
        ]);

        let content = json!([{"type": "text", "text": self.text}]);
        let end = json!({"content": content, "stop_reason": "end_turn", "usage": usage});
        MockReply {
            whole: merge(start, end),
            events,
        }
    }

    fn response(&self) -> MockReply {
        let start = json!({
            "id": "resp_mock", "object": "response", "created_at": 0, "model": self.model,
            "status": "in_progress", "output": [], "parallel_tool_calls": true,
            "tool_choice": "auto", "tools": [],
        });
        let usage = json!({
            "input_tokens": self.input,
            "output_tokens": self.output,
            "total_tokens": self.input + self.output,
            "input_tokens_details": {"cached_tokens": 0},
            "output_tokens_details": {"reasoning_tokens": 0},
        });
        let empty_item = output_item("in_progress", &[]);
        let item = output_item("completed", &[output_text(self.text)]);
        let end = json!({"status": "completed", "output": [item], "usage": usage});
        let whole = merge(start.clone(), end);

        let mut events = vec![
            json!({"type": "response.created", "response": start}),
            json!({"type": "response.output_item.added", "output_index": 0, "item": empty_item}),
        ];
        let position = json!({"item_id": "msg_mock", "output_index": 0, "content_index": 0});
        for event in self.content_part_events() {
            events.push(merge(position.clone(), event));
        }
        events.push(json!({"type": "response.output_item.done", "output_index": 0, "item": item}));
        events.push(json!({"type": "response.completed", "response": whole}));

        for (number, event) in events.iter_mut().enumerate() {
            event["sequence_number"] = number.into();
        }
        MockReply { whole, events }
    }

    /// Returns the events of a response that write its one text.
    fn content_part_events(&self) -> Vec<Value> {
        let empty = output_text("");
        let mut events = vec![json!({"type": "response.content_part.added", "part": empty})];
        for word in &self.words {
            events
                .push(json!({"type": "response.output_text.delta", "delta": word, "logprobs": []}));
        }
        events.extend([
            json!({"type": "response.output_text.done", "text": self.text, "logprobs": []}),
            json!({"type": "response.content_part.done", "part": output_text(self.text)}),
        ]);
        events
    }

    fn ollama(&self, api: Api) -> MockReply {
        let head =
            json!({"model": self.model, "created_at": "1970-01-01T00:00:00Z", "done": false});
        let line = |text: &str| {
            let content = match api {
                Api::OllamaChat => json!({"message": {"role": "assistant", "content": text}}),
                _ => json!({"response": text}),
            };
            merge(head.clone(), content)
        };
        let end = json!({
            "done": true,
            "done_reason": "stop",
            "prompt_eval_count": self.input,
            "eval_count": self.output,
        });

        let mut events: Vec<_> = self.words.iter().map(|word| line(word)).collect();
        events.push(merge(line(""), end.clone()));
        MockReply {
            whole: merge(line(self.text), end),
            events,
        }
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
        let data: Vec<_> = (0..inputs.map_or(1, |inputs| inputs.len().min(MAX_EMBEDDING_INPUTS)))
            .map(entry)
            .collect();
        let usage = json!({"prompt_tokens": self.input, "total_tokens": self.input});
        json!({"object": "list", "model": self.model, "data": data, "usage": usage})
    }
}

fn output_text(text: &str) -> Value {
    json!({"type": "output_text", "text": text, "annotations": []})
}

fn output_item(status: &str, content: &[Value]) -> Value {
    json!({
        "type": "message", "id": "msg_mock", "role": "assistant", "status": status,
        "content": content,
    })
}

/// Adds the fields of `more` to an object, in place of those with the same names.
fn merge(mut object: Value, more: Value) -> Value {
    if let Some(object) = object.as_object_mut()
        && let Value::Object(more) = more
    {
        object.extend(more);
    }
    object
}
