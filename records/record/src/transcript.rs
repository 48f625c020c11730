//! Reads what was said, as plain text, from captured bodies of any format.

use serde_json::Value;

/// The role of a turn that calls a tool. Its text is the tool's name and arguments.
const TOOL_CALL: &str = "tool call";

/// One thing that was said.
#[derive(Clone, Debug, PartialEq)]
pub struct TranscriptTurn {
    pub role: String,
    pub text: String,
}

impl TranscriptTurn {
    pub fn new(role: &str, text: String) -> Self {
        Self {
            role: role.to_owned(),
            text,
        }
    }
}

/// Returns the turns of a request, starting with the system's.
pub fn turns(request: &str) -> Vec<TranscriptTurn> {
    read_request(request, |message| {
        vec![TranscriptTurn::new(role_of(message), text_of(message))]
    })
}

/// Returns the turns of a request, with the calls of tools and their results.
pub fn dialogue(request: &str) -> Vec<TranscriptTurn> {
    read_request(request, |message| {
        let is_result = message["type"] == "function_call_output"
            || message["content"][0]["type"] == "tool_result";
        let role = if is_result { "tool" } else { role_of(message) };
        let text = text_of(message) + &text_of(&message["output"]);

        let mut turns = vec![TranscriptTurn::new(role, text)];
        for call in tool_calls(message) {
            turns.push(TranscriptTurn::new(TOOL_CALL, call));
        }
        turns
    })
}

/// Returns the turns that a reply adds to a dialogue.
pub fn answer(response: &str) -> Vec<TranscriptTurn> {
    let calls = match serde_json::from_str::<Value>(response) {
        Ok(reply) => {
            let chat_message = &reply["choices"][0]["message"];
            let places = [chat_message, &reply["message"], &reply["output"], &reply];
            places.into_iter().flat_map(tool_calls).collect()
        }
        Err(_) => streamed_tool_calls(response),
    };

    let mut turns = vec![TranscriptTurn::new("assistant", completion(response))];
    for call in calls {
        turns.push(TranscriptTurn::new(TOOL_CALL, call));
    }
    turns.retain(|turn| !turn.text.is_empty());
    turns
}

/// Returns the last thing that the user said.
pub fn prompt(request: &str) -> String {
    let last = turns(request).into_iter().rfind(|turn| turn.role == "user");
    last.map(|turn| turn.text).unwrap_or_default()
}

/// Returns the text of a whole reply or of a stream, which may have been cut short.
pub fn completion(response: &str) -> String {
    if let Ok(reply) = serde_json::from_str::<Value>(response) {
        return choice_text(&reply) + &text_of(&reply["content"]) + &text_of(&reply["output"]);
    }
    let pieces = events(response).map(|event| match event["type"].as_str() {
        Some("content_block_delta" | "response.output_text.delta") => text_of(&event["delta"]),
        Some(_) => String::new(),
        None => choice_text(&event),
    });
    pieces.collect()
}

fn read_request(
    request: &str,
    read_message: impl Fn(&Value) -> Vec<TranscriptTurn>,
) -> Vec<TranscriptTurn> {
    let request: Value = serde_json::from_str(request).unwrap_or_default();
    let fields = ["messages", "input", "prompt"];
    let messages = match fields.into_iter().find_map(|name| request.get(name)) {
        Some(Value::Array(messages)) => messages.as_slice(),
        Some(single) => std::slice::from_ref(single),
        None => &[],
    };

    let system = text_of(&request["system"]) + &text_of(&request["instructions"]);
    let mut turns = vec![TranscriptTurn::new("system", system)];
    turns.extend(messages.iter().flat_map(read_message));
    turns.retain(|turn| !turn.text.is_empty());
    turns
}

fn role_of(message: &Value) -> &str {
    message["role"].as_str().unwrap_or("user")
}

