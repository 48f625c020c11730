use serde_json::{Value, json};

use super::thinking;
use crate::Broken;
use crate::answer::{Answer, Block, Step, Stop, Writer, send, send_between};

pub(crate) struct ReplyWriter;

impl Writer for ReplyWriter {
    fn whole(&self, answer: &Answer) -> Result<Value, Broken> {
        let blocks = answer.blocks.iter().map(|it| {
            let mut block = block(it);
            if let Block::Call(call, _) = it {
                match serde_json::from_str(&call.arguments) {
                    Ok(input @ Value::Object(_)) => block["input"] = input,
                    // The stop reason tells the caller that it was cut short.
                    _ if answer.stop == Stop::Length => {}
                    _ => {
                        return Err(Broken::Unreadable(
                            "a tool call's arguments are not a JSON object",
                        ));
                    }
                }
            }
            Ok(block)
        });
        Ok(message(
            answer,
            blocks.collect::<Result<_, _>>()?,
            Some(stop_reason(answer.stop)),
        ))
    }

    fn step(&mut self, answer: &Answer, step: Step<'_>, out: &mut Vec<u8>) {
        let index = answer.blocks.len().saturating_sub(1);
        let mut delta = |type_: &str, field: &str, text: &str| {
            send_between(
                out,
                "event: content_block_delta\ndata: {\"type\":\"content_block_delta\",\"index\":",
                &index,
                ",\"delta\":",
            );
            send_between(out, "{\"type\":", type_, ",");
            send_between(out, "", field, ":");
            send_between(out, "", text, "}}\n\n");
        };
        let event = match step {
            Step::Begin => {
                json!({"type": "message_start", "message": message(answer, Vec::new(), None)})
            }
            Step::Open(opened) => {
                // A signature comes as a delta, even where it is known from the start.
                let unsigned = matches!(opened, Block::Thinking(_, Some(seal)) if !seal.redacted)
                    .then(|| thinking::write_block("", None));
                json!({"type": "content_block_start", "index": index, "content_block": unsigned.unwrap_or_else(|| block(opened))})
            }
            Step::Add(Block::Text(_), text) => return delta("text_delta", "text", text),
            Step::Add(Block::Thinking(..), text) => {
                return delta("thinking_delta", "thinking", text);
            }
            Step::Add(Block::Call(..), json) => {
                return delta("input_json_delta", "partial_json", json);
            }
            Step::Close(closed) => {
                if let Block::Thinking(_, Some(seal)) = closed
                    && !seal.redacted
                {
                    delta("signature_delta", "signature", &seal.wrap_unless_claudes());
                }
                json!({"type": "content_block_stop", "index": index})
            }
            Step::End => {
                let delta = json!({"stop_reason": stop_reason(answer.stop), "stop_sequence": null});
                send(
                    out,
                    &json!({"type": "message_delta", "delta": delta, "usage": usage(answer)}),
                );
                json!({"type": "message_stop"})
            }
        };
        send(out, &event);
    }
}

fn message(answer: &Answer, content: Vec<Value>, stop_reason: Option<&str>) -> Value {
    json!({
        "id": answer.id, "type": "message", "role": "assistant", "model": answer.model, "content": content,
        "stop_reason": stop_reason, "stop_sequence": null, "usage": usage(answer),
    })
}

fn block(block: &Block) -> Value {
    match block {
        Block::Text(text) => json!({"type": "text", "text": text}),
        Block::Thinking(text, seal) => thinking::write_block(text, seal.as_ref()),
        Block::Call(call, tool) => {
            json!({"type": "tool_use", "id": call.sealed_id(), "name": tool.name, "input": {}})
        }
    }
}

fn stop_reason(stop: Stop) -> &'static str {
    match stop {
        Stop::Done => "end_turn",
        Stop::Calls => "tool_use",
        Stop::Length => "max_tokens",
        Stop::Filtered => "refusal",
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
