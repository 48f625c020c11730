use http::HeaderMap;
use sha2::{Digest, Sha256};

use crate::{Pool, Request, Strategy, headers};

/// Passed on to providers, and no answer depends on them.
const IDLE: [&str; 6] = [
    "accept",
    "content-type",
    "user-agent",
    "traceparent",
    "tracestate",
    "idempotency-key",
];

impl Request {
    /// A hash of all but the body that could change the answer: the operation, the targets that it may try, their
    /// settings and accounts, the caller's own credential, and the headers that they would get. It is for a cache's key,
    /// and is the same in every process of one version.
    pub fn destination(&self, pool: &Pool) -> [u8; 32] {
        let mut hash = Sha256::new();
        let mut add = |part: &[u8]| {
            hash.update((part.len() as u64).to_be_bytes());
            hash.update(part);
        };
        let translate = self
            .headers
            .get("x-penstock-translate")
            .map(|it| it.as_bytes())
            .unwrap_or_default();
        [
            self.path(),
            pool.name.as_deref().unwrap_or_default(),
            self.query.as_deref().unwrap_or_default(),
        ]
        .iter()
        .for_each(|it| add(it.as_bytes()));
        add(translate);
        for step in &pool.steps {
            add(&[step.strategy as u8]);
            // Each user keeps a variant, and must not get another's answer.
            add(if step.strategy == Strategy::Experiment {
                self.user()
            } else {
                None
            }
            .unwrap_or_default()
            .as_bytes());
            for target in step.targets.iter().filter(|target| self.admits(target)) {
                let settings = || {
                    Sha256::digest(serde_json::json!(target.provider.upstream()).to_string()).into()
                };
                add(target.provider.digest.get_or_init(settings));
                add(&[
                    target.account().to_be_bytes(),
                    u64::from(target.weight).to_be_bytes(),
                ]
                .concat());
                add(target
                    .model_names(self.model.as_deref())
                    .1
                    .unwrap_or_default()
                    .as_bytes());
                add(target.variant.as_deref().unwrap_or_default().as_bytes());
                target
                    .params
                    .iter()
                    .flat_map(|(name, json)| [name, json])
                    .for_each(|it| add(it.as_bytes()));
                add(headers::callers_credential(target, &self.headers)
                    .map(|(_, it)| it.as_bytes())
                    .unwrap_or_default());
                let mut sent = HeaderMap::new();
                headers::copy_allowed(&self.headers, target, &mut sent);
                let mut sent: Vec<_> = sent
                    .iter()
                    .filter(|(name, _)| !IDLE.contains(&name.as_str()))
                    .collect();
                sent.sort_by_key(|(name, _)| name.as_str());
                sent.into_iter()
                    .flat_map(|(name, value)| [name.as_ref(), value.as_bytes()])
                    .for_each(&mut add);
            }
        }
        hash.finalize().into()
    }
}
