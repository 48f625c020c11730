//! Making a project, and its settings and members.

use askama::Template;
use axum::response::{IntoResponse, Redirect};
use penstock_accounts::Member;
use penstock_manage::Capability;
use penstock_manage::projects::{self, ProjectFields, ProjectView};
use penstock_snapshot::Role;

use super::form::{Form, LIMITS};
use super::{Frame, Page, Pages, render};
use crate::failure::Failure;
use crate::input::Id;
use crate::people::role;

pub(super) fn pages(pages: Pages) -> Pages {
    pages
        .get("/ui/projects/new", async |frame| {
            show_new(frame, Form::default()).await
        })
        .post("/ui/projects/new", create)
        .get("/ui/projects/{id}/settings", async |frame, Id(id)| {
            show(frame, &id, Form::default()).await
        })
        .post("/ui/projects/{id}/settings", update)
        .post("/ui/projects/{id}/members", set_member)
        .post("/ui/projects/{id}/delete", delete)
}

#[derive(Template)]
#[template(path = "project.html")]
struct Settings {
    frame: Frame,
    form: Form,
    /// `None` for one that is yet to be made.
    project: Option<ProjectView>,
    members: Vec<Member>,
    is_writable: bool,
}

impl Settings {
    fn source(&self) -> Option<&str> {
        self.project.as_ref()?.standing.source.as_deref()
    }
}

fn path(id: &str) -> String {
    format!("/ui/projects/{id}/settings")
}

async fn show_new(mut frame: Frame, form: Form) -> Page {
    frame.identity.require(Capability::Projects)?;
    let is_writable = frame.inventory().await?.is_writable;
    Ok((
        frame.status(),
        render(Settings {
            frame,
            form,
            project: None,
            members: Vec::new(),
            is_writable,
        })?,
    )
        .into_response())
}

async fn show(mut frame: Frame, id: &str, mut form: Form) -> Page {
    let (members, inventory) = (
        frame.identity.project_members(id).await?,
        frame.inventory().await?,
    );
    let project = projects::get(&inventory, &frame.identity.actor, id)?;
    if form.sent("name").is_none() {
        let ProjectView {
            name,
            description,
            color,
            icon,
            limits,
            ..
        } = &project;
        [
            ("name", name),
            ("description", description),
            ("color", color),
            ("icon", icon),
        ]
        .into_iter()
        .for_each(|(field, text)| form.set(field, text));
        for (field, limit) in limits
            .iter()
            .filter(|(field, _)| LIMITS.contains(&field.as_str()))
        {
            form.set(
                field,
                limit.as_str().map_or(limit.to_string(), str::to_owned),
            );
        }
    }
    let is_writable = inventory.is_writable;
    Ok((
        frame.status(),
        render(Settings {
            frame,
            form,
            project: Some(project),
            members,
            is_writable,
        })?,
    )
        .into_response())
}

/// Limits count as given only if they have changed, since they need more than the rest.
fn fields(form: &Form, old: Option<&ProjectView>) -> ProjectFields {
    let old = old
        .map(|project| project.limits.clone())
        .unwrap_or_default();
    let [slug, name, description, color, icon] =
        ["slug", "name", "description", "color", "icon"].map(|name| form.sent(name));
    ProjectFields {
        slug,
        name,
        description,
        color,
        icon,
        limits: Some(form.limits(old.clone())).filter(|new| *new != old),
    }
}

async fn create(frame: Frame, form: Form) -> Page {
    match frame.identity.create_project(&fields(&form, None)).await {
        Ok(done) => frame.done(&path(&done.plan.target), "saved"),
        Err(failure) => show_new(frame.failed(failure), form).await,
    }
}

async fn after(frame: Frame, id: &str, form: Form, result: Result<(), Failure>) -> Page {
    match result {
        Ok(()) => frame.done(&path(id), "saved"),
        Err(failure) => show(frame.failed(failure), id, form).await,
    }
}

async fn update(frame: Frame, Id(id): Id, form: Form) -> Page {
    let result = frame.identity.change(|inventory, actor| {
        projects::update(
            inventory,
            actor,
            &id,
            &fields(&form, Some(&projects::get(inventory, actor, &id)?)),
        )
    });
    let result = result.await.map(drop);
    after(frame, &id, form, result).await
}

async fn set_member(frame: Frame, Id(id): Id, form: Form) -> Page {
    let role: Option<Role> = form.given("role").map(|name| role(&name)).transpose()?;
    let result = frame
        .identity
        .set_project_role(&id, form.get("user"), role)
        .await;
    after(frame, &id, form, result).await
}

async fn delete(frame: Frame, Id(id): Id, form: Form) -> Page {
    match frame.identity.delete_project(&id).await {
        // Not to the chosen project's list, which may be this one's.
        Ok(()) => Ok(Redirect::to("/ui/projects?done=deleted").into_response()),
        failed => after(frame, &id, form, failed).await,
    }
}
