//! Writes the Secrets that hold the tokens of GatewayKeys, and deletes those that keys have left.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use penstock_compiler::children::issued_secret;
use penstock_compiler::{IssuedSecret, Resource, ResourceId, State, new_token};
use secrecy::SecretString;
use serde_json::{Value, json};

use super::ReconcileContext;
use super::compare::contains;
use super::secrets::{CONCURRENT_REQUESTS, CachedSecret, SecretCache};
use crate::child_kind::ChildKind;
use crate::{Error, FIELD_MANAGER};

/// Thousands of new keys must not hold up other changes. Each write wakes the next pass.
const MAX_WRITES_IN_A_PASS: usize = 128;

/// What came of one round of writing issued Secrets.
pub(super) struct TokenWrites {
    pub attempted: usize,
    /// The keys whose Secrets could not be written, each with the cause.
    pub failures: Vec<(ResourceId, Error)>,
}

/// One issued Secret that is missing or wrong.
struct PendingWrite {
    api: Api<Secret>,
    /// The Secret's name in its own namespace.
    name: String,
    key: Arc<Resource>,
    wanted: IssuedSecret,
    /// The version that was seen, unless there was no Secret.
    resource_version: Option<String>,
}

/// Mints the missing tokens, and repairs the variables around the others.
pub(super) async fn issue(
    cache: &mut SecretCache<'_>,
    wanted: &[IssuedSecret],
    members: &[Arc<Resource>],
) -> TokenWrites {
    let pending = pending_writes(cache, wanted, members);
    let attempted = pending.len();
    let results: Vec<_> = stream::iter(pending)
        .map(|write| async move {
            let result = write.send().await;
            (write.wanted, result)
        })
        .buffer_unordered(CONCURRENT_REQUESTS)
        .collect()
        .await;

    let mut failures = Vec::new();
    for (wanted, result) in results {
        match result {
            Ok(secret) => {
                if let Some(entry) = cache.entry_mut(&wanted.secret) {
                    entry.set(Some(secret));
                }
            }
            Err(error) => {
                cache.forget(&wanted.secret);
                failures.push((wanted.key, error));
            }
        }
    }
    TokenWrites {
        attempted,
        failures,
    }
}

fn pending_writes(
    cache: &mut SecretCache<'_>,
    all_wanted: &[IssuedSecret],
    members: &[Arc<Resource>],
) -> Vec<PendingWrite> {
    let keys: HashMap<_, _> = members.iter().map(|member| (&member.id, member)).collect();
    let mut pending = Vec::new();
    for wanted in all_wanted {
        let Some(&key) = keys.get(&wanted.key) else {
            continue;
        };
        let id = cache.locate(&wanted.secret);
        // The compiler has looked at each Secret that it wants written, so the cache has it.
        let Some(entry) = cache.entry_mut(&wanted.secret) else {
            continue;
        };
        if !verify(entry, &id.name, key, wanted) && pending.len() < MAX_WRITES_IN_A_PASS {
            pending.push(PendingWrite {
                resource_version: entry.resource_version(),
                api: cache.api(&id),
                name: id.name,
                key: key.clone(),
                wanted: wanted.clone(),
            });
        }
    }
    pending
}

/// Returns whether a Secret holds what it should, and remembers it if so.
fn verify(
    entry: &mut CachedSecret<'_>,
    name: &str,
    key: &Arc<Resource>,
    wanted: &IssuedSecret,
) -> bool {
    let Some(live) = &entry.secret else {
        return false;
    };
    let Some(tokens) = wanted.existing_tokens() else {
        return false;
    };
    if let Some((verified_key, verified_tokens)) = &entry.verified_for
        && Arc::ptr_eq(verified_key, key)
        && *verified_tokens == tokens
    {
        return true;
    }
    let is_right = contains(&json!(live), &issued_secret(key, name, &tokens));
    if is_right {
        entry.verified_for = Some((key.clone(), tokens));
    }
    is_right
}

impl PendingWrite {
    /// Creates the Secret, or changes exactly the version that was seen. Neither can overwrite a
    /// token by accident.
    async fn send(&self) -> Result<Secret, Error> {
        let patch = issued_secret(&self.key, &self.name, &self.wanted.tokens(mint)?);
        let written = match &self.resource_version {
            Some(version) => self.update(patch, version).await,
            None => self.create(patch).await,
        };
        written.map_err(Error::api(format!("Secret {}", self.wanted.secret)))
    }

    async fn update(&self, mut patch: Value, version: &str) -> kube::Result<Secret> {
        patch["metadata"]["resourceVersion"] = version.into();
        let params = PatchParams {
            field_manager: Some(FIELD_MANAGER.into()),
            ..PatchParams::default()
        };
        self.api
            .patch(&self.name, &params, &Patch::Merge(patch))
            .await
    }

    async fn create(&self, patch: Value) -> kube::Result<Secret> {
        let secret =
            serde_json::from_value(without_nulls(patch)).map_err(kube::Error::SerdeError)?;
        let params = PostParams {
            field_manager: Some(FIELD_MANAGER.into()),
            ..PostParams::default()
        };
        self.api.create(&params, &secret).await
    }
}

fn mint() -> Result<SecretString, Error> {
    let mut random = [0; 32];
    getrandom::fill(&mut random).map_err(Error::setup)?;
    Ok(new_token(random))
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

/// Deletes the issued Secrets that their keys have left, so that those tokens cannot come back.
pub(super) async fn delete_unused(
    cx: &mut ReconcileContext<'_>,
    published: &State,
    members: &[Arc<Resource>],
) -> Result<(), Error> {
    let index = &cx.operator.index;
    let secrets_in_use = published.secrets_of_keys(members);
    for namespace in index.member_namespaces(cx.namespace) {
        let unused = index.select_children(ChildKind::Secret, &namespace, |name, row| {
            let in_use = secrets_in_use.get(row.owner_uid.as_deref()?)?;
            (*in_use != Some(name)).then(|| (name.to_owned(), row.version.clone()))
        });
        for (name, version) in unused {
            let name = if namespace == cx.namespace {
                name
            } else {
                format!("{namespace}/{name}")
            };
            delete(&mut cx.secrets, &name, version).await?;
        }
    }
    Ok(())
}

/// Deletes a Secret if it has this version. The watch may be behind, and the name another key's.
async fn delete(cache: &mut SecretCache<'_>, name: &str, version: String) -> Result<(), Error> {
    cache.forget(name);
    let id = cache.locate(name);
    let params = DeleteParams::default().preconditions(Preconditions {
        resource_version: Some(version),
        uid: None,
    });
    match cache.api(&id).delete(&id.name, &params).await {
        Ok(_) => Ok(()),
        Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => Ok(()),
        Err(error) => Err(Error::api(format!("Secret {name}"))(error)),
    }
}
