//! Keys: the list, making one, rotating and revoking.

use askama::Template;
use penstock_manage::Capability;
use penstock_manage::keys::{self, KeyView, NewKey, Rotation};
use penstock_snapshot::{DEFAULT_NAME, Role};
use secrecy::{ExposeSecret, SecretString};

use super::form::Form;
use super::layout::ProjectChoice;
use super::{Layout, PageResult, PageRoutes, render_with_status};
use crate::changes::AppliedChange;
use crate::failure::Failure;
use crate::input::{Id, Query};

/// The most keys on the page. The search finds the others.
const MAX_LISTED: usize = 500;

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui/keys", list)
        .post("/ui/keys", create)
        .post("/ui/keys/{id}/rotate", rotate)
        .post("/ui/keys/{id}/revoke", revoke)
}

#[derive(Template)]
#[template(path = "keys.html")]
struct KeysPage {
    layout: Layout,
    form: Form,
    keys: Vec<KeyView>,
    /// How many keys match the search, listed or not.
    matching: usize,
    is_writable: bool,
    /// The token that has just been made.
    issued: Option<IssuedToken>,
    /// Where callers outside the cluster reach the gateway, if its Gateway says.
    url: Option<String>,
}

struct IssuedToken {
    key_id: String,
    token: String,
}

impl KeysPage {
    /// Lists the projects that the caller may lock a key to.
    fn projects(&self) -> Vec<&ProjectChoice> {
        let actor = &self.layout.identity.actor;
        let may_lock_to =
            |id: &str| actor.project_roles().is_none() || actor.role_in(id) >= Some(Role::Admin);
        let choices = self.layout.projects.iter();
        choices
            .filter(|choice| choice.id != DEFAULT_NAME && may_lock_to(&choice.id))
            .collect()
    }
}

#[derive(serde::Deserialize)]
struct SearchQuery {
    find: Option<String>,
}

async fn list(layout: Layout, Query(search): Query<SearchQuery>) -> PageResult {
    let mut form = Form::default();
    if let Some(text) = search.find {
        form.set("find", text);
    }
    show(layout, form, None).await
}

async fn show(layout: Layout, mut form: Form, issued: Option<IssuedToken>) -> PageResult {
    layout.identity.require(Capability::Keys)?;
    let actor = &layout.identity.actor;
    let inventory = layout.identity.inventory().await?;

    let mut keys = keys::list(&inventory, actor)?;
    if let Some(project) = &layout.project {
        keys.retain(|key| key.workspace_id == *project);
    }
    let search = form.get("find").trim().to_lowercase();
    let matches = |text: &str| text.to_lowercase().contains(&search);
    keys.retain(|key| matches(&key.id) || matches(&key.name));
    keys.sort_by(|a, b| b.created_at.cmp(&a.created_at));
    let matching = keys.len();
    keys.truncate(MAX_LISTED);

    let is_fresh_form = form.sent("role").is_none();
    if is_fresh_form {
        form.set("role", actor.role().min(Role::Developer).name());
        form.set("project", layout.project.clone().unwrap_or_default());
    }
    let page = KeysPage {
        layout,
        form,
        keys,
        matching,
        is_writable: inventory.is_writable,
        issued,
        url: inventory.url(),
    };
    render_with_status(page.layout.status(), page)
}

/// Shows the list with the new token, or with the form as it was typed and why it was refused.
async fn show_token(
    layout: Layout,
    form: Form,
    outcome: Result<AppliedChange<SecretString>, Failure>,
) -> PageResult {
    match outcome {
        Ok(change) => {
            let issued = IssuedToken {
                key_id: change.plan.target,
                token: change.value.expose_secret().into(),
            };
            show(layout, Form::default(), Some(issued)).await
        }
        Err(failure) => show(layout.with_failure(failure), form, None).await,
    }
}

async fn create(layout: Layout, form: Form) -> PageResult {
    layout.identity.require(Capability::Keys)?;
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
    let outcome = layout
        .identity
        .change_with(|inventory, actor| keys::create(inventory, actor, &new))
        .await;
    show_token(layout, form, outcome).await
}

async fn rotate(layout: Layout, Id(id): Id, form: Form) -> PageResult {
    layout.identity.require(Capability::Keys)?;
    let rotation = Rotation {
        token: None,
        // What is no number becomes one that the operation refuses, with its own message.
        overlap_hours: form
            .given("overlap")
            .map(|hours| hours.parse().unwrap_or(-1.0)),
    };
    let outcome = layout
        .identity
        .change_with(|inventory, actor| keys::rotate(inventory, actor, &id, &rotation))
        .await;
    show_token(layout, Form::default(), outcome).await
}

async fn revoke(layout: Layout, Id(id): Id, _: Form) -> PageResult {
    layout.identity.require(Capability::Keys)?;
    let change = layout
        .identity
        .change(|inventory, actor| keys::revoke(inventory, actor, &id));
    match change.await {
        Ok(_) => layout.redirect_with_notice("/ui/keys", "revoked"),
        Err(failure) => show(layout.with_failure(failure), Form::default(), None).await,
    }
}
