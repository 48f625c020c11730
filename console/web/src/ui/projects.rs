//! Making a project, and its settings and members.

use askama::Template;
use axum::response::{IntoResponse, Redirect};
use penstock_accounts::Member;
use penstock_manage::Capability;
use penstock_manage::projects::{self, ProjectFields, ProjectView};

use super::form::{Form, LIMITS};
use super::{Layout, PageResult, PageRoutes, render_with_status};
use crate::failure::Failure;
use crate::input::Id;
use crate::people::parse_role;

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui/projects/new", async |layout| {
            show_new(layout, Form::default()).await
        })
        .post("/ui/projects/new", create)
        .get("/ui/projects/{id}/settings", async |layout, Id(id)| {
            show(layout, &id, Form::default()).await
        })
        .post("/ui/projects/{id}/settings", update)
        .post("/ui/projects/{id}/members", set_member)
        .post("/ui/projects/{id}/delete", delete)
}

#[derive(Template)]
#[template(path = "project.html")]
struct ProjectPage {
    layout: Layout,
    form: Form,
    /// The project, or `None` on the page that makes a new one.
    project: Option<ProjectView>,
    members: Vec<Member>,
    is_writable: bool,
}

impl ProjectPage {
    /// Returns where the project comes from, if the console cannot change it.
    fn source(&self) -> Option<&str> {
        self.project.as_ref()?.resource_status.source.as_deref()
    }
}

fn settings_path(id: &str) -> String {
    format!("/ui/projects/{id}/settings")
}

async fn show_new(mut layout: Layout, form: Form) -> PageResult {
    layout.identity.require(Capability::Projects)?;
    let is_writable = layout.inventory().await?.is_writable;
    let page = ProjectPage {
        layout,
        form,
        project: None,
        members: Vec::new(),
        is_writable,
    };
    render_with_status(page.layout.status(), page)
}

async fn show(mut layout: Layout, id: &str, mut form: Form) -> PageResult {
    let members = layout.identity.project_members(id).await?;
    let inventory = layout.inventory().await?;
    let project = projects::get(&inventory, &layout.identity.actor, id)?;
    let has_typed_settings = form.sent("name").is_some();
    if !has_typed_settings {
        fill_settings(&mut form, &project);
    }
    let page = ProjectPage {
        layout,
        form,
        project: Some(project),
        members,
        is_writable: inventory.is_writable,
    };
    render_with_status(page.layout.status(), page)
}

fn fill_settings(form: &mut Form, project: &ProjectView) {
    form.set("name", &project.name);
    form.set("description", &project.description);
    form.set("color", &project.color);
    form.set("icon", &project.icon);
    for name in LIMITS {
        match project.limits.get(name) {
            Some(serde_json::Value::String(amount)) => form.set(name, amount),
            Some(number) => form.set(name, number.to_string()),
            None => {}
        }
    }
}

/// Reads the form. The limits count as given only if they have changed, since changing them needs
/// a higher role than the rest.
fn fields(form: &Form, current: Option<&ProjectView>) -> ProjectFields {
    let old_limits = current
        .map(|project| project.limits.clone())
        .unwrap_or_default();
    let new_limits = form.limits(old_limits.clone());
    ProjectFields {
        slug: form.sent("slug"),
        name: form.sent("name"),
        description: form.sent("description"),
        color: form.sent("color"),
        icon: form.sent("icon"),
        limits: (new_limits != old_limits).then_some(new_limits),
    }
}

async fn create(layout: Layout, form: Form) -> PageResult {
    match layout.identity.create_project(&fields(&form, None)).await {
        Ok(change) => layout.redirect_with_notice(&settings_path(&change.plan.target), "saved"),
        Err(failure) => show_new(layout.with_failure(failure), form).await,
    }
}

async fn redirect_or_show(
    layout: Layout,
    id: &str,
    form: Form,
    result: Result<(), Failure>,
) -> PageResult {
    match result {
        Ok(()) => layout.redirect_with_notice(&settings_path(id), "saved"),
        Err(failure) => show(layout.with_failure(failure), id, form).await,
    }
}

async fn update(layout: Layout, Id(id): Id, form: Form) -> PageResult {
    let change = layout.identity.change(|inventory, actor| {
        let current = projects::get(inventory, actor, &id)?;
        projects::update(inventory, actor, &id, &fields(&form, Some(&current)))
    });
    let result = change.await.map(|_| ());
    redirect_or_show(layout, &id, form, result).await
}

/// Gives a member a role in the project. A form without a role removes them.
async fn set_member(layout: Layout, Id(id): Id, form: Form) -> PageResult {
    let role = form.given("role").as_deref().map(parse_role).transpose()?;
    let user = form.get("user");
    let result = layout.identity.set_project_role(&id, user, role).await;
    redirect_or_show(layout, &id, form, result).await
}

async fn delete(layout: Layout, Id(id): Id, form: Form) -> PageResult {
    match layout.identity.delete_project(&id).await {
        // The link must not keep the chosen project, which may be the deleted one.
        Ok(()) => Ok(Redirect::to("/ui/projects?done=deleted").into_response()),
        failed => redirect_or_show(layout, &id, form, failed).await,
    }
}
