//! GatewayKeys. They pass no gate, and their tokens always follow their Secrets.

mod grant;
mod issue;
mod rotation;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use grant::role;
use issue::Issuer;
pub use issue::{IssuedSecret, new_token};
use k8s_openapi::jiff::Timestamp;
use penstock_crds::{GatewayKeySpec, Kind};
use penstock_snapshot::{Key, OtherToken, TokenHash};
pub use rotation::Tokens;
use serde::Deserialize;

use crate::admission::{self, Draft};
use crate::budgets::Budgets;
use crate::build::Scope;
use crate::claims::Claim;
use crate::configuration::{Configuration, Served};
use crate::{Problem, Resource, Spec, State, Verdict, Verdicts, earliest};

impl State {
    /// Stands in for a state that was lost, so that the keys being served remain their resources'
    /// last good versions.
    pub fn of_keys(served: Vec<Key>, resources: &[Arc<Resource>]) -> Self {
        let mut served: BTreeMap<_, _> = served
            .into_iter()
            .map(|key| (key.name.clone(), key))
            .collect();
        let keys = resources
            .iter()
            .filter(|resource| resource.id.kind == Kind::GatewayKey)
            .filter_map(|resource| {
                let (name, compiled) = served.remove_entry(resource.name())?;
                Some((
                    name,
                    Served {
                        spec: resource.written.clone(),
                        compiled,
                        since: 0,
                    },
                ))
            });
        Self {
            keys: keys.collect(),
            ..Self::default()
        }
    }

    /// Returns the Secret that each key uses, if any, by the key's uid. A key whose present version
    /// is not in this state is left out, as it may still need an earlier one's.
    pub fn secrets_of_keys<'a>(
        &self,
        resources: &'a [Arc<Resource>],
    ) -> BTreeMap<&'a str, Option<&'a str>> {
        let entry = |resource: &'a Arc<Resource>| {
            let Ok(Spec::GatewayKey(spec)) = &resource.spec else {
                return None;
            };
            let own = spec
                .token_ref
                .as_ref()
                .map(|reference| reference.name.as_str());
            if !is_invited(resource, &self.configuration) {
                return Some((resource.uid.as_str(), own));
            }
            self.keys
                .get(resource.name())
                .filter(|served| served.spec == resource.written)?;
            let issued = spec
                .token_sha256
                .is_none()
                .then(|| spec.secret_name.as_deref().unwrap_or(resource.own_name()));
            Some((resource.uid.as_str(), own.or(issued)))
        };
        resources.iter().filter_map(entry).collect()
    }
}

/// What keys are judged against.
pub(crate) struct KeyInputs<'a> {
    pub scope: &'a Scope<'a>,
    /// What the resources would serve through an open gate, and what is served.
    pub candidate: &'a Configuration,
    pub served: &'a Configuration,
    pub budgets: &'a Budgets,
    pub now: Timestamp,
}

pub(crate) struct AdmittedKeys {
    pub keys: BTreeMap<String, Served<Key>>,
    pub issues: Vec<IssuedSecret>,
    /// How long until a key expires, or its rotation takes a step.
    pub due: Option<Duration>,
}

