//! Signing up, logging in, and changing a password.

use std::str::FromStr;

use penstock_snapshot::{DEFAULT_NAME, Role};
use secrecy::SecretString;
use serde::Deserialize;

use crate::database::{ExclusiveTransaction, params};
use crate::{Accounts, Error, Result, password, random_hex};

/// With its suffix, an organisation's id leaves room for a project's name in a resource's name.
const MAX_SLUG_LENGTH: usize = 40;
const MAX_EMAIL_BYTES: usize = 254;
pub(crate) const MAX_NAME_CHARACTERS: usize = 100;

#[derive(Clone, Debug, Deserialize)]
pub struct User {
    pub id: String,
    pub email: String,
    pub name: String,
}

/// An email address in lower case. Nobody has checked that mail reaches it.
#[derive(Clone, Debug)]
pub struct Email(String);

/// What someone types in to sign up, or to accept an invitation.
#[derive(Clone, Copy)]
pub struct Newcomer<'a> {
    pub email: &'a Email,
    pub name: &'a str,
    pub password: &'a SecretString,
}

/// A user, and the id of the organisation that they have just joined.
#[derive(Debug)]
pub struct Joined {
    pub user: User,
    pub org: String,
}

pub struct PasswordChange {
    pub old: SecretString,
    pub new: SecretString,
}

/// A user with the hash of their password, which is empty if an identity provider signs them in.
#[derive(Deserialize)]
pub(crate) struct StoredUser {
    #[serde(flatten)]
    pub user: User,
    #[serde(rename = "password")]
    pub password_hash: String,
}

impl Email {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn domain(&self) -> &str {
        self.0.rsplit('@').next().unwrap_or_default()
    }
}

impl FromStr for Email {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().to_lowercase();
        let is_allowed = |c: char| c.is_alphanumeric() || "._%+-'".contains(c);
        let is_part = |part: &str| !part.is_empty() && part.chars().all(is_allowed);
        match text.split_once('@') {
            Some((local, domain))
                if text.len() <= MAX_EMAIL_BYTES && is_part(local) && is_part(domain) =>
            {
                Ok(Self(text))
            }
            _ => Err(Error::invalid(
                "email",
                "must be an address such as name@example.com",
            )),
        }
    }
}

impl AsRef<str> for Email {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl User {
    pub(crate) fn new(email: &Email, name: &str) -> Result<Self> {
        Ok(Self {
            id: format!("usr_{}", random_hex::<12>()?),
            email: email.as_str().to_owned(),
            name: checked_name("display_name", name)?.to_owned(),
        })
    }
}

impl ExclusiveTransaction {
    /// `login` is an email address, or an identity provider's issuer and subject.
    pub(crate) async fn add_user(&mut self, user: &User, login: &str, hash: &str) -> Result<()> {
        let insert = "INSERT INTO penstock_users (id, login, email, name, password) \
                      VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING";
        let added = self
            .execute(
                insert,
                params![&user.id, login, &user.email, &user.name, hash],
            )
            .await?;
        if added == 0 {
            let why = "this email address has an account; log in with it";
            return Err(Error::Conflict(why.into()));
        }
        Ok(())
    }
}

impl Accounts {
    /// Makes a user, and an organisation that they own.
    ///
    /// The organisation's id is the slug with a random suffix. So nobody can sign up for the name
    /// of an organisation that resources name, or did, or will.
    pub async fn sign_up(
        &self,
        newcomer: Newcomer<'_>,
        slug: &str,
        org_name: &str,
        now: i64,
    ) -> Result<Joined> {
        check_slug(slug)?;
        let user = User::new(newcomer.email, newcomer.name)?;
        let org = format!("{slug}-{}", random_hex::<5>()?);
        let org_name = match checked_name("org_name", org_name)? {
            "" => slug,
            name => name,
        };
        let database = self.persistent_database().await?;
        let hash = password::hash("password", newcomer.password).await?;

        let mut transaction = database.begin().await?;
        let insert = "INSERT INTO penstock_orgs (id, slug, name) VALUES ($1, $2, $3) \
                      ON CONFLICT DO NOTHING";
        let is_taken = slug == DEFAULT_NAME
            || transaction
                .execute(insert, params![&org, slug, org_name])
                .await?
                == 0;
        if is_taken {
            let why = format!("there is an organisation {slug}; choose another org_slug");
            return Err(Error::Conflict(why));
        }
        transaction
            .add_user(&user, newcomer.email.as_str(), &hash)
            .await?;
        transaction
            .add_member(&user.id, &org, Role::Owner, now)
            .await?;
        transaction.commit().await?;
        Ok(Joined { user, org })
    }

    /// Returns the user who has this email address and this password.
    pub async fn log_in(&self, email: &str, password: &SecretString) -> Result<User> {
        let stored = self.find_login(&email.trim().to_lowercase()).await?;
        let hash = stored.as_ref().map(|stored| stored.password_hash.as_str());
        password::verify(password, hash).await?;
        stored.map(|stored| stored.user).ok_or(Error::WrongLogin)
    }

    /// Changes a user's password, and ends all of their sessions apart from `kept_session`.
    pub async fn change_password(
        &self,
        user: &User,
        kept_session: &str,
        change: &PasswordChange,
    ) -> Result<()> {
        let stored = match self.find_login(&user.email).await? {
            Some(stored) if stored.user.id == user.id => stored,
            _ => {
                let why =
                    "this account signs in through the identity provider, and has no password";
                return Err(Error::Denied(why));
            }
        };
        match password::verify(&change.old, Some(&stored.password_hash)).await {
            Err(Error::WrongLogin) => {
                return Err(Error::invalid("password", "is not the present password"));
            }
            other => other?,
        }
        let hash = password::hash("new_password", &change.new).await?;

        let mut transaction = self.persistent_database().await?.begin().await?;
        let update = "UPDATE penstock_users SET password = $1 WHERE id = $2";
        transaction
            .execute(update, params![&hash, &user.id])
            .await?;
        let end_others = "DELETE FROM penstock_sessions WHERE holder = $1 AND id <> $2";
        transaction
            .execute(end_others, params![&user.id, kept_session])
            .await?;
        transaction.commit().await
    }

    pub(crate) async fn find_login(&self, login: &str) -> Result<Option<StoredUser>> {
        let select = "SELECT id, email, name, password FROM penstock_users WHERE login = $1";
        let database = self.persistent_database().await?;
        database.fetch_optional(select, params![login]).await
    }
}

/// Checks a name that someone typed, and returns it trimmed.
fn checked_name<'a>(field: &'static str, text: &'a str) -> Result<&'a str> {
    let name = text.trim();
    if text.chars().count() > MAX_NAME_CHARACTERS || name.contains(char::is_control) {
        let why = format!("must be one line of at most {MAX_NAME_CHARACTERS} characters");
        return Err(Error::invalid(field, why));
    }
    Ok(name)
}

fn check_slug(slug: &str) -> Result<()> {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    let is_valid = (1..=MAX_SLUG_LENGTH).contains(&slug.len())
        && slug.bytes().all(is_allowed)
        && !slug.starts_with('-')
        && !slug.ends_with('-');
    if is_valid {
        return Ok(());
    }
    let why = format!(
        "must have 1 to {MAX_SLUG_LENGTH} lower-case letters, digits and inner dashes, \
         as in acme-corp"
    );
    Err(Error::invalid("org_slug", why))
}
