//! Writes an answer as a Responses reply, whole or streamed.

use serde_json::{Value, json};

use crate::ReplyError;
use crate::answer::{Answer, Block, Step, StopReason, WriteReply, write_event};
use crate::conversation::ToolCall;
use crate::fields::object;

#[derive(Default)]
pub(crate) struct ReplyWriter {
    sequence: u64,
}

impl WriteReply for ReplyWriter {
    fn whole(&self, answer: &Answer) -> Result<Value, ReplyError> {
        Ok(response(answer, true))
    }

    fn step(&mut self, answer: &Answer, step: Step<'_>, out: &mut Vec<u8>) {
        match step {
            Step::Begin => {
                for kind in ["created", "in_progress"] {
                    self.emit(kind, json!({"response": response(answer, false)}), out);
                }
            }
            Step::Open(block) => {
                self.emit_item("output_item.added", answer, block, false, out);
                self.emit_content(answer, block, step, out);
            }
            Step::Add(block, _) => self.emit_content(answer, block, step, out),
            Step::Close(block) => {
                self.emit_content(answer, block, step, out);
                self.emit_item("output_item.done", answer, block, true, out);
            }
            Step::End => self.emit(
                status(answer),
                json!({"response": response(answer, true)}),
                out,
            ),
        }
    }
}

impl ReplyWriter {
    fn emit(&mut self, kind: &str, mut event: Value, out: &mut Vec<u8>) {
        event["type"] = format!("response.{kind}").into();
        event["sequence_number"] = self.sequence.into();
        self.sequence += 1;
        write_event(out, &event);
    }

    fn emit_item(
        &mut self,
        kind: &str,
        answer: &Answer,
        block: &Block,
        is_done: bool,
        out: &mut Vec<u8>,
    ) {
        let index = answer.blocks.len().saturating_sub(1);
        let item = item(answer, index, block, is_done);
        self.emit(kind, json!({"output_index": index, "item": item}), out);
    }

    fn emit_content(&mut self, answer: &Answer, block: &Block, step: Step<'_>, out: &mut Vec<u8>) {
        let index = answer.blocks.len().saturating_sub(1);
        for (kind, mut event) in within_item(step) {
            event["item_id"] = item_id(answer, index, block).into();
            event["output_index"] = index.into();
            self.emit(kind, event, out);
        }
    }
}

/// Returns the events between an item's start and its end.
fn within_item(step: Step<'_>) -> Vec<(&'static str, Value)> {
    match step {
        Step::Open(Block::Text(_)) => vec![(
            "content_part.added",
            json!({"content_index": 0, "part": text_part("")}),
        )],
        Step::Add(Block::Text(_), more) => {
            vec![(
                "output_text.delta",
                json!({"content_index": 0, "delta": more, "logprobs": []}),
            )]
        }
        Step::Close(Block::Text(text)) => vec![
            (
                "output_text.done",
                json!({"content_index": 0, "text": text, "logprobs": []}),
            ),
            (
                "content_part.done",
                json!({"content_index": 0, "part": text_part(text)}),
            ),
        ],
        Step::Add(Block::Thinking(text, _), more) => {
            let first = (text == more).then(|| {
                (
                    "reasoning_summary_part.added",
                    json!({"summary_index": 0, "part": summary_part("")}),
                )
            });
            first
                .into_iter()
                .chain([(
                    "reasoning_summary_text.delta",
                    json!({"summary_index": 0, "delta": more}),
                )])
                .collect()
        }
        Step::Close(Block::Thinking(text, _)) if !text.is_empty() => vec![
            (
                "reasoning_summary_text.done",
                json!({"summary_index": 0, "text": text}),
            ),
            (
                "reasoning_summary_part.done",
                json!({"summary_index": 0, "part": summary_part(text)}),
            ),
        ],
        // Its text is inside JSON, and comes out in one piece.
        Step::Close(Block::Call(call, tool)) if tool.freeform => vec![
            (
                "custom_tool_call_input.delta",
                json!({"delta": freeform_input(call)}),
            ),
            (
                "custom_tool_call_input.done",
                json!({"input": freeform_input(call)}),
            ),
        ],
        Step::Add(Block::Call(_, tool), more) if !tool.freeform => {
            vec![("function_call_arguments.delta", json!({"delta": more}))]
        }
        Step::Close(Block::Call(call, tool)) => {
            vec![(
                "function_call_arguments.done",
                json!({"name": tool.name, "arguments": call.arguments}),
            )]
        }
        _ => Vec::new(),
    }
}

