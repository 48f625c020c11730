//! A conversation with any model that the caller may call. It goes through the gateway like any other.

use std::time::Instant;

use askama::Template;
use axum::body::Body;
use axum::response::IntoResponse;
use penstock_accounts::random_hex;
use penstock_manage::Capability;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::form::Form;
use super::{Frame, Page, Pages, render};
use crate::failure::Failure;
use crate::input::MAX_BODY;

pub(super) fn pages(pages: Pages) -> Pages {
    pages
        .get("/ui/playground", async |frame| {
            show(frame, Form::default(), Vec::new(), None)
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
struct Playground {
    frame: Frame,
    form: Form,
    models: Vec<String>,
    turns: Vec<Turn>,
    receipt: Option<Receipt>,
}

fn show(frame: Frame, mut form: Form, turns: Vec<Turn>, receipt: Option<Receipt>) -> Page {
    frame.identity.require(Capability::Call)?;
    let mut models = frame.identity.caller.models();
    models.truncate(1000);
    if !form.has("session") {
        form.set("session", format!("playground-{}", random_hex::<6>()?));
        form.set("model", models.first().cloned().unwrap_or_default());
    }
    // The page holds the conversation, so nothing of it is kept here.
    form.set("turns", json!(turns).to_string());
    Ok((
        frame.status(),
        render(Playground {
            frame,
            form,
            models,
            turns,
            receipt,
        })?,
    )
        .into_response())
}

async fn send(frame: Frame, mut form: Form) -> Page {
    frame.identity.require(Capability::Call)?;
    let earlier: Vec<Turn> = serde_json::from_str(form.get("turns")).unwrap_or_default();
    let mut turns = earlier.clone();
    turns.push(Turn {
        role: "user".into(),
        content: form.get("message").replace("\r\n", "\n"),
    });
    match ask(&frame, &form, &turns).await {
        Ok((content, receipt)) => {
            turns.push(Turn {
                role: "assistant".into(),
                content,
            });
            form.set("message", "");
            show(frame, form, turns, Some(receipt))
        }
        Err(failure) => show(frame.failed(failure), form, earlier, None),
    }
}

async fn ask(frame: &Frame, form: &Form, turns: &[Turn]) -> Result<(String, Receipt), Failure> {
    let system = form.given("system").map(|content| Turn {
        role: "system".into(),
        content,
    });
    let mut body = json!({"model": form.get("model").trim(), "messages": system.iter().chain(turns).collect::<Vec<_>>()});
    for name in ["temperature", "max_tokens"]
        .into_iter()
        .filter(|name| form.has(name))
    {
        let number = serde_json::from_str(form.get(name))
            .ok()
            .filter(Value::is_number);
        body[name] = number.ok_or_else(|| Failure::invalid(name, "must be a number"))?;
    }
    let request = http::Request::post("/v1/chat/completions")
        .header("content-type", "application/json")
        .header("x-penstock-session-id", form.get("session"))
        .body(Body::from(body.to_string()))
        .map_err(|_| Failure::invalid("session", "cannot be sent; start a new conversation"))?;

    let (identity, started) = (&frame.identity, Instant::now());
    let (head, body) = identity
        .caller
        .call(identity.console.proxy.clone(), request)
        .await
        .into_parts();
    let broken = |_| {
        Failure::new(
            502,
            "upstream_error",
            "the answer broke off, or is larger than 16 MiB",
        )
    };
    let answer: Value = serde_json::from_slice(
        &axum::body::to_bytes(Body::new(body), MAX_BODY)
            .await
            .map_err(broken)?,
    )
    .unwrap_or_default();
    if !head.status.is_success() {
        let message = answer["error"]["message"]
            .as_str()
            .unwrap_or("no reason was given")
            .trim_end_matches('.');
        return Err(Failure::new(
            head.status.as_u16(),
            "call_failed",
            format!("the call got {}: {message:.1000}", head.status.as_u16()),
        ));
    }
    let header = |name| {
        head.headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
            .to_owned()
    };
    let receipt = Receipt {
        id: header("x-penstock-request-id"),
        provider: header("x-penstock-served-by"),
        model: header("x-penstock-model"),
        tokens: answer["usage"]["total_tokens"].as_u64().unwrap_or(0),
        millis: started.elapsed().as_millis(),
    };
    let message = &answer["choices"][0]["message"];
    Ok((
        message["content"]
            .as_str()
            .or(message["refusal"].as_str())
            .unwrap_or_default()
            .into(),
        receipt,
    ))
}
