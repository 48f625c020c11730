//! Writes an answer as a Messages reply, whole or streamed.

use serde_json::{Value, json};

use super::thinking;
use crate::ReplyError;
use crate::answer::{Answer, Block, Step, StopReason, WriteReply, write_between, write_event};

pub(crate) struct ReplyWriter;

impl WriteReply for ReplyWriter {
    fn whole(&self, answer: &Answer) -> Result<Value, ReplyError> {
        let mut blocks = Vec::new();
        for source in &answer.blocks {
            let mut block = block(source);
            if let Block::Call(call, _) = source {
                match serde_json::from_str(&call.arguments) {
                    Ok(input @ Value::Object(_)) => block["input"] = input,
                    // The stop reason tells the caller that it was cut short.
                    _ if answer.stop == StopReason::Length => {}
                    _ => {
                        return Err(ReplyError::Unreadable(
                            "a tool call's arguments are not a JSON object",
                        ));
                    }
                }
            }
            blocks.push(block);
        }
        Ok(message(answer, blocks, Some(stop_reason(answer.stop))))
    }

    fn step(&mut self, answer: &Answer, step: Step<'_>, out: &mut Vec<u8>) {
        let index = answer.blocks.len().saturating_sub(1);
        match step {
            Step::Begin => {
                let message = message(answer, Vec::new(), None);
                write_event(out, &json!({"type": "message_start", "message": message}));
            }
            Step::Open(opened) => {
                let block = match opened {
                    // A signature comes as a delta, even where it is known from the start.
                    Block::Thinking(_, Some(state)) if !state.redacted => {
                        thinking::write_block("", None)
                    }
                    _ => block(opened),
                };
                let event = json!({
                    "type": "content_block_start",
                    "index": index,
                    "content_block": block,
                });
                write_event(out, &event);
            }
            Step::Add(Block::Text(_), text) => write_delta(out, index, "text_delta", "text", text),
            Step::Add(Block::Thinking(..), text) => {
                write_delta(out, index, "thinking_delta", "thinking", text)
            }
            Step::Add(Block::Call(..), json) => {
                write_delta(out, index, "input_json_delta", "partial_json", json)
            }
            Step::Close(closed) => {
                if let Block::Thinking(_, Some(state)) = closed
                    && !state.redacted
                {
                    write_delta(
                        out,
                        index,
                        "signature_delta",
                        "signature",
                        &state.wrap_unless_claudes(),
                    );
                }
                write_event(out, &json!({"type": "content_block_stop", "index": index}));
            }
            Step::End => {
                let event = json!({
                    "type": "message_delta",
                    "delta": {"stop_reason": stop_reason(answer.stop), "stop_sequence": null},
                    "usage": usage(answer),
                });
                write_event(out, &event);
                write_event(out, &json!({"type": "message_stop"}));
            }
        }
    }
}

/// Most events of a stream are deltas, so they are written without building a `Value`.
fn write_delta(out: &mut Vec<u8>, index: usize, kind: &str, field: &str, text: &str) {
    let start = "event: content_block_delta\ndata: {\"type\":\"content_block_delta\",\"index\":";
    write_between(out, start, &index, ",\"delta\":");
    write_between(out, "{\"type\":", kind, ",");
    write_between(out, "", field, ":");
    write_between(out, "", text, "}}\n\n");
}

fn message(answer: &Answer, content: Vec<Value>, stop_reason: Option<&str>) -> Value {
    json!({
        "id": answer.id,
        "type": "message",
        "role": "assistant",
        "model": answer.model,
        "content": content,
        "stop_reason": stop_reason,
        "stop_sequence": null,
        "usage": usage(answer),
    })
}

fn block(block: &Block) -> Value {
    match block {
        Block::Text(text) => json!({"type": "text", "text": text}),
        Block::Thinking(text, state) => thinking::write_block(text, state.as_ref()),
        Block::Call(call, tool) => {
            json!({"type": "tool_use", "id": call.id_for_caller(), "name": tool.name, "input": {}})
        }
    }
}

fn stop_reason(stop: StopReason) -> &'static str {
    match stop {
        StopReason::Done => "end_turn",
        StopReason::Calls => "tool_use",
        StopReason::Length => "max_tokens",
        StopReason::Filtered => "refusal",
    }
}

fn usage(Answer { usage, .. }: &Answer) -> Value {
    let mut counts = json!({
        "input_tokens": usage.input,
        "cache_creation_input_tokens": usage.cache_write,
        "cache_read_input_tokens": usage.cache_read,
        "output_tokens": usage.output,
        "output_tokens_details": {"thinking_tokens": usage.reasoning},
    });
    // Anthropic's `message_delta` lacks this, so it is there only when the price depends on it.
    if usage.cache_write_1h > 0 {
        counts["cache_creation"] = json!({
            "ephemeral_5m_input_tokens": usage.cache_write.saturating_sub(usage.cache_write_1h),
            "ephemeral_1h_input_tokens": usage.cache_write_1h,
        });
    }
    counts
}
