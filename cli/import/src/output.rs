//! The manifests that are being made. Specs are JSON, in which a null is a field that is not set.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use k8s_openapi::jiff::Timestamp;
use penstock_compiler::{Placeholders, Resource, State, Verdict, compile};
use penstock_crds::{API_VERSION, DEFAULT_GATEWAY, Kind};
use penstock_snapshot::TokenHash;
use serde_json::{Value, json};

use crate::names::NameAllocator;
use crate::notes::masked;
use crate::secrets::{Credential, Secrets};
use crate::source::Field;
use crate::{Error, Result};

const MIN_TOKEN_LENGTH: usize = 16;

#[derive(Default)]
pub struct Output {
    /// The Gateway's spec.
    pub gateway: Value,
    pub secrets: Secrets,
    /// The name that each key has been given.
    pub keys: HashMap<String, String>,
    names: BTreeMap<Kind, NameAllocator>,
    resources: Vec<PendingResource>,
    tokens: HashSet<Credential>,
}

struct PendingResource {
    kind: Kind,
    manifest: Value,
    /// The path of what it was made from.
    origin: String,
}

impl Output {
    pub fn names(&mut self, kind: Kind) -> &mut NameAllocator {
        self.names.entry(kind).or_insert_with(|| {
            let mut names = NameAllocator::default();
            if kind == Kind::Provider {
                // `function::` is how callers name a Function.
                names.allocate("function");
            }
            names
        })
    }

    /// `name` is one that `names` has given.
    pub fn add(&mut self, kind: Kind, name: &str, spec: Value, origin: &Field<'_>) {
        self.resources.push(PendingResource {
            kind,
            manifest: manifest(kind, name, spec),
            origin: origin.path().to_owned(),
        });
    }

    /// Adds a GatewayKey whose callers keep their token.
    pub fn add_key(
        &mut self,
        written: &str,
        token: Credential,
        mut spec: Value,
        origin: &Field<'_>,
    ) {
        if !self.tokens.insert(token.clone()) {
            return origin.leave_out("an earlier key has the same token");
        }
        let name = self.names(Kind::GatewayKey).allocate(written);
        self.keys.insert(written.to_owned(), name.clone());
        match token {
            Credential::Written(text) if text.len() < MIN_TOKEN_LENGTH => {
                origin.note_difference(
                    "the token has fewer than 16 characters, so only its hash is kept; \
                     replace it soon",
                );
                spec["tokenSha256"] = TokenHash::of(text.as_bytes()).to_string().into();
            }
            token => spec["tokenRef"] = self.secrets.reference(&name, "token", token),
        }
        self.add(Kind::GatewayKey, &name, spec, origin);
    }

    pub fn finish(mut self) -> Result<Vec<Value>> {
        if !self
            .resources
            .iter()
            .any(|pending| pending.kind == Kind::Provider)
        {
            return Ok(Vec::new());
        }
        // None of the formats holds a change back.
        self.gateway["releasePolicy"] = "Immediate".into();
        let manifest = manifest(Kind::Gateway, DEFAULT_GATEWAY, self.gateway);
        self.resources.sort_by_key(|pending| pending.kind);
        self.resources.insert(
            0,
            PendingResource {
                kind: Kind::Gateway,
                manifest,
                origin: "the settings".into(),
            },
        );
        check(&self.resources)?;
        Ok(self
            .resources
            .into_iter()
            .map(|pending| pending.manifest)
            .chain(self.secrets.into_documents())
            .collect())
    }
}

fn manifest(kind: Kind, name: &str, mut spec: Value) -> Value {
    prune(&mut spec);
    json!({"apiVersion": API_VERSION, "kind": kind.name(), "metadata": {"name": name}, "spec": spec})
}

/// Removes the fields that are null or empty.
fn prune(value: &mut Value) {
    match value {
        Value::Array(items) => {
            for item in items {
                prune(item);
            }
        }
        Value::Object(fields) => fields.retain(|name, field| {
            // A variant's params are the user's own.
            if name != "params" {
                prune(field);
            }
            match field {
                Value::Null => false,
                Value::Object(fields) => !fields.is_empty(),
                // For these two, an empty list is none of them, and no list is all.
                Value::Array(items) => !items.is_empty() || name == "detectors" || name == "stages",
                _ => true,
            }
        }),
        _ => {}
    }
}

/// Asks the compiler, so that what is printed passes `penstock validate`. The Gateway comes first.
fn check(all: &[PendingResource]) -> Result<()> {
    let resources: Vec<_> = all
        .iter()
        .map(|pending| Arc::new(Resource::read(pending.kind, &pending.manifest)))
        .collect();
    let verdicts = compile(
        &resources[0],
        &resources[1..],
        &Placeholders,
        &State::default(),
        Timestamp::UNIX_EPOCH,
    )
    .verdicts;
    for (pending, resource) in all.iter().zip(&resources) {
        if let Some(Verdict::Stalled { problems, .. }) = verdicts.get(&resource.id)
            && let Some(problem) = problems.first()
        {
            let problem = masked(&problem.to_string());
            return Err(Error(format!(
                "{}: would make an invalid {}: {problem}",
                pending.origin, pending.kind
            )));
        }
    }
    Ok(())
}
