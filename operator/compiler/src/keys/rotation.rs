//! Replaces an issued token in two steps, so that no app is given a token before the proxies accept
//! it: the next token is first served beside the present one, and then takes its place. All of it
//! is kept in the Secret.

use std::time::Duration;

use penstock_crds as crds;
use penstock_snapshot::{OtherToken, TokenHash};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};

use crate::build::units;
use crate::problem::Findings;

const OVERLAP: Duration = Duration::from_secs(86_400);
/// How long the next token is served before apps get it, in milliseconds. Proxies need a fraction
/// of this.
const NEXT_TOKEN_LEAD: i64 = 2000;
const MAX_RETIRED_TOKENS: usize = 8;

/// What is in an issued Secret.
#[derive(Clone, Debug)]
pub struct Tokens {
    pub token: SecretString,
    pub next: Option<SecretString>,
    /// What is remembered of its rotations, as JSON. It holds no token.
    pub record: Option<String>,
}

impl PartialEq for Tokens {
    fn eq(&self, other: &Self) -> bool {
        let next = self.next.as_ref().map(ExposeSecret::expose_secret);
        let others = other.next.as_ref().map(ExposeSecret::expose_secret);
        self.token.expose_secret() == other.token.expose_secret()
            && next == others
            && self.record == other.record
    }
}

/// Times are in milliseconds since 1970.
#[derive(Deserialize, Serialize)]
struct RotationRecord {
    format: u32,
    revision: u32,
    issued: i64,
    /// The hashes of earlier tokens, each with the time that it was replaced.
    retired: Vec<(TokenHash, i64)>,
}

pub(super) struct Schedule {
    is_set: bool,
    revision: u32,
    overlap: i64,
    every: Option<i64>,
}

/// What the Secret should hold, and what follows from what it does hold.
pub(super) struct RotationStep {
    pub tokens: Tokens,
    /// Whether a next token is to be minted.
    pub mint: bool,
    pub hash: TokenHash,
    pub others: Vec<OtherToken>,
    /// When the next step is due.
    pub due: Option<i64>,
}

pub(super) fn hash(token: &SecretString) -> TokenHash {
    TokenHash::of(token.expose_secret().trim().as_bytes())
}

impl Schedule {
    pub fn new(spec: Option<&crds::Rotation>, findings: &mut Findings) -> Self {
        let crds::Rotation {
            revision,
            overlap,
            every,
        } = spec.cloned().unwrap_or_default();
        let mut read = |field, text: Option<crds::Duration>| {
            findings.check(field, units::long_duration(&text?))
        };
        let overlap = read("spec.rotation.overlap", overlap);
        let every = read("spec.rotation.every", every);
        if every.is_some_and(|every| every < Duration::from_secs(5)) {
            findings.invalid(
                "spec.rotation.every",
                "must be at least 5s; omit it to rotate by revision alone",
            );
        }
        let millis = |duration: Duration| duration.as_millis() as i64;
        let overlap = millis(overlap.unwrap_or(OVERLAP));
        let every = every.map(millis);
        Self {
            is_set: spec.is_some(),
            revision: revision.unwrap_or(1),
            overlap,
            every,
        }
    }

    /// Returns the record of a token that is minted now.
    pub fn first_record(&self, now: i64) -> Option<String> {
        let record = RotationRecord {
            format: 1,
            revision: self.revision,
            issued: now,
            retired: Vec::new(),
        };
        self.is_set.then(|| serde_json::json!(record).to_string())
    }

    /// Takes a rotation as far as is due. `served_since` says since when the proxies have been
    /// given a token, if they have.
    pub fn step(
        &self,
        held: Tokens,
        served_since: impl Fn(TokenHash) -> Option<i64>,
        now: i64,
    ) -> RotationStep {
        let known = held
            .record
            .as_deref()
            .and_then(|json| serde_json::from_str(json).ok());
        let keeps_record = self.is_set || known.is_some();
        let mut record = known.unwrap_or(RotationRecord {
            format: 1,
            revision: 1,
            issued: now,
            retired: Vec::new(),
        });
        let Tokens {
            mut token,
            mut next,
            ..
        } = held;
        let mut due = None;

        if let Some(staged) = &next {
            due = Some(served_since(hash(staged)).unwrap_or(now) + NEXT_TOKEN_LEAD);
            if due <= Some(now) {
                record.retired.push((hash(&token), now));
                record.revision = record.revision.max(self.revision);
                record.issued = now;
                token = staged.clone();
                next = None;
                due = None;
            }
        }
        let surplus = record.retired.len().saturating_sub(MAX_RETIRED_TOKENS);
        record.retired.drain(..surplus);
        record.retired.retain(|(_, at)| now < at + self.overlap);
        let retired = record.retired.iter().map(|(hash, at)| OtherToken {
            hash: *hash,
            until: Some(at + self.overlap),
        });
        let others: Vec<_> = retired
            .chain(next.iter().map(|next| OtherToken {
                hash: hash(next),
                until: None,
            }))
            .collect();

        let expires = self
            .every
            .map(|every| record.issued + every)
            .filter(|_| next.is_none());
        let mint = next.is_none()
            && (self.revision > record.revision || expires.is_some_and(|at| at <= now));
        let due = others
            .iter()
            .filter_map(|other| other.until)
            .chain(due)
            .chain(expires.filter(|_| !mint))
            .min();
        let record = keeps_record.then(|| serde_json::json!(record).to_string());
        RotationStep {
            hash: hash(&token),
            tokens: Tokens {
                token,
                next,
                record,
            },
            mint,
            others,
            due,
        }
    }
}
