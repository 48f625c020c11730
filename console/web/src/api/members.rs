//! An organisation's members, its invitations and its audit log.

use axum::Json;
use http::StatusCode;
use penstock_accounts as accounts;
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::accounts::Person;
use super::{Created, Empty, Items, items};
use crate::failure::ApiResult;
use crate::identity::Identity;
use crate::input::{self, Body, Id, Query};
use crate::values::time;
use crate::{SharedConsole, people};

pub(super) fn routes() -> OpenApiRouter<SharedConsole> {
    OpenApiRouter::new()
        .routes(routes!(list_members))
        .routes(routes!(set_role, remove_member))
        .routes(routes!(list_invitations, invite))
        .routes(routes!(withdraw))
        .routes(routes!(audit))
}

#[derive(Serialize, ToSchema)]
pub(super) struct Member {
    #[serde(flatten)]
    user: Person,
    role: String,
}

impl From<accounts::Member> for Member {
    fn from(member: accounts::Member) -> Self {
        Self {
            user: member.user.into(),
            role: member.role.name().to_lowercase(),
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewRole {
    pub role: String,
}

/// The organisation's members.
#[utoipa::path(get, path = "/api/v1/members", responses((status = OK, body = Items<Member>)))]
async fn list_members(identity: Identity) -> ApiResult<Items<Member>> {
    items(identity.members().await?.into_iter().map(Member::from))
}

/// Gives a member another role.
#[utoipa::path(
    put,
    path = "/api/v1/members/{id}",
    params(("id" = String, Path)),
    request_body = NewRole,
    responses((status = NO_CONTENT))
)]
async fn set_role(identity: Identity, Id(id): Id, Body(new): Body<NewRole>) -> Empty {
    identity
        .set_role(&id, people::parse_role(&new.role)?)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize, ToSchema)]
struct Removed {
    /// The keys whose tokens they have seen. Those are the organisation's, and work until they are
    /// revoked.
    keys: Vec<String>,
}

/// Removes a member, whose sessions end at once.
#[utoipa::path(
    delete,
    path = "/api/v1/members/{id}",
    params(("id" = String, Path)),
    responses((status = OK, body = Removed))
)]
async fn remove_member(identity: Identity, Id(id): Id) -> ApiResult<Removed> {
    Ok(Json(Removed {
        keys: identity.remove_member(&id).await?,
    }))
}

#[derive(Serialize, ToSchema)]
struct Invitation {
    id: String,
    email: String,
    role: String,
    expires_at: String,
    /// For `invitation` in a signup. It is shown once.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
}

impl From<accounts::Invitation> for Invitation {
    fn from(invitation: accounts::Invitation) -> Self {
        Self {
            id: invitation.id,
            email: invitation.email,
            role: invitation.role.name().to_lowercase(),
            expires_at: time(invitation.until),
            token: None,
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewInvitation {
    email: String,
    /// Default: member.
    role: Option<String>,
}

/// The invitations that are open.
#[utoipa::path(
    get,
    path = "/api/v1/invitations",
    responses((status = OK, body = Items<Invitation>))
)]
async fn list_invitations(identity: Identity) -> ApiResult<Items<Invitation>> {
    let invitations = identity.invitations().await?;
    items(invitations.into_iter().map(Invitation::from))
}

/// Invites someone for seven days. No mail is sent.
#[utoipa::path(
    post,
    path = "/api/v1/invitations",
    request_body = NewInvitation,
    responses((status = CREATED, body = Invitation))
)]
async fn invite(identity: Identity, Body(new): Body<NewInvitation>) -> Created<Invitation> {
    let role = people::parse_role(new.role.as_deref().unwrap_or("member"))?;
    let issued = identity.invite(&new.email, role).await?;
    let invitation = Invitation {
        token: Some(issued.token.expose_secret().into()),
        ..issued.invitation.into()
    };
    Ok((StatusCode::CREATED, Json(invitation)))
}

/// Withdraws an invitation.
#[utoipa::path(
    delete,
    path = "/api/v1/invitations/{id}",
    params(("id" = String, Path)),
    responses((status = NO_CONTENT))
)]
async fn withdraw(identity: Identity, Id(id): Id) -> Empty {
    identity.withdraw_invitation(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct AuditPageQuery {
    /// The id of the last event of the page before.
    before: Option<String>,
    #[param(minimum = 0, maximum = 1000)]
    limit: Option<i64>,
}

#[derive(Serialize, ToSchema)]
struct Event {
    id: String,
    time: String,
    actor: String,
    address: String,
    action: String,
    target: String,
}

impl From<accounts::AuditEvent> for Event {
    fn from(event: accounts::AuditEvent) -> Self {
        Self {
            id: event.id,
            time: time(event.at),
            actor: event.actor,
            address: event.address,
            action: event.action,
            target: event.target,
        }
    }
}

/// Who did what in the organisation, the newest first.
#[utoipa::path(
    get,
    path = "/api/v1/audit",
    params(AuditPageQuery),
    responses((status = OK, body = Items<Event>))
)]
async fn audit(identity: Identity, Query(page): Query<AuditPageQuery>) -> ApiResult<Items<Event>> {
    const DEFAULT_LIMIT: usize = 100;
    const MAX_LIMIT: i64 = 1000;
    let limit = input::limit(page.limit, DEFAULT_LIMIT, MAX_LIMIT)?;
    let events = identity.audit_events(page.before.as_deref(), limit).await?;
    items(events.into_iter().map(Event::from))
}
