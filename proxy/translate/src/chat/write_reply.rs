//! Writes an answer as a Chat Completions reply, whole or streamed.

use serde_json::{Value, json};

use crate::ReplyError;
use crate::answer::{Answer, Block, Step, StopReason, WriteReply, write_between, write_event};
use crate::anthropic::thinking;
use crate::conversation::ToolCall;
use crate::fields::{object, unless_empty};

#[derive(Default)]
pub(crate) struct ReplyWriter {
    /// The role waits for the first output, so that an error before that can still fall back.
    has_sent_role: bool,
    /// What every chunk of text has before and after that text.
    around_text: Option<(String, String)>,
    call_count: usize,
    signed_block_count: usize,
}

impl WriteReply for ReplyWriter {
    fn whole(&self, answer: &Answer) -> Result<Value, ReplyError> {
        let mut content = String::new();
        let mut reasoning = String::new();
        let mut signed_blocks = Vec::new();
        for block in &answer.blocks {
            match block {
                Block::Text(text) => content += text,
                Block::Thinking(text, state) => {
                    reasoning += text;
                    if state.is_some() {
                        signed_blocks.push(thinking::write_block(text, state.as_ref()));
                    }
                }
                Block::Call(..) => {}
            }
        }
        let calls: Vec<_> = answer
            .calls()
            .map(|(call, tool)| self::call(call, &tool.name))
            .collect();
        let has_only_calls = content.is_empty() && !calls.is_empty();

        let mut message = object([
            ("role", "assistant".into()),
            ("reasoning_content", unless_empty(reasoning)),
            ("thinking_blocks", unless_empty(signed_blocks)),
            ("tool_calls", unless_empty(calls)),
        ]);
        message["content"] = if has_only_calls {
            Value::Null
        } else {
            content.into()
        };
        let choice = json!({
            "index": 0,
            "message": message,
            "finish_reason": finish_reason(answer.stop),
        });
        Ok(envelope(
            answer,
            "chat.completion",
            json!([choice]),
            usage(answer),
        ))
    }

    fn step(&mut self, answer: &Answer, step: Step<'_>, out: &mut Vec<u8>) {
        let mut delta = match step {
            Step::Add(Block::Text(_), text) if self.has_sent_role => {
                let (before, after) = self.around_text.get_or_insert_with(|| around_text(answer));
                return write_between(out, before, text, after);
            }
            Step::Add(Block::Text(_), text) => json!({"content": text}),
            Step::Add(Block::Thinking(..), text) => json!({"reasoning_content": text}),
            Step::Close(Block::Thinking(text, Some(state))) => {
                let block = thinking::write_block(text, Some(state));
                json!({"thinking_blocks": [numbered(block, &mut self.signed_block_count)]})
            }
            Step::Open(Block::Call(call, tool)) => {
                let call = self::call(call, &tool.name);
                json!({"tool_calls": [numbered(call, &mut self.call_count)]})
            }
            Step::Add(Block::Call(..), json) => {
                let index = self.call_count - 1;
                json!({"tool_calls": [{"index": index, "function": {"arguments": json}}]})
            }
            Step::End => json!({}),
            Step::Begin | Step::Open(_) | Step::Close(_) => return,
        };
        if !self.has_sent_role {
            self.has_sent_role = true;
            delta["role"] = "assistant".into();
        }

        let is_end = matches!(step, Step::End);
        let finish = is_end.then(|| finish_reason(answer.stop));
        let chunk = |choices, usage| envelope(answer, "chat.completion.chunk", choices, usage);
        let choices = json!([{"index": 0, "delta": delta, "finish_reason": finish}]);
        write_event(out, &chunk(choices, Value::Null));
        if is_end {
            write_event(out, &chunk(json!([]), usage(answer)));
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
    object([
        ("id", answer.id.as_str().into()),
        ("object", kind.into()),
        ("created", answer.created.into()),
        ("model", answer.model.as_str().into()),
        ("choices", choices),
        ("usage", usage),
    ])
}

fn call(call: &ToolCall, name: &str) -> Value {
    json!({
        "id": call.id_for_caller(),
        "type": "function",
        "function": {"name": name, "arguments": call.arguments},
    })
}

fn finish_reason(stop: StopReason) -> &'static str {
    match stop {
        StopReason::Done => "stop",
        StopReason::Calls => "tool_calls",
        StopReason::Length => "length",
        StopReason::Filtered => "content_filter",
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
