use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response};
use penstock_engine::router::Router;
use penstock_engine::{Error, ReplyBody};
use percent_encoding::percent_decode_str;
use serde_json::json;

use crate::tenancy::Caller;

/// The models that a key may call, or one of them, in a shape that both OpenAI's and Anthropic's SDKs read.
pub(crate) fn list(
    router: &Router,
    caller: Caller<'_>,
    only: Option<&str>,
) -> Result<Response<ReplyBody>, Error> {
    let models = router.models(caller.key(), caller.tenant());
    let describe = |(id, owner): (&&str, &&str)| {
        json!({"id": id, "object": "model", "created": 0, "owned_by": owner,
               "type": "model", "display_name": id, "created_at": "1970-01-01T00:00:00Z"})
    };
    let body = match only {
        Some(model) => {
            let found = models.get_key_value(&*percent_decode_str(model).decode_utf8_lossy());
            describe(found.ok_or_else(|| {
                Error::new(
                    404,
                    "unknown_model",
                    "this key can call no model of that name",
                )
            })?)
        }
        None => json!({
            "object": "list",
            "data": models.iter().map(describe).collect::<Vec<_>>(),
            "has_more": false,
            "first_id": models.keys().next(),
            "last_id": models.keys().next_back(),
        }),
    };
    let mut response = Response::new(Bytes::from(body.to_string()).into());
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(response)
}
