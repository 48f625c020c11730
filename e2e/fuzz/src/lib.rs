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

/// The scan agrees with a full parse, a splice changes one field, and any request can be translated
/// or refused.
fn body(bytes: &[u8]) {
    let new_model = [("model", "\"new\"".to_owned())];
    let read_form = |bytes| {
        Payload::read(
            Api::Transcriptions,
            Some("multipart/form-data; boundary=b"),
            bytes,
        )
    };
    if let Ok(form) = read_form(bytes.to_vec().into()) {
        let spliced = read_form(form.with(&new_model)).expect("a spliced form is one");
        assert_eq!(spliced.model(), Some("new"));
    }

    let scanned = Payload::json(bytes.to_vec().into());
    let text = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes);
    if serde_json::from_slice::<HashMap<String, &RawValue>>(text).is_err() {
        assert!(scanned.is_err());
    } else if let Err(BadPayload::Json(error)) = &scanned {
        // Valid JSON is refused only for having too many fields.
        assert!(error.to_string().contains("1024"));
    }
    let Ok(payload) = scanned else { return };
    let Ok(mut parsed) = serde_json::from_slice::<Map<String, Value>>(payload.bytes()) else {
        return;
    };

    let model = parsed.get("model").and_then(Value::as_str);
    assert_eq!(payload.model(), model.filter(|model| !model.is_empty()));
    parsed.insert("model".into(), "new".into());
    assert_eq!(
        serde_json::from_slice(&payload.with(&new_model)).ok(),
        Some(parsed)
    );
    for caller in CALLERS {
        for wire in WIRES {
            let _may_be_refused = Translation::new(caller, payload.bytes(), &to(wire));
        }
    }
}

/// Framing loses no byte, and where the reads end changes nothing.
fn stream(bytes: &[u8]) {
    for framing in [Framing::Sse, Framing::Lines] {
        let in_small_reads = event_data(framing, bytes, 1 + bytes.len() % 7);
        assert_eq!(in_small_reads, event_data(framing, bytes, usize::MAX));
    }
    for wire in WIRES {
        let framing = if wire == Wire::Ollama {
            Framing::Lines
        } else {
            Framing::Sse
        };
        reply(wire, framing.content_type(), bytes);
        reply(wire, "application/json", bytes);
    }
}

/// Frames a stream that comes in reads of this size, and returns the data of its events.
fn event_data(framing: Framing, bytes: &[u8], read_size: usize) -> Vec<Vec<u8>> {
    let mut framer = Framer::new(framing);
    let mut frames = Vec::new();
    for read in bytes.chunks(read_size) {
        framer.push(read);
        while let Ok(Some(frame)) = framer.pop() {
            frames.push(frame);
        }
    }
    frames.extend(framer.finish());
    assert!(frames.iter().flat_map(|frame| &frame.bytes).eq(bytes));

    for api in CALLERS.into_iter().chain([Api::OllamaChat]) {
        let mut watcher = Watcher::new(api);
        for frame in &frames {
            let _seen = watcher.frame(frame);
        }
        let _usage = watcher.usage();
        let _estimate = watcher.estimated_output();
    }
    let data = frames.iter().map(|frame| frame.data().into_owned());
    data.filter(|data| !data.is_empty()).collect()
}

/// AWS's event stream: the bytes themselves, and each line of `TYPE PAYLOAD` as a message with the
/// right checksums.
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
    // The input's length chooses the case, so that the fuzzer reaches them all.
    let caller = CALLERS[bytes.len() % 3];
    let streams = bytes.len().is_multiple_of(2);
    let field = if caller == Api::Responses {
        "input"
    } else {
        "messages"
    };
    let messages = json!([{"role": "user", "content": "Hi"}]);
    let request = json!({"model": "m", "stream": streams, field: messages}).to_string();
    let translation = Translation::new(caller, request.as_bytes(), &to(wire))
        .expect("a plain request is translated");

    let mut translator = translation.reply(content_type.as_bytes(), "0".into(), 0);
    let mut out = Vec::new();
    let pushed = bytes
        .chunks(97)
        .try_for_each(|read| translator.push(read, &mut out));
    let ended = pushed.and_then(|()| translator.finish(&mut out));

    let is_json = |text: &[u8]| text == b"[DONE]" || Payload::json(text.to_vec().into()).is_ok();
    if streams {
        let lines = out.split(|byte| *byte == b'\n');
        assert!(
            lines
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
