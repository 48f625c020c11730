//! How a proxy stops without failing a request.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::Proxy;

/// How long the only replica waits for its open requests once it has stopped accepting. Nothing
/// serves in that time.
const LAST_REQUESTS: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub struct Drain {
    /// How long it goes on accepting, since load balancers learn of a stop only after the process
    /// does.
    pub shutdown_delay: Duration,
    /// How long it then waits for open requests and streams.
    pub timeout: Duration,
}

impl Drain {
    /// Resolves when a proxy that has been told to stop should accept no more connections. It
    /// returns the time that is left for the open requests.
    pub(super) async fn before_closing(self, proxy: &Proxy) -> Duration {
        tracing::info!("stopping once the open requests have finished");
        if proxy.is_only_replica() {
            let open_requests = || proxy.metrics.open_requests.get();
            return self.as_only_replica(open_requests).await;
        }
        proxy.begin_stopping();
        sleep(self.shutdown_delay).await;
        self.timeout
    }

    /// Returns the time for the open requests of a proxy that can no longer be trusted with new
    /// ones. Nothing replaces it until it has exited.
    pub(super) fn after_failure(self) -> Duration {
        self.timeout.min(LAST_REQUESTS)
    }

    /// Does what [`Self::before_closing`] does, for a proxy whose successor cannot start until it has exited.
    ///
    /// It goes on serving until a moment when no request is open, so that one long stream is not an
    /// outage for all other callers. Kubernetes sends traffic to a terminating pod for as long as
    /// there is no other.
    async fn as_only_replica(self, open_requests: impl Fn() -> i64) -> Duration {
        sleep(self.shutdown_delay).await;
        let last_requests = self.timeout.min(LAST_REQUESTS);
        let quiet = async {
            while open_requests() > 0 {
                sleep(POLL_INTERVAL).await;
            }
        };
        let _never_quiet = timeout(self.timeout - last_requests, quiet).await;
        last_requests
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    /// For how many seconds the only replica accepts, and then waits, if it is busy for this long.
    async fn only_replica(busy_seconds: u64, timeout_seconds: u64) -> (u64, u64) {
        let drain = Drain {
            shutdown_delay: Duration::from_secs(5),
            timeout: Duration::from_secs(timeout_seconds),
        };
        let started = Instant::now();
        let left = drain
            .as_only_replica(|| i64::from(started.elapsed().as_secs() < busy_seconds))
            .await;
        (started.elapsed().as_secs(), left.as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn the_only_replica_serves_until_it_is_quiet_and_stays_within_its_grace_period() {
        assert_eq!(only_replica(0, 600).await, (5, 30));
        assert_eq!(only_replica(200, 600).await, (200, 30));
        assert_eq!(only_replica(u64::MAX, 600).await, (575, 30));
        assert_eq!(only_replica(u64::MAX, 10).await, (5, 10));
    }
}
