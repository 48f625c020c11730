//! Keeps a proxy at the newest snapshot, or as near to it as this version can read.
//!
//! The routing and the keys load on their own. A proxy that is older than the operator may not know a setting in the
//! routing, and a revoked key must stop working all the same.

use std::collections::HashMap;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use futures_util::{Stream, StreamExt};
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{Config, watcher};
use kube::{Api, Client};
use penstock_snapshot::store::{self, Head};
use penstock_snapshot::{Behind, Credentials, Key, OtherToken, Routing, Snapshot, TokenHash};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::snapshots::{credentials, fetch, head_text};
use crate::watch::patiently;

const RETRY: Duration = Duration::from_secs(1);

type Load<'a> = Box<dyn Fn(&Snapshot, &Credentials) + 'a>;
type Report<'a> = Box<dyn Fn(Option<Behind>) + 'a>;

/// Calls `load` with each new snapshot or credential of a Gateway in the client's namespace, and tells `report` while a
/// part of the newest cannot be read. It never ends.
pub fn follow<'a>(
    client: Client,
    gateway: &'a str,
    load: Load<'a>,
    report: Report<'a>,
) -> LocalBoxFuture<'a, ()> {
    Box::pin(async move {
        let config_maps = Api::<ConfigMap>::default_namespaced(client.clone());
        let mut heads = pin!(versions(config_maps.clone(), store::head_name(gateway)));
        let mut secrets = pin!(versions(
            Api::<Secret>::default_namespaced(client),
            store::credentials_name(gateway)
        ));
        let mut follower = Follower::default();
        let mut unread_head = None;
        let mut failures = 0;
        loop {
            tokio::select! {
                Some(head) = heads.next() => unread_head = head_text(&head).cloned(),
                Some(secret) = secrets.next() => follower.set_credentials(credentials(secret)),
                () = tokio::time::sleep(RETRY), if unread_head.is_some() => {}
                else => return,
            }
            let outcome = match &unread_head {
                Some(head) => follower.read(&config_maps, head).await,
                None => Ok(()),
            };
            if let Some((snapshot, credentials)) = follower.next() {
                load(snapshot, credentials);
                tracing::info!(revision = snapshot.revision, "serving");
            }
            match outcome {
                Ok(()) => {
                    unread_head = None;
                    failures = 0;
                    report(None);
                }
                Err(behind) => {
                    tracing::warn!(
                        error = behind.cause,
                        "cannot read the new snapshot; keeping the last one"
                    );
                    // Once may be a snapshot that a newer one has just replaced.
                    failures += 1;
                    report((failures > 1).then_some(behind));
                }
            }
        }
    })
}

/// The versions of one object, skipping those that a newer one has already replaced.
fn versions<K>(api: Api<K>, name: String) -> impl Stream<Item = K>
where
    K: kube::Resource + Clone + std::fmt::Debug + DeserializeOwned + Send + 'static,
{
    let events = watcher(
        api,
        Config::default().fields(&format!("metadata.name={name}")),
    )
    .applied_objects();
    patiently("the snapshot", events)
        .ready_chunks(64)
        .filter_map(async |mut waiting| waiting.pop())
}

#[derive(Default)]
struct Follower {
    /// The newest of each part that could be read, with the names of the chunks that it came from.
    routing: Option<(Vec<String>, Routing)>,
    keys: Option<(Vec<String>, Keys)>,
    /// The newest head's revision, if both parts are that head's.
    revision: Option<u64>,
    credentials: Credentials,
    /// Whether any of those has changed since [`Self::next`] was last called.
    has_news: bool,
    served: Option<(Snapshot, Credentials)>,
}

struct Keys {
    usable: Vec<Key>,
    /// Why one of them could not be read.
    error: Option<String>,
}

/// The fields that decide whether a token is accepted at all. Every version has them.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Validity {
    name: String,
    hash: TokenHash,
    #[serde(default)]
    other_tokens: Vec<OtherToken>,
    #[serde(default)]
    suspended: bool,
    #[serde(default)]
    revoked: bool,
    expires: Option<i64>,
}

impl Follower {
    fn set_credentials(&mut self, credentials: Credentials) {
        self.credentials = credentials;
        self.has_news = true;
    }

    /// Fetches the parts of this head that it does not have yet.
    async fn read(&mut self, api: &Api<ConfigMap>, head: &str) -> Result<(), Behind> {
        let earlier_revision = self.revision.take();
        let without_keys = |error: &dyn std::error::Error| Behind {
            cause: error.to_string(),
            has_current_keys: false,
        };
        let with_keys = |cause: String| Behind {
            cause,
            has_current_keys: true,
        };

        let head = Head::read(head).map_err(|error| without_keys(&error))?;
        if self
            .keys
            .as_ref()
            .is_none_or(|(chunks, _)| *chunks != head.keys)
        {
            let written: Vec<_> = fetch(api, &head.keys)
                .await
                .map_err(|error| without_keys(&error))?;
            self.set_keys(head.keys, &written);
        }
        if self
            .routing
            .as_ref()
            .is_none_or(|(chunks, _)| *chunks != head.routing)
        {
            let routing = fetch(api, &head.routing)
                .await
                .map_err(|error| with_keys(error.to_string()))?;
            self.routing = Some((head.routing, routing));
            self.has_news = true;
        }
        self.revision = Some(head.revision);
        self.has_news |= self.revision != earlier_revision;
        match self.keys.as_ref().and_then(|(_, keys)| keys.error.clone()) {
            Some(error) => Err(with_keys(error)),
            None => Ok(()),
        }
    }

