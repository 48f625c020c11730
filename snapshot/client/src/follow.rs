//! Keeps a proxy at the newest snapshot, or as near to it as this version can read.

use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Api, Client};
use penstock_snapshot::store::{self, Head};
use penstock_snapshot::{Credentials, Snapshot, SnapshotLag};

use crate::assembler::Assembler;
use crate::read::{SnapshotReader, credentials, head_text};
use crate::watch::newest_versions;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

type OnSnapshot<'a> = Box<dyn Fn(&Snapshot, &Credentials) + 'a>;
type OnProgress<'a> = Box<dyn Fn(Option<SnapshotLag>) + 'a>;

/// Follows the snapshot of a Gateway in the client's namespace, and never ends.
///
/// It calls `load` whenever the snapshot or a credential has changed. It calls `report` with the
/// cause while a part of the newest snapshot cannot be read, and otherwise with `None`.
///
/// The future is boxed so that it is compiled here, for size, and not in the binary, for speed.
pub fn follow<'a>(
    client: Client,
    gateway: &'a str,
    load: OnSnapshot<'a>,
    report: OnProgress<'a>,
) -> LocalBoxFuture<'a, ()> {
    Box::pin(async move {
        let reader = SnapshotReader::new(client.clone(), client.default_namespace());
        let config_maps = Api::<ConfigMap>::default_namespaced(client.clone());
        let secrets = Api::<Secret>::default_namespaced(client);
        let mut heads = pin!(newest_versions(config_maps, store::head_name(gateway)));
        let mut secrets = pin!(newest_versions(secrets, store::credentials_name(gateway)));

        let mut assembler = Assembler::default();
        let mut unread_head = None;
        let mut has_failed_before = false;
        loop {
            tokio::select! {
                Some(head) = heads.next() => unread_head = head_text(&head).cloned(),
                Some(secret) = secrets.next() => assembler.set_credentials(credentials(secret)),
                () = tokio::time::sleep(RETRY_INTERVAL), if unread_head.is_some() => {}
                else => return,
            }

            let outcome = match &unread_head {
                Some(head) => read_new_parts(&reader, head, &mut assembler).await,
                None => Ok(()),
            };
            if let Some(served) = assembler.take_update() {
                load(&served.snapshot, &served.credentials);
                tracing::info!(revision = served.snapshot.revision, "serving");
            }

            match outcome {
                Ok(()) => {
                    unread_head = None;
                    has_failed_before = false;
                    report(None);
                }
                Err(behind) => {
                    tracing::warn!(
                        error = behind.cause,
                        "cannot read the new snapshot; keeping the last one"
                    );
                    // A single failure may be of a snapshot that a newer one has just replaced.
                    report(has_failed_before.then_some(behind));
                    has_failed_before = true;
                }
            }
        }
    })
}

/// Fetches the parts of this head that the assembler does not have yet. The keys come first, so
/// that a revocation arrives even if the routing cannot be read.
async fn read_new_parts(
    reader: &SnapshotReader,
    head: &str,
    assembler: &mut Assembler,
) -> Result<(), SnapshotLag> {
    let earlier_revision = assembler.take_revision();
    let head = Head::read(head).map_err(without_keys)?;

    if !assembler.has_keys_from(&head.keys) {
        let written: Vec<_> = reader.part(&head.keys).await.map_err(without_keys)?;
        assembler.set_keys(head.keys, &written);
    }
    if !assembler.has_routing_from(&head.routing) {
        let routing = reader.part(&head.routing).await.map_err(with_keys)?;
        assembler.set_routing(head.routing, routing);
    }
    assembler.set_revision(head.revision, earlier_revision);

    match assembler.key_error() {
        Some(error) => Err(with_keys(error)),
        None => Ok(()),
    }
}

fn without_keys(cause: impl ToString) -> SnapshotLag {
    SnapshotLag {
        cause: cause.to_string(),
        has_current_keys: false,
    }
}

fn with_keys(cause: impl ToString) -> SnapshotLag {
    SnapshotLag {
        cause: cause.to_string(),
        has_current_keys: true,
    }
}