fn status(answer: &Answer) -> &'static str {
    if matches!(answer.stop, StopReason::Length | StopReason::Filtered) {
        "incomplete"
    } else {
        "completed"
    }
}

fn response(answer: &Answer, is_done: bool) -> Value {
    let usage = json!({
        "input_tokens": answer.usage.prompt(),
        "input_tokens_details": answer.usage.openai_details(),
        "output_tokens": answer.usage.output,
        "output_tokens_details": {"reasoning_tokens": answer.usage.reasoning},
        "total_tokens": answer.usage.total(),
    });
    let incomplete = match answer.stop {
        StopReason::Length if is_done => json!({"reason": "max_output_tokens"}),
        StopReason::Filtered if is_done => json!({"reason": "content_filter"}),
        _ => Value::Null,
    };
    let blocks = answer.blocks.iter().enumerate();
    let output: Vec<_> = blocks
        .map(|(index, block)| item(answer, index, block, true))
        .collect();
    json!({
        "id": format!("resp_{}", answer.unique),
        "object": "response",
        "created_at": answer.created,
        "model": answer.model,
        "status": if is_done { status(answer) } else { "in_progress" },
        "error": null,
        "incomplete_details": incomplete,
        "output": output,
        "usage": is_done.then_some(usage),
        "store": false,
        "parallel_tool_calls": true,
        "tool_choice": "auto",
        "tools": [],
    })
}

fn item_id(answer: &Answer, index: usize, block: &Block) -> String {
    let prefix = match block {
        Block::Text(_) => "msg",
        Block::Thinking(..) => "rs",
        Block::Call(_, tool) if tool.freeform => "ctc",
        Block::Call(..) => "fc",
    };
    // Marked, so that it can be taken out before it reaches OpenAI, which would look it up.
    format!("{prefix}_{}{}{index}", crate::STATE_PREFIX, answer.unique)
}

fn item(answer: &Answer, index: usize, block: &Block, is_done: bool) -> Value {
    let id = item_id(answer, index, block);
    let status = if is_done { "completed" } else { "in_progress" };
    let parts = |part: fn(&str) -> Value, text: &str| match text {
        "" => Value::Array(Vec::new()),
        text => Value::Array(vec![part(text)]),
    };
    match block {
        Block::Text(text) => object([
            ("id", id.into()),
            ("type", "message".into()),
            ("role", "assistant".into()),
            ("status", status.into()),
            ("content", parts(text_part, text)),
        ]),
        Block::Thinking(text, state) => {
            let encrypted = state
                .as_ref()
                .filter(|_| is_done)
                .map(|state| state.wrap(text));
            object([
                ("id", id.into()),
                ("type", "reasoning".into()),
                ("summary", parts(summary_part, text)),
                ("encrypted_content", encrypted.into()),
            ])
        }
        Block::Call(call, tool) => {
            let kind = if tool.freeform {
                "custom_tool_call"
            } else {
                "function_call"
            };
            let input = if tool.freeform {
                ("input", freeform_input(call).into())
            } else {
                ("arguments", call.arguments.as_str().into())
            };
            object([
                ("id", id.into()),
                ("type", kind.into()),
                ("status", status.into()),
                ("call_id", call.id_for_caller().into()),
                ("name", tool.name.as_str().into()),
                ("namespace", tool.namespace.as_deref().into()),
                input,
            ])
        }
    }
}

fn text_part(text: &str) -> Value {
    json!({"type": "output_text", "text": text, "annotations": []})
}

fn summary_part(text: &str) -> Value {
    json!({"type": "summary_text", "text": text})
}

fn freeform_input(call: &ToolCall) -> String {
    call.input()["input"]
        .as_str()
        .unwrap_or(&call.arguments)
        .to_owned()
}
