//! Signing up and in, and what the caller may do.

use axum::Json;
use axum::extract::{DefaultBodyLimit, State};
use http::StatusCode;
use penstock_accounts::{Membership, User};
use penstock_manage::{Capability, projects};
use penstock_snapshot::Permission;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Created, Empty, Items, items};
use crate::SharedConsole;
use crate::failure::{ApiResult, Failure};
use crate::identity::Identity;
use crate::input::Body;
use crate::origin::Client;
use crate::sign_in::{self, NewSession, SignedUp, Signup};

/// The limit of a body is low, since these routes need no key.
const MAX_BODY: usize = 64 << 10;

pub(super) fn routes() -> OpenApiRouter<SharedConsole> {
    OpenApiRouter::new()
        .routes(routes!(sign_up))
        .routes(routes!(log_in))
        .routes(routes!(log_out))
        .routes(routes!(list_orgs))
        .routes(routes!(switch_org))
        .routes(routes!(change_password))
        .routes(routes!(entitlements))
        .layer(DefaultBodyLimit::max(MAX_BODY))
}

#[derive(Serialize, ToSchema)]
struct Org {
    id: String,
    slug: String,
    name: String,
    /// The caller's.
    role: String,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Person {
    id: String,
    email: String,
    display_name: String,
}

#[derive(Serialize, ToSchema)]
struct SignedIn {
    org: Org,
    user: Person,
    /// For `Authorization: Bearer`. It lasts 24 hours.
    token: String,
    /// A new organisation's first gateway key, where the console may make one.
    #[serde(skip_serializing_if = "Option::is_none")]
    api_key: Option<String>,
}

impl From<Membership> for Org {
    fn from(membership: Membership) -> Self {
        Self {
            id: membership.org,
            slug: membership.slug,
            name: membership.name,
            role: membership.role.name().to_lowercase(),
        }
    }
}

impl From<User> for Person {
    fn from(User { id, email, name }: User) -> Self {
        Self {
            id,
            email,
            display_name: name,
        }
    }
}

fn signed_in(session: NewSession, first_key: Option<SecretString>) -> Json<SignedIn> {
    Json(SignedIn {
        org: session.membership.into(),
        user: session.user.into(),
        token: session.token.expose_secret().into(),
        api_key: first_key.map(|key| key.expose_secret().into()),
    })
}

/// Takes up an invitation, or makes an organisation.
#[utoipa::path(
    post,
    path = "/api/v1/signup",
    security(()),
    request_body = Signup,
    responses((status = CREATED, body = SignedIn))
)]
async fn sign_up(
    State(console): State<SharedConsole>,
    client: Client,
    Body(signup): Body<Signup>,
) -> Created<SignedIn> {
    let SignedUp { session, first_key } = sign_in::sign_up(&console, client, signup).await?;
    Ok((StatusCode::CREATED, signed_in(session, first_key)))
}

#[derive(Deserialize, ToSchema)]
struct Login {
    email: String,
    password: String,
}

/// Starts a session in the first organisation that the user joined.
#[utoipa::path(
    post,
    path = "/api/v1/login",
    security(()),
    request_body = Login,
    responses((status = OK, body = SignedIn))
)]
async fn log_in(
    State(console): State<SharedConsole>,
    client: Client,
    Body(login): Body<Login>,
) -> ApiResult<SignedIn> {
    let session = sign_in::log_in(&console, client, &login.email, &login.password).await?;
    Ok(signed_in(session, None))
}

/// Ends the caller's session.
#[utoipa::path(post, path = "/api/v1/logout", responses((status = NO_CONTENT)))]
async fn log_out(identity: Identity) -> Empty {
    identity.log_out().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The caller's organisations.
#[utoipa::path(get, path = "/api/v1/auth/orgs", responses((status = OK, body = Items<Org>)))]
async fn list_orgs(identity: Identity) -> ApiResult<Items<Org>> {
    items(identity.memberships().await?.into_iter().map(Org::from))
}

#[derive(Deserialize, ToSchema)]
struct Switch {
    org_id: String,
}

/// A token for another of the user's organisations, which ends when this one does.
#[utoipa::path(
    post,
    path = "/api/v1/auth/switch-org",
    request_body = Switch,
    responses((status = OK, body = SignedIn))
)]
async fn switch_org(identity: Identity, Body(switch): Body<Switch>) -> ApiResult<SignedIn> {
    Ok(signed_in(identity.switch_org(&switch.org_id).await?, None))
}

#[derive(Deserialize, ToSchema)]
struct Passwords {
    password: String,
    new_password: String,
}

/// Changes the user's password, and ends their other sessions.
#[utoipa::path(
    post,
    path = "/api/v1/auth/password",
    request_body = Passwords,
    responses((status = NO_CONTENT))
)]
async fn change_password(identity: Identity, Body(given): Body<Passwords>) -> Empty {
    identity
        .change_password(&given.password, &given.new_password)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize, ToSchema)]
struct Entitlements {
    org_id: String,
    role: String,
    /// A key's three, and `projects:create`, `members:manage`, `config:read` and `config:write`.
    permissions: Vec<&'static str>,
    /// Whether the console may write resources.
    manage: bool,
    projects: usize,
    /// Null for any number.
    max_projects: Option<u32>,
}

/// What the caller may do.
#[utoipa::path(
    get,
    path = "/api/v1/auth/entitlements",
    responses((status = OK, body = Entitlements))
)]
async fn entitlements(identity: Identity) -> Result<Json<Entitlements>, Failure> {
    let actor = &identity.actor;
    let inventory = identity.inventory().await?;
    let named_capabilities = [
        (Capability::Call, Permission::Proxy.name()),
        (Capability::Read, Permission::ReadAnalytics.name()),
        (Capability::Keys, Permission::ManageKeys.name()),
        (Capability::Projects, "projects:create"),
        (Capability::Members, "members:manage"),
        (Capability::Inspect, "config:read"),
        (Capability::Configure, "config:write"),
    ];
    let (projects, max_projects) = projects::quota(&inventory, actor);
    Ok(Json(Entitlements {
        org_id: actor.org.clone(),
        role: actor.role().name().to_lowercase(),
        permissions: named_capabilities
            .into_iter()
            .filter(|(capability, _)| actor.may(*capability))
            .map(|(_, name)| name)
            .collect(),
        manage: inventory.is_writable,
        projects,
        max_projects,
    }))
}
