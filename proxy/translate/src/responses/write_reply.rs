use serde_json::{Value, json};

use crate::Broken;
use crate::answer::{Answer, Block, Step, Stop, Writer, send};
use crate::conversation::Call;
use crate::fields::object;

#[derive(Default)]
pub(crate) struct ReplyWriter {
    sequence: u64,
}

impl Writer for ReplyWriter {
    fn whole(&self, answer: &Answer) -> Result<Value, Broken> {
        Ok(response(answer, true))
    }

    fn step(&mut self, answer: &Answer, step: Step<'_>, out: &mut Vec<u8>) {
        let index = answer.blocks.len().saturating_sub(1);
        let mut emit = |type_: &str, mut event: Value| {
            event["type"] = format!("response.{type_}").into();
            event["sequence_number"] = self.sequence.into();
            self.sequence += 1;
            send(out, &event);
        };
        let (block, opens) = match step {
            Step::Begin => {
                return ["created", "in_progress"]
                    .into_iter()
                    .for_each(|it| emit(it, json!({"response": response(answer, false)})));
            }
            Step::End => return emit(status(answer), json!({"response": response(answer, true)})),
            Step::Open(block) => (block, true),
            Step::Add(block, _) | Step::Close(block) => (block, false),
        };
        if opens {
            emit(
                "output_item.added",
                json!({"output_index": index, "item": item(answer, index, block, false)}),
            );
        }
        for (type_, mut event) in within_item(step) {
            (event["item_id"], event["output_index"]) =
                (item_id(answer, index, block).into(), index.into());
            emit(type_, event);
        }
        if let Step::Close(_) = step {
            emit(
                "output_item.done",
                json!({"output_index": index, "item": item(answer, index, block, true)}),
            );
        }
    }
}

/// The events between an item's start and its end.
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
    if matches!(answer.stop, Stop::Length | Stop::Filtered) {
        "incomplete"
    } else {
        "completed"
    }
}

fn response(answer: &Answer, done: bool) -> Value {
    let Answer { usage, .. } = answer;
    let usage = json!({
        "input_tokens": usage.prompt(),
        "input_tokens_details": usage.openai_details(),
        "output_tokens": usage.output,
        "output_tokens_details": {"reasoning_tokens": usage.reasoning},
        "total_tokens": usage.total(),
    });
    let incomplete = match answer.stop {
        Stop::Length if done => json!({"reason": "max_output_tokens"}),
        Stop::Filtered if done => json!({"reason": "content_filter"}),
        _ => Value::Null,
    };
    let output: Vec<_> = answer
        .blocks
        .iter()
        .enumerate()
        .map(|(index, block)| item(answer, index, block, true))
        .collect();
    json!({
        "id": format!("resp_{}", answer.unique), "object": "response", "created_at": answer.created, "model": answer.model,
        "status": if done { status(answer) } else { "in_progress" }, "error": null, "incomplete_details": incomplete,
        "output": output, "usage": done.then_some(usage),
        "store": false, "parallel_tool_calls": true, "tool_choice": "auto", "tools": [],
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
    format!("{prefix}_{}{}{index}", crate::MARK, answer.unique)
}

fn item(answer: &Answer, index: usize, block: &Block, done: bool) -> Value {
    let (id, status) = (
        ("id", item_id(answer, index, block).into()),
        (
            "status",
            if done { "completed" } else { "in_progress" }.into(),
        ),
    );
    let parts = |part: fn(&str) -> Value, text: &str| {
        Value::from_iter((!text.is_empty()).then(|| part(text)))
    };
    match block {
        Block::Text(text) => object([
            id,
            ("type", "message".into()),
            ("role", "assistant".into()),
            status,
            ("content", parts(text_part, text)),
        ]),
        Block::Thinking(text, seal) => {
            let encrypted = seal.as_ref().filter(|_| done).map(|seal| seal.wrap(text));
            object([
                id,
                ("type", "reasoning".into()),
                ("summary", parts(summary_part, text)),
                ("encrypted_content", encrypted.into()),
            ])
        }
        Block::Call(call, tool) => {
            let (type_, payload) = match tool.freeform {
                true => ("custom_tool_call", ("input", freeform_input(call).into())),
                false => (
                    "function_call",
                    ("arguments", call.arguments.as_str().into()),
                ),
            };
            let (name, namespace) = (
                ("name", tool.name.as_str().into()),
                ("namespace", tool.namespace.as_deref().into()),
            );
            object([
                id,
                ("type", type_.into()),
                status,
                ("call_id", call.sealed_id().into()),
                name,
                namespace,
                payload,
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

fn freeform_input(call: &Call) -> String {
    call.input()["input"]
        .as_str()
        .unwrap_or(&call.arguments)
        .to_owned()
}
