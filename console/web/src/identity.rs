//! Who is asking: a gateway key, someone who has signed in, or nobody where no key is needed.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::caller::Caller;
use axum::extract::FromRequestParts;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{Extensions, Method};
use penstock_accounts::{Session, SessionOwner, User, is_session_token};
use penstock_manage::{Actor, Capability};
use penstock_record::now;
use penstock_server::PROJECT_HEADER;
use penstock_snapshot::{DEFAULT_NAME, Key, Role, TokenHash};

use crate::failure::Failure;
use crate::origin::{self, Client};
use crate::{Console, Shared, ui};

#[derive(Clone)]
pub(crate) struct Identity {
    pub console: Shared,
    pub caller: Caller,
    pub actor: Actor,
    pub session: Option<Session>,
    pub client: Client,
}

impl Identity {
    pub fn require(&self, power: Capability) -> Result<(), Failure> {
        Ok(self.actor.require(power)?)
    }

    pub fn user(&self) -> Option<&User> {
        match &self.session.as_ref()?.holder {
            SessionOwner::User(user) => Some(user),
            SessionOwner::Key(_) => None,
        }
    }

    /// For what only a person can do.
    pub fn person(&self) -> Result<(&User, &Session), Failure> {
        let refusal = || {
            Failure::new(
                403,
                "permission_denied",
                "this needs a person's account; log in with one",
            )
        };
        self.user().zip(self.session.as_ref()).ok_or_else(refusal)
    }
}

impl FromRequestParts<Shared> for Identity {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, console: &Shared) -> Result<Self, Failure> {
        // Finding a key takes it out of the headers, so a second extractor could not.
        if let Some(known) = head.extensions.get::<Self>() {
            return Ok(known.clone());
        }
        let asked = Asked(Arc::new(head.clone()));
        let identity = Self::find(head, console).await?;
        head.extensions.insert(asked);
        Ok(head.extensions.get_or_insert(identity).clone())
    }
}

/// The head of a request, before its key was taken out.
#[derive(Clone)]
struct Asked(Arc<Parts>);

/// A caller chooses when their body arrives, and must then still be who they were.
pub(crate) async fn confirm(extensions: &Extensions) -> Result<(), Failure> {
    let Some((earlier, Asked(head))) = extensions.get::<Identity>().zip(extensions.get()) else {
        return Ok(());
    };
    let now = Identity::find(&mut Parts::clone(head), &earlier.console).await?;
    let changed = || {
        Failure::new(
            409,
            "conflict",
            "your rights changed while this was being sent; send it again",
        )
    };
    (now.actor == earlier.actor)
        .then_some(())
        .ok_or_else(changed)
}

