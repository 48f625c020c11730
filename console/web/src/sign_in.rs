//! Signing up and logging in, for the API and the pages alike. Each try counts against the
//! attempts that its client's address is allowed.

use penstock_accounts::{Email, Error, Joined, Membership, Newcomer, SessionOwner, User};
use penstock_manage::keys::{self, NewKey};
use penstock_manage::{Actor, ActorKind};
use penstock_record::now;
use penstock_snapshot::{Role, TokenHash};
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::audit::Author;
use crate::caller::Caller;
use crate::changes;
use crate::failure::Failure;
use crate::origin::Client;
use crate::{Console, SharedConsole};

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Signup {
    pub email: String,
    /// 8 to 72 bytes. With an invitation, someone who has an account gives its password.
    pub password: String,
    #[serde(default)]
    pub display_name: String,
    /// An invitation's token. Without one, an organisation is made, if signup is Open.
    pub invitation: Option<String>,
    #[serde(default)]
    pub org_slug: String,
    #[serde(default)]
    pub org_name: String,
}

/// A person's session that has just begun.
pub(crate) struct NewSession {
    pub user: User,
    pub membership: Membership,
    pub token: SecretString,
}

/// The result of signing up.
pub(crate) struct SignedUp {
    pub session: NewSession,
    /// The token of a new organisation's first key, if the console could make one.
    pub first_key: Option<SecretString>,
}

impl Console {
    /// Returns whether the key with this token can still use the console.
    pub fn key_works(&self, token: &TokenHash) -> bool {
        let found = Caller::with_token(&self.proxy, token, &Default::default());
        matches!(found, Some(Ok(_)))
    }
}

/// Joins an organisation by invitation, or else makes a new one.
pub(crate) async fn sign_up(
    console: &SharedConsole,
    client: Client,
    signup: Signup,
) -> Result<SignedUp, Failure> {
    let accounts = console.accounts()?;
    let is_open = console.config()?.settings().open_signup;
    let invitation = signup.invitation.filter(|token| !token.trim().is_empty());
    if invitation.is_none() && !is_open {
        let message = "signing up needs an invitation; ask an Admin for one";
        return Err(Failure::new(403, "signup_closed", message));
    }
    accounts.count_attempt(client.address, now()).await?;

    let email: Email = signup.email.parse()?;
    let password = SecretString::from(signup.password);
    let newcomer = Newcomer {
        email: &email,
        name: &signup.display_name,
        password: &password,
    };
    if let Some(invitation) = invitation {
        let key_works = |token: &TokenHash| console.key_works(token);
        let Joined { user, org } = accounts
            .accept_invitation(newcomer, &invitation.into(), &key_works, now())
            .await?;
        let session = start_session(console, client, user, Some(&org), "member.join").await?;
        return Ok(SignedUp {
            session,
            first_key: None,
        });
    }

    let slug = signup.org_slug.trim();
    let Joined { user, org } = accounts
        .sign_up(newcomer, slug, &signup.org_name, now())
        .await?;
    let session = start_session(console, client, user, Some(&org), "org.create").await?;
    let first_key = create_first_key(console, client, &session).await;
    Ok(SignedUp { session, first_key })
}

/// Makes a key in the name of a new organisation's Owner. Signing up succeeds even if this does
/// not, as when the console may not change resources.
async fn create_first_key(
    console: &SharedConsole,
    client: Client,
    session: &NewSession,
) -> Option<SecretString> {
    let owner = Actor {
        name: session.user.email.clone(),
        org: session.membership.org.clone(),
        kind: ActorKind::Person {
            role: Role::Owner,
            projects: None,
        },
    };
    let new_key = NewKey {
        name: Some("First key".into()),
        ..NewKey::default()
    };
    let change = changes::apply(console, &owner, client, |inventory, actor| {
        keys::create(inventory, actor, &new_key)
    });
    Some(change.await.ok()?.value)
}

/// Starts a session for an email address and a password.
pub(crate) async fn log_in(
    console: &SharedConsole,
    client: Client,
    email: &str,
    password: &str,
) -> Result<NewSession, Failure> {
    let accounts = console.accounts()?;
    accounts.count_attempt(client.address, now()).await?;
    let user = accounts.log_in(email, &password.into()).await?;
    start_session(console, client, user, None, "login").await
}

/// Starts a session for a gateway key, and returns the session's token. The session lasts only
/// while the key's token works.
pub(crate) async fn log_in_with_key(
    console: &SharedConsole,
    client: Client,
    token: &str,
) -> Result<SecretString, Failure> {
    let accounts = console.accounts()?;
    accounts.count_attempt(client.address, now()).await?;

    let hash = TokenHash::of(token.trim().as_bytes());
    let Some(caller) = Caller::with_token(&console.proxy, &hash, &Default::default()) else {
        let message = "this is not a key of this gateway";
        return Err(Failure::new(401, "invalid_api_key", message));
    };
    let caller = caller?;

    let author = Author {
        org: &caller.org,
        name: &format!("key {}", caller.name()),
        client,
    };
    console.audit(author, "login", "").await;
    let owner = SessionOwner::Key(hash);
    Ok(accounts
        .start_session(&owner, &caller.org, now(), None)
        .await?)
}

/// Starts a person's session in this organisation, or else in the first that they joined.
/// `action` is what the audit log calls it.
pub(crate) async fn start_session(
    console: &SharedConsole,
    client: Client,
    user: User,
    org: Option<&str>,
    action: &str,
) -> Result<NewSession, Failure> {
    let accounts = console.accounts()?;
    let mut memberships = accounts.memberships(&user.id).await?.into_iter();
    let membership = match org {
        Some(org) => memberships.find(|membership| membership.org == org),
        None => memberships.next(),
    };
    let Some(membership) = membership else {
        let message = "this account is in no organisation; ask for an invitation";
        return Err(Error::Denied(message).into());
    };

    let owner = SessionOwner::User(user.clone());
    let token = accounts
        .start_session(&owner, &membership.org, now(), None)
        .await?;
    let author = Author {
        org: &membership.org,
        name: &user.email,
        client,
    };
    console.audit(author, action, "").await;
    Ok(NewSession {
        user,
        membership,
        token,
    })
}
