//! A conversation with any model that the caller may call. Its calls go through the gateway like
//! any others.

use std::time::Instant;

use askama::Template;
use axum::body::Body;
use penstock_accounts::random_hex;
use penstock_manage::Capability;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::form::Form;
use super::{Layout, PageResult, PageRoutes, render_with_status};
use crate::failure::Failure;
use crate::input::MAX_BODY;

/// The most models that the page suggests.
const MAX_MODELS: usize = 1000;

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui/playground", async |layout| {
            show(layout, Form::default(), Vec::new(), None)
        })
        .post("/ui/playground", send)
}

#[derive(Clone, Deserialize, Serialize)]
struct Turn {
    role: String,
    content: String,
}

/// How the last answer came about.
struct Receipt {
    id: String,
    provider: String,
    model: String,
    tokens: u64,
    millis: u128,
}

#[derive(Template)]
#[template(path = "playground.html")]
struct PlaygroundPage {
    layout: Layout,
    form: Form,
    models: Vec<String>,
    turns: Vec<Turn>,
    receipt: Option<Receipt>,
}

fn show(layout: Layout, mut form: Form, turns: Vec<Turn>, receipt: Option<Receipt>) -> PageResult {
    layout.identity.require(Capability::Call)?;
    let mut models = layout.identity.caller.models();
    models.truncate(MAX_MODELS);
    if !form.has("session") {
        form.set("session", format!("playground-{}", random_hex::<6>()?));
        form.set("model", models.first().cloned().unwrap_or_default());
    }
    // The page holds the conversation, so nothing of it is kept here.
    form.set("turns", json!(turns).to_string());
    let page = PlaygroundPage {
        layout,
        form,
        models,
        turns,
        receipt,
    };
    render_with_status(page.layout.status(), page)
}

async fn send(layout: Layout, mut form: Form) -> PageResult {
    layout.identity.require(Capability::Call)?;
    let earlier: Vec<Turn> = serde_json::from_str(form.get("turns")).unwrap_or_default();
    let mut turns = earlier.clone();
    turns.push(Turn {
        role: "user".into(),
        content: form.get("message").replace("\r\n", "\n"),
    });
    match call_model(&layout, &form, &turns).await {
        Ok(ModelAnswer { content, receipt }) => {
            turns.push(Turn {
                role: "assistant".into(),
                content,
            });
            form.set("message", "");
            show(layout, form, turns, Some(receipt))
        }
        Err(failure) => show(layout.with_failure(failure), form, earlier, None),
    }
}

struct ModelAnswer {
    content: String,
    receipt: Receipt,
}

/// Sends the conversation through the gateway, as the caller's own call.
async fn call_model(layout: &Layout, form: &Form, turns: &[Turn]) -> Result<ModelAnswer, Failure> {
    let request = chat_request(form, turns)?;
    let identity = &layout.identity;
    let proxy = identity.console.proxy.clone();
    let started = Instant::now();
    let (head, body) = identity.caller.call(proxy, request).await.into_parts();

    let Ok(bytes) = axum::body::to_bytes(Body::new(body), MAX_BODY).await else {
        let message = "the answer broke off, or is larger than 16 MiB";
        return Err(Failure::new(502, "upstream_error", message));
    };
    let answer: Value = serde_json::from_slice(&bytes).unwrap_or_default();
    if !head.status.is_success() {
        let status = head.status.as_u16();
        let reason = answer["error"]["message"].as_str();
        let reason = reason
            .unwrap_or("no reason was given")
            .trim_end_matches('.');
        let message = format!("the call got {status}: {reason:.1000}");
        return Err(Failure::new(status, "call_failed", message));
    }

    let header = |name| {
        let text = head.headers.get(name).and_then(|value| value.to_str().ok());
        text.unwrap_or_default().to_owned()
    };
    let receipt = Receipt {
        id: header("x-penstock-request-id"),
        provider: header("x-penstock-served-by"),
        model: header("x-penstock-model"),
        tokens: answer["usage"]["total_tokens"].as_u64().unwrap_or(0),
        millis: started.elapsed().as_millis(),
    };
    let message = &answer["choices"][0]["message"];
    let content = message["content"].as_str().or(message["refusal"].as_str());
    Ok(ModelAnswer {
        content: content.unwrap_or_default().into(),
        receipt,
    })
}

fn chat_request(form: &Form, turns: &[Turn]) -> Result<http::Request<Body>, Failure> {
    let system = form.given("system").map(|content| Turn {
        role: "system".into(),
        content,
    });
    let messages: Vec<&Turn> = system.iter().chain(turns).collect();
    let mut body = json!({"model": form.get("model").trim(), "messages": messages});
    for name in ["temperature", "max_tokens"] {
        if form.has(name) {
            let Ok(number @ Value::Number(_)) = serde_json::from_str(form.get(name)) else {
                return Err(Failure::invalid(name, "must be a number"));
            };
            body[name] = number;
        }
    }
    http::Request::post("/v1/chat/completions")
        .header("content-type", "application/json")
        .header("x-penstock-session-id", form.get("session"))
        .body(Body::from(body.to_string()))
        .map_err(|_| Failure::invalid("session", "cannot be sent; start a new conversation"))
}
