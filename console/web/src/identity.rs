//! Works out who is asking: a gateway key, a person who has signed in, or nobody where no key is
//! needed.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{Extensions, Method};
use penstock_accounts::Error::SignedOut;
use penstock_accounts::{Session, SessionOwner, User, is_session_token};
use penstock_manage::{Actor, ActorKind, Capability};
use penstock_record::now;
use penstock_server::PROJECT_HEADER;
use penstock_snapshot::{self as snapshot, DEFAULT_NAME, Role, TokenHash};

use crate::caller::Caller;
use crate::failure::Failure;
use crate::origin::{self, Client};
use crate::{Console, SharedConsole, ui};

/// An authenticated request. A handler that takes this as a parameter runs only for one.
#[derive(Clone)]
pub(crate) struct Identity {
    pub console: SharedConsole,
    /// Decides which traffic the request sees, and how it calls models.
    pub caller: Caller,
    /// Decides what the request may change.
    pub actor: Actor,
    pub session: Option<Session>,
    pub client: Client,
}

/// The head of a request as it arrived, before authentication took the key out of it.
#[derive(Clone)]
struct OriginalHead(Arc<Parts>);

impl FromRequestParts<SharedConsole> for Identity {
    type Rejection = Failure;

    async fn from_request_parts(
        head: &mut Parts,
        console: &SharedConsole,
    ) -> Result<Self, Failure> {
        // Authentication takes the key out of the headers, so a second extractor cannot repeat it.
        if let Some(known) = head.extensions.get::<Self>() {
            return Ok(known.clone());
        }
        let original = OriginalHead(Arc::new(head.clone()));
        let identity = Self::authenticate(head, console).await?;
        head.extensions.insert(original);
        head.extensions.insert(identity.clone());
        Ok(identity)
    }
}

impl Identity {
    /// Refuses an actor that lacks a capability.
    pub fn require(&self, capability: Capability) -> Result<(), Failure> {
        Ok(self.actor.require(capability)?)
    }

    /// Returns the account of the person who has signed in, if one has.
    pub fn user(&self) -> Option<&User> {
        match &self.session.as_ref()?.owner {
            SessionOwner::User(user) => Some(user),
            SessionOwner::Key(_) => None,
        }
    }

    /// Returns a person's account and session, and refuses anyone who is not a person.
    pub fn require_person(&self) -> Result<(&User, &Session), Failure> {
        let (Some(user), Some(session)) = (self.user(), &self.session) else {
            let message = "this needs a person's account; log in with one";
            return Err(Failure::new(403, "permission_denied", message));
        };
        Ok((user, session))
    }

    async fn authenticate(head: &mut Parts, console: &SharedConsole) -> Result<Self, Failure> {
        let config = console.config()?;
        let is_page = ui::is_page(head.uri.path());
        let client = Client::of(head, config.settings());
        let session = find_session(head, console, is_page).await?;

        // In the API, `?project=` only narrows what a key sees. A browser or a person has no other
        // way to choose a project.
        let owner = session.as_ref().map(|session| &session.owner);
        if is_page || matches!(owner, Some(SessionOwner::User(_))) {
            copy_project_to_header(head)?;
        }

        let (caller, actor) = match &session {
            Some(session) => match &session.owner {
                SessionOwner::User(user) => {
                    let actor = person_actor(console, user, &session.org).await?;
                    (person_caller(console, user, &actor, head)?, actor)
                }
                SessionOwner::Key(token) => {
                    let found = Caller::with_token(&console.proxy, token, &head.headers);
                    let caller = found.ok_or(SignedOut)??;
                    let actor = actor_without_account(&caller, false);
                    (caller, actor)
                }
            },
            None => {
                let is_local = is_local_user(head, console, config.settings(), is_page);
                if is_page {
                    // A link from another site may open a page.
                    head.headers.remove("sec-fetch-site");
                }
                let caller = Caller::from_request(&console.proxy, head, console.on_loopback)?;
                let actor = actor_without_account(&caller, is_local);
                (caller, actor)
            }
        };
        Ok(Self {
            console: console.clone(),
            caller,
            actor,
            session,
            client,
        })
    }
}

/// Authenticates a request again once its body has arrived, and refuses it if its rights have
/// changed. A caller chooses when to send the body, and could otherwise outlast a revocation.
pub(crate) async fn reauthenticate(extensions: &Extensions) -> Result<(), Failure> {
    let (Some(earlier), Some(OriginalHead(head))) =
        (extensions.get::<Identity>(), extensions.get())
    else {
        return Ok(());
    };
    let current = Identity::authenticate(&mut Parts::clone(head), &earlier.console).await?;
    if current.actor != earlier.actor {
        let message = "your rights changed while this was being sent; send it again";
        return Err(Failure::new(409, "conflict", message));
    }
    Ok(())
}

