//! Builds the policy's cache, and the semantic cache of a Route or Function.

use std::time::Duration;

use penstock_crds::{self as crds, CacheMode, Endpoint, GatewaySpec, Kind};
use penstock_snapshot::{Cache, SemanticCache};
use secrecy::ExposeSecret;

use super::{Scope, units};
use crate::problem::Findings;
use crate::secrets;

const MIN_KEY_LENGTH: usize = 32;

pub(super) fn build(
    gateway: &GatewaySpec,
    scope: &Scope<'_>,
    findings: &mut Findings,
) -> Option<Cache> {
    let spec = gateway
        .policy
        .as_ref()?
        .cache
        .as_ref()
        .filter(|cache| cache.mode != Some(CacheMode::Never))?;
    let field = |name| format!("spec.policy.cache.{name}");
    let mut time = |name, text: &Option<crds::Duration>| {
        let long_enough = |time: Duration| {
            if time.as_secs() > 0 {
                Ok(time)
            } else {
                Err("must be at least 1s")
            }
        };
        findings.check(
            &field(name),
            units::long_duration(text.as_ref()?).and_then(long_enough),
        )
    };
    let ttl = time("ttl", &spec.ttl);
    let max_ttl = time("maxTtl", &spec.max_ttl);
    let ttl = ttl.unwrap_or(Duration::from_secs(168 * 3600).min(max_ttl.unwrap_or(Duration::MAX)));
    if max_ttl.is_some_and(|most| most < ttl) {
        findings.invalid(field("maxTtl"), "must not be less than ttl");
    }
    let max_entry_size = units::size(
        spec.max_entry_size.as_ref(),
        "64Mi",
        &field("maxEntrySize"),
        findings,
    )
    .unwrap_or(1 << 20);
    let memory = units::size(spec.memory.as_ref(), "1Ti", &field("memory"), findings)
        .unwrap_or(32 << 20) as u64;

    let encryption_key = spec
        .encryption_key_ref
        .as_ref()
        .map(|reference| secrets::secret_key(reference, || "CACHE_KEY".into()));
    match encryption_key
        .as_ref()
        .map(|key| secrets::credential(scope.secrets, key, &field("encryptionKeyRef")))
    {
        Some(Err(problem)) => findings.add(problem),
        Some(Ok(key)) if key.expose_secret().len() < MIN_KEY_LENGTH => {
            findings.invalid(
                field("encryptionKeyRef"),
                "is shorter than 32 characters; make one with: openssl rand -hex 32",
            );
        }
        _ => {}
    }
    Some(Cache {
        always: spec.mode == Some(CacheMode::Always),
        ttl,
        max_ttl: max_ttl.unwrap_or(ttl),
        max_entry_size,
        memory,
        encryption_key,
    })
}

pub(super) fn semantic(
    spec: Option<&crds::SemanticCache>,
    endpoint: Option<Endpoint>,
    scope: &Scope<'_>,
    findings: &mut Findings,
) -> Option<SemanticCache> {
    let spec = spec?;
    let field = "spec.semanticCache.embeddingRoute";
    if endpoint.unwrap_or_default() != Endpoint::Chat {
        findings.invalid(
            "spec.semanticCache",
            "is for the endpoint Chat alone; remove it",
        );
    }
    match scope.get(Kind::Route, &spec.embedding_route) {
        None => findings.add(scope.missing(Kind::Route, &spec.embedding_route, field)),
        Some(route) if route.written["endpoint"] != "Embeddings" => {
            findings.invalid(field, "must be a Route with the endpoint Embeddings")
        }
        Some(_) => {}
    }
    if !scope.has_cache {
        findings.warn(
            "spec.semanticCache",
            "does nothing until the Gateway has a policy.cache",
        );
    }
    Some(SemanticCache {
        route: spec.embedding_route.clone(),
        threshold: spec.threshold.as_ref().map_or(990_000, units::millionths),
    })
}
