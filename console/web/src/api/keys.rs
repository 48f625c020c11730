//! Gateway keys, under two paths that differ only in how an answer holds the token.

use axum::Json;
use http::StatusCode;
use penstock_manage::Capability;
use penstock_manage::keys::{self, KeyView, NewKey, Rotation};
use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Created, Empty, Items, items};
use crate::SharedConsole;
use crate::changes::AppliedChange;
use crate::failure::{ApiResult, Failure};
use crate::identity::Identity;
use crate::input::{Body, Id};

pub(super) fn routes() -> OpenApiRouter<SharedConsole> {
    OpenApiRouter::new()
        .routes(routes!(list_gateway_keys, create_gateway_key))
        .routes(routes!(revoke_gateway_key))
        .routes(routes!(rotate_gateway_key))
        .routes(routes!(list_keys, create_key))
        .routes(routes!(revoke_key))
        .routes(routes!(rotate_key))
}

#[derive(Serialize, ToSchema)]
struct KeyWithToken {
    #[serde(flatten)]
    key: KeyView,
    /// It is shown once.
    token: String,
}

#[derive(Serialize, ToSchema)]
struct KeyAndToken {
    key: KeyView,
    /// It is shown once.
    raw_key: String,
    /// After a rotation, how long the old token goes on working.
    #[serde(skip_serializing_if = "Option::is_none")]
    overlap_hours: Option<f64>,
}

fn key_with_token(
    identity: &Identity,
    change: AppliedChange<SecretString>,
) -> Result<Json<KeyWithToken>, Failure> {
    let key = keys::written(&change.plan, change.inventory().ok(), &identity.actor)?;
    Ok(Json(KeyWithToken {
        key,
        token: change.value.expose_secret().into(),
    }))
}

/// The keys that the caller manages, without their tokens.
#[utoipa::path(get, path = "/api/gateway-keys", responses((status = OK, body = Items<KeyView>)))]
async fn list_gateway_keys(identity: Identity) -> ApiResult<Items<KeyView>> {
    identity.require(Capability::Keys)?;
    let inventory = identity.inventory().await?;
    items(keys::list(&inventory, &identity.actor)?)
}

/// Makes a key that can do no more than the caller.
#[utoipa::path(
    post,
    path = "/api/gateway-keys",
    request_body = NewKey,
    responses((status = CREATED, body = KeyWithToken))
)]
async fn create_gateway_key(identity: Identity, Body(new): Body<NewKey>) -> Created<KeyWithToken> {
    identity.require(Capability::Keys)?;
    let change = identity
        .change_with(|inventory, actor| keys::create(inventory, actor, &new))
        .await?;
    Ok((StatusCode::CREATED, key_with_token(&identity, change)?))
}

/// Deletes a key. Its requests stay in the log.
#[utoipa::path(
    delete,
    path = "/api/gateway-keys/{id}",
    params(("id" = String, Path)),
    responses((status = NO_CONTENT))
)]
async fn revoke_gateway_key(identity: Identity, Id(id): Id) -> Empty {
    identity.require(Capability::Keys)?;
    identity
        .change(|inventory, actor| keys::revoke(inventory, actor, &id))
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Gives a key a new token. Its id, limits and spend stay.
#[utoipa::path(
    post,
    path = "/api/gateway-keys/{id}/rotate",
    params(("id" = String, Path)),
    request_body = Rotation,
    responses((status = OK, body = KeyWithToken))
)]
async fn rotate_gateway_key(
    identity: Identity,
    Id(id): Id,
    Body(rotation): Body<Rotation>,
) -> ApiResult<KeyWithToken> {
    identity.require(Capability::Keys)?;
    let change = identity
        .change_with(|inventory, actor| keys::rotate(inventory, actor, &id, &rotation))
        .await?;
    key_with_token(&identity, change)
}

/// The same as `/api/gateway-keys`.
#[utoipa::path(get, path = "/api/v1/keys", responses((status = OK, body = Items<KeyView>)))]
async fn list_keys(identity: Identity) -> ApiResult<Items<KeyView>> {
    list_gateway_keys(identity).await
}

/// Makes a key that can do no more than the caller.
#[utoipa::path(
    post,
    path = "/api/v1/keys",
    request_body = NewKey,
    responses((status = CREATED, body = KeyAndToken))
)]
async fn create_key(identity: Identity, new: Body<NewKey>) -> Created<KeyAndToken> {
    let (status, Json(KeyWithToken { key, token })) = create_gateway_key(identity, new).await?;
    Ok((
        status,
        Json(KeyAndToken {
            key,
            raw_key: token,
            overlap_hours: None,
        }),
    ))
}

/// Deletes a key. Its requests stay in the log.
#[utoipa::path(
    delete,
    path = "/api/v1/keys/{id}",
    params(("id" = String, Path)),
    responses((status = NO_CONTENT))
)]
async fn revoke_key(identity: Identity, id: Id) -> Empty {
    revoke_gateway_key(identity, id).await
}

/// Gives a key a new token. Its id, limits and spend stay.
#[utoipa::path(
    post,
    path = "/api/v1/keys/{id}/rotate",
    params(("id" = String, Path)),
    request_body = Rotation,
    responses((status = OK, body = KeyAndToken))
)]
async fn rotate_key(
    identity: Identity,
    id: Id,
    rotation: Body<Rotation>,
) -> ApiResult<KeyAndToken> {
    let overlap_hours = rotation.0.overlap_hours.or(Some(0.0));
    let Json(KeyWithToken { key, token }) = rotate_gateway_key(identity, id, rotation).await?;
    Ok(Json(KeyAndToken {
        key,
        raw_key: token,
        overlap_hours,
    }))
}