impl KeyInputs<'_> {
    /// Decides which version of each key is served, and gives each key its verdict.
    pub fn admit(&self, previous: &State, verdicts: &mut Verdicts) -> AdmittedKeys {
        let mut issuer = Issuer {
            secrets: self.scope.secrets,
            served: &previous.keys,
            now: self.now.as_millisecond(),
            issues: BTreeMap::new(),
            due: None,
        };

        let mut drafts = Vec::new();
        let mut last_good = BTreeMap::new();
        for resource in self.scope.of_kind(Kind::GatewayKey) {
            if !is_invited(resource, self.served) {
                verdicts.insert(resource.id.clone(), self.uninvited_verdict(resource));
                continue;
            }
            let draft = self.draft(resource, &mut issuer);
            if draft.compiled.is_none() && draft.findings.problems.is_empty() {
                let message = "Issuing its token".into();
                verdicts.insert(resource.id.clone(), Verdict::Pending { message });
                continue;
            }
            if let Some(served) = self.refreshed_last_good(&draft, &mut issuer) {
                last_good.insert(resource.name().to_owned(), served);
            }
            drafts.push(draft);
        }
        keep_first_holders(&mut last_good, previous);

        let keys = admission::admit(
            drafts,
            &last_good,
            token_claims,
            self.scope.revision,
            verdicts,
        );
        for key in self.scope.of_kind(Kind::GatewayKey) {
            if keys.contains_key(key.name())
                && let Some(problem) = self.budgets.revocation(key.name())
            {
                verdicts.insert(key.id.clone(), Verdict::stalled(problem));
            }
        }

        let expiries = keys.values().filter_map(|key| key.compiled.expires);
        let next_time = expiries
            .chain(issuer.due)
            .filter(|time| *time > issuer.now)
            .min();
        AdmittedKeys {
            keys,
            due: next_time.map(|time| Duration::from_millis(time.abs_diff(issuer.now))),
            issues: issuer.issues.into_values().collect(),
        }
    }

    /// Builds a key from its present spec.
    fn draft<'r>(&self, resource: &'r Resource, issuer: &mut Issuer<'_>) -> Draft<'r, Key> {
        Draft::new(resource, |spec, findings| {
            let Spec::GatewayKey(spec) = spec else {
                return None;
            };
            let granted = self.grant(resource, spec, findings);
            let (hash, other_tokens) = issuer.hashes(resource, spec, findings)?;
            let previous = issuer.served.get(resource.name());
            Some(Key {
                hash,
                revoked: self.is_revoked(resource, previous, &other_tokens),
                other_tokens,
                ..granted
            })
        })
    }

    /// Returns a key's last good version, brought up to date. A bad edit must not keep a token
    /// alive whose Secret has changed, or hide a suspension or an expiry.
    fn refreshed_last_good(
        &self,
        draft: &Draft<'_, Key>,
        issuer: &mut Issuer<'_>,
    ) -> Option<Served<Key>> {
        let resource = draft.resource;
        let served = issuer.served.get(resource.name())?;
        if served.spec == draft.spec && draft.compiled.as_ref() == Some(&served.compiled) {
            return Some(served.clone());
        }

        let spec = GatewayKeySpec::deserialize(&*served.spec).ok()?;
        let (hash, other_tokens) = issuer.recall(resource, &spec, draft.compiled.is_some())?;
        let written_expiry = resource.written["expiresAt"].as_str();
        let written_expiry = written_expiry.and_then(|text| text.parse().ok());
        let key = Key {
            hash,
            revoked: self.is_revoked(resource, Some(served), &other_tokens),
            other_tokens,
            suspended: served.compiled.suspended || resource.written["suspended"] == true,
            expires: earliest(
                written_expiry.map(Timestamp::as_millisecond),
                served.compiled.expires,
            ),
            ..served.compiled.clone()
        };
        Some(Served::replacing(
            Some(served),
            served.spec.clone(),
            key,
            self.scope.revision,
        ))
    }

    /// Returns whether a spent budget has revoked a key. The token that is being replaced may have
    /// leaked, so a revocation lasts until the next token has taken over.
    fn is_revoked(
        &self,
        key: &Resource,
        previous: Option<&Served<Key>>,
        other_tokens: &[OtherToken],
    ) -> bool {
        let was_revoked = previous.is_some_and(|served| served.compiled.revoked);
        let has_next_token = other_tokens.iter().any(|other| other.until.is_none());
        self.budgets.revocation(key.name()).is_some() || (was_revoked && has_next_token)
    }

    /// Returns the verdict on a key from a namespace that its Project, as it is served, does not
    /// list.
    fn uninvited_verdict(&self, key: &Resource) -> Verdict {
        match &key.spec {
            Ok(_) if is_invited(key, self.candidate) => Verdict::Held {
                message: "Waiting for its Project to be released".into(),
                warnings: Vec::new(),
            },
            spec => Verdict::Stalled {
                problems: spec.clone().err().unwrap_or(vec![not_invited(key)]),
                last_good: false,
            },
        }
    }
}

/// Returns a claim for each token that a key accepts, so that no two keys share one.
fn token_claims(key: &Key) -> Vec<Claim> {
    let others = key.other_tokens.iter().map(|other| other.hash);
    let claim = |hash: TokenHash| Claim {
        id: hash.to_string(),
        field: "spec".into(),
        what: "this token".into(),
    };
    others.chain([key.hash]).map(claim).collect()
}

/// Drops duplicates. Of two keys with one token, the one that had it first is the one that is
/// serving it.
fn keep_first_holders(last_good: &mut BTreeMap<String, Served<Key>>, previous: &State) {
    let had = |name: &String, hash| {
        previous
            .keys
            .get(name)
            .is_some_and(|served| served.compiled.hash == hash)
    };
    let mut holders: BTreeMap<TokenHash, String> = BTreeMap::new();
    for (name, served) in &*last_good {
        let holder = holders
            .entry(served.compiled.hash)
            .or_insert_with(|| name.clone());
        if had(name, served.compiled.hash) {
            holder.clone_from(name);
        }
    }
    last_good.retain(|name, served| holders.get(&served.compiled.hash) == Some(name));
}

fn is_invited(key: &Resource, configuration: &Configuration) -> bool {
    let project = || configuration.projects.get(key.written["project"].as_str()?);
    key.guest_from().is_none_or(|namespace| {
        project().is_some_and(|project| project.compiled.namespaces.contains(namespace))
    })
}

/// Returns one problem, whether the Gateway, the Project or its invitation is missing.
pub(crate) fn not_invited(key: &Resource) -> Problem {
    let own = key.namespace.as_deref().unwrap_or_default();
    let gateway_namespace = key.gateway_namespace.as_deref().unwrap_or_default();
    let message = format!(
        "must name a Project of Gateway {} in {gateway_namespace} that lists {own} in its \
         namespaces; ask whoever runs that Gateway",
        key.gateway
    );
    Problem::missing("spec.project", message)
}

/// Returns a key's `rotation.revision`, whatever else is wrong with it.
pub(crate) fn revision_of(key: &Resource) -> u64 {
    key.written["rotation"]["revision"].as_u64().unwrap_or(1)
}
