//! Finds the configuration that a Release pins: in the resources, or else in history. It is served
//! whole or not at all.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_crds::ReleaseSpec;
use serde::{Deserialize, Serialize};

use crate::build::{self, Scope, units};
use crate::configuration::Configuration;
use crate::digest::Specs;
use crate::{Problem, Reason, Resource, State, Verdict, Verdicts};

/// The time since which the deciding Release has been waiting for its digest.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DigestWait {
    release: String,
    digest: String,
    /// The time, in milliseconds since 1970.
    since: i64,
}

pub(crate) enum PinnedConfiguration {
    /// It is being served already.
    Served,
    Ready(Arc<Configuration>),
    /// It is known, and one of its resources cannot be served.
    Refused(Problem),
    /// The resources have this other digest.
    Absent(String),
}

pub(crate) fn find(
    digest: &str,
    gateway: &Resource,
    resources: &[Arc<Resource>],
    scope: &Scope<'_>,
    previous: &State,
) -> PinnedConfiguration {
    let served = Specs::served(&previous.configuration);
    if served.digest() == digest {
        return PinnedConfiguration::Served;
    }
    let written = Specs::written(gateway, resources);
    let seen = written.digest();
    // A duplicate or an unreadable document may leave the digest as it is.
    let unreadable = || {
        let resource = resources
            .iter()
            .map(Arc::as_ref)
            .chain([gateway])
            .find(|resource| resource.spec.is_err() && resource.id.kind.affects_digest())?;
        Some(refusal(
            &resource.id.to_string(),
            resource.spec.as_ref().err()?,
        ))
    };
    let specs = match previous.history.find(digest, &served) {
        Some(known) => known,
        None if seen != digest => return PinnedConfiguration::Absent(seen),
        None => match unreadable() {
            Some(problem) => return PinnedConfiguration::Refused(problem),
            None => written,
        },
    };

    let (gateway, resources) = specs.resources(gateway.name());
    let mut verdicts = Verdicts::new();
    let scope = Scope::new(&gateway, &resources, scope.secrets, scope.revision);
    let configuration =
        build::configuration(&gateway, &scope, &previous.configuration, &mut verdicts);
    let stalled = verdicts.iter().find_map(|(id, verdict)| match verdict {
        Verdict::Stalled { problems, .. } => Some(refusal(&id.to_string(), problems)),
        _ => None,
    });
    stalled.map_or(
        PinnedConfiguration::Ready(configuration),
        PinnedConfiguration::Refused,
    )
}

fn refusal(id: &str, problems: &[Problem]) -> Problem {
    let first = problems
        .first()
        .cloned()
        .unwrap_or_else(|| Problem::invalid("", "is invalid"));
    let message = format!("the configuration is refused whole, because of {id}: {first}");
    Problem {
        field: "spec.digest".into(),
        message,
        ..first
    }
}

impl DigestWait {
    /// Goes on from `before` if that was the same wait.
    pub fn new(release: &str, digest: &str, before: Option<&Self>, now: Timestamp) -> Self {
        let same = before.filter(|before| before.release == release && before.digest == digest);
        Self {
            release: release.to_owned(),
            digest: digest.to_owned(),
            since: same.map_or(now.as_millisecond(), |wait| wait.since),
        }
    }

    /// Returns the Release's verdict, and how long that holds if nothing changes.
    pub fn verdict(
        &self,
        spec: &ReleaseSpec,
        seen: &str,
        now: Timestamp,
    ) -> (Verdict, Option<Duration>) {
        let waited =
            Duration::from_millis((now.as_millisecond() - self.since).try_into().unwrap_or(0));
        match units::deadline(spec)
            .checked_sub(waited)
            .filter(|left| !left.is_zero())
        {
            Some(left) => (
                Verdict::Pending {
                    message: format!("Waiting for its digest; the resources have {seen}"),
                },
                Some(left),
            ),
            None => {
                let why = format!(
                    "is not in history, and the resources have {seen}; apply the rest of the \
                     change, or pin what `penstock digest` prints"
                );
                let problem = Problem {
                    reason: Reason::OverdueReference,
                    ..Problem::invalid("spec.digest", why)
                };
                (
                    Verdict::Stalled {
                        problems: vec![problem],
                        last_good: false,
                    },
                    None,
                )
            }
        }
    }
}
