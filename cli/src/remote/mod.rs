//! The commands that work on a Gateway in the current kube context.

pub mod deploy;
pub mod diff;
pub mod inspect;
mod operator;
pub mod release;
pub mod workspace;

use std::io::Write;
use std::sync::Arc;

use anyhow::{Context, Result};
use kube::api::{DynamicObject, ListParams, ObjectMeta};
use kube::{Api, Client};
use penstock_compiler::{Resource, State};
use penstock_crds::{DEFAULT_GATEWAY, Kind, Status};
use penstock_snapshot_client::SnapshotReader;
use serde::Deserialize;
use serde_json::json;

use crate::manifests::Group;

/// Which Gateway, and how to print.
#[derive(clap::Args)]
pub struct Target {
    /// The Gateway's namespace [default: the manifests', or else the context's]
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The Gateway [default: the manifests', or else penstock]
    #[arg(long, global = true, value_name = "NAME")]
    gateway: Option<String>,
    /// Print JSON
    #[arg(short, long, global = true, value_parser = ["json"])]
    output: Option<String>,
}

/// One Gateway in a cluster.
struct Remote {
    client: Client,
    namespace: String,
    gateway: String,
}

impl Target {
    async fn connect(&self, files: Option<&Group>) -> Result<Remote> {
        let client = Client::try_from(crate::cluster::config().await?)?;
        let written = files.and_then(|group| {
            group
                .members
                .iter()
                .chain([&group.gateway])
                .find_map(|resource| resource.gateway_namespace.as_deref())
        });
        if let Some((flag, written)) = self.namespace.as_ref().zip(written) {
            anyhow::ensure!(
                flag == written,
                "the manifests are for the namespace {written}; drop --namespace, or change them"
            );
        }
        let namespace = self
            .namespace
            .as_deref()
            .or(written)
            .unwrap_or(client.default_namespace())
            .to_owned();
        let gateway = files
            .map(|group| group.gateway.name())
            .or(self.gateway.as_deref())
            .unwrap_or(DEFAULT_GATEWAY)
            .to_owned();
        Ok(Remote {
            client,
            namespace,
            gateway,
        })
    }

    fn wants_json(&self) -> bool {
        self.output.is_some()
    }
}

impl Remote {
    fn api(&self, kind: Kind) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), &self.namespace, &kind.api_resource())
    }

    /// Returns the Gateway first, if it exists, then everything that belongs to it.
    async fn resources(&self) -> Result<Vec<(Arc<Resource>, Status)>> {
        let mut all = self.all_resources().await?;
        all.retain(|(resource, _)| resource.gateway == self.gateway);
        Ok(all)
    }

    /// Returns the resources of every Gateway in the namespace.
    async fn all_resources(&self) -> Result<Vec<(Arc<Resource>, Status)>> {
        Ok(self
            .objects()
            .await?
            .into_iter()
            .map(|(resource, status, _)| (resource, status))
            .collect())
    }

    /// Returns the resources of every Gateway, each with its metadata.
    async fn objects(&self) -> Result<Vec<(Arc<Resource>, Status, ObjectMeta)>> {
        let mut all = Vec::new();
        for kind in Kind::ALL {
            let listed = self.api(kind).list(&ListParams::default()).await;
            for object in listed.with_context(|| {
                format!(
                    "cannot list the {kind}s in {}; is Penstock installed there?",
                    self.namespace
                )
            })? {
                let status = Status::deserialize(&object.data["status"]).unwrap_or_default();
                all.push((
                    Arc::new(Resource::read(kind, &json!(object))),
                    status,
                    object.metadata,
                ));
            }
        }
        all.retain(|(resource, ..)| resource.guest_from().is_none());
        Ok(all)
    }

    /// Returns the same as [`Self::resources`], for a command that makes no sense without the
    /// Gateway.
    async fn existing(&self) -> Result<Vec<(Arc<Resource>, Status)>> {
        let all = Some(self.resources().await?).filter(|all| {
            all.first()
                .is_some_and(|(first, _)| first.id.kind == Kind::Gateway)
        });
        all.with_context(|| {
            format!(
                "there is no Gateway {} in {}; check --namespace and --gateway",
                self.gateway, self.namespace
            )
        })
    }

    /// Returns what is served; nothing before the first snapshot.
    async fn state(&self) -> Result<State> {
        let reader = SnapshotReader::new(self.client.clone(), &self.namespace);
        Ok(reader.state(&self.gateway).await?.unwrap_or_default())
    }
}

/// Prints text for programs to read, so exactly as it is.
fn emit(text: impl std::fmt::Display) {
    let _closed = writeln!(std::io::stdout(), "{text}");
}

/// Prints columns that are as wide as their widest cell.
fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let rows: Vec<_> = [headings.map(str::to_owned)]
        .into_iter()
        .chain(rows)
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    for row in rows {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{:width$}  ", cell.replace('\n', " ")));
        crate::process::say(cells.collect::<String>().trim_end());
    }
}
