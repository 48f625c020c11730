//! Decides which Release counts, and what it lets through.

use std::collections::BTreeSet;
use std::sync::Arc;

use penstock_crds::{Kind, ReleasePolicy, ReleaseSpec, ReleaseState};

use crate::build::units;
use crate::digest::Specs;
use crate::history::History;
use crate::{Problem, Resource, Spec, State, Verdict, Verdicts};

pub(crate) struct Gate<'a> {
    pub immediate: bool,
    /// The newest Release that is not a Draft.
    pub newest: Option<(&'a Resource, &'a ReleaseSpec)>,
    pub superseded: BTreeSet<String>,
}

/// Returns whether the gate would let these resources through as they are, after this state.
pub fn gate_is_open(gateway: &Resource, resources: &[Arc<Resource>], previous: &State) -> bool {
    let gate = Gate::new(gateway, resources, previous, &mut Verdicts::new());
    gate.hold_reason().is_none()
        || gate
            .pin()
            .is_some_and(|digest| Specs::written(gateway, resources).digest() == digest)
}

/// Returns whether the gate would hold a change to these resources.
pub fn gate_is_shut(gateway: &Resource, resources: &[Arc<Resource>], previous: &State) -> bool {
    Gate::new(gateway, resources, previous, &mut Verdicts::new())
        .hold_reason()
        .is_some()
}

impl<'a> Gate<'a> {
    /// Gives every Release but the newest its verdict.
    pub fn new(
        gateway: &Resource,
        resources: &'a [Arc<Resource>],
        previous: &State,
        verdicts: &mut Verdicts,
    ) -> Self {
        let immediate = match &gateway.spec {
            Ok(Spec::Gateway(spec)) => spec.release_policy == Some(ReleasePolicy::Immediate),
            _ => previous.gate.immediate,
        };
        let all = || {
            resources
                .iter()
                .filter(|resource| resource.id.kind == Kind::Release)
        };
        let mut superseded: BTreeSet<_> = all()
            .map(|resource| identity(resource))
            .filter(|known| previous.gate.superseded.contains(known))
            .collect();

        let mut contenders = Vec::new();
        for release in all() {
            let verdict = match valid(release) {
                Err(problems) => Verdict::Stalled {
                    problems,
                    last_good: false,
                },
                Ok(_) if superseded.contains(&identity(release)) => superseded_verdict(),
                Ok(spec) if spec.state == ReleaseState::Draft => Verdict::Idle {
                    reason: "Draft",
                    message: "A Draft does nothing; set its state to Active".into(),
                },
                Ok(spec) => {
                    contenders.push((&**release, spec));
                    continue;
                }
            };
            verdicts.insert(release.id.clone(), verdict);
        }
        contenders.sort_by_key(|(release, spec)| {
            (spec.sequence.unwrap_or(0), &release.created, release.name())
        });
        let newest = contenders.pop();
        for (release, _) in contenders {
            superseded.insert(identity(release));
            verdicts.insert(release.id.clone(), superseded_verdict());
        }
        Self {
            immediate,
            newest,
            superseded,
        }
    }

    /// Returns the Release that decides; none under the policy Immediate.
    pub fn release(&self) -> Option<(&'a str, &'a ReleaseSpec)> {
        self.newest
            .filter(|_| !self.immediate)
            .map(|(release, spec)| (release.name(), spec))
    }

    /// Returns the digest of the one configuration that may be served.
    pub fn pin(&self) -> Option<&'a str> {
        self.release()?.1.digest.as_deref()
    }

    /// Returns why changes are held, unless they are not.
    pub fn hold_reason(&self) -> Option<String> {
        match self.release() {
            _ if self.immediate => None,
            None => Some("Held until a Release is Active; apply one with state: Active".to_owned()),
            Some((_, spec)) if spec.state == ReleaseState::Active => None,
            Some((name, spec)) if spec.digest.is_some() => Some(format!(
                "Held, as Release {name} pins a digest; apply a newer Release"
            )),
            Some((name, _)) => Some(format!(
                "Held, as Release {name} is Published; apply a newer one that is Active"
            )),
        }
    }

    /// Names the digest that each replaced Release left behind, which is what a rollback to it
    /// pins.
    pub fn explain_superseded(
        &self,
        resources: &[Arc<Resource>],
        history: &History,
        verdicts: &mut Verdicts,
    ) {
        let replaced = resources.iter().filter(|resource| {
            resource.id.kind == Kind::Release && self.superseded.contains(&identity(resource))
        });
        for release in replaced {
            if let (Some(Verdict::Idle { message, .. }), Some(digest)) = (
                verdicts.get_mut(&release.id),
                history.last_digest_of(release.name()),
            ) {
                *message += &format!(". It last served {digest}");
            }
        }
    }

    /// Returns the message of the newest Release, once it has its effect.
    pub fn describe(&self, spec: &ReleaseSpec, history: &History, served: &Specs) -> String {
        let Some((name, _)) = self.release() else {
            return "No effect, as the Gateway's releasePolicy is Immediate".into();
        };
        let effect = if spec.state == ReleaseState::Active {
            "Changes are served as they arrive"
        } else {
            "What is served is frozen"
        };
        let author = spec.author.as_ref().map(|author| format!("by {author}"));
        let notes: Vec<_> = [&spec.description, &author, &spec.change_ref]
            .into_iter()
            .flatten()
            .map(String::as_str)
            .collect();
        let notes = if notes.is_empty() {
            String::new()
        } else {
            format!(" ({:.512})", notes.join(", "))
        };
        format!(
            "{effect}{notes}. Serving {}. It {}",
            served.digest(),
            history.changes_of(name, served)
        )
    }
}

fn valid(release: &Resource) -> Result<&ReleaseSpec, Vec<Problem>> {
    let Spec::Release(spec) = release.spec.as_ref().map_err(Vec::clone)? else {
        return Err(Vec::new());
    };
    let steps = spec
        .canary
        .iter()
        .flat_map(|canary| &canary.steps)
        .enumerate();
    let durations = steps.map(|(index, step)| {
        (
            format!("spec.canary.steps[{index}].duration"),
            &step.duration,
        )
    });
    for (field, duration) in durations.chain(
        spec.deadline
            .iter()
            .map(|written| ("spec.deadline".to_owned(), written)),
    ) {
        units::duration(duration).map_err(|why| vec![Problem::invalid(field, why)])?;
    }
    Ok(spec)
}

fn identity(release: &Resource) -> String {
    match release.uid.as_str() {
        "" => format!("{}/{}", release.name(), release.written["sequence"]),
        uid => uid.to_owned(),
    }
}

fn superseded_verdict() -> Verdict {
    Verdict::Idle {
        reason: "Superseded",
        message: "A newer Release has replaced this one for good".into(),
    }
}
