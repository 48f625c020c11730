//! Admits the resources of one kind. A bad one keeps its last good version, and no two hold the
//! same claim.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;

use crate::claims::{self, Claim, Claimant, LostClaim, ids};
use crate::configuration::Served;
use crate::problem::Findings;
use crate::{Problem, Resource, Verdict, Verdicts};

/// One resource, built from its present spec.
pub(crate) struct Draft<'a, T> {
    pub resource: &'a Resource,
    pub spec: Arc<Value>,
    pub compiled: Option<T>,
    pub findings: Findings,
}

impl<'a, T> Draft<'a, T> {
    /// Runs `build`, unless the resource did not pass its schema.
    pub fn new(
        resource: &'a Resource,
        build: impl FnOnce(&'a crate::Spec, &mut Findings) -> Option<T>,
    ) -> Self {
        let mut findings = Findings::default();
        let built = match &resource.spec {
            Ok(spec) => build(spec, &mut findings),
            Err(problems) => {
                findings.problems.clone_from(problems);
                None
            }
        };
        let compiled = built.filter(|_| findings.problems.is_empty());
        Self {
            resource,
            spec: resource.written.clone(),
            compiled,
            findings,
        }
    }

    /// Returns the version to serve, and the verdict on the resource if that happens.
    pub fn settle(self, previous: Option<&Served<T>>, revision: u64) -> (Option<Served<T>>, Verdict)
    where
        T: Clone + PartialEq,
    {
        let Some(compiled) = self.compiled else {
            let last_good =
                previous.is_some_and(|previous| previous.spec != self.spec && previous.since > 0);
            return (
                previous.cloned(),
                Verdict::Stalled {
                    problems: self.findings.problems,
                    last_good,
                },
            );
        };
        let served = Served::replacing(previous, self.spec, compiled, revision);
        let message = "Every ready proxy serves this generation".to_owned();
        let verdict = Verdict::Serving {
            since: served.since,
            message,
            warnings: self.findings.warnings,
        };
        (Some(served), verdict)
    }
}

/// Returns what is served if these drafts, which are in order of name, are let through.
pub(crate) fn admit<T: Clone + PartialEq>(
    mut drafts: Vec<Draft<'_, T>>,
    previous: &BTreeMap<String, Served<T>>,
    claims: impl Fn(&T) -> Vec<Claim>,
    revision: u64,
    verdicts: &mut Verdicts,
) -> BTreeMap<String, Served<T>> {
    let claimant = |draft: &Draft<'_, T>| Claimant {
        wants: draft.compiled.as_ref().map(&claims),
        holds: previous
            .get(draft.resource.name())
            .map(|served| ids(&claims(&served.compiled)))
            .unwrap_or_default(),
    };
    for (loser, LostClaim { claim, owner }) in claims::settle(drafts.iter().map(claimant).collect())
    {
        let owner = &drafts[owner].resource.id;
        let message = format!(
            "{} {} already has {}; change one of the two",
            owner.kind, owner.name, claim.what
        );
        drafts[loser]
            .findings
            .add(Problem::conflict(claim.field, message));
        drafts[loser].compiled = None;
    }
    let mut next = BTreeMap::new();
    for draft in drafts {
        let id = &draft.resource.id;
        let (served, verdict) = draft.settle(previous.get(&id.name), revision);
        if let Some(served) = served {
            next.insert(id.name.clone(), served);
        }
        verdicts.insert(id.clone(), verdict);
    }
    next
}
