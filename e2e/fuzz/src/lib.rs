//! What must hold of the parsers for any bytes. Each check panics if it does not.

use std::collections::HashMap;

use aws_smithy_eventstream::frame::write_message_to;
use aws_smithy_types::event_stream::{Header, HeaderValue, Message};
use penstock_protocol::{Api, BadPayload, Framer, Framing, Payload, Watcher};
use penstock_translate::{Destination, Translation, Wire};
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

pub type Check = fn(&[u8]);

/// By their folders in `corpus`.
pub const CHECKS: [(&str, Check); 4] = [
    ("json", body),
    ("sse", stream),
    ("events", events),
    ("import", import),
];

const CALLERS: [Api; 3] = [Api::ChatCompletions, Api::Messages, Api::Responses];
const WIRES: [Wire; 6] = [
    Wire::Chat,
    Wire::Responses,
    Wire::Anthropic,
    Wire::Gemini,
    Wire::Bedrock,
    Wire::Ollama,
];

fn to(wire: Wire) -> Destination<'static> {
    Destination {
        wire,
        host: "example.com",
        model: "m",
        issuer: "here".into(),
        ..Destination::default()
    }
}

/// The scan agrees with a full parse, a splice changes one field, and any request can be translated or refused.
fn body(bytes: &[u8]) {
    if let Ok(form) = Payload::read(
        Api::Transcriptions,
        Some("multipart/form-data; boundary=b"),
        bytes.to_vec().into(),
    ) {
        let spliced = form.with(&[("model", "\"new\"".into())]);
        let again = Payload::read(
            Api::Transcriptions,
            Some("multipart/form-data; boundary=b"),
            spliced,
        );
        assert_eq!(again.expect("a spliced form is one").model(), Some("new"));
    }
    let (scanned, text) = (
        Payload::json(bytes.to_vec().into()),
        bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes),
    );
    match serde_json::from_slice::<HashMap<String, &RawValue>>(text) {
        Ok(_) => assert!(
            !matches!(&scanned, Err(BadPayload::Json(error)) if !error.to_string().contains("1024"))
        ),
        Err(_) => assert!(scanned.is_err()),
    }
    let Ok(payload) = scanned else { return };
    let Ok(mut parsed) = serde_json::from_slice::<Map<String, Value>>(payload.bytes()) else {
        return;
    };
    assert_eq!(
        payload.model(),
        parsed
            .get("model")
            .and_then(Value::as_str)
            .filter(|it| !it.is_empty())
    );
    parsed.insert("model".into(), "new".into());
    assert_eq!(
        serde_json::from_slice(&payload.with(&[("model", "\"new\"".into())])).ok(),
        Some(parsed)
    );
    for (caller, wire) in CALLERS
        .into_iter()
        .flat_map(|caller| WIRES.map(|wire| (caller, wire)))
    {
        let _unfit = Translation::new(caller, payload.bytes(), &to(wire));
    }
}

/// Framing loses no byte, and where the reads end changes nothing.
fn stream(bytes: &[u8]) {
    for framing in [Framing::Sse, Framing::Lines] {
        let data = |size: usize| {
            let (mut framer, mut frames) = (Framer::new(framing), Vec::new());
            for read in bytes.chunks(size) {
                framer.push(read);
                frames.extend(std::iter::from_fn(|| framer.pop().ok()?));
            }
            frames.extend(framer.finish());
            assert!(frames.iter().flat_map(|frame| &frame.bytes).eq(bytes));
            for mut watcher in CALLERS
                .into_iter()
                .chain([Api::OllamaChat])
                .map(Watcher::new)
            {
                frames.iter().for_each(|frame| drop(watcher.frame(frame)));
                let _counted = (watcher.usage(), watcher.estimated_output());
            }
            frames
                .iter()
                .map(|frame| frame.data().into_owned())
                .filter(|data| !data.is_empty())
                .collect::<Vec<_>>()
        };
        assert_eq!(data(1 + bytes.len() % 7), data(usize::MAX));
    }
    for wire in WIRES {
        reply(
            wire,
            if wire == Wire::Ollama {
                Framing::Lines
            } else {
                Framing::Sse
            }
            .content_type(),
            bytes,
        );
        reply(wire, "application/json", bytes);
    }
}

/// AWS's event stream: the bytes themselves, and each line of `TYPE PAYLOAD` as a message with the right checksums.
fn events(bytes: &[u8]) {
    let mut framed = Vec::new();
    for line in String::from_utf8_lossy(bytes).lines() {
        let (name, payload) = line.split_once(' ').unwrap_or((line, ""));
        let header = if name.ends_with("Exception") {
            ":exception-type"
        } else {
            ":event-type"
        };
        let header = Header::new(header, HeaderValue::String(name.to_owned().into()));
        let _too_long = write_message_to(
            &Message::new(payload.to_owned()).add_header(header),
            &mut framed,
        );
    }
    for input in [bytes, &framed] {
        reply(Wire::Bedrock, "application/vnd.amazon.eventstream", input);
    }
}

/// Whatever a provider sends, a caller gets JSON or an error.
fn reply(wire: Wire, content_type: &str, bytes: &[u8]) {
    let (caller, streams) = (CALLERS[bytes.len() % 3], bytes.len().is_multiple_of(2));
    let (turns, said) = (
        if caller == Api::Responses {
            "input"
        } else {
            "messages"
        },
        json!({"role": "user", "content": "Hi"}),
    );
    let request = json!({"model": "m", "stream": streams, turns: [said]}).to_string();
    let translation = Translation::new(caller, request.as_bytes(), &to(wire))
        .expect("a plain request is translated");
    let (mut reply, mut out) = (
        translation.reply(content_type.as_bytes(), "0".into(), 0),
        Vec::new(),
    );
    let ended = bytes
        .chunks(97)
        .try_for_each(|read| reply.push(read, &mut out))
        .and_then(|()| reply.finish(&mut out));
    let is_json = |text: &[u8]| text == b"[DONE]" || Payload::json(text.to_vec().into()).is_ok();
    if streams {
        assert!(
            out.split(|byte| *byte == b'\n')
                .filter_map(|line| line.strip_prefix(b"data: "))
                .all(is_json)
        );
    } else {
        assert!(ended.is_err() || is_json(&out));
    }
}

/// A file is imported or refused, and the same way each time.
fn import(bytes: &[u8]) {
    let environment = |_: &str| None;
    assert!(
        penstock_import::import(bytes, &environment)
            == penstock_import::import(bytes, &environment)
    );
}
