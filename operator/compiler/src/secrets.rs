//! What the compiler asks about Secrets.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use penstock_crds::SecretRef;
use penstock_snapshot::{SecretKey, SignIn};
use secrecy::{ExposeSecret, SecretString};

use crate::problem::Findings;
use crate::{Problem, Resource, Tokens};

const MAX_CREDENTIAL: usize = 16 << 10;
const PLACEHOLDER: &str = "<not at hand>";
const MAX_AUTHORITY: usize = 512 << 10;

/// The Secrets of one Gateway's namespace. One that belongs to a GatewayKey elsewhere is named
/// `NAMESPACE/NAME`.
pub trait Secrets {
    /// Returns one value, or else what is missing and how to provide it.
    fn value(&self, key: &SecretKey) -> Result<SecretString, String>;

    /// Returns what there is where this GatewayKey's token is to be issued.
    fn issued(&self, secret: &str, key: &Resource) -> Issued;
}

/// The Secret that a GatewayKey names for its token.
pub enum Issued {
    /// There is none yet, or it has lost its token.
    Absent,
    /// It is not this key's.
    Foreign,
    Token(Tokens),
}

/// Stands in for Secrets that are not at hand: every one exists, and no two are alike.
pub struct Placeholders;

impl Secrets for Placeholders {
    fn value(&self, key: &SecretKey) -> Result<SecretString, String> {
        if key.key == SignIn::GOOGLE_KEY {
            return Ok(
                r#"{"type": "service_account", "client_email": "", "private_key": ""}"#.into(),
            );
        }
        // One line that passes as a token and as a certificate.
        Ok(format!(
            "{PLACEHOLDER}-----BEGIN CERTIFICATE-----MIIA{}-----END CERTIFICATE-----",
            key.id()
        )
        .into())
    }

    fn issued(&self, secret: &str, _: &Resource) -> Issued {
        Issued::Token(Tokens {
            token: format!("the token that is in {secret}").into(),
            next: None,
            record: None,
        })
    }
}

/// Returns whether this value comes from [`Placeholders`].
pub(crate) fn is_placeholder(value: &SecretString) -> bool {
    value.expose_secret().starts_with(PLACEHOLDER)
}

pub(crate) fn secret_key(reference: &SecretRef, default_key: impl FnOnce() -> String) -> SecretKey {
    SecretKey {
        name: reference.name.clone(),
        key: reference.key.clone().unwrap_or_else(default_key),
    }
}

/// Returns the key of a Provider's credential, when the reference names none.
pub(crate) fn api_key_name(provider: &str) -> String {
    provider
        .to_ascii_uppercase()
        .replace(|c: char| !c.is_ascii_alphanumeric(), "_")
        + "_API_KEY"
}

/// Returns a value without the line ending or byte order mark that `echo` or an editor gave it.
pub(crate) fn trimmed(secrets: &dyn Secrets, key: &SecretKey) -> Result<SecretString, String> {
    let value = secrets.value(key)?;
    match value.expose_secret().trim_start_matches('\u{FEFF}').trim() {
        "" => Err(format!(
            "{} in Secret {} is empty; give it a value",
            key.key, key.name
        )),
        value => Ok(value.into()),
    }
}

/// Returns a value that can go in a header, or Google's key file.
pub(crate) fn credential(
    secrets: &dyn Secrets,
    key: &SecretKey,
    field: &str,
) -> Result<SecretString, Problem> {
    let value = trimmed(secrets, key).map_err(|why| Problem::missing(field, why))?;
    let text = value.expose_secret();
    if key.key == SignIn::GOOGLE_KEY {
        let file: serde_json::Value = serde_json::from_str(text).unwrap_or_default();
        let has = |fields: [&str; 2]| {
            text.len() <= MAX_CREDENTIAL && fields.iter().all(|field| file[field].is_string())
        };
        let why = format!(
            "{} in Secret {} must be the JSON of a service account's key file",
            key.key, key.name
        );
        let usable = has(["client_email", "private_key"]) || has(["client_id", "refresh_token"]);
        return if usable {
            Ok(value)
        } else {
            Err(Problem::invalid(field, why))
        };
    }
    if text.len() > MAX_CREDENTIAL
        || !text
            .bytes()
            .all(|byte| byte.is_ascii_graphic() || byte == b' ')
    {
        let why = "cannot be sent in a header; it must be one line of ASCII, at most 16 KiB";
        return Err(Problem::invalid(
            field,
            format!("{} in Secret {} {why}", key.key, key.name),
        ));
    }
    Ok(value)
}

/// Returns a value that holds certificates.
pub(crate) fn authority(
    secrets: &dyn Secrets,
    key: &SecretKey,
    field: &str,
) -> Result<SecretString, Problem> {
    let value = trimmed(secrets, key).map_err(|why| Problem::missing(field, why))?;
    let text = value.expose_secret();
    let first = text
        .split_once("-----BEGIN CERTIFICATE-----")
        .and_then(|(_, rest)| rest.split_once("-----END CERTIFICATE-----"));
    let der = first.and_then(|(body, _)| {
        BASE64_STANDARD
            .decode(body.replace(char::is_whitespace, ""))
            .ok()
    });
    if text.len() > MAX_AUTHORITY || !der.is_some_and(|der| der.starts_with(&[0x30])) {
        let why = "must hold PEM certificates, at most 512 KiB";
        return Err(Problem::invalid(
            field,
            format!("{} in Secret {} {why}", key.key, key.name),
        ));
    }
    Ok(value)
}

/// Returns the value that a `caRef` names, and notes a problem unless that holds certificates.
pub(crate) fn checked_authority(
    reference: Option<&SecretRef>,
    field: &str,
    secrets: &dyn Secrets,
    findings: &mut Findings,
) -> Option<SecretKey> {
    let key = secret_key(reference?, || "ca.crt".into());
    findings.accept(authority(secrets, &key, field));
    Some(key)
}

/// Checks that a value is a URL with one of these schemes. The problem never repeats it, since it
/// may hold a password.
pub(crate) fn url(
    secrets: &dyn Secrets,
    key: &SecretKey,
    schemes: &[&str],
    field: &str,
) -> Result<(), Problem> {
    let value = credential(secrets, key, field)?;
    let text = value.expose_secret();
    if is_placeholder(&value)
        || url::Url::parse(text).is_ok_and(|url| url.has_host() && schemes.contains(&url.scheme()))
    {
        return Ok(());
    }
    let why = format!(
        "must be a URL that starts with {}://, with any password percent-encoded",
        schemes.join(":// or ")
    );
    Err(Problem::invalid(
        field,
        format!("{} in Secret {} {why}", key.key, key.name),
    ))
}