/// Returns each call in a message, an item or a list of them, as its name and arguments.
fn tool_calls(value: &Value) -> Vec<String> {
    if let Value::Array(items) = value {
        return items.iter().flat_map(tool_calls).collect();
    }
    let call = value.get("function").unwrap_or(value);
    let arguments = call.get("arguments").or(call.get("input"));
    match (call["name"].as_str(), arguments) {
        (Some(name), Some(Value::String(arguments))) => vec![format!("{name} {arguments}")],
        (Some(name), Some(arguments)) => vec![format!("{name} {arguments}")],
        _ if value.is_object() => {
            let mut calls = tool_calls(&value["tool_calls"]);
            calls.extend(tool_calls(&value["content"]));
            calls
        }
        _ => Vec::new(),
    }
}

/// A piece with a name starts a call, and a piece with arguments continues the last call.
fn streamed_tool_calls(response: &str) -> Vec<String> {
    let mut calls: Vec<String> = Vec::new();
    for event in events(response) {
        for piece in tool_call_pieces(&event) {
            if let Some(name) = piece["name"].as_str()
                && !name.is_empty()
            {
                calls.push(format!("{name} "));
            }
            let arguments = piece["arguments"].as_str();
            if let Some(more) = arguments.or(piece["partial_json"].as_str())
                && let Some(call) = calls.last_mut()
            {
                call.push_str(more);
            }
        }
    }
    calls
}

/// Returns the places where an event of Chat, Responses or Messages may hold part of a call.
fn tool_call_pieces(event: &Value) -> Vec<&Value> {
    let mut pieces = Vec::new();
    if let Some(calls) = event["choices"][0]["delta"]["tool_calls"].as_array() {
        pieces.extend(calls.iter().map(|call| &call["function"]));
    }
    if event["type"] == "response.output_item.done" {
        pieces.push(&event["item"]);
    }
    pieces.push(&event["content_block"]);
    pieces.push(&event["delta"]);
    pieces
}

fn events(stream: &str) -> impl Iterator<Item = Value> {
    stream
        .lines()
        .filter_map(|line| serde_json::from_str(line.trim_start_matches("data:")).ok())
}

/// Returns the text in a reply or a chunk of Chat, Completions or Ollama.
fn choice_text(reply: &Value) -> String {
    let choice = &reply["choices"][0];
    let places = [
        &choice["message"],
        &choice["delta"],
        &choice["text"],
        &reply["message"],
        &reply["response"],
    ];
    let mut texts = places.into_iter().map(text_of);
    texts.find(|text| !text.is_empty()).unwrap_or_default()
}

/// Returns the text in a string, a part or a list of parts, without the model's reasoning.
fn text_of(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(parts) => {
            let mut texts: Vec<_> = parts.iter().map(text_of).collect();
            texts.retain(|text| !text.is_empty());
            texts.join("\n")
        }
        Value::Object(_) if value["type"] != "reasoning" => {
            let inner = value.get("text").or(value.get("parts"));
            text_of(inner.unwrap_or(&value["content"]))
        }
        _ => String::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(turns: Vec<TranscriptTurn>) -> Vec<String> {
        let line = |turn: TranscriptTurn| format!("{}: {}", turn.role, turn.text);
        turns.into_iter().map(line).collect()
    }

    #[test]
    fn a_dialogue_has_the_calls_of_tools_and_their_results() {
        let request = r#"{"system": "Be brief.", "messages": [
            {"role": "assistant", "content": [{"type": "tool_use", "name": "add", "input": {}}]},
            {"role": "user", "content": [{"type": "tool_result", "content": "3"}]}]}"#;
        let expected = ["system: Be brief.", "tool call: add {}", "tool: 3"];
        assert_eq!(lines(dialogue(request)), expected);
    }

    #[test]
    fn a_stream_is_joined_as_far_as_it_goes() {
        let stream = r#"data: {"choices":[{"delta":{"content":"Hel"}}]}
data: {"choices":[{"delta":{"content":"lo","tool_calls":[{"function":{"name":"add"}}]}}]}
data: {"choices":[{"delta":{"tool_calls":[{"function":{"arguments":"[1"}}]}}]}
data: {"choices":[{"del"#;
        assert_eq!(
            lines(answer(stream)),
            ["assistant: Hello", "tool call: add [1"]
        );
    }
}
