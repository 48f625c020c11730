//! Hashes where a request goes, for a cache's key.

use http::HeaderMap;
use sha2::{Digest, Sha256};

use crate::{Pool, Request, Strategy, Target, headers};

/// These headers are passed on to providers, but no answer depends on them.
const IGNORED_HEADERS: [&str; 6] = [
    "accept",
    "content-type",
    "user-agent",
    "traceparent",
    "tracestate",
    "idempotency-key",
];

/// Hashes a list of fields. Each is prefixed with its length, so that no two lists hash alike.
struct FieldHasher(Sha256);

impl FieldHasher {
    fn add(&mut self, field: impl AsRef<[u8]>) {
        let field = field.as_ref();
        self.0.update((field.len() as u64).to_be_bytes());
        self.0.update(field);
    }

    /// Adds a field that counts as empty when it is absent.
    fn add_optional(&mut self, field: Option<impl AsRef<[u8]>>) {
        match field {
            Some(field) => self.add(field),
            None => self.add(b""),
        }
    }
}

impl Request {
    /// Returns a hash of all but the body that could change the answer: the operation, the targets
    /// that it may try, their settings and accounts, the caller's own credential, and the headers
    /// that they would get. It is for a cache's key, and is the same in every process of one
    /// version.
    pub fn destination(&self, pool: &Pool) -> [u8; 32] {
        let mut hasher = FieldHasher(Sha256::new());
        hasher.add(self.path());
        hasher.add_optional(pool.name.as_deref());
        hasher.add_optional(self.query.as_deref());
        hasher.add_optional(self.headers.get("x-penstock-translate"));

        for step in &pool.steps {
            hasher.add([step.strategy as u8]);
            // Each user keeps a variant, and must not get another's answer.
            let user = if step.strategy == Strategy::Experiment {
                self.user()
            } else {
                None
            };
            hasher.add_optional(user);

            for target in step.targets.iter().filter(|target| self.admits(target)) {
                self.hash_target(target, &mut hasher);
                self.hash_headers(target, &mut hasher);
            }
        }
        hasher.0.finalize().into()
    }

    fn hash_target(&self, target: &Target, hasher: &mut FieldHasher) {
        let provider = &target.provider;
        hasher.add(provider.digest.get_or_init(|| {
            let settings = serde_json::json!(provider.upstream()).to_string();
            Sha256::digest(settings).into()
        }));

        let account = target.account().to_be_bytes();
        let weight = u64::from(target.weight).to_be_bytes();
        hasher.add([account, weight].as_flattened());
        hasher.add_optional(target.model_names(self.model.as_deref()).mapped);
        hasher.add_optional(target.variant.as_deref());
        for (name, json) in &target.params {
            hasher.add(name);
            hasher.add(json);
        }
    }

    /// Hashes the caller's headers that this target would get.
    fn hash_headers(&self, target: &Target, hasher: &mut FieldHasher) {
        let credential = headers::callers_credential(target, &self.headers);
        hasher.add_optional(credential.map(|(_, value)| value));

        let mut forwarded = HeaderMap::new();
        headers::copy_allowed(&self.headers, target, &mut forwarded);
        let mut relevant: Vec<_> = forwarded
            .iter()
            .filter(|(name, _)| !IGNORED_HEADERS.contains(&name.as_str()))
            .collect();
        relevant.sort_by_key(|(name, _)| name.as_str());
        for (name, value) in relevant {
            hasher.add(name);
            hasher.add(value);
        }
    }
}
