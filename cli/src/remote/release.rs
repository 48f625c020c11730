//! Writes the next Release, to the cluster or for a commit.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use kube::api::PostParams;
use penstock_compiler::{Resource, Specs};
use penstock_crds::Kind;
use penstock_manage::{releases, yaml};
use serde_json::{Value, json};

use super::{Target, emit};
use crate::digest::whole_gateway;
use crate::files::Paths;
use crate::process::say;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
    /// Print the Release for you to commit, and apply nothing
    #[arg(long, global = true)]
    print: bool,
    /// What changes, and why
    #[arg(short = 'm', long, global = true)]
    description: Option<String>,
    /// Who makes the change
    #[arg(long, global = true)]
    author: Option<String>,
    /// A link to the change
    #[arg(long, global = true, value_name = "URL")]
    change_ref: Option<String>,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Serve every valid change as it arrives
    Open,
    /// Freeze what is served, or pin the configuration in some manifests
    Publish {
        /// The manifests. With --print, no cluster is needed
        #[arg(short = 'f', long = "filename", value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Serve an earlier configuration again
    Rollback {
        /// A Release's name, or the start of a digest [default: the configuration before the one
        /// being served]
        to: Option<String>,
    },
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let files = match &arguments.action {
        Action::Publish { paths } if !paths.is_empty() => Some(
            whole_gateway(
                &Paths {
                    paths: paths.clone(),
                },
                arguments.target.gateway.as_deref(),
            )?
            .1,
        ),
        _ => None,
    };
    let written = files
        .as_ref()
        .map(|group| Specs::written(&group.gateway, &group.members));
    if let Some(group) = files.as_ref().filter(|_| arguments.print) {
        return arguments.show(&arguments.next(
            group.gateway.name(),
            group.members.iter(),
            written,
        )?);
    }
    let remote = arguments.target.connect(files.as_ref()).await?;
    let resources = remote.existing().await?;
    let state = remote.state().await?;
    if resources[0].0.written["releasePolicy"] == "Immediate" {
        bail!(
            "Gateway {} has releasePolicy Immediate, so a Release would do nothing; set it to \
             Gated",
            remote.gateway
        );
    }
    let resources: Vec<_> = resources
        .into_iter()
        .map(|(resource, _)| resource)
        .collect();
    let pinned = match &arguments.action {
        Action::Open => None,
        Action::Publish { .. } => written.or_else(|| Some(state.specs())),
        Action::Rollback { to: Some(name) } => Some(releases::recall(name, &resources, &state)?),
        Action::Rollback { to: None } => Some(
            releases::before(&state.specs(), &state)
                .context("history has no earlier configuration")?,
        ),
    };
    let known = resources
        .iter()
        .chain(files.iter().flat_map(|group| &group.members));
    let release = arguments.next(&remote.gateway, known, pinned)?;
    if !arguments.print {
        let created = remote
            .api(Kind::Release)
            .create(
                &PostParams::default(),
                &serde_json::from_value(release.clone())?,
            )
            .await;
        created.context("cannot create the Release")?;
    }
    arguments.show(&release)
}

impl Arguments {
    /// Returns a Release that outranks all the known ones.
    fn next<'a>(
        &self,
        gateway: &str,
        known: impl Iterator<Item = &'a Arc<Resource>>,
        pinned: Option<Specs>,
    ) -> Result<Value> {
        let fields = json!({
            "state": if pinned.is_some() { "Published" } else { "Active" },
            "digest": pinned.map(|specs| specs.digest()),
            "description": self.description,
            "author": self.author,
            "changeRef": self.change_ref,
        });
        Ok(releases::next(gateway, known, fields)?)
    }

    fn show(&self, release: &Value) -> Result<()> {
        let name = release["metadata"]["name"].as_str().unwrap_or_default();
        let state = release["spec"]["state"].as_str().unwrap_or_default();
        match (self.target.wants_json(), self.print) {
            (true, _) => emit(format_args!("{release:#}")),
            (_, true) => emit(yaml::document(release)),
            _ => say(format_args!(
                "Release {name} is {state}; `penstock status` shows when it is served"
            )),
        }
        Ok(())
    }
}
