//! The organisation's members and invitations, and its audit log.

use askama::Template;
use http::HeaderMap;
use http::header::HOST;
use penstock_accounts::{AuditEvent, Invitation, Member};
use penstock_manage::Capability;
use secrecy::ExposeSecret;
use serde::Deserialize;

use super::form::Form;
use super::{Layout, PageResult, PageRoutes, render, render_with_status, url_encode};
use crate::failure::Failure;
use crate::identity::Identity;
use crate::input::{Id, Query};
use crate::people::parse_role;

const EVENTS_PER_PAGE: usize = 100;

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui/members", async |layout| {
            show(layout, Form::default(), MemberNotice::None).await
        })
        .post("/ui/members/{id}/role", set_role)
        .post("/ui/members/{id}/remove", remove)
        .post("/ui/invitations", invite)
        .post("/ui/invitations/{id}/withdraw", withdraw)
        .get("/ui/audit", audit)
}

/// What the form that was just sent has to report.
enum MemberNotice {
    None,
    /// Someone was invited, and this is the link to pass on to them.
    Invited(String),
    /// A member was removed, and these are the keys whose tokens they have seen.
    Removed(Vec<String>),
}

#[derive(Template)]
#[template(path = "members.html")]
struct MembersPage {
    layout: Layout,
    form: Form,
    members: Vec<Member>,
    invitations: Vec<Invitation>,
    has_accounts: bool,
    notice: MemberNotice,
}

async fn show(layout: Layout, mut form: Form, notice: MemberNotice) -> PageResult {
    let members = layout.identity.members().await?;
    let invitations = layout.identity.invitations().await?;
    let has_accounts = layout.identity.console.accounts()?.is_persistent();
    if !form.has("role") {
        form.set("role", "Member");
    }
    let page = MembersPage {
        layout,
        form,
        members,
        invitations,
        has_accounts,
        notice,
    };
    render_with_status(page.layout.status(), page)
}

async fn redirect_or_show(layout: Layout, word: &str, result: Result<(), Failure>) -> PageResult {
    match result {
        Ok(()) => layout.redirect_with_notice("/ui/members", word),
        Err(failure) => {
            show(
                layout.with_failure(failure),
                Form::default(),
                MemberNotice::None,
            )
            .await
        }
    }
}

async fn set_role(layout: Layout, Id(id): Id, form: Form) -> PageResult {
    let role = parse_role(form.get("role"))?;
    let result = layout.identity.set_role(&id, role).await;
    redirect_or_show(layout, "saved", result).await
}

async fn withdraw(layout: Layout, Id(id): Id, _: Form) -> PageResult {
    let result = layout.identity.withdraw_invitation(&id).await;
    redirect_or_show(layout, "withdrawn", result).await
}

async fn remove(layout: Layout, Id(id): Id, _: Form) -> PageResult {
    match layout.identity.remove_member(&id).await {
        Ok(keys) => show(layout, Form::default(), MemberNotice::Removed(keys)).await,
        Err(failure) => {
            show(
                layout.with_failure(failure),
                Form::default(),
                MemberNotice::None,
            )
            .await
        }
    }
}

async fn invite(layout: Layout, headers: HeaderMap, form: Form) -> PageResult {
    layout.identity.require(Capability::Members)?;
    let role = parse_role(form.get("role"))?;
    let issued = match layout.identity.invite(form.get("email"), role).await {
        Ok(issued) => issued,
        Err(failure) => return show(layout.with_failure(failure), form, MemberNotice::None).await,
    };
    let link = format!(
        "{}/ui/signup?email={}&invitation={}",
        console_origin(&layout.identity, &headers),
        url_encode(&issued.invitation.email),
        issued.token.expose_secret()
    );
    show(layout, Form::default(), MemberNotice::Invited(link)).await
}

/// Returns where others reach the console: at its configured URL, or else where this request did.
fn console_origin(identity: &Identity, headers: &HeaderMap) -> String {
    if let Some(public_url) = &identity.caller.routing().services.console.url {
        return public_url.url().origin().ascii_serialization();
    }
    let Some(host) = headers.get(HOST).and_then(|host| host.to_str().ok()) else {
        return String::new();
    };
    let scheme = if identity.client.is_secure {
        "https"
    } else {
        "http"
    };
    format!("{scheme}://{host}")
}

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage {
    layout: Layout,
    events: Vec<AuditEvent>,
    /// The link to the next page, if this one is full.
    older: Option<String>,
}

#[derive(Deserialize)]
struct AuditQuery {
    before: Option<String>,
}

async fn audit(layout: Layout, Query(query): Query<AuditQuery>) -> PageResult {
    let events = layout
        .identity
        .audit_events(query.before.as_deref(), EVENTS_PER_PAGE)
        .await?;
    let older = events
        .get(EVENTS_PER_PAGE - 1)
        .map(|last| layout.link(&format!("/ui/audit?before={}", last.id)));
    render(AuditPage {
        layout,
        events,
        older,
    })
}
