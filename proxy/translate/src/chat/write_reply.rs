use serde_json::{Value, json};

use crate::Broken;
use crate::answer::{Answer, Block, Step, Stop, Writer, send, send_between};
use crate::anthropic::thinking;
use crate::conversation::Call;
use crate::fields::{object, unless_empty};

#[derive(Default)]
pub(crate) struct ReplyWriter {
    /// The role waits for the first output, so that an error before that can still fall back.
    said_role: bool,
    around_text: Option<(String, String)>,
    calls: usize,
    sealed: usize,
}

impl Writer for ReplyWriter {
    fn whole(&self, answer: &Answer) -> Result<Value, Broken> {
        let (mut content, mut reasoning, mut sealed) = (String::new(), String::new(), Vec::new());
        for block in &answer.blocks {
            match block {
                Block::Text(text) => content += text,
                Block::Thinking(text, seal) => {
                    reasoning += text;
                    sealed.extend(
                        seal.is_some()
                            .then(|| thinking::write_block(text, seal.as_ref())),
                    );
                }
                Block::Call(..) => {}
            }
        }
        let calls: Vec<_> = answer
            .calls()
            .map(|(call, tool)| self::call(call, &tool.name))
            .collect();
        let content = (!content.is_empty() || calls.is_empty()).then_some(content);
        let mut message = object([
            ("role", "assistant".into()),
            ("reasoning_content", unless_empty(reasoning)),
            ("thinking_blocks", unless_empty(sealed)),
            ("tool_calls", unless_empty(calls)),
        ]);
        message["content"] = content.into();
        let choice =
            json!({"index": 0, "message": message, "finish_reason": finish_reason(answer.stop)});
        Ok(envelope(
            answer,
            "chat.completion",
            json!([choice]),
            usage(answer),
        ))
    }

    fn step(&mut self, answer: &Answer, step: Step<'_>, out: &mut Vec<u8>) {
        let mut delta = match step {
            Step::Add(Block::Text(_), text) if self.said_role => {
                let (before, after) = self.around_text.get_or_insert_with(|| around_text(answer));
                return send_between(out, before, text, after);
            }
            Step::Add(Block::Text(_), text) => json!({"content": text}),
            Step::Add(Block::Thinking(..), text) => json!({"reasoning_content": text}),
            Step::Close(Block::Thinking(text, Some(seal))) => {
                json!({"thinking_blocks": [numbered(thinking::write_block(text, Some(seal)), &mut self.sealed)]})
            }
            Step::Open(Block::Call(call, tool)) => {
                json!({"tool_calls": [numbered(self::call(call, &tool.name), &mut self.calls)]})
            }
            Step::Add(Block::Call(..), json) => {
                json!({"tool_calls": [{"index": self.calls - 1, "function": {"arguments": json}}]})
            }
            Step::End => json!({}),
            _ => return,
        };
        if !std::mem::replace(&mut self.said_role, true) {
            delta["role"] = "assistant".into();
        }
        let finish = matches!(step, Step::End).then(|| finish_reason(answer.stop));
        let chunk = |choices, usage| envelope(answer, "chat.completion.chunk", choices, usage);
        send(
            out,
            &chunk(
                json!([{"index": 0, "delta": delta, "finish_reason": finish}]),
                Value::Null,
            ),
        );
        if finish.is_some() {
            send(out, &chunk(json!([]), usage(answer)));
            out.extend_from_slice(b"data: [DONE]\n\n");
        }
    }
}

/// SDKs merge the items of a list in a delta by their index.
fn numbered(mut item: Value, count: &mut usize) -> Value {
    item["index"] = (*count).into();
    *count += 1;
    item
}

/// What every chunk of text has before and after that.
fn around_text(answer: &Answer) -> (String, String) {
    let choices = json!([{"index": 0, "delta": {"content": null}, "finish_reason": null}]);
    let chunk = envelope(answer, "chat.completion.chunk", choices, Value::Null).to_string();
    let (before, after) = chunk.split_once("\"content\":null").unwrap_or_default();
    (
        format!("data: {before}\"content\":"),
        format!("{after}\n\n"),
    )
}

fn envelope(answer: &Answer, kind: &str, choices: Value, usage: Value) -> Value {
    let (id, model) = (answer.id.as_str().into(), answer.model.as_str().into());
    object([
        ("id", id),
        ("object", kind.into()),
        ("created", answer.created.into()),
        ("model", model),
        ("choices", choices),
        ("usage", usage),
    ])
}

fn call(call: &Call, name: &str) -> Value {
    json!({"id": call.sealed_id(), "type": "function", "function": {"name": name, "arguments": call.arguments}})
}

fn finish_reason(stop: Stop) -> &'static str {
    match stop {
        Stop::Done => "stop",
        Stop::Calls => "tool_calls",
        Stop::Length => "length",
        Stop::Filtered => "content_filter",
    }
}

fn usage(Answer { usage, .. }: &Answer) -> Value {
    json!({
        "prompt_tokens": usage.prompt(),
        "completion_tokens": usage.output,
        "total_tokens": usage.total(),
        "prompt_tokens_details": usage.openai_details(),
        "completion_tokens_details": {"reasoning_tokens": usage.reasoning},
    })
}
