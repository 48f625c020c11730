//! Keys: the list, making one, rotating and revoking.

use askama::Template;
use axum::response::IntoResponse;
use penstock_manage::Capability;
use penstock_manage::keys::{self, KeyView, NewKey, Rotation};
use penstock_snapshot::{DEFAULT_NAME, Role};
use secrecy::{ExposeSecret, SecretString};

use super::form::Form;
use super::{Frame, Page, Pages, render};
use crate::changes::Done;
use crate::failure::Failure;
use crate::input::{Id, Query};

/// A longer list is narrowed by its search.
const SHOWN: usize = 500;

pub(super) fn pages(pages: Pages) -> Pages {
    pages
        .get("/ui/keys", list)
        .post("/ui/keys", create)
        .post("/ui/keys/{id}/rotate", rotate)
        .post("/ui/keys/{id}/revoke", revoke)
}

#[derive(Template)]
#[template(path = "keys.html")]
struct Keys {
    frame: Frame,
    form: Form,
    keys: Vec<KeyView>,
    matching: usize,
    is_writable: bool,
    /// A key's id, with the token that has just been made for it.
    issued: Option<(String, String)>,
    /// Where callers outside the cluster reach the gateway, if its Gateway says.
    url: Option<String>,
}

impl Keys {
    /// Those that the caller may lock a key to.
    fn projects(&self) -> Vec<&(String, String)> {
        let actor = &self.frame.identity.actor;
        let declared = self
            .frame
            .projects
            .iter()
            .filter(|(id, _)| id != DEFAULT_NAME);
        declared
            .filter(|(id, _)| actor.projects.is_none() || actor.role_in(id) >= Some(Role::Admin))
            .collect()
    }
}

#[derive(serde::Deserialize)]
struct Search {
    find: Option<String>,
}

async fn list(frame: Frame, Query(search): Query<Search>) -> Page {
    show(
        frame,
        Form::of(search.find.map(|text| ("find", text))),
        None,
    )
    .await
}

async fn show(frame: Frame, mut form: Form, issued: Option<(String, String)>) -> Page {
    frame.identity.require(Capability::Keys)?;
    let inventory = frame.identity.inventory().await?;
    let (mut keys, wanted) = (
        keys::list(&inventory, &frame.identity.actor)?,
        form.get("find").trim().to_lowercase(),
    );
    keys.retain(|key| {
        frame
            .project
            .as_ref()
            .is_none_or(|project| key.workspace_id == *project)
    });
    keys.retain(|key| {
        [&key.id, &key.name]
            .iter()
            .any(|text| text.to_lowercase().contains(&wanted))
    });
    keys.sort_by(|a, b| b.created_at.cmp(&a.created_at));
    let matching = keys.len();
    keys.truncate(SHOWN);
    if form.sent("role").is_none() {
        form.set(
            "role",
            frame.identity.actor.key.role.min(Role::Developer).name(),
        );
        form.set("project", frame.project.clone().unwrap_or_default());
    }
    let page = Keys {
        frame,
        form,
        keys,
        matching,
        is_writable: inventory.is_writable,
        issued,
        url: inventory.url(),
    };
    Ok((page.frame.status(), render(page)?).into_response())
}

async fn show_token(frame: Frame, form: Form, done: Result<Done<SecretString>, Failure>) -> Page {
    match done {
        Ok(done) => {
            show(
                frame,
                Form::default(),
                Some((done.plan.target, done.value.expose_secret().into())),
            )
            .await
        }
        Err(failure) => show(frame.failed(failure), form, None).await,
    }
}

async fn create(frame: Frame, form: Form) -> Page {
    frame.identity.require(Capability::Keys)?;
    let new = NewKey {
        name: form.given("name"),
        role: form.given("role"),
        project: form.given("project"),
        environment: form.given("environment"),
        scopes: Some(form.words("scopes")),
        expires_at: form.given("expires").map(|day| format!("{day}T00:00:00Z")),
        limits: form.limits(Default::default()),
        ..NewKey::default()
    };
    let done = frame
        .identity
        .change_with(|inventory, actor| keys::create(inventory, actor, &new))
        .await;
    show_token(frame, form, done).await
}

async fn rotate(frame: Frame, Id(id): Id, form: Form) -> Page {
    frame.identity.require(Capability::Keys)?;
    let rotation = Rotation {
        token: None,
        overlap_hours: form
            .given("overlap")
            .map(|hours| hours.parse().unwrap_or(-1.0)),
    };
    let done = frame
        .identity
        .change_with(|inventory, actor| keys::rotate(inventory, actor, &id, &rotation))
        .await;
    show_token(frame, Form::default(), done).await
}

async fn revoke(frame: Frame, Id(id): Id, _: Form) -> Page {
    frame.identity.require(Capability::Keys)?;
    match frame
        .identity
        .change(|inventory, actor| keys::revoke(inventory, actor, &id))
        .await
    {
        Ok(_) => frame.done("/ui/keys", "revoked"),
        Err(failure) => show(frame.failed(failure), Form::default(), None).await,
    }
}
