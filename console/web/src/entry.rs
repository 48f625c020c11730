//! The ways in, for the API and the pages alike. Each counts as one of its address's attempts.

use penstock_accounts::{Email, Error, Joined, Membership, Newcomer, SessionOwner, User};
use penstock_manage::Actor;
use penstock_manage::keys::{self, NewKey};
use penstock_record::now;
use penstock_snapshot::{Key, Role, TokenHash};
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::caller::Caller;
use crate::changes::{carry_out, note};
use crate::failure::Failure;
use crate::origin::Client;
use crate::{Console, Shared};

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

/// Someone whose session has just begun.
pub(crate) struct Admitted {
    pub user: User,
    pub membership: Membership,
    pub token: SecretString,
}

impl Console {
    pub fn key_works(&self, token: &TokenHash) -> bool {
        Caller::with_token(&self.proxy, token, &Default::default())
            .is_some_and(|holder| holder.is_ok())
    }
}

/// With a new organisation's first key, where the console may make one.
pub(crate) async fn sign_up(
    console: &Shared,
    client: Client,
    signup: Signup,
) -> Result<(Admitted, Option<SecretString>), Failure> {
    let (accounts, is_open) = (
        console.accounts()?,
        console.config()?.settings().open_signup,
    );
    let invitation = signup.invitation.filter(|token| !token.trim().is_empty());
    if invitation.is_none() && !is_open {
        return Err(Failure::new(
            403,
            "signup_closed",
            "signing up needs an invitation; ask an Admin for one",
        ));
    }
    accounts.count_attempt(client.address, now()).await?;
    let (email, password): (Email, SecretString) = (signup.email.parse()?, signup.password.into());
    let newcomer = Newcomer {
        email: &email,
        name: &signup.display_name,
        password: &password,
    };
    if let Some(invitation) = invitation {
        let Joined { user, org } = accounts
            .accept_invitation(
                newcomer,
                &invitation.into(),
                &|it| console.key_works(it),
                now(),
            )
            .await?;
        return Ok((
            admit(console, client, user, Some(&org), "member.join").await?,
            None,
        ));
    }
    let Joined { user, org } = accounts
        .sign_up(newcomer, signup.org_slug.trim(), &signup.org_name, now())
        .await?;
    let owner = Key {
        role: Role::Owner,
        ..Key::default()
    };
    let actor = Actor {
        name: user.email.clone(),
        org: org.clone(),
        key: owner,
        projects: None,
        is_anonymous: false,
    };
    let (admitted, mut key) = (
        admit(console, client, user, Some(&org), "org.create").await?,
        None,
    );
    let made = carry_out(console, &actor, client, &mut |inventory| {
        let (plan, token) = keys::create(
            inventory,
            &actor,
            &NewKey {
                name: Some("First key".into()),
                ..NewKey::default()
            },
        )?;
        key = Some(token);
        Ok(plan)
    })
    .await;
    Ok((admitted, key.filter(|_| made.is_ok())))
}

pub(crate) async fn log_in(
    console: &Shared,
    client: Client,
    email: &str,
    password: &str,
) -> Result<Admitted, Failure> {
    let accounts = console.accounts()?;
    accounts.count_attempt(client.address, now()).await?;
    admit(
        console,
        client,
        accounts.log_in(email, &password.into()).await?,
        None,
        "login",
    )
    .await
}

/// The session lasts only while this token works.
pub(crate) async fn log_in_with_key(
    console: &Shared,
    client: Client,
    token: &str,
) -> Result<SecretString, Failure> {
    let (accounts, hash) = (console.accounts()?, TokenHash::of(token.trim().as_bytes()));
    accounts.count_attempt(client.address, now()).await?;
    let unknown = || Failure::new(401, "invalid_api_key", "this is not a key of this gateway");
    let caller =
        Caller::with_token(&console.proxy, &hash, &Default::default()).ok_or_else(unknown)??;
    note(
        console,
        &caller.org,
        &format!("key {}", caller.name()),
        client,
        ["login", ""],
    )
    .await;
    Ok(accounts
        .start_session(&SessionOwner::Key(hash), &caller.org, now(), None)
        .await?)
}

/// Into this organisation, or else the first that they joined.
pub(crate) async fn admit(
    console: &Shared,
    client: Client,
    user: User,
    org: Option<&str>,
    action: &str,
) -> Result<Admitted, Failure> {
    let accounts = console.accounts()?;
    let membership = accounts
        .memberships(&user.id)
        .await?
        .into_iter()
        .find(|it| org.is_none_or(|org| it.org == org));
    let membership = membership.ok_or(Error::Denied(
        "this account is in no organisation; ask for an invitation",
    ))?;
    let token = accounts
        .start_session(
            &SessionOwner::User(user.clone()),
            &membership.org,
            now(),
            None,
        )
        .await?;
    note(console, &membership.org, &user.email, client, [action, ""]).await;
    Ok(Admitted {
        user,
        membership,
        token,
    })
}
