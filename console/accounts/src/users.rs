//! Signing up and logging in.

use std::str::FromStr;

use penstock_snapshot::{DEFAULT_NAME, Role};
use secrecy::SecretString;

use crate::database::{Row, Transaction, with};
use crate::{Accounts, Error, Result, password, random};

/// With its suffix, an organisation's id leaves room for a project's name in a resource's.
const LONGEST_SLUG: usize = 40;

#[derive(Clone, Debug)]
pub struct User {
    pub id: String,
    pub email: String,
    pub name: String,
}

/// In lower case. Nobody has checked that mail reaches it.
#[derive(Clone, Debug)]
pub struct Email(pub(crate) String);

impl FromStr for Email {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().to_lowercase();
        let is_part = |part: &str| {
            !part.is_empty()
                && part
                    .chars()
                    .all(|c| c.is_alphanumeric() || "._%+-'".contains(c))
        };
        let is_valid = text.len() <= 254
            && text
                .split_once('@')
                .is_some_and(|(own, host)| is_part(own) && is_part(host));
        is_valid.then_some(Self(text)).ok_or(Error::invalid(
            "email",
            "must be an address such as name@example.com",
        ))
    }
}

impl AsRef<str> for Email {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

/// A name that someone typed, trimmed.
pub fn check_text<'a>(field: &'static str, text: &'a str, longest: usize) -> Result<&'a str> {
    let is_valid = text.chars().count() <= longest && !text.trim().contains(char::is_control);
    let why = || {
        Error::invalid(
            field,
            format!("must be one line of at most {longest} characters"),
        )
    };
    is_valid.then_some(text.trim()).ok_or_else(why)
}

impl User {
    pub(crate) fn read([id, email, name]: Row<3>) -> Self {
        Self { id, email, name }
    }

    pub(crate) fn new(email: &Email, name: &str) -> Result<Self> {
        let name = check_text("display_name", name, 100)?.to_owned();
        Ok(Self {
            id: format!("usr_{}", random::<12>()?),
            email: email.0.clone(),
            name,
        })
    }
}

impl Transaction {
    pub(crate) async fn add_user(&mut self, user: &User, login: &str, hash: &str) -> Result<()> {
        let insert = "INSERT INTO penstock_users VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING RETURNING id";
        let is_new = self
            .any(
                insert,
                with![&user.id, login, &user.email, &user.name, hash],
            )
            .await?;
        is_new.then_some(()).ok_or(Error::Conflict(
            "this email address has an account; log in with it".into(),
        ))
    }
}

impl Accounts {
    /// Makes a user, and an organisation that they own, and returns its id. That has a random part, so that no
    /// signup can take the name of an organisation that resources name now, or did, or will.
    pub async fn sign_up(
        &self,
        (email, name, password): (&Email, &str, &SecretString),
        slug: &str,
        org_name: &str,
        now: i64,
    ) -> Result<(User, String)> {
        let is_plain = slug
            .bytes()
            .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        if !is_plain || !(1..=LONGEST_SLUG).contains(&slug.len()) || slug.trim_matches('-') != slug
        {
            let why = format!(
                "must have 1 to {LONGEST_SLUG} lower-case letters, digits and inner dashes, as in acme-corp"
            );
            return Err(Error::invalid("org_slug", why));
        }
        let (user, org) = (
            User::new(email, name)?,
            format!("{slug}-{}", random::<5>()?),
        );
        let org_name = Some(check_text("org_name", org_name, 100)?)
            .filter(|name| !name.is_empty())
            .unwrap_or(slug);
        let (database, hash) = (
            self.lasting().await?,
            password::hash("password", password).await?,
        );
        let mut transaction = database.begin().await?;
        let insert =
            "INSERT INTO penstock_orgs VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING id";
        if slug == DEFAULT_NAME || !transaction.any(insert, with![&org, slug, org_name]).await? {
            return Err(Error::Conflict(format!(
                "there is an organisation {slug}; choose another org_slug"
            )));
        }
        transaction.add_user(&user, &email.0, &hash).await?;
        transaction
            .add_member(&user.id, &org, Role::Owner, now)
            .await?;
        transaction.commit().await.map(|()| (user, org))
    }

    pub async fn log_in(&self, email: &str, password: &SecretString) -> Result<User> {
        let (user, hash) = self.with_login(&email.trim().to_lowercase()).await?.unzip();
        password::verify(password, hash.as_deref()).await?;
        user.ok_or(Error::WrongLogin)
    }

    /// Ends the user's sessions apart from this one.
    pub async fn change_password(
        &self,
        user: &User,
        session: &str,
        [old, new]: [&SecretString; 2],
    ) -> Result<()> {
        let own = self
            .with_login(&user.email)
            .await?
            .filter(|(found, _)| found.id == user.id);
        let (_, hash) = own.ok_or(Error::Denied(
            "this account signs in through the identity provider, and has no password",
        ))?;
        password::verify(old, Some(&hash))
            .await
            .map_err(|error| match error {
                Error::WrongLogin => Error::invalid("password", "is not the present password"),
                other => other,
            })?;
        let hash = password::hash("new_password", new).await?;
        let mut transaction = self.lasting().await?.begin().await?;
        transaction
            .run(
                "UPDATE penstock_users SET password = $1 WHERE id = $2",
                with![&hash, &user.id],
            )
            .await?;
        transaction
            .run(
                "DELETE FROM penstock_sessions WHERE holder = $1 AND id <> $2",
                with![&user.id, session],
            )
            .await?;
        transaction.commit().await
    }

    /// With the hash of their password.
    pub(crate) async fn with_login(&self, login: &str) -> Result<Option<(User, String)>> {
        let text = "SELECT id, email, name, password FROM penstock_users WHERE login = $1";
        let found = self.lasting().await?.rows(text, with![login]).await?.pop();
        Ok(found.map(|[id, email, name, hash]| (User { id, email, name }, hash)))
    }
}
