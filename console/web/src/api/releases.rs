//! The configuration, and the Releases that let it through.

use axum::Json;
use axum::extract::Request;
use axum::response::IntoResponse;
use http::StatusCode;
use penstock_manage::Capability;
use penstock_manage::config::{self, Deployment};
use penstock_manage::diff::Change;
use penstock_manage::releases::{self, NewRelease, ReleaseView, Releases};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Created, Items, items};
use crate::SharedConsole;
use crate::changes::{AppliedChange, DeployOptions};
use crate::failure::{ApiResult, Failure};
use crate::identity::Identity;
use crate::input::{self, Body, Query};

pub(super) fn routes() -> OpenApiRouter<SharedConsole> {
    OpenApiRouter::new()
        .routes(routes!(export_config))
        .routes(routes!(deploy_config))
        .routes(routes!(list_releases, create_release))
        .routes(routes!(roll_back))
        .routes(routes!(diff))
}

/// What is served, as manifests.
#[utoipa::path(
    get,
    path = "/api/v1/config",
    responses((status = OK, body = String, content_type = "application/yaml"))
)]
pub(crate) async fn export_config(identity: Identity) -> Result<impl IntoResponse, Failure> {
    identity.require(Capability::Configure)?;
    let headers = [
        ("content-type", "application/yaml"),
        (
            "content-disposition",
            "attachment; filename=\"penstock.yaml\"",
        ),
    ];
    Ok((
        headers,
        config::export(&identity.inventory().await?, &identity.actor)?,
    ))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct DeployQuery {
    /// Delete the console's own Providers, Routes and Functions that the file lacks.
    prune: Option<bool>,
    /// Make every check, and write nothing.
    dry_run: Option<bool>,
}

/// Applies manifests, in YAML or JSON. If any is refused, none is applied.
#[utoipa::path(
    post,
    path = "/api/v1/config/deploy",
    params(DeployQuery),
    request_body(content = String, content_type = "application/yaml"),
    responses((status = OK, body = Deployment))
)]
async fn deploy_config(
    identity: Identity,
    Query(query): Query<DeployQuery>,
    request: Request,
) -> ApiResult<Deployment> {
    identity.require(Capability::Configure)?;
    let file = input::read_body(request, &()).await?;
    let options = DeployOptions {
        prune: query.prune == Some(true),
        dry_run: query.dry_run == Some(true),
    };
    Ok(Json(identity.deploy(&file, options).await?))
}

/// The gate, the Releases and the history.
#[utoipa::path(get, path = "/api/v1/releases", responses((status = OK, body = Releases)))]
async fn list_releases(identity: Identity) -> ApiResult<Releases> {
    identity.require(Capability::Inspect)?;
    let inventory = identity.inventory().await?;
    Ok(Json(releases::list(&inventory, &identity.actor)?))
}

fn created(identity: &Identity, change: AppliedChange<()>) -> Created<ReleaseView> {
    let mut all = releases::list(change.inventory()?, &identity.actor)?
        .items
        .into_iter();
    let release = all
        .find(|release| release.name == change.plan.target)
        .ok_or(Failure::missing("release"))?;
    Ok((StatusCode::CREATED, Json(release)))
}

/// Makes the next Release.
#[utoipa::path(
    post,
    path = "/api/v1/releases",
    request_body = NewRelease,
    responses((status = CREATED, body = ReleaseView))
)]
async fn create_release(identity: Identity, Body(new): Body<NewRelease>) -> Created<ReleaseView> {
    identity.require(Capability::Configure)?;
    let change = identity.change(|inventory, actor| releases::create(inventory, actor, &new));
    created(&identity, change.await?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Rollback {
    /// A Release, or the start of a digest. Default: the configuration before the one that is
    /// served.
    to: Option<String>,
    description: Option<String>,
}

/// Makes a Release that pins an earlier configuration.
#[utoipa::path(
    post,
    path = "/api/v1/releases/rollback",
    request_body = Rollback,
    responses((status = CREATED, body = ReleaseView))
)]
async fn roll_back(
    identity: Identity,
    Body(Rollback { to, description }): Body<Rollback>,
) -> Created<ReleaseView> {
    identity.require(Capability::Configure)?;
    let change = identity.change(|inventory, actor| {
        releases::rollback(inventory, actor, to.as_deref(), description.as_deref())
    });
    created(&identity, change.await?)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Sides {
    /// A Release, the start of a digest, `served` or `written`. Default: what was served before
    /// `to`.
    pub from: Option<String>,
    /// Default: `served`.
    pub to: Option<String>,
}

/// How two configurations differ, field by field.
#[utoipa::path(
    get,
    path = "/api/v1/releases/diff",
    params(Sides),
    responses((status = OK, body = Items<Change>))
)]
async fn diff(
    identity: Identity,
    Query(Sides { from, to }): Query<Sides>,
) -> ApiResult<Items<Change>> {
    identity.require(Capability::Configure)?;
    let inventory = identity.inventory().await?;
    items(releases::compare(
        &inventory,
        &identity.actor,
        from.as_deref(),
        to.as_deref(),
    )?)
}