    /// A key with a setting that this version lacks keeps its last version, but with today's tokens, suspension and
    /// expiry. If it has no last version, it is left out.
    fn set_keys(&mut self, chunks: Vec<String>, written: &[Box<RawValue>]) {
        let before = self
            .keys
            .take()
            .map(|(_, keys)| keys.usable)
            .unwrap_or_default();
        let mut before: HashMap<_, _> = before
            .into_iter()
            .map(|key| (key.name.clone(), key))
            .collect();
        let mut keys = Keys {
            usable: Vec::new(),
            error: None,
        };
        for text in written {
            match serde_json::from_str(text.get()) {
                Ok(key) => keys.usable.push(key),
                Err(error) => {
                    keys.error = Some(store::Error::Json(error).to_string());
                    let Ok(validity) = serde_json::from_str(text.get()) else {
                        continue;
                    };
                    let Validity {
                        name,
                        hash,
                        other_tokens,
                        suspended,
                        revoked,
                        expires,
                    } = validity;
                    if let Some(last) = before.remove(&name) {
                        keys.usable.push(Key {
                            hash,
                            other_tokens,
                            suspended,
                            revoked,
                            expires,
                            ..last
                        });
                    }
                }
            }
        }
        self.keys = Some((chunks, keys));
        self.has_news = true;
    }

    /// What to serve now, unless nothing has changed or nothing can be served yet.
    fn next(&mut self) -> Option<(&Snapshot, &Credentials)> {
        if !std::mem::take(&mut self.has_news) {
            return None;
        }
        let (_, Keys { usable, error }) = self.keys.as_ref()?;
        let keys = usable.clone();
        // Unless all of it is served, the revision stays as it was, so that the operator reports nothing as Ready.
        let served_revision = self
            .served
            .as_ref()
            .map_or(0, |(snapshot, _)| snapshot.revision);
        let revision = self.revision.map(|newest| {
            if error.is_none() {
                newest
            } else {
                served_revision
            }
        });
        // The head and the Secret change one after the other, and may be seen in either order.
        let has_credentials = |routing: &&Routing| {
            routing
                .credentials
                .iter()
                .all(|id| self.credentials.contains_key(id))
        };
        let routing = self
            .routing
            .as_ref()
            .map(|(_, routing)| routing)
            .filter(has_credentials);

        let (snapshot, credentials) = match revision.zip(routing) {
            Some((revision, routing)) => self.served.insert((
                Snapshot {
                    revision,
                    routing: routing.clone(),
                    keys,
                },
                self.credentials.clone(),
            )),
            None => {
                let served = self.served.as_mut()?;
                served.0.keys = keys;
                for (id, value) in &mut served.1 {
                    if let Some(current) = self.credentials.get(id) {
                        value.clone_from(current);
                    }
                }
                served
            }
        };
        Some((snapshot, credentials))
    }
}

#[cfg(test)]
mod tests {
    use secrecy::ExposeSecret;
    use serde_json::{Value, json};

    use super::*;

    fn key(name: &str, token: &str) -> Value {
        json!({"name": name, "hash": TokenHash::of(token.as_bytes())})
    }

    fn set_keys(follower: &mut Follower, keys: Value) {
        let written: Vec<Box<RawValue>> = serde_json::from_str(&keys.to_string()).unwrap();
        follower.set_keys(Vec::new(), &written);
    }

    /// It serves revision 1, with two keys and a routing that needs the credential `vendor`.
    fn serving() -> Follower {
        let routing = Routing {
            credentials: ["vendor".to_owned()].into(),
            ..Routing::default()
        };
        let mut follower = Follower {
            routing: Some((Vec::new(), routing)),
            revision: Some(1),
            ..Follower::default()
        };
        set_keys(
            &mut follower,
            json!([key("kept", "one"), key("deleted", "two")]),
        );
        assert!(
            follower.next().is_none(),
            "it has not waited for the credential"
        );
        follower.set_credentials([("vendor".to_owned(), "secret".into())].into());
        assert_eq!(follower.next().unwrap().0.keys.len(), 2);
        follower
    }

    #[test]
    fn a_deleted_key_stops_while_the_routing_is_unreadable_and_that_routing_keeps_its_credentials()
    {
        let mut follower = serving();
        follower.revision = None;
        set_keys(&mut follower, json!([key("kept", "one")]));
        follower.set_credentials(Credentials::new());

        let (snapshot, credentials) = follower.next().unwrap();
        assert_eq!((snapshot.revision, snapshot.keys.len()), (1, 1));
        assert_eq!(credentials["vendor"].expose_secret(), "secret");
        assert!(
            follower.next().is_none(),
            "it loads again although nothing has changed"
        );
    }

    #[test]
    fn a_key_with_an_unknown_setting_can_be_suspended_but_not_added_and_holds_up_no_routing() {
        let mut follower = serving();
        follower.revision = Some(2);
        follower.routing.as_mut().unwrap().1.release = Some("r2".into());
        let mut keys = json!([key("kept", "rotated"), key("added", "three")]);
        keys[0]["suspended"] = true.into();
        keys[0]["futureSetting"] = true.into();
        keys[1]["futureSetting"] = true.into();
        set_keys(&mut follower, keys);

        let expected = Key {
            name: "kept".into(),
            hash: TokenHash::of(b"rotated"),
            suspended: true,
            ..Key::default()
        };
        let (snapshot, _) = follower.next().unwrap();
        assert_eq!(snapshot.keys, [expected]);
        assert_eq!(
            (snapshot.revision, snapshot.routing.release.as_deref()),
            (1, Some("r2"))
        );
    }
}
