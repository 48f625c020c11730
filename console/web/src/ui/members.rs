//! The organisation's members and invitations, and its audit log.

use askama::Template;
use axum::response::IntoResponse;
use http::HeaderMap;
use http::header::HOST;
use penstock_accounts::{AuditEvent, Invitation, Member};
use penstock_manage::Capability;
use secrecy::ExposeSecret;
use serde::Deserialize;

use super::form::Form;
use super::{Frame, Page, Pages, encoded, render};
use crate::failure::Failure;
use crate::input::{Id, Query};
use crate::people::role;

const EVENTS: usize = 100;

pub(super) fn pages(pages: Pages) -> Pages {
    pages
        .get("/ui/members", async |frame| {
            show(frame, Form::default(), News::None).await
        })
        .post("/ui/members/{id}/role", set_role)
        .post("/ui/members/{id}/remove", remove)
        .post("/ui/invitations", invite)
        .post("/ui/invitations/{id}/withdraw", withdraw)
        .get("/ui/audit", audit)
}

enum News {
    None,
    /// The link to pass on.
    Invited(String),
    /// The keys that they made.
    Removed(Vec<String>),
}

#[derive(Template)]
#[template(path = "members.html")]
struct Members {
    frame: Frame,
    form: Form,
    members: Vec<Member>,
    invitations: Vec<Invitation>,
    has_accounts: bool,
    news: News,
}

async fn show(frame: Frame, mut form: Form, news: News) -> Page {
    let (members, invitations) = (
        frame.identity.members().await?,
        frame.identity.invitations().await?,
    );
    let has_accounts = frame.identity.console.accounts()?.is_persistent();
    if !form.has("role") {
        form.set("role", "Member");
    }
    Ok((
        frame.status(),
        render(Members {
            frame,
            form,
            members,
            invitations,
            has_accounts,
            news,
        })?,
    )
        .into_response())
}

async fn after(frame: Frame, word: &str, result: Result<(), Failure>) -> Page {
    match result {
        Ok(()) => frame.done("/ui/members", word),
        Err(failure) => show(frame.failed(failure), Form::default(), News::None).await,
    }
}

async fn set_role(frame: Frame, Id(id): Id, form: Form) -> Page {
    let result = frame.identity.set_role(&id, role(form.get("role"))?).await;
    after(frame, "saved", result).await
}

async fn withdraw(frame: Frame, Id(id): Id, _: Form) -> Page {
    let result = frame.identity.withdraw(&id).await;
    after(frame, "withdrawn", result).await
}

async fn remove(frame: Frame, Id(id): Id, _: Form) -> Page {
    match frame.identity.remove_member(&id).await {
        Ok(keys) => show(frame, Form::default(), News::Removed(keys)).await,
        Err(failure) => after(frame, "", Err(failure)).await,
    }
}

async fn invite(frame: Frame, headers: HeaderMap, form: Form) -> Page {
    frame.identity.require(Capability::Members)?;
    let (invitation, token) = match frame
        .identity
        .invite(form.get("email"), role(form.get("role"))?)
        .await
    {
        Ok(invited) => invited,
        Err(failure) => return show(frame.failed(failure), form, News::None).await,
    };
    let public = frame
        .identity
        .caller
        .routing()
        .services
        .console
        .url
        .as_ref()
        .map(|url| url.url().origin().ascii_serialization());
    let (scheme, host) = (
        if frame.identity.client.is_secure {
            "https"
        } else {
            "http"
        },
        headers.get(HOST).and_then(|it| it.to_str().ok()),
    );
    let origin = public
        .or(host.map(|host| format!("{scheme}://{host}")))
        .unwrap_or_default();
    let link = format!(
        "{origin}/ui/signup?email={}&invitation={}",
        encoded(&invitation.email),
        token.expose_secret()
    );
    show(frame, Form::default(), News::Invited(link)).await
}

#[derive(Template)]
#[template(path = "audit.html")]
struct Audit {
    frame: Frame,
    events: Vec<AuditEvent>,
    older: Option<String>,
}

#[derive(Deserialize)]
struct Older {
    before: Option<String>,
}

async fn audit(frame: Frame, Query(asked): Query<Older>) -> Page {
    let events = frame
        .identity
        .events(asked.before.as_deref(), EVENTS)
        .await?;
    let older = events
        .get(EVENTS - 1)
        .map(|last| frame.link(&format!("/ui/audit?before={}", last.id)));
    render(Audit {
        frame,
        events,
        older,
    })
}
