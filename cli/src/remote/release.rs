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
use crate::manifests::Group;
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
    let files = arguments.manifests()?;
    let in_files = files
        .as_ref()
        .map(|group| Specs::written(&group.gateway, &group.members));
    if let Some(group) = &files
        && arguments.print
    {
        let release = arguments.next(group.gateway.name(), group.members.iter(), in_files)?;
        return arguments.show(&release);
    }

    let remote = arguments.target.connect(files.as_ref()).await?;
    let existing = remote.existing().await?;
    let resources: Vec<_> = existing.into_iter().map(|(resource, _)| resource).collect();
    let state = remote.state().await?;
    let gateway = &resources[0];
    if gateway.written["releasePolicy"] == "Immediate" {
        bail!(
            "Gateway {} has releasePolicy Immediate, so a Release would do nothing; set it to \
             Gated",
            remote.gateway
        );
    }

    let pinned = match &arguments.action {
        Action::Open => None,
        Action::Publish { .. } => Some(in_files.unwrap_or_else(|| state.specs())),
        Action::Rollback { to: Some(name) } => Some(releases::recall(name, &resources, &state)?),
        Action::Rollback { to: None } => {
            let earlier = releases::before(&state.specs(), &state);
            Some(earlier.context("history has no earlier configuration")?)
        }
    };
    let resources_in_files = files.iter().flat_map(|group| &group.members);
    let known = resources.iter().chain(resources_in_files);
    let release = arguments.next(&remote.gateway, known, pinned)?;

    if !arguments.print {
        let object = serde_json::from_value(release.clone())?;
        remote
            .api(Kind::Release)
            .create(&PostParams::default(), &object)
            .await
            .context("cannot create the Release")?;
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

    /// Returns the Gateway in the files of `publish -f`, if there are any.
    fn manifests(&self) -> Result<Option<Group>> {
        let paths = match &self.action {
            Action::Publish { paths } if !paths.is_empty() => Paths {
                paths: paths.clone(),
            },
            _ => return Ok(None),
        };
        let (_, group) = whole_gateway(&paths, self.target.gateway.as_deref())?;
        Ok(Some(group))
    }

    fn show(&self, release: &Value) -> Result<()> {
        if self.target.wants_json() {
            emit(format_args!("{release:#}"));
        } else if self.print {
            emit(yaml::document(release));
        } else {
            let name = release["metadata"]["name"].as_str().unwrap_or_default();
            let state = release["spec"]["state"].as_str().unwrap_or_default();
            say(format_args!(
                "Release {name} is {state}; `penstock status` shows when it is served"
            ));
        }
        Ok(())
    }
}
