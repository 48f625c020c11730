//! Puts together what a proxy serves from the parts that it could read. It does no I/O.
//!
//! The routing and the keys load on their own. A proxy that is older than the operator may not know
//! a setting in the routing, and a revoked key must stop working all the same.

use std::collections::HashMap;

use penstock_snapshot::{Credentials, Key, OtherToken, Routing, Snapshot, TokenHash, store};
use serde::Deserialize;
use serde_json::value::RawValue;

/// The newest of each part of a snapshot that could be read.
#[derive(Default)]
pub(crate) struct Assembler {
    routing: Option<RoutingPart>,
    keys: Option<KeysPart>,
    /// The newest head's revision, if both parts are that head's.
    revision: Option<u64>,
    credentials: Credentials,
    /// Whether any of those has changed since [`Self::take_update`] was last called.
    has_changed: bool,
    served: Option<Assembled>,
}

/// A snapshot with every credential that it needs.
pub(crate) struct Assembled {
    pub snapshot: Snapshot,
    pub credentials: Credentials,
}

struct RoutingPart {
    chunk_names: Vec<String>,
    routing: Routing,
}

struct KeysPart {
    chunk_names: Vec<String>,
    usable: Vec<Key>,
    /// Why one of the keys could not be read.
    error: Option<String>,
}

/// The fields that decide whether a token is accepted at all. Every version has them.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct KeyValidity {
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

impl KeyValidity {
    fn applied_to(self, last_version: Key) -> Key {
        Key {
            hash: self.hash,
            other_tokens: self.other_tokens,
            suspended: self.suspended,
            revoked: self.revoked,
            expires: self.expires,
            ..last_version
        }
    }
}

impl Assembler {
    pub fn has_keys_from(&self, chunk_names: &[String]) -> bool {
        let keys = self.keys.as_ref();
        keys.is_some_and(|part| part.chunk_names == chunk_names)
    }

    pub fn has_routing_from(&self, chunk_names: &[String]) -> bool {
        let routing = self.routing.as_ref();
        routing.is_some_and(|part| part.chunk_names == chunk_names)
    }

    /// Returns why one of the newest keys could not be read.
    pub fn key_error(&self) -> Option<&str> {
        self.keys.as_ref()?.error.as_deref()
    }

    /// Notes that a new head is being read, so that the parts may not belong together until
    /// [`Self::set_revision`] is called. Returns the revision that they had.
    pub fn take_revision(&mut self) -> Option<u64> {
        self.revision.take()
    }

    /// Notes that both parts are those of this revision.
    pub fn set_revision(&mut self, revision: u64, earlier: Option<u64>) {
        self.revision = Some(revision);
        self.has_changed |= self.revision != earlier;
    }

    pub fn set_credentials(&mut self, credentials: Credentials) {
        self.credentials = credentials;
        self.has_changed = true;
    }

    pub fn set_routing(&mut self, chunk_names: Vec<String>, routing: Routing) {
        self.routing = Some(RoutingPart {
            chunk_names,
            routing,
        });
        self.has_changed = true;
    }

    /// Reads each key on its own. A key with a setting that this version lacks keeps its last
    /// version, but with today's tokens, suspension and expiry. If it has none, it is left out.
    pub fn set_keys(&mut self, chunk_names: Vec<String>, written: &[Box<RawValue>]) {
        let earlier = self.keys.take().map(|part| part.usable).unwrap_or_default();
        let mut earlier: HashMap<_, _> = earlier
            .into_iter()
            .map(|key| (key.name.clone(), key))
            .collect();

        let mut part = KeysPart {
            chunk_names,
            usable: Vec::new(),
            error: None,
        };
        for text in written {
            match serde_json::from_str(text.get()) {
                Ok(key) => part.usable.push(key),
                Err(error) => {
                    part.error = Some(store::Error::Json(error).to_string());
                    if let Ok(validity) = serde_json::from_str::<KeyValidity>(text.get())
                        && let Some(last_version) = earlier.remove(&validity.name)
                    {
                        part.usable.push(validity.applied_to(last_version));
                    }
                }
            }
        }
        self.keys = Some(part);
        self.has_changed = true;
    }

