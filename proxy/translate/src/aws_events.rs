//! Reads AWS's binary event stream, in which Bedrock answers.

use aws_smithy_eventstream::frame::read_message_from;
use bytes::BytesMut;
use penstock_protocol::MAX_FRAME;
use serde_json::{Value, json};

use crate::ReplyError;

/// An event has two lengths and two checksums, even if it holds nothing.
const MIN_EVENT_SIZE: usize = 16;

pub(crate) struct AwsEvent {
    pub name: String,
    pub data: Value,
}

/// Takes the first event out of a buffer, if all of it has arrived.
pub(crate) fn pop(buffer: &mut BytesMut) -> Result<Option<AwsEvent>, ReplyError> {
    let Some(length) = buffer.first_chunk() else {
        return Ok(None);
    };
    let length = u32::from_be_bytes(*length) as usize;
    if length > MAX_FRAME {
        let why = "it is not an AWS event stream, or an event is larger than 16 MiB";
        return Err(ReplyError::Unreadable(why));
    }
    if buffer.len() < length {
        return Ok(None);
    }
    decode(&buffer.split_to(length)).map(Some)
}

/// An exception becomes an event named `error`, in the shape that other providers' errors have.
fn decode(bytes: &[u8]) -> Result<AwsEvent, ReplyError> {
    const DAMAGED: ReplyError = ReplyError::Unreadable("an event fails its checksum");
    if bytes.len() < MIN_EVENT_SIZE {
        return Err(DAMAGED);
    }
    let message = read_message_from(bytes).map_err(|_| DAMAGED)?;
    let header = |name: &str| {
        let header = message
            .headers()
            .iter()
            .find(|header| header.name().as_str() == name)?;
        Some(header.value().as_string().ok()?.as_str())
    };
    let data = serde_json::from_slice::<Value>(message.payload());

    if let Some(code) = header(":exception-type").or(header(":error-code")) {
        let text = match data {
            Ok(data) => data["message"].clone(),
            Err(_) => header(":error-message").into(),
        };
        return Ok(AwsEvent {
            name: "error".into(),
            data: json!({"error": {"code": code, "message": text}}),
        });
    }
    Ok(AwsEvent {
        name: header(":event-type").unwrap_or_default().into(),
        data: data.map_err(|_| ReplyError::Unreadable("it is not valid JSON"))?,
    })
}
