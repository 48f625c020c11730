//! Starts the threads that work in the background, and watches them.
//!
//! Every long-lived thread of a proxy is a [`Job`]. Starting one returns nothing, so there is no
//! error for a caller to overlook. A job that cannot start, returns an error or panics is logged,
//! and shows in [`statuses`]. If it is essential, [`essential_failure`] resolves as well, and the
//! proxy stops.

use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;

use tokio::sync::watch;

/// The jobs that this process has started, by name.
static REGISTRY: LazyLock<watch::Sender<BTreeMap<&'static str, JobStatus>>> =
    LazyLock::new(watch::Sender::default);

/// Work that runs on a thread of its own. Several threads may share one name.
#[derive(Clone, Copy, Debug)]
pub struct Job {
    name: &'static str,
    is_essential: bool,
}

/// How the jobs of one name are doing.
#[derive(Clone, Debug, PartialEq)]
pub struct JobStatus {
    pub name: &'static str,
    pub is_essential: bool,
    /// The first failure. A job is never restarted, so it stays.
    pub failure: Option<JobFailure>,
}

/// Says which job has failed, and why.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("the background job `{name}` has failed: {cause}")]
pub struct JobFailure {
    pub name: &'static str,
    pub cause: String,
}

impl Job {
    /// Describes a job without which the proxy would answer wrongly, such as the one that learns
    /// of revoked keys.
    ///
    /// Returning `Ok` says that the work is done. A job that must never end returns an error if it
    /// does.
    pub const fn essential(name: &'static str) -> Self {
        Self {
            name,
            is_essential: true,
        }
    }

    /// Describes a job whose loss is no reason to stop serving, such as the one that posts alerts.
    pub const fn optional(name: &'static str) -> Self {
        Self {
            name,
            is_essential: false,
        }
    }

    /// Runs asynchronous work on a new thread, which has a runtime of its own.
    pub fn spawn(self, work: impl AsyncFnOnce() -> io::Result<()> + Send + 'static) {
        self.spawn_blocking(move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            runtime.block_on(work())
        });
    }

    /// Runs blocking work on a new thread.
    pub fn spawn_blocking(self, work: impl FnOnce() -> io::Result<()> + Send + 'static) {
        self.register();
        let watched = move || match catch_unwind(AssertUnwindSafe(work)) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => self.fail(error.to_string()),
            Err(_) => self.fail("it panicked".into()),
        };
        let thread = std::thread::Builder::new().name(self.name.into());
        if let Err(error) = thread.spawn(watched) {
            self.fail(format!("its thread could not be started: {error}"));
        }
    }

    fn register(self) {
        REGISTRY.send_modify(|jobs| {
            jobs.entry(self.name).or_insert(JobStatus {
                name: self.name,
                is_essential: self.is_essential,
                failure: None,
            });
        });
    }

    fn fail(self, cause: String) {
        tracing::error!(job = self.name, cause, "a background job has failed");
        REGISTRY.send_modify(|jobs| {
            if let Some(status) = jobs.get_mut(self.name) {
                status.failure.get_or_insert(JobFailure {
                    name: self.name,
                    cause,
                });
            }
        });
    }
}

/// Lists every job that has been started, in the order of their names.
pub fn statuses() -> Vec<JobStatus> {
    REGISTRY.borrow().values().cloned().collect()
}

/// Resolves when an essential job has failed.
pub async fn essential_failure() -> JobFailure {
    let mut jobs = REGISTRY.subscribe();
    loop {
        let failure = jobs
            .borrow_and_update()
            .values()
            .filter(|status| status.is_essential)
            .find_map(|status| status.failure.clone());
        if let Some(failure) = failure {
            return failure;
        }
        // The sender is a static, so the channel never closes.
        let _changed = jobs.changed().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn cause_of_failure(name: &str) -> String {
        let mut jobs = REGISTRY.subscribe();
        let jobs = jobs
            .wait_for(|jobs| jobs[name].failure.is_some())
            .await
            .unwrap();
        jobs[name].failure.clone().unwrap().cause
    }

    #[tokio::test]
    async fn a_job_has_a_runtime_and_a_thread_of_its_name() {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        Job::optional("named").spawn(async move || {
            tokio::spawn(async {}).await?;
            let name = std::thread::current().name().map(str::to_owned);
            sender.send(name).unwrap();
            Ok(())
        });

        assert_eq!(receiver.await.unwrap().as_deref(), Some("named"));
        let status = statuses().into_iter().find(|job| job.name == "named");
        assert_eq!(status.unwrap().failure, None);
    }

    #[tokio::test]
    async fn every_failure_shows_and_only_an_essential_one_stops_the_process() {
        Job::optional("erring").spawn(async || Err(io::Error::other("no disk")));
        Job::optional("panicking").spawn_blocking(|| panic!("a bug"));
        assert_eq!(cause_of_failure("erring").await, "no disk");
        assert_eq!(cause_of_failure("panicking").await, "it panicked");

        // Its name sorts last, so an optional job would be found first if those counted.
        Job::essential("vital").spawn_blocking(|| panic!("a bug"));
        assert_eq!(
            essential_failure().await.to_string(),
            "the background job `vital` has failed: it panicked"
        );
    }
}