/// Returns the session that a bearer token names, or else, on a page, the one in the cookie.
async fn find_session(
    head: &Parts,
    console: &Console,
    is_page: bool,
) -> Result<Option<Session>, Failure> {
    if let Some(token) = bearer_session_token(head, console) {
        return Ok(Some(console.accounts()?.session(token, now()).await?));
    }
    if !is_page {
        return Ok(None);
    }
    let Some(token) = ui::session_cookie(&head.headers) else {
        return Ok(None);
    };
    match console.accounts()?.session(token, now()).await {
        Ok(session) => Ok(Some(session)),
        // Where no key is needed, an old cookie is as good as none.
        Err(SignedOut) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Returns the bearer token if it is a session's, and the request has no gateway key.
fn bearer_session_token<'a>(head: &'a Parts, console: &Console) -> Option<&'a str> {
    let authorization = head.headers.get(AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = authorization.split_once(' ')?;
    let token = token.trim();
    if !scheme.eq_ignore_ascii_case("bearer") || !is_session_token(token) {
        return None;
    }

    let key_header = console.key_header();
    if *key_header.name() != AUTHORIZATION && head.headers.contains_key(key_header.name()) {
        return None;
    }
    // A key's token that someone chose for themselves may be shaped like a session's.
    let hash = TokenHash::of(token.as_bytes());
    if Caller::with_token(&console.proxy, &hash, &head.headers).is_some() {
        return None;
    }
    Some(token)
}

/// Sets the project header from the `project` parameter, if there is one.
fn copy_project_to_header(head: &mut Parts) -> Result<(), Failure> {
    let query = head.uri.query().unwrap_or_default();
    let mut parameters = url::form_urlencoded::parse(query.as_bytes());
    let project = parameters.find(|(name, value)| name == "project" && !value.is_empty());
    if let Some((_, project)) = project {
        let value = project
            .parse()
            .map_err(|_| Failure::invalid("project", "is no name"))?;
        head.headers.insert(PROJECT_HEADER, value);
    }
    Ok(())
}

/// Returns whether the request comes from whoever sits at a standalone gateway's machine, and not
/// through a reverse proxy or from another site's page.
fn is_local_user(
    head: &Parts,
    console: &Console,
    settings: &snapshot::Console,
    is_page: bool,
) -> bool {
    let is_same_machine = console.workspace.is_standalone()
        && console.on_loopback
        && !origin::is_forwarded(&head.headers);
    // A link from another site may open a page, whose forms are then the console's own.
    let opens_page = is_page && head.method == Method::GET;
    is_same_machine && (opens_page || !origin::is_cross_origin(&head.headers, settings))
}

/// Returns the actor for a key, or for a caller who gave none.
fn actor_without_account(caller: &Caller, is_local_user: bool) -> Actor {
    let (name, kind) = match caller.key() {
        Some(key) => (
            format!("key {}", key.name),
            ActorKind::Key(key.clone().into()),
        ),
        None if is_local_user => ("local user".into(), ActorKind::LocalUser),
        None => ("anonymous".into(), ActorKind::Anonymous),
    };
    Actor {
        name,
        org: caller.org.clone(),
        kind,
    }
}

/// Reads a person's roles. That happens on every request, so that a removal counts at once.
async fn person_actor(console: &Console, user: &User, org: &str) -> Result<Actor, Failure> {
    let accounts = console.accounts()?;
    let memberships = accounts.memberships(&user.id).await?;
    let membership = memberships.iter().find(|membership| membership.org == org);
    let role = membership.ok_or(SignedOut)?.role;
    let projects = if role < Role::Admin {
        Some(accounts.projects_of(org, &user.id).await?)
    } else {
        None
    };
    Ok(Actor {
        name: user.email.clone(),
        org: org.into(),
        kind: ActorKind::Person { role, projects },
    })
}

/// Confines a person to the project that the request names. If it names none, an Admin sees all
/// projects, and anyone else sees the first that they belong to.
fn person_caller(
    console: &Console,
    user: &User,
    actor: &Actor,
    head: &Parts,
) -> Result<Caller, Failure> {
    let project = match head.headers.get(PROJECT_HEADER) {
        Some(name) if !name.is_empty() => {
            let name = name.to_str().unwrap_or("?");
            if actor.role_in(name).is_none() {
                let message =
                    format!("you are no member of a project {name:.253}; ask one of its admins");
                return Err(Failure::new(403, "project_denied", message));
            }
            Some(name)
        }
        _ => actor
            .project_roles()
            .map(|projects| projects.keys().next().map_or(DEFAULT_NAME, String::as_str)),
    };
    Ok(Caller::person(
        &console.proxy,
        &user.id,
        actor.role(),
        &actor.org,
        project,
    )?)
}
