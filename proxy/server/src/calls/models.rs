//! Answers `GET /v1/models`, in a shape that both OpenAI's and Anthropic's SDKs read.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response};
use penstock_engine::{Error, ReplyBody};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::auth::Principal;
use crate::config::ActiveConfig;
use crate::context::RequestContext;

impl ActiveConfig {
    /// Lists the names that a principal can call as models, each with the resource that takes it.
    pub fn models(&self, principal: Principal<'_>) -> BTreeMap<&str, &str> {
        let key = principal.subject.key();
        self.router.models(key, principal.routing_tenant())
    }
}

/// Describes the models that the caller may call, or the one that it names.
pub(crate) fn list_models(
    cx: &RequestContext<'_>,
    only: Option<&str>,
) -> Result<Response<ReplyBody>, Error> {
    let models = cx.config.models(cx.principal);
    let body = match only {
        Some(encoded) => {
            let name = percent_decode_str(encoded).decode_utf8_lossy();
            let Some(owner) = models.get(&*name) else {
                let message = "this key can call no model of that name";
                return Err(Error::new(404, "unknown_model", message));
            };
            describe(&name, owner)
        }
        None => {
            let data = models.iter().map(|(name, owner)| describe(name, owner));
            json!({
                "object": "list",
                "data": data.collect::<Vec<_>>(),
                "has_more": false,
                "first_id": models.keys().next(),
                "last_id": models.keys().next_back(),
            })
        }
    };

    let mut response = Response::new(Bytes::from(body.to_string()).into());
    let content_type = HeaderValue::from_static("application/json");
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    Ok(response)
}

fn describe(name: &str, owner: &str) -> Value {
    json!({
        "id": name,
        // OpenAI's fields.
        "object": "model",
        "created": 0,
        "owned_by": owner,
        // Anthropic's fields.
        "type": "model",
        "display_name": name,
        "created_at": "1970-01-01T00:00:00Z",
    })
}
