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
    let (errors, warnings) = check(&manifests);
    warnings
        .iter()
        .for_each(|warning| say(format_args!("warning: {warning}")));
    errors
        .iter()
        .for_each(|error| say(format_args!("error: {error}")));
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

/// The errors and the warnings, each with its place.
pub fn check(manifests: &Manifests) -> (Vec<String>, Vec<String>) {
    let ((groups, orphans), mut warnings) = (manifests.groups(), Vec::new());
    let mut errors = [manifests.errors.clone(), orphans].concat();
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
            warnings.extend(
                verdict
                    .warnings()
                    .iter()
                    .map(|warning| format!("{place}: {warning}")),
            );
            match verdict {
                Verdict::Stalled { problems, .. } => {
                    errors.extend(problems.iter().map(|problem| format!("{place}: {problem}")))
                }
                // The files cannot say whether it is a rollback, or a digest that was not brought up to date.
                Verdict::Pending { message } => warnings.push(format!(
                    "{place}: spec.digest: is served only if history has it. {message}"
                )),
                _ => {}
            }
        }
    }
    (errors, warnings)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