impl Identity {
    async fn find(head: &mut Parts, console: &Shared) -> Result<Self, Failure> {
        let (config, is_page) = (console.config()?, ui::is_page(head.uri.path()));
        let client = Client::of(head, config.settings());
        let session = match (
            bearer(head, console),
            ui::session_cookie(&head.headers).filter(|_| is_page),
        ) {
            (Some(token), _) => Some(console.accounts()?.session(token, now()).await?),
            (None, Some(token)) => match console.accounts()?.session(token, now()).await {
                // Where no key is needed, an old cookie is as good as none.
                Err(penstock_accounts::Error::SignedOut) => None,
                session => Some(session?),
            },
            (None, None) => None,
        };
        // In the API, the parameter only narrows what a key sees; a person has no other way to choose.
        if is_page
            || session
                .as_ref()
                .is_some_and(|it| matches!(it.holder, SessionOwner::User(_)))
        {
            let mut pairs =
                url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
            let project = pairs
                .find(|(name, value)| name == "project" && !value.is_empty())
                .map(|(_, value)| value.parse());
            head.headers.extend(
                project
                    .transpose()
                    .map_err(|_| Failure::invalid("project", "is no name"))?
                    .map(|it| (PROJECT_HEADER, it)),
            );
        }
        let (caller, actor) = match &session {
            Some(Session {
                holder: SessionOwner::User(user),
                org,
                ..
            }) => person(console, user, org, head).await?,
            Some(Session {
                holder: SessionOwner::Key(token),
                ..
            }) => {
                let holder = Caller::with_token(&console.proxy, token, &head.headers)
                    .ok_or(penstock_accounts::Error::SignedOut)?;
                keyholder(holder?, false)
            }
            None => {
                // A link from another site may open a page, whose forms are then the console's own.
                let is_own = (is_page && head.method == Method::GET)
                    || !origin::is_cross_origin(&head.headers, config.settings());
                let is_at_home = console.workspace.is_standalone()
                    && console.on_loopback
                    && !origin::is_forwarded(&head.headers);
                if is_page {
                    head.headers.remove("sec-fetch-site");
                }
                keyholder(
                    Caller::from_request(&console.proxy, head, console.on_loopback)?,
                    is_at_home && is_own,
                )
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

/// A gateway key of someone's own may be shaped like a session's token too.
fn bearer<'a>(head: &'a Parts, console: &Console) -> Option<&'a str> {
    let (scheme, token) = head
        .headers
        .get(AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    let (token, header) = (token.trim(), console.key_header());
    let has_key = || {
        (*header.name() != AUTHORIZATION && head.headers.contains_key(header.name()))
            || Caller::with_token(
                &console.proxy,
                &TokenHash::of(token.as_bytes()),
                &head.headers,
            )
            .is_some()
    };
    (scheme.eq_ignore_ascii_case("bearer") && is_session_token(token) && !has_key())
        .then_some(token)
}

/// Without a key, whoever sits at the laptop owns the gateway, and anyone else is anonymous.
fn keyholder(caller: Caller, is_at_home: bool) -> (Caller, Actor) {
    let (name, key) = match caller.key() {
        Some(key) => (format!("key {}", key.name), key.clone()),
        None if is_at_home => (
            "local user".into(),
            Key {
                role: Role::Owner,
                ..Key::default()
            },
        ),
        None => (
            "anonymous".into(),
            Key {
                role: Role::Member,
                ..Key::default()
            },
        ),
    };
    let is_anonymous = caller.key().is_none() && !is_at_home;
    let actor = Actor {
        name,
        org: caller.org.clone(),
        key,
        projects: None,
        is_anonymous,
    };
    (caller, actor)
}

/// Their roles are read for every request, so that a removal counts at once.
async fn person(
    console: &Console,
    user: &User,
    org: &str,
    head: &Parts,
) -> Result<(Caller, Actor), Failure> {
    let accounts = console.accounts()?;
    let membership = accounts
        .memberships(&user.id)
        .await?
        .into_iter()
        .find(|it| it.org == org);
    let role = membership.ok_or(penstock_accounts::Error::SignedOut)?.role;
    let projects: Option<BTreeMap<_, _>> = if role < Role::Admin {
        Some(accounts.projects_of(org, &user.id).await?)
    } else {
        None
    };
    let actor = Actor {
        name: user.email.clone(),
        org: org.into(),
        key: Key {
            role,
            ..Key::default()
        },
        projects,
        is_anonymous: false,
    };

    let named = head
        .headers
        .get(PROJECT_HEADER)
        .filter(|name| !name.is_empty())
        .map(|name| name.to_str().unwrap_or("?"));
    if let Some(name) = named.filter(|name| actor.role_in(name).is_none()) {
        return Err(Failure::new(
            403,
            "project_denied",
            format!("you are no member of a project {name:.253}; ask one of its admins"),
        ));
    }
    let first = actor
        .projects
        .as_ref()
        .map(|projects| projects.keys().next().map_or(DEFAULT_NAME, String::as_str));
    Ok((
        Caller::person(&console.proxy, &user.id, role, org, named.or(first))?,
        actor,
    ))
}
