//! The Secrets that a namespace's resources refer to. The compiler asks, and what it missed is fetched for its next run,
//! so no kind of reference can be forgotten.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::core::v1::Secret;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, ResourceExt};
use penstock_compiler::children::{KEY_ANNOTATION, NEXT_TOKEN, ROTATION_ANNOTATION, issued_secret};
use penstock_compiler::{
    Issue, Issued, Resource, ResourceId, Secrets, State, Tokens, new_token, suggest,
};
use penstock_snapshot::SecretKey;
use secrecy::SecretString;
use serde_json::{Value, json};

use crate::apply::{FIELD_MANAGER, contains};
use crate::{Error, Operator};

const AT_ONCE: usize = 16;
/// So that thousands of new keys do not hold up other changes. Each write wakes the next pass.
const ISSUED_IN_A_PASS: usize = 128;

pub(crate) struct SecretCache<'a> {
    operator: &'a Operator,
    namespace: &'a str,
    /// `None` for one that was found not to exist in this pass.
    known: HashMap<String, Option<Secret>>,
    /// How often each had changed before it was fetched.
    changes: HashMap<String, u64>,
    /// For which key and tokens a known Secret was last found to be right. Comparing thousands would hold up each pass.
    checked: HashMap<String, (Arc<Resource>, Tokens)>,
    missed: Mutex<BTreeSet<String>>,
}

impl<'a> SecretCache<'a> {
    pub fn new(operator: &'a Operator, namespace: &'a str) -> Self {
        let (known, changes, checked, missed) = Default::default();
        Self {
            operator,
            namespace,
            known,
            changes,
            checked,
            missed,
        }
    }

    /// Where a Secret is, and its name there.
    fn locate<'n>(&self, name: &'n str) -> (Api<Secret>, &'n str) {
        let (namespace, own) = name.split_once('/').unzip();
        (
            Api::namespaced(
                self.operator.client.clone(),
                namespace.unwrap_or(self.namespace),
            ),
            own.unwrap_or(name),
        )
    }

    /// Forgets whatever the watch does not confirm.
    pub fn begin_pass(&mut self) {
        let Self {
            operator,
            namespace,
            known,
            changes,
            checked,
            ..
        } = self;
        known.retain(|name, secret| {
            let (namespace, own) = name.split_once('/').unwrap_or((namespace, name));
            match operator.index.seen("Secret", namespace, own) {
                // Its version is known, which saves fetching what the operator has just written.
                Some(seen) => {
                    secret.as_ref().and_then(Secret::resource_version) == Some(seen.version)
                }
                None => changes.get(name) == Some(&operator.index.want(namespace, own)),
            }
        });
        changes.retain(|name, _| known.contains_key(name));
        checked.retain(|name, _| known.contains_key(name));
    }

    fn missed(&self) -> MutexGuard<'_, BTreeSet<String>> {
        self.missed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn get(&self, name: &str) -> Option<&Secret> {
        if !self.known.contains_key(name) {
            self.missed().insert(name.to_owned());
        }
        self.known.get(name)?.as_ref()
    }

    fn keep(&mut self, name: String, mut secret: Option<Secret>) {
        secret
            .iter_mut()
            .for_each(|secret| secret.metadata.managed_fields = None);
        self.checked.remove(&name);
        self.known.insert(name, secret);
    }

    /// Returns whether there was anything to fetch.
    pub async fn fetch_missed(&mut self) -> Result<bool, Error> {
        let missed = std::mem::take(&mut *self.missed());
        for name in &missed {
            let (namespace, own) = name.split_once('/').unwrap_or((self.namespace, name));
            self.changes
                .insert(name.clone(), self.operator.index.want(namespace, own));
        }
        let this = &*self;
        let fetch = |name: String| async move {
            let (api, own) = this.locate(&name);
            let secret = api
                .get_opt(own)
                .await
                .map_err(Error::api(format!("Secret {name}")))?;
            Ok::<_, Error>((name, secret))
        };
        let fetched: Vec<_> = stream::iter(missed)
            .map(fetch)
            .buffer_unordered(AT_ONCE)
            .try_collect()
            .await?;
        let any = !fetched.is_empty();
        fetched
            .into_iter()
            .for_each(|(name, secret)| self.keep(name, secret));
        Ok(any)
    }

    /// Mints the missing tokens and repairs the variables around the others.
    /// Returns whether it tried to write anything, and what failed.
    pub async fn issue(
        &mut self,
        issues: &[Issue],
        members: &[Arc<Resource>],
    ) -> (bool, Vec<(ResourceId, Error)>) {
        let keys: HashMap<_, _> = members.iter().map(|member| (&member.id, member)).collect();
        let (mut writes, mut failures) = (Vec::new(), Vec::new());
        for issue in issues {
            let (Some(key), live) = (keys.get(&issue.key), self.get(&issue.secret)) else {
                continue;
            };
            let tokens = issue.tokens(|| Err(())).ok().filter(|_| live.is_some());
            let checked = self.checked.get(&issue.secret);
            if checked
                .is_some_and(|(its, held)| Arc::ptr_eq(its, key) && Some(held) == tokens.as_ref())
            {
                continue;
            }
            let (api, name) = self.locate(&issue.secret);
            if let Some(tokens) =
                tokens.filter(|tokens| contains(&json!(live), &issued_secret(key, name, tokens)))
            {
                self.checked
                    .insert(issue.secret.clone(), (Arc::clone(key), tokens));
            } else if writes.len() < ISSUED_IN_A_PASS {
                let version = live.and_then(Secret::resource_version);
                writes.push(write(
                    api,
                    name.to_owned(),
                    Arc::clone(key),
                    issue.clone(),
                    version,
                ));
            }
        }
        let any = !writes.is_empty();
        for (issue, result) in stream::iter(writes)
            .buffer_unordered(AT_ONCE)
            .collect::<Vec<_>>()
            .await
        {
            match result {
                Ok(secret) => self.keep(issue.secret, Some(secret)),
                Err(error) => {
                    self.known.remove(&issue.secret);
                    failures.push((issue.key, error));
                }
            }
        }
        (any, failures)
    }

    /// Deletes the issued Secrets that their keys have left, so that those tokens cannot come back.
    pub async fn delete_unused(
        &mut self,
        published: &State,
        members: &[Arc<Resource>],
    ) -> Result<(), Error> {
        let used = published.secrets_of_keys(members);
        let mut unused = Vec::new();
        for namespace in self.operator.index.with_guests(self.namespace) {
            let prefix = if namespace == self.namespace {
                String::new()
            } else {
                format!("{namespace}/")
            };
            unused.extend(
                self.operator.index.objects["Secret"].rows(&namespace, |name, seen| {
                    let used = used.get(seen.owner.as_deref()?)?;
                    (seen.gateway.is_some() && *used != Some(name))
                        .then(|| (format!("{prefix}{name}"), seen.version.clone()))
                }),
            );
        }
        for (name, version) in unused {
            self.known.remove(&name);
            let (api, own) = self.locate(&name);
            // The watch may be behind, and the name another key's by now.
            let as_seen = Preconditions {
                resource_version: Some(version),
                uid: None,
            };
            match api
                .delete(own, &DeleteParams::default().preconditions(as_seen))
                .await
            {
                Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => {}
                result => drop(result.map_err(Error::api(format!("Secret {name}")))?),
            }
        }
        Ok(())
    }
}

