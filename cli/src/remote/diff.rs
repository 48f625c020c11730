//! `diff`: how two configurations differ.

use std::path::PathBuf;

use anyhow::Result;
use penstock_compiler::Specs;
use penstock_manage::diff;
use penstock_manage::releases::recall;
use serde_json::json;

use super::{Target, emit};
use crate::digest::whole_gateway;
use crate::files::Paths;
use crate::process::say;

#[derive(clap::Args)]
pub struct Arguments {
    /// Compare these manifests with what is served, or with FROM
    #[arg(
        short = 'f',
        long = "filename",
        value_name = "PATH",
        required_unless_present = "from",
        conflicts_with = "to"
    )]
    paths: Vec<PathBuf>,
    /// A Release's name, or the start of a digest in history
    from: Option<String>,
    /// Another [default: what is served]
    to: Option<String>,
    #[command(flatten)]
    target: Target,
}

pub async fn run(
    Arguments {
        paths,
        from,
        to,
        target,
    }: Arguments,
) -> Result<()> {
    let files = (!paths.is_empty())
        .then(|| whole_gateway(&Paths { paths }, target.gateway.as_deref()))
        .transpose()?
        .map(|(_, group)| group);
    let remote = target.connect(files.as_ref()).await?;
    let resources = if files.is_some() {
        remote.resources().await?
    } else {
        remote.existing().await?
    };
    let resources: Vec<_> = resources
        .into_iter()
        .map(|(resource, _)| resource)
        .collect();
    let state = remote.state().await?;
    let find = |name: Option<String>| {
        name.map_or_else(
            || Ok(state.specs()),
            |name| recall(&name, &resources, &state),
        )
    };
    let from = find(from)?;
    let to = files.map_or_else(
        || find(to),
        |group| Ok(Specs::written(&group.gateway, &group.members)),
    )?;

    let changes = diff::between(&from, &to);
    if target.wants_json() {
        emit(format_args!("{:#}", json!(changes)));
    } else if changes.is_empty() {
        say("No difference");
    } else {
        for change in &changes {
            say(change);
        }
    }
    Ok(())
}
