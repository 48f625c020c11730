//! Projects, and who is in them.

use axum::Json;
use http::StatusCode;
use penstock_manage::ActorKind;
use penstock_manage::projects::{self, ProjectFields, ProjectView};
use penstock_snapshot::Role;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::members::{Member, NewRole};
use super::{Created, Empty, Items, items};
use crate::failure::ApiResult;
use crate::identity::Identity;
use crate::input::{Body, Id, Ids};
use crate::{SharedConsole, people};

pub(super) fn routes() -> OpenApiRouter<SharedConsole> {
    OpenApiRouter::new()
        .routes(routes!(list_projects, create_project))
        .routes(routes!(get_project, update_project, delete_project))
        .routes(routes!(list_project_members))
        .routes(routes!(set_project_member, remove_project_member))
}

/// The declared projects that the caller can see.
#[utoipa::path(get, path = "/api/v1/projects", responses((status = OK, body = Items<ProjectView>)))]
async fn list_projects(identity: Identity) -> ApiResult<Items<ProjectView>> {
    let inventory = identity.inventory().await?;
    items(projects::list(&inventory, &identity.actor))
}

/// Makes a project.
#[utoipa::path(
    post,
    path = "/api/v1/projects",
    request_body = ProjectFields,
    responses((status = CREATED, body = ProjectView))
)]
async fn create_project(
    identity: Identity,
    Body(fields): Body<ProjectFields>,
) -> Created<ProjectView> {
    let change = identity.create_project(&fields).await?;
    let id = &change.plan.target;

    // The actor's roles were read before it became the project's Owner.
    let mut actor = identity.actor;
    if let ActorKind::Person {
        projects: Some(roles),
        ..
    } = &mut actor.kind
    {
        roles.insert(id.clone(), Role::Owner);
    }
    let project = projects::get(change.inventory()?, &actor, id)?;
    Ok((StatusCode::CREATED, Json(project)))
}

/// One project.
#[utoipa::path(
    get,
    path = "/api/v1/projects/{id}",
    params(("id" = String, Path)),
    responses((status = OK, body = ProjectView))
)]
async fn get_project(identity: Identity, Id(id): Id) -> ApiResult<ProjectView> {
    let inventory = identity.inventory().await?;
    Ok(Json(projects::get(&inventory, &identity.actor, &id)?))
}

/// Changes the fields that are given.
#[utoipa::path(
    patch,
    path = "/api/v1/projects/{id}",
    params(("id" = String, Path)),
    request_body = ProjectFields,
    responses((status = OK, body = ProjectView))
)]
async fn update_project(
    identity: Identity,
    Id(id): Id,
    Body(fields): Body<ProjectFields>,
) -> ApiResult<ProjectView> {
    let change = identity
        .change(|inventory, actor| projects::update(inventory, actor, &id, &fields))
        .await?;
    Ok(Json(projects::get(
        change.inventory()?,
        &identity.actor,
        &id,
    )?))
}

/// Deletes a project that has no keys. Its requests stay in the log.
#[utoipa::path(
    delete,
    path = "/api/v1/projects/{id}",
    params(("id" = String, Path)),
    responses((status = NO_CONTENT))
)]
async fn delete_project(identity: Identity, Id(id): Id) -> Empty {
    identity.delete_project(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// A project's members. The organisation's Admins need not be among them.
#[utoipa::path(
    get,
    path = "/api/v1/projects/{id}/members",
    params(("id" = String, Path)),
    responses((status = OK, body = Items<Member>))
)]
async fn list_project_members(identity: Identity, Id(id): Id) -> ApiResult<Items<Member>> {
    let members = identity.project_members(&id).await?;
    items(members.into_iter().map(Member::from))
}

/// Makes one of the organisation's members, by id or email address, the project's owner, admin or
/// member.
#[utoipa::path(
    put,
    path = "/api/v1/projects/{id}/members/{user}",
    params(("id" = String, Path), ("user" = String, Path)),
    request_body = NewRole,
    responses((status = NO_CONTENT))
)]
async fn set_project_member(
    identity: Identity,
    Ids(id, user): Ids,
    Body(new): Body<NewRole>,
) -> Empty {
    identity
        .set_project_role(&id, &user, Some(people::parse_role(&new.role)?))
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Takes someone out of a project.
#[utoipa::path(
    delete,
    path = "/api/v1/projects/{id}/members/{user}",
    params(("id" = String, Path), ("user" = String, Path)),
    responses((status = NO_CONTENT))
)]
async fn remove_project_member(identity: Identity, Ids(id, user): Ids) -> Empty {
    identity.set_project_role(&id, &user, None).await?;
    Ok(StatusCode::NO_CONTENT)
}
