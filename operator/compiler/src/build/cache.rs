//! Builds the policy's cache, and the semantic cache of a Route or Function.

use std::time::Duration;

use penstock_crds::{self as crds, CacheMode, Endpoint, GatewaySpec, Kind};
use penstock_snapshot::{Cache, SecretKey, SemanticCache};
use secrecy::ExposeSecret;

use super::{Scope, units};
use crate::problem::Findings;
use crate::secrets;

const MIN_KEY_LENGTH: usize = 32;
const DEFAULT_TTL: Duration = Duration::from_secs(168 * 3600);
const DEFAULT_MAX_ENTRY_SIZE: usize = 1 << 20;
const DEFAULT_MEMORY: usize = 32 << 20;
/// The similarity that counts as a hit, in millionths.
const DEFAULT_SEMANTIC_THRESHOLD: u32 = 990_000;

pub(super) fn build(
    gateway: &GatewaySpec,
    scope: &Scope<'_>,
    findings: &mut Findings,
) -> Option<Cache> {
    let spec = gateway.policy.as_ref()?.cache.as_ref()?;
    if spec.mode == Some(CacheMode::Never) {
        return None;
    }

    let ttl = lifetime(spec.ttl.as_ref(), "ttl", findings);
    let max_ttl = lifetime(spec.max_ttl.as_ref(), "maxTtl", findings);
    let ttl = ttl.unwrap_or(DEFAULT_TTL.min(max_ttl.unwrap_or(Duration::MAX)));
    let max_ttl = max_ttl.unwrap_or(ttl);
    if max_ttl < ttl {
        findings.invalid(field("maxTtl"), "must not be less than ttl");
    }

    let max_entry_size = units::size(
        spec.max_entry_size.as_ref(),
        "64Mi",
        &field("maxEntrySize"),
        findings,
    );
    let memory = units::size(spec.memory.as_ref(), "1Ti", &field("memory"), findings);
    Some(Cache {
        always: spec.mode == Some(CacheMode::Always),
        ttl,
        max_ttl,
        max_entry_size: max_entry_size.unwrap_or(DEFAULT_MAX_ENTRY_SIZE),
        memory: memory.unwrap_or(DEFAULT_MEMORY) as u64,
        encryption_key: encryption_key(spec, scope, findings),
    })
}

fn field(name: &str) -> String {
    format!("spec.policy.cache.{name}")
}

fn lifetime(
    written: Option<&crds::Duration>,
    name: &str,
    findings: &mut Findings,
) -> Option<Duration> {
    let duration = findings.check(&field(name), units::long_duration(written?))?;
    if duration.as_secs() == 0 {
        findings.invalid(field(name), "must be at least 1s");
        return None;
    }
    Some(duration)
}

fn encryption_key(
    spec: &crds::Cache,
    scope: &Scope<'_>,
    findings: &mut Findings,
) -> Option<SecretKey> {
    let key = secrets::secret_key(spec.encryption_key_ref.as_ref()?, || "CACHE_KEY".into());
    let field = field("encryptionKeyRef");
    if let Some(value) = findings.accept(secrets::credential(scope.secrets, &key, &field))
        && value.expose_secret().len() < MIN_KEY_LENGTH
    {
        findings.invalid(
            field,
            "is shorter than 32 characters; make one with: openssl rand -hex 32",
        );
    }
    Some(key)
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
        threshold: spec
            .threshold
            .as_ref()
            .map_or(DEFAULT_SEMANTIC_THRESHOLD, units::millionths),
    })
}