    /// Returns what to serve, unless nothing has changed or nothing can be served yet.
    pub fn take_update(&mut self) -> Option<&Assembled> {
        if !std::mem::take(&mut self.has_changed) {
            return None;
        }
        let keys = self.keys.as_ref()?.usable.clone();

        if let Some(revision) = self.reported_revision()
            && let Some(routing) = self.usable_routing()
        {
            let snapshot = Snapshot {
                revision,
                routing: routing.clone(),
                keys,
            };
            let credentials = self.credentials.clone();
            return Some(self.served.insert(Assembled {
                snapshot,
                credentials,
            }));
        }

        // The earlier routing stays, with the new keys and the new values of its credentials.
        let served = self.served.as_mut()?;
        served.snapshot.keys = keys;
        for (id, value) in &mut served.credentials {
            if let Some(current) = self.credentials.get(id) {
                value.clone_from(current);
            }
        }
        Some(served)
    }

    /// Returns the revision for the newest parts. Unless all of it is served, the revision stays
    /// as it was, so that the operator reports nothing as Ready.
    fn reported_revision(&self) -> Option<u64> {
        let newest = self.revision?;
        if self.key_error().is_none() {
            return Some(newest);
        }
        let served = self.served.as_ref();
        Some(served.map_or(0, |served| served.snapshot.revision))
    }

    /// Returns the newest routing once its credentials are there. The head and the Secret change
    /// one after the other, and may be seen in either order.
    fn usable_routing(&self) -> Option<&Routing> {
        let routing = &self.routing.as_ref()?.routing;
        let mut needed = routing.credentials.iter();
        needed
            .all(|id| self.credentials.contains_key(id))
            .then_some(routing)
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

    fn set_keys(assembler: &mut Assembler, keys: Value) {
        let written: Vec<Box<RawValue>> = serde_json::from_str(&keys.to_string()).unwrap();
        assembler.set_keys(Vec::new(), &written);
    }

    /// Returns an assembler that serves revision 1, with two keys and a routing that needs the
    /// credential `vendor`.
    fn serving() -> Assembler {
        let routing = Routing {
            credentials: ["vendor".to_owned()].into(),
            ..Routing::default()
        };
        let mut assembler = Assembler {
            routing: Some(RoutingPart {
                chunk_names: Vec::new(),
                routing,
            }),
            revision: Some(1),
            ..Assembler::default()
        };
        set_keys(
            &mut assembler,
            json!([key("kept", "one"), key("deleted", "two")]),
        );
        assert!(
            assembler.take_update().is_none(),
            "it has not waited for the credential"
        );
        assembler.set_credentials([("vendor".to_owned(), "secret".into())].into());
        assert_eq!(assembler.take_update().unwrap().snapshot.keys.len(), 2);
        assembler
    }

    #[test]
    fn a_deleted_key_stops_while_the_routing_is_unreadable_and_that_routing_keeps_its_credentials()
    {
        let mut assembler = serving();
        assembler.revision = None;
        set_keys(&mut assembler, json!([key("kept", "one")]));
        assembler.set_credentials(Credentials::new());

        let Assembled {
            snapshot,
            credentials,
        } = assembler.take_update().unwrap();
        assert_eq!((snapshot.revision, snapshot.keys.len()), (1, 1));
        assert_eq!(credentials["vendor"].expose_secret(), "secret");
        assert!(
            assembler.take_update().is_none(),
            "it loads again although nothing has changed"
        );
    }

    #[test]
    fn a_key_with_an_unknown_setting_can_be_suspended_but_not_added_and_holds_up_no_routing() {
        let mut assembler = serving();
        assembler.revision = Some(2);
        assembler.routing.as_mut().unwrap().routing.release = Some("r2".into());
        let mut keys = json!([key("kept", "rotated"), key("added", "three")]);
        keys[0]["suspended"] = true.into();
        keys[0]["futureSetting"] = true.into();
        keys[1]["futureSetting"] = true.into();
        set_keys(&mut assembler, keys);

        let expected = Key {
            name: "kept".into(),
            hash: TokenHash::of(b"rotated"),
            suspended: true,
            ..Key::default()
        };
        let Assembled { snapshot, .. } = assembler.take_update().unwrap();
        assert_eq!(snapshot.keys, [expected]);
        assert_eq!(
            (snapshot.revision, snapshot.routing.release.as_deref()),
            (1, Some("r2"))
        );
    }
}
