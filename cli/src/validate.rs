//! `penstock validate`: checks manifests as the cluster would, with every Secret taken to exist.

use anyhow::{Result, ensure};
use k8s_openapi::jiff::Timestamp;
use penstock_compiler::{Placeholders, State, Verdict, compile};

use crate::files::Paths;
use crate::manifests::Manifests;
use crate::process::say;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    paths: Paths,
    /// Exit 1 on a warning too, such as a pinned digest that the manifests do not have
    #[arg(long)]
    strict: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let manifests = Manifests::load(&arguments.paths)?;
    let ValidationReport { errors, warnings } = check(&manifests);
    for warning in &warnings {
        say(format_args!("warning: {warning}"));
    }
    for error in &errors {
        say(format_args!("error: {error}"));
    }

    ensure!(
        errors.is_empty(),
        "the manifests have {}",
        counted(errors.len(), "error")
    );
    ensure!(
        !arguments.strict || warnings.is_empty(),
        "the manifests have {}",
        counted(warnings.len(), "warning")
    );
    say(format_args!(
        "{}, all valid",
        counted(manifests.len(), "resource")
    ));
    Ok(())
}

/// What is wrong with some manifests. Each line starts with its place.
pub struct ValidationReport {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

/// Compiles every Gateway in the manifests, and returns what is wrong.
pub fn check(manifests: &Manifests) -> ValidationReport {
    let (groups, orphans) = manifests.groups();
    let mut errors = [manifests.errors.clone(), orphans].concat();
    let mut warnings = Vec::new();
    for group in groups {
        let compiled = compile(
            &group.gateway,
            &group.members,
            &Placeholders,
            &State::default(),
            Timestamp::now(),
        );
        for (id, verdict) in compiled.verdicts {
            let place = manifests.locate(&group.namespace, &id);
            for warning in verdict.warnings() {
                warnings.push(format!("{place}: {warning}"));
            }
            match verdict {
                Verdict::Stalled { problems, .. } => {
                    errors.extend(problems.iter().map(|problem| format!("{place}: {problem}")))
                }
                // The files cannot say whether it is a rollback, or a digest that was not brought
                // up to date.
                Verdict::Pending { message } => warnings.push(format!(
                    "{place}: spec.digest: is served only if history has it. {message}"
                )),
                Verdict::Serving { .. } | Verdict::Held { .. } | Verdict::Idle { .. } => {}
            }
        }
    }
    ValidationReport { errors, warnings }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifests::tests::{document, manifests};

    #[test]
    fn an_error_names_its_file_line_resource_and_field() {
        let route = document("Route/chat", "models: [m], targets: [{provider: mokc}]");
        let report = check(&manifests(
            &(document("Provider/mock", "type: Mock") + &route),
        ));
        let place = "all.yaml:6: Route/chat: spec.targets[0].provider";
        let expected = format!("{place}: this Gateway has no Provider mokc; did you mean mock?");
        assert_eq!(report.errors, [expected]);
    }

    #[test]
    fn a_pinned_digest_that_the_manifests_lack_is_only_a_warning() {
        let pin = format!("state: Published, digest: 'sha256:{}'", "0".repeat(64));
        let text = document("Gateway/penstock", "") + &document("Release/r1", &pin);
        let report = check(&manifests(&text));
        assert!(report.errors.is_empty());
        assert!(report.warnings[0].contains("is served only if history has it"));
    }
}
