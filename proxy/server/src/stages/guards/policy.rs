//! One configuration's guards, and the PII mode that applies to a call.

use std::sync::LazyLock;

use penstock_cache::Fingerprint;
use penstock_engine::{Pool, Request};
use penstock_guard::{Blocklist, Redactor};
use penstock_snapshot::{Credentials, Pii, PiiMode, PiiScope, PiiStage, Routing};
use secrecy::ExposeSecret;

use crate::auth::Principal;
use crate::config::fingerprint_of_models;

/// The salt of placeholders' hashes where the policy has none. It lasts as long as the process.
static PROCESS_SALT: LazyLock<[u8; 32]> = LazyLock::new(|| {
    let mut salt = [0; 32];
    if aws_lc_rs::rand::fill(&mut salt).is_err() {
        fastrand::fill(&mut salt);
    }
    salt
});

pub(crate) struct Guards {
    pub(super) pii: Pii,
    /// The mode where no scope matches.
    default_mode: PiiMode,
    pub(super) redactor: Redactor,
    pub(super) blocklist: Option<Blocklist>,
    /// Whether the firewall refuses a prompt that it cannot read.
    pub(super) must_read_prompts: bool,
    /// A hash of the models that the classifier asks. Their scores are forgotten when it changes.
    pub(super) classifier_models: Fingerprint,
}

/// What the policy's PII scopes match on, apart from the Provider.
#[derive(Clone, Copy)]
pub(crate) struct ScopeAttributes<'a> {
    pub org: &'a str,
    pub project: &'a str,
    pub key: Option<&'a str>,
    pub path: &'a str,
    /// The path without a Provider's prefix or a version, if it is an API that takes a model.
    pub api_path: Option<&'a str>,
}

impl Guards {
    pub fn new(routing: &Routing, captures_bodies: bool, credentials: &Credentials) -> Self {
        let pii = routing.policy.pii.clone();
        let salt = match pii.salt.as_ref().and_then(|key| credentials.get(&key.id())) {
            Some(salt) => salt.expose_secret().as_bytes(),
            None => &*PROCESS_SALT,
        };
        let implied_mode = if captures_bodies {
            PiiMode::RedactStorage
        } else {
            PiiMode::Disabled
        };

        let firewall = &routing.policy.firewall;
        let classifier = firewall.classifier.as_ref();
        let fails_closed =
            classifier.is_some_and(|settings| settings.blocks && !settings.fail_open);
        let function = classifier.and_then(|settings| routing.functions.get(&settings.function));
        let steps = function.map_or(&[][..], |function| &function.steps);
        Self {
            default_mode: pii.mode.unwrap_or(implied_mode),
            redactor: Redactor::new(&pii, salt),
            blocklist: Blocklist::new(&firewall.blocklist),
            must_read_prompts: !firewall.blocklist.is_empty() || fails_closed,
            classifier_models: fingerprint_of_models(routing, steps),
            pii,
        }
    }

    /// Returns the mode of the matching scope with the most fields, and of those the first.
    /// Without a Provider, scopes that name one do not match.
    pub fn pii_mode(&self, attributes: ScopeAttributes<'_>, provider: Option<&str>) -> PiiMode {
        let mut mode = self.default_mode;
        let mut most_fields = None;
        for scope in &self.pii.scopes {
            let fields = attributes.matching_fields(scope, provider);
            if fields > most_fields {
                most_fields = fields;
                mode = scope.mode;
            }
        }
        mode
    }

    /// Returns the strictest mode among the targets that a request may reach.
    pub fn strictest_pii_mode(
        &self,
        attributes: ScopeAttributes<'_>,
        request: &mut Request,
        pool: &Pool,
    ) -> PiiMode {
        let mut strictest = None;
        if self.pii.scopes.iter().any(|scope| scope.provider.is_some()) {
            // This visits the targets that are left, and bars none.
            request.narrow(pool, |provider, _model| {
                let mode = self.pii_mode(attributes, Some(provider.name()));
                strictest = strictest.max(Some(mode));
                true
            });
        }
        strictest.unwrap_or_else(|| self.pii_mode(attributes, None))
    }

    /// Whether personal data in a body is redacted or blocked before a provider gets it.
    pub(super) fn keeps_pii_from_providers(&self, mode: PiiMode) -> bool {
        mode >= PiiMode::RedactUpstream && self.pii.stages.contains(&PiiStage::RequestBody)
    }
}

impl<'a> ScopeAttributes<'a> {
    pub fn of(principal: Principal<'a>, path: &'a str) -> Self {
        Self {
            org: &principal.tenant.org,
            project: &principal.tenant.project,
            key: principal.subject.key().map(|key| key.name.as_str()),
            path,
            api_path: None,
        }
    }

    /// Returns the name that keeps one tenant's placeholders and scores apart from another's.
    pub(super) fn tenant_name(&self) -> String {
        format!("{}/{}", self.org, self.project)
    }

    /// Counts the fields that a scope sets, if they all match.
    fn matching_fields(&self, scope: &PiiScope, provider: Option<&str>) -> Option<usize> {
        let matches = [
            scope.org.as_deref().map(|org| org == self.org),
            scope.project.as_deref().map(|name| name == self.project),
            scope.key.as_deref().map(|name| Some(name) == self.key),
            scope.provider.as_deref().map(|name| Some(name) == provider),
            scope.path.as_deref().map(|prefix| self.is_below(prefix)),
        ];
        if matches.contains(&Some(false)) {
            return None;
        }
        Some(matches.iter().flatten().count())
    }

    /// An API can be reached at several paths, and the one that SDKs call stands for them all.
    /// So the prefix `/v1/chat` also covers `/openai/chat/completions`.
    fn is_below(&self, prefix: &str) -> bool {
        if starts_with_segments(self.path, prefix) {
            return true;
        }
        match self.api_path {
            // Ollama's paths have no version.
            Some(path) if path.starts_with("/api/") => starts_with_segments(path, prefix),
            Some(path) => prefix
                .strip_prefix("/v1")
                .is_some_and(|prefix| starts_with_segments(path, prefix)),
            None => false,
        }
    }
}

fn starts_with_segments(path: &str, prefix: &str) -> bool {
    let rest = path.strip_prefix(prefix.trim_end_matches('/'));
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
