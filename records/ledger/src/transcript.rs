//! What was said, as plain text, from captured bodies of any format.

use serde_json::Value;

/// The role of a turn that is a call of a tool, with its name and arguments for text.
const TOOL_CALL: &str = "tool call";

/// Each turn's role and text, the system's first.
pub fn turns(request: &str) -> Vec<(String, String)> {
    read(request, |turn| vec![(role(turn).to_owned(), text(turn))])
}

/// The same, with the calls of tools and their results.
pub fn dialogue(request: &str) -> Vec<(String, String)> {
    read(request, |turn| {
        let is_result =
            turn["type"] == "function_call_output" || turn["content"][0]["type"] == "tool_result";
        let said = (
            if is_result { "tool" } else { role(turn) }.to_owned(),
            text(turn) + &text(&turn["output"]),
        );
        [said]
            .into_iter()
            .chain(
                calls(turn)
                    .into_iter()
                    .map(|call| (TOOL_CALL.to_owned(), call)),
            )
            .collect()
    })
}

/// The turns that a reply adds to a dialogue.
pub fn answer(response: &str) -> Vec<(String, String)> {
    let called = match serde_json::from_str::<Value>(response) {
        Ok(whole) => [
            &whole["choices"][0]["message"],
            &whole["message"],
            &whole["output"],
            &whole,
        ]
        .map(calls)
        .concat(),
        Err(_) => streamed_calls(response),
    };
    let turns = called.into_iter().map(|call| (TOOL_CALL.to_owned(), call));
    [("assistant".to_owned(), completion(response))]
        .into_iter()
        .chain(turns)
        .filter(|it| !it.1.is_empty())
        .collect()
}

fn read(request: &str, each: impl Fn(&Value) -> Vec<(String, String)>) -> Vec<(String, String)> {
    let request: Value = serde_json::from_str(request).unwrap_or_default();
    let said = ["messages", "input", "prompt"]
        .into_iter()
        .find_map(|name| request.get(name))
        .unwrap_or(&Value::Null);
    let turns = said
        .as_array()
        .map_or(std::slice::from_ref(said), Vec::as_slice)
        .iter()
        .flat_map(each);
    let system = (
        "system".to_owned(),
        text(&request["system"]) + &text(&request["instructions"]),
    );
    [system]
        .into_iter()
        .chain(turns)
        .filter(|(_, text)| !text.is_empty())
        .collect()
}

fn role(turn: &Value) -> &str {
    turn["role"].as_str().unwrap_or("user")
}

/// In a message, an item or a list of them.
fn calls(value: &Value) -> Vec<String> {
    let call = value.get("function").unwrap_or(value);
    match (
        value,
        call["name"].as_str(),
        call.get("arguments").or(call.get("input")),
    ) {
        (Value::Array(items), ..) => items.iter().flat_map(calls).collect(),
        (_, Some(name), Some(Value::String(arguments))) => vec![format!("{name} {arguments}")],
        (_, Some(name), Some(arguments)) => vec![format!("{name} {arguments}")],
        (Value::Object(_), ..) => [calls(&value["tool_calls"]), calls(&value["content"])].concat(),
        _ => Vec::new(),
    }
}

/// A piece with a name starts a call, and one with arguments continues the last.
fn streamed_calls(response: &str) -> Vec<String> {
    let mut calls: Vec<String> = Vec::new();
    for event in events(response) {
        let of_chat = event["choices"][0]["delta"]["tool_calls"]
            .as_array()
            .into_iter()
            .flatten();
        let done = Some(&event["item"]).filter(|_| event["type"] == "response.output_item.done");
        for piece in of_chat
            .map(|call| &call["function"])
            .chain(done)
            .chain([&event["content_block"], &event["delta"]])
        {
            calls.extend(
                piece["name"]
                    .as_str()
                    .filter(|name| !name.is_empty())
                    .map(|name| format!("{name} ")),
            );
            let arguments = piece["arguments"]
                .as_str()
                .or(piece["partial_json"].as_str());
            calls
                .last_mut()
                .zip(arguments)
                .into_iter()
                .for_each(|(call, more)| call.push_str(more));
        }
    }
    calls
}

fn events(stream: &str) -> impl Iterator<Item = Value> {
    stream
        .lines()
        .filter_map(|line| serde_json::from_str(line.trim_start_matches("data:")).ok())
}

/// The last thing that the user said.
pub fn prompt(request: &str) -> String {
    turns(request)
        .into_iter()
        .rfind(|(role, _)| role == "user")
        .unwrap_or_default()
        .1
}

/// Of a whole reply or a stream, which may have been cut short.
pub fn completion(response: &str) -> String {
    if let Ok(whole) = serde_json::from_str::<Value>(response) {
        return written(&whole) + &text(&whole["content"]) + &text(&whole["output"]);
    }
    let pieces = events(response).map(|event| match event["type"].as_str() {
        Some("content_block_delta" | "response.output_text.delta") => text(&event["delta"]),
        Some(_) => String::new(),
        None => written(&event),
    });
    pieces.collect()
}

/// In a chat or completions reply or chunk, or in Ollama's.
fn written(reply: &Value) -> String {
    let choice = &reply["choices"][0];
    let places = [
        &choice["message"],
        &choice["delta"],
        &choice["text"],
        &reply["message"],
        &reply["response"],
    ];
    places
        .into_iter()
        .map(text)
        .find(|text| !text.is_empty())
        .unwrap_or_default()
}

fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(parts) => parts
            .iter()
            .map(text)
            .filter(|it| !it.is_empty())
            .collect::<Vec<_>>()
            .join("\n"),
        Value::Object(_) if value["type"] != "reasoning" => text(
            value
                .get("text")
                .or(value.get("parts"))
                .unwrap_or(&value["content"]),
        ),
        _ => String::new(),
    }
}
