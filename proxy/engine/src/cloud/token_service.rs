//! Calls a cloud's token service. An error is a sentence that never holds a credential.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method};
use serde_json::Value;
use url::form_urlencoded;

use crate::attempt::MAX_ERROR_BYTES;
use crate::body_reader::BodyReader;
use crate::{Error, HttpRequest, Transport};

const MAX_ERROR_CODE_LENGTH: usize = 32;

pub(super) fn get_request(url: &str) -> Result<HttpRequest, String> {
    let url = url
        .parse()
        .map_err(|_| "the address of the token service is not a URL")?;
    Ok(HttpRequest::new(Method::GET, url, Bytes::new()))
}

pub(super) fn form_request(url: &str, fields: &[(&str, &str)]) -> Result<HttpRequest, String> {
    let form = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields)
        .finish();
    let content_type = HeaderValue::from_static("application/x-www-form-urlencoded");

    let mut request = get_request(url)?;
    request.method = Method::POST;
    request.body = form.into();
    request.headers.insert(CONTENT_TYPE, content_type);
    Ok(request)
}

/// Sends a request, and returns the body of a successful reply.
pub(super) async fn call(request: HttpRequest, transport: &dyn Transport) -> Result<Bytes, String> {
    let message = |error: Error| error.message().to_owned();
    let (head, body) = transport.send(request).await.map_err(message)?.into_parts();
    let body = BodyReader::read_all(body, MAX_ERROR_BYTES)
        .await
        .map_err(message)?;
    if head.status.is_success() {
        return Ok(body);
    }

    // Only the code of a refusal is kept, since its text may quote what was sent.
    let json = serde_json::from_slice::<Value>(&body).unwrap_or_default();
    let code = json["error"].as_str().or(xml_text(&body, "Code"));
    let code = code.filter(|code| is_error_code(code)).unwrap_or_default();
    let status = head.status.as_u16();
    Err(format!("the token service answered {status} {code}"))
}

fn is_error_code(text: &str) -> bool {
    text.len() <= MAX_ERROR_CODE_LENGTH
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphabetic() || byte == b'_')
}

/// Returns the text of an XML element. The few that are read hold no markup or escapes.
pub(super) fn xml_text<'a>(xml: &'a [u8], name: &str) -> Option<&'a str> {
    let xml = str::from_utf8(xml).ok()?;
    let (_, after_tag) = xml.split_once(&format!("<{name}>"))?;
    let (text, _) = after_tag.split_once('<')?;
    Some(text.trim())
}
