//! Providers, and which is the default.

use axum::Json;
use http::StatusCode;
use penstock_manage::Capability;
use penstock_manage::providers::{self, ProviderFields, ProviderView};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Created, Empty, Items, items};
use crate::SharedConsole;
use crate::failure::ApiResult;
use crate::identity::Identity;
use crate::input::{Body, Id};

pub(super) fn routes() -> OpenApiRouter<SharedConsole> {
    OpenApiRouter::new()
        .routes(routes!(list_providers, create_provider))
        .routes(routes!(set_default_provider))
        .routes(routes!(update_provider, delete_provider))
}

/// The Providers as they are written, without credentials.
#[utoipa::path(
    get,
    path = "/api/v1/providers",
    responses((status = OK, body = Items<ProviderView>))
)]
async fn list_providers(identity: Identity) -> ApiResult<Items<ProviderView>> {
    identity.require(Capability::Inspect)?;
    let inventory = identity.inventory().await?;
    items(providers::list(&inventory, &identity.actor)?)
}

/// Makes a Provider.
#[utoipa::path(
    post,
    path = "/api/v1/providers",
    request_body = ProviderFields,
    responses((status = CREATED, body = ProviderView))
)]
async fn create_provider(
    identity: Identity,
    Body(fields): Body<ProviderFields>,
) -> Created<ProviderView> {
    identity.require(Capability::Configure)?;
    let change = identity
        .change(|inventory, actor| providers::create(inventory, actor, &fields))
        .await?;
    let provider = providers::get(change.inventory()?, &identity.actor, &change.plan.target)?;
    Ok((StatusCode::CREATED, Json(provider)))
}

/// Changes the fields that are given.
#[utoipa::path(
    patch,
    path = "/api/v1/providers/{id}",
    params(("id" = String, Path)),
    request_body = ProviderFields,
    responses((status = OK, body = ProviderView))
)]
async fn update_provider(
    identity: Identity,
    Id(name): Id,
    Body(fields): Body<ProviderFields>,
) -> ApiResult<ProviderView> {
    identity.require(Capability::Configure)?;
    let change = identity
        .change(|inventory, actor| providers::update(inventory, actor, &name, &fields))
        .await?;
    Ok(Json(providers::get(
        change.inventory()?,
        &identity.actor,
        &name,
    )?))
}

/// Deletes a Provider that nothing needs, and the credential that the console kept for it.
#[utoipa::path(
    delete,
    path = "/api/v1/providers/{id}",
    params(("id" = String, Path)),
    responses((status = NO_CONTENT))
)]
async fn delete_provider(identity: Identity, Id(name): Id) -> Empty {
    identity.require(Capability::Configure)?;
    identity
        .change(|inventory, actor| providers::delete(inventory, actor, &name))
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct DefaultProvider {
    /// Empty for none.
    provider_name: String,
}

/// Sets the Gateway's `policy.defaultProvider`.
#[utoipa::path(
    put,
    path = "/api/v1/providers/default",
    request_body = DefaultProvider,
    responses((status = OK, body = DefaultProvider))
)]
async fn set_default_provider(
    identity: Identity,
    Body(new): Body<DefaultProvider>,
) -> ApiResult<DefaultProvider> {
    identity.require(Capability::Configure)?;
    identity
        .change(|inventory, actor| {
            providers::set_default(inventory, actor, Some(&new.provider_name))
        })
        .await?;
    Ok(Json(new))
}