/// Creates the Secret, or changes exactly the version that was seen. Neither can overwrite a token by accident.
async fn write(
    api: Api<Secret>,
    name: String,
    key: Arc<Resource>,
    issue: Issue,
    version: Option<String>,
) -> (Issue, Result<Secret, Error>) {
    let written = async {
        let mint = || {
            let mut random = [0; 32];
            getrandom::fill(&mut random)
                .map(|()| new_token(random))
                .map_err(|error| Error::Setup(error.to_string()))
        };
        let mut wanted = issued_secret(&key, &name, &issue.tokens(mint)?);
        let field_manager = Some(FIELD_MANAGER.to_owned());
        let result = match version {
            Some(version) => {
                wanted["metadata"]["resourceVersion"] = version.into();
                api.patch(
                    &name,
                    &PatchParams {
                        field_manager,
                        ..PatchParams::default()
                    },
                    &Patch::Merge(wanted),
                )
                .await
            }
            None => match serde_json::from_value(without_nulls(wanted)) {
                Ok(secret) => {
                    api.create(
                        &PostParams {
                            field_manager,
                            ..PostParams::default()
                        },
                        &secret,
                    )
                    .await
                }
                Err(error) => Err(kube::Error::SerdeError(error)),
            },
        };
        result.map_err(Error::api(format!("Secret {}", issue.secret)))
    };
    let result = written.await;
    (issue, result)
}

fn without_nulls(value: Value) -> Value {
    let Value::Object(fields) = value else {
        return value;
    };
    fields
        .into_iter()
        .filter(|(_, field)| !field.is_null())
        .map(|(name, field)| (name, without_nulls(field)))
        .collect()
}

fn text(secret: &Secret, key: &str) -> Option<SecretString> {
    Some(
        String::from_utf8_lossy(&secret.data.as_ref()?.get(key)?.0)
            .into_owned()
            .into(),
    )
}

impl Secrets for SecretCache<'_> {
    fn value(&self, SecretKey { name, key }: &SecretKey) -> Result<SecretString, String> {
        let missing = || {
            let name = name.rsplit('/').next().unwrap_or(name);
            format!(
                "there is no Secret {name}; create it: kubectl create secret generic {name} --from-literal={key}=..."
            )
        };
        let secret = self.get(name).ok_or_else(missing)?;
        text(secret, key).ok_or_else(|| {
            let keys = secret
                .data
                .iter()
                .flat_map(|data| data.keys())
                .map(String::as_str);
            format!(
                "Secret {name} has no key {key}; {}",
                suggest(key, keys, "add it, or name another in key")
            )
        })
    }

    fn issued(&self, secret: &str, key: &Resource) -> Issued {
        match self.get(secret) {
            None => Issued::Absent,
            Some(secret)
                if secret
                    .annotations()
                    .get(KEY_ANNOTATION)
                    .is_none_or(|owner| owner != key.own_name()) =>
            {
                Issued::Foreign
            }
            // It is left from a deleted key of the same name, whose token stays revoked.
            Some(secret)
                if secret
                    .owner_references()
                    .iter()
                    .any(|it| it.kind == "GatewayKey" && it.uid != key.uid) =>
            {
                Issued::Absent
            }
            Some(secret) => text(secret, "token").map_or(Issued::Absent, |token| {
                let record = secret.annotations().get(ROTATION_ANNOTATION).cloned();
                Issued::Token(Tokens {
                    token,
                    next: text(secret, NEXT_TOKEN),
                    record,
                })
            }),
        }
    }
}
