//! Lets one of several operators work, while the others keep their watches warm.

use std::time::Duration;

use futures_util::future::BoxFuture;
use k8s_openapi::api::coordination::v1::Lease;
use kube::{Api, Client};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use crate::Error;

const LEASE: &str = "penstock-operator";
const LEASE_SECONDS: u64 = 15;
const RENEW_WITH_SECONDS_LEFT: u64 = 10;
/// How long the leader goes on without seeing its Lease. A Lease always has more time left.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(6);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// One operator's bid for the Lease in its own namespace.
pub struct Election {
    leases: Api<Lease>,
    identity: String,
    leading: watch::Receiver<bool>,
    task: JoinHandle<()>,
}

impl Election {
    /// Starts to bid for the Lease under this name.
    pub fn join(client: Client, identity: String) -> BoxFuture<'static, Result<Self, Error>> {
        Box::pin(async move {
            lease_manager(&client, &identity)
                .await
                .map_err(|error| Error::Setup(format!("the Lease {LEASE}: {error}")))?;
            let (sender, leading) = watch::channel(false);
            let task = tokio::spawn(campaign(client.clone(), identity.clone(), sender));
            Ok(Self {
                leases: Api::default_namespaced(client),
                identity,
                leading,
                task,
            })
        })
    }

    /// Resolves when this operator holds the Lease.
    pub async fn won(&self) {
        let mut leading = self.leading.clone();
        if leading.wait_for(|leading| *leading).await.is_err() {
            std::future::pending().await
        }
        tracing::info!("leading");
    }

    /// Resolves when this operator has led and may no longer write. The lease manager alone would
    /// not notice that while it is cut off from the API server.
    pub fn lost(&self) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let mut leading = self.leading.clone();
            // If the campaign has ended, the checks below find that out too.
            let _ = leading.wait_for(|leading| *leading).await;

            let mut confirmed = Instant::now();
            while confirmed.elapsed() < CONFIRMATION_TIMEOUT {
                sleep(CHECK_INTERVAL).await;
                let Ok(Ok(lease)) = timeout(CHECK_INTERVAL, self.leases.get(LEASE)).await else {
                    continue;
                };
                let holder = lease.spec.and_then(|spec| spec.holder_identity);
                if holder.as_ref() != Some(&self.identity) {
                    return;
                }
                confirmed = Instant::now();
            }
        })
    }

    /// Gives the Lease up, so that another need not wait for it to run out.
    pub async fn leave(self) {
        drop(self.leading);
        let _gone_or_unreachable = timeout(2 * CHECK_INTERVAL, self.task).await;
    }
}

async fn lease_manager(
    client: &Client,
    identity: &str,
) -> kube_lease_manager::Result<LeaseManager> {
    let builder =
        LeaseManagerBuilder::new(client.clone(), LEASE).with_namespace(client.default_namespace());
    builder
        .with_identity(identity)
        .with_duration(LEASE_SECONDS)
        .with_grace(RENEW_WITH_SECONDS_LEFT)
        .build()
        .await
}

/// Wins the Lease and renews it, until nobody listens any more.
async fn campaign(client: Client, identity: String, leading: watch::Sender<bool>) {
    // A lease manager that has lost sleeps until the Lease runs out, and would miss its being given
    // up. So each bid is a new one.
    let manager = loop {
        let attempt = async {
            let manager = lease_manager(&client, &identity).await?;
            manager.changed().await.map(|_| manager)
        };
        match timeout(2 * CHECK_INTERVAL, attempt).await {
            Ok(Ok(manager)) => break manager,
            _ if leading.is_closed() => return,
            Ok(Err(error)) => {
                tracing::warn!(%error, "cannot bid for the Lease; trying again");
                sleep(CHECK_INTERVAL).await;
            }
            Err(_held_by_another) => {}
        }
    };
    let (renewing, renewals) = manager.watch().await;
    leading.send_replace(true);
    leading.closed().await;
    drop(renewing);
    let _released = renewals.await;
}
