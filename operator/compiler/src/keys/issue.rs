//! Finds a key's token, and says what the caller is to write into its Secret.

use std::collections::BTreeMap;

use penstock_crds::GatewayKeySpec;
use penstock_snapshot::{Key, OtherToken, TOKEN_PREFIX, TokenHash, store};
use secrecy::{ExposeSecret, SecretString};

use super::grant;
use super::rotation::{self, Schedule, Tokens};
use crate::configuration::Served;
use crate::problem::Findings;
use crate::{Issued, Problem, Resource, ResourceId, Secrets, secrets};

const MIN_TOKEN_LENGTH: usize = 16;

/// A Secret that should hold a key's token.
#[derive(Clone, Debug)]
pub struct IssuedSecret {
    pub key: ResourceId,
    pub secret: String,
    /// `None` until one has been minted.
    token: Option<SecretString>,
    next: Option<SecretString>,
    mint_next: bool,
    record: Option<String>,
}

impl IssuedSecret {
    /// Returns what the Secret should hold. `mint` is called if that takes a new token.
    pub fn tokens<E>(&self, mint: impl Fn() -> Result<SecretString, E>) -> Result<Tokens, E> {
        let next = if self.mint_next {
            Some(mint()?)
        } else {
            self.next.clone()
        };
        Ok(Tokens {
            token: self.token.clone().map_or_else(&mint, Ok)?,
            next,
            record: self.record.clone(),
        })
    }

    /// Returns what the Secret should hold, unless that takes a new token.
    pub fn existing_tokens(&self) -> Option<Tokens> {
        self.tokens(|| Err(())).ok()
    }

    /// Returns all that an app needs in its environment. `origin` is the gateway's URL without a
    /// path.
    pub fn variables(token: &SecretString, origin: &str) -> [(&'static str, String); 5] {
        let token = || token.expose_secret().to_owned();
        [
            ("token", token()),
            ("OPENAI_API_KEY", token()),
            ("OPENAI_BASE_URL", format!("{origin}/v1")),
            ("ANTHROPIC_API_KEY", token()),
            ("ANTHROPIC_BASE_URL", origin.to_owned()),
        ]
    }
}

/// Returns a token made of these random bytes.
pub fn new_token(random: [u8; 32]) -> SecretString {
    format!("{TOKEN_PREFIX}{}", hex::encode(random)).into()
}

/// The hashes of a key's token, and of those that work beside it.
type Hashes = (TokenHash, Vec<OtherToken>);

pub(super) struct Issuer<'a> {
    pub secrets: &'a dyn Secrets,
    pub served: &'a BTreeMap<String, Served<Key>>,
    /// The time, in milliseconds since 1970.
    pub now: i64,
    /// The Secrets that should hold tokens, by name.
    pub issues: BTreeMap<String, IssuedSecret>,
    /// When the next step of any rotation is due.
    pub due: Option<i64>,
}

impl Issuer<'_> {
    /// Returns the hashes of a key's tokens. `None` without a problem means that its token has yet
    /// to be minted.
    pub fn hashes(
        &mut self,
        key: &Resource,
        spec: &GatewayKeySpec,
        findings: &mut Findings,
    ) -> Option<Hashes> {
        let own = match (&spec.token_sha256, &spec.token_ref) {
            (Some(hash), _) => hash
                .parse()
                .map_err(|why| Problem::invalid("spec.tokenSha256", why)),
            (_, Some(reference)) => {
                let mut value = secrets::secret_key(reference, || "token".to_owned());
                value.name = key.qualify(&value.name);
                secrets::credential(self.secrets, &value, "spec.tokenRef")
                    .and_then(|token| own_hash(&token))
            }
            _ => return self.issued(key, spec, findings),
        };
        let retired = spec
            .retired_tokens
            .iter()
            .enumerate()
            .filter_map(|(index, token)| {
                let until = findings.check(
                    &format!("spec.retiredTokens[{index}].until"),
                    grant::time(&token.until),
                )?;
                Some(OtherToken {
                    hash: token.sha256.parse().ok()?,
                    until: Some(until.as_millisecond()),
                })
            });
        let retired = retired.collect();
        Some((findings.accept(own)?, retired))
    }

    /// Returns the hashes for a key's last good version. If a valid one replaces it, that one alone
    /// says what to issue.
    pub fn recall(
        &mut self,
        key: &Resource,
        spec: &GatewayKeySpec,
        is_replaced: bool,
    ) -> Option<Hashes> {
        let mut aside = Issuer {
            issues: BTreeMap::new(),
            ..*self
        };
        if is_replaced { &mut aside } else { self }.hashes(key, spec, &mut Findings::default())
    }

    fn issued(
        &mut self,
        key: &Resource,
        spec: &GatewayKeySpec,
        findings: &mut Findings,
    ) -> Option<Hashes> {
        let name = spec.secret_name.as_deref().unwrap_or(key.own_name());
        let secret = key.qualify(name);
        let schedule = Schedule::new(spec.rotation.as_ref(), findings);
        let is_others = secret == store::credentials_name(&key.gateway)
            || self
                .issues
                .get(&secret)
                .is_some_and(|issue| issue.key != key.id);
        let mut issue = IssuedSecret {
            key: key.id.clone(),
            secret: secret.clone(),
            token: None,
            next: None,
            mint_next: false,
            record: None,
        };
        let found = if is_others {
            Issued::Foreign
        } else {
            self.secrets.issued(&secret, key)
        };
        let hashes = match found {
            Issued::Foreign => {
                let fix = "choose another secretName, or use its token with tokenRef";
                findings.add(Problem::conflict(
                    "spec.secretName",
                    format!("Secret {name} is not this key's; {fix}"),
                ));
                return None;
            }
            Issued::Token(mut held) if is_long_enough(&held.token) => {
                held.next.take_if(|next| !is_long_enough(next));
                let served_since = |hash| {
                    let served = self.served.get(key.name())?;
                    served
                        .compiled
                        .other_tokens
                        .iter()
                        .any(|other| other.hash == hash)
                        .then_some(served.since.cast_signed())
                };
                let step = schedule.step(held, served_since, self.now);
                let Tokens {
                    token,
                    next,
                    record,
                } = step.tokens;
                issue = IssuedSecret {
                    token: Some(token),
                    next,
                    record,
                    mint_next: step.mint,
                    ..issue
                };
                self.due = self.due.into_iter().chain(step.due).min();
                Some((step.hash, step.others))
            }
            Issued::Token(_) | Issued::Absent => {
                issue.record = schedule.first_record(self.now);
                None
            }
        };
        self.issues.insert(secret, issue);
        hashes
    }
}

fn is_long_enough(token: &SecretString) -> bool {
    token.expose_secret().trim().len() >= MIN_TOKEN_LENGTH
}

fn own_hash(token: &SecretString) -> Result<TokenHash, Problem> {
    let why = format!(
        "the token is shorter than {MIN_TOKEN_LENGTH} characters; make one with: openssl rand \
         -hex 32"
    );
    is_long_enough(token)
        .then(|| rotation::hash(token))
        .ok_or_else(|| Problem::invalid("spec.tokenRef", why))
}
