//! A namespace without a cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::jiff::Timestamp;
use penstock_compiler::status::{Fleet, status, wait_for_references};
use penstock_compiler::*;
use penstock_crds::{Kind, Status};
use penstock_snapshot::{Credentials, SecretKey, Snapshot};
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

#[derive(Default)]
pub struct World {
    resources: BTreeMap<String, Arc<Resource>>,
    /// By `name/key`.
    pub secrets: BTreeMap<String, String>,
    pub state: State,
    pub credentials: Credentials,
    pub now: Timestamp,
    pub observed: Observed,
    records: BTreeMap<String, String>,
    minted: std::cell::Cell<u8>,
    statuses: BTreeMap<String, Status>,
}

impl Secrets for World {
    fn value(&self, key: &SecretKey) -> Result<SecretString, String> {
        self.secrets
            .get(&format!("{}/{}", key.name, key.key))
            .map(|value| value.as_str().into())
            .ok_or("no such Secret".into())
    }

    fn issued(&self, secret: &str, _: &Resource) -> Issued {
        let text = |key| {
            self.secrets
                .get(&format!("{secret}/{key}"))
                .map(|text| text.as_str().into())
        };
        let record = self.records.get(secret).cloned();
        text("token").map_or(Issued::Absent, |token| {
            Issued::Token(Tokens {
                token,
                next: text("next"),
                record,
            })
        })
    }
}

impl World {
    /// With a Gateway of this policy, and a Provider `mock` that lists the model `m`.
    pub fn new(policy: &str) -> Self {
        let mut world = Self::default();
        world.apply("Gateway/penstock", &format!("releasePolicy: {policy}"));
        world.apply("Provider/mock", "type: Mock, models: [{name: m}]");
        world
    }

    /// Writes a resource, given the inside of its spec's braces, without compiling.
    pub fn stage(&mut self, id: &str, spec: &str) {
        let (kind, name) = id.split_once('/').unwrap();
        let spec: Value = serde_yaml::from_str(&format!("{{{spec}}}")).unwrap();
        let (namespace, name) = name.split_once('/').unwrap_or(("llm", name));
        let object = json!({"metadata": {"name": name, "namespace": namespace}, "spec": spec});
        self.resources.insert(
            id.to_owned(),
            Resource::read(Kind::named(kind).unwrap(), &object).into(),
        );
    }

    pub fn apply(&mut self, id: &str, spec: &str) {
        self.stage(id, spec);
        self.settle();
    }

    pub fn delete(&mut self, id: &str) {
        self.resources.remove(id);
        self.settle();
    }

    /// Compiles, and checks what must hold after every step.
    pub fn settle(&mut self) {
        let run = |world: &Self| {
            let others: Vec<_> = world
                .resources
                .values()
                .filter(|resource| resource.id.kind != Kind::Gateway)
                .cloned()
                .collect();
            compile_live(
                &world.resources["Gateway/penstock"],
                &others,
                world,
                &world.state,
                &world.observed,
                world.now,
            )
        };
        for issue in run(self).issues {
            let mint = || {
                Ok::<_, ()>(new_token(
                    [self.minted.replace(self.minted.get().wrapping_add(1)); 32],
                ))
            };
            let Tokens {
                token,
                next,
                record,
            } = issue.tokens(mint).unwrap();
            self.secrets.insert(
                format!("{}/token", issue.secret),
                token.expose_secret().into(),
            );
            self.secrets.remove(&format!("{}/next", issue.secret));
            self.secrets.extend(next.map(|next| {
                (
                    format!("{}/next", issue.secret),
                    next.expose_secret().into(),
                )
            }));
            self.records
                .extend(record.map(|record| (issue.secret, record)));
        }
        let first = run(self);
        // As after a restart.
        let stored = json!(first.state).to_string();
        self.state = serde_json::from_str(&stored).unwrap();
        let second = run(self);
        assert_eq!(second.state, first.state, "a second pass changes the state");
        assert!(
            self.secrets
                .values()
                .all(|secret| !stored.contains(secret.trim())),
            "the state holds a secret"
        );

        let fleet = Fleet::At(self.state.revision());
        self.statuses.clear();
        for (id, verdict) in &first.verdicts {
            let mut written = status(verdict, fleet, 1, &Status::default(), Timestamp::UNIX_EPOCH);
            assert_eq!(
                status(&second.verdicts[id], fleet, 1, &written, Timestamp::MAX),
                written,
                "a second pass writes"
            );
            let ready = written.condition("Ready").unwrap().status == "True";
            assert!(
                written.conditions.len() <= if ready { 1 } else { 2 },
                "{written:?}"
            );
            wait_for_references(
                &mut written,
                verdict,
                &Status::default(),
                Timestamp::UNIX_EPOCH,
            );
            self.statuses.insert(id.to_string(), written);
        }
        assert!(
            self.statuses.keys().eq(self.resources.keys()),
            "a resource has no verdict"
        );
        self.credentials = first.credentials;
    }

    /// Returns the digest of the resources as they are written.
    pub fn digest(&self) -> String {
        Specs::written(
            &self.resources["Gateway/penstock"],
            &self.resources.values().cloned().collect::<Vec<_>>(),
        )
        .digest()
    }

    pub fn reason(&self, id: &str) -> &str {
        &self.statuses[id].conditions[0].reason
    }

    pub fn message(&self, id: &str) -> &str {
        &self.statuses[id].conditions[0].message
    }

    /// Returns the resources that an operator would mark as Stalled at once, each with its message.
    pub fn stalled(&self) -> Vec<String> {
        let stalled = |(id, status): (&String, &Status)| {
            Some(format!("{id}: {}", status.condition("Stalled")?.message))
        };
        self.statuses.iter().filter_map(stalled).collect()
    }

    pub fn snapshot(&self) -> Snapshot {
        self.state.snapshot()
    }

    /// Returns each served Route as `name:model,model`.
    pub fn routes(&self) -> Vec<String> {
        let describe = |(name, route): (String, penstock_snapshot::Route)| {
            format!(
                "{name}:{}",
                route
                    .models
                    .iter()
                    .map(ToString::to_string)
                    .collect::<Vec<_>>()
                    .join(",")
            )
        };
        self.snapshot()
            .routing
            .routes
            .into_iter()
            .map(describe)
            .collect()
    }
}

pub fn route(models: &str) -> String {
    format!("models: [{models}], targets: [{{provider: mock}}]")
}
