//! What happened to a request, and the hooks that hear of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::{Api, Error, Pool, RequestId, Target, Usage};

/// Tags that flow from a pool, a provider and a request into the report.
pub type Metadata = BTreeMap<String, String>;

/// Hears of attempts and requests. Hooks run on the request's path, so hand anything slow to a
/// channel.
pub trait Hooks: Send + Sync {
    /// Is called when an attempt is about to be sent.
    fn attempt_started(&self, _request: &Report, _attempt: &AttemptReport) {}

    /// Is called when an attempt has failed, or its reply has started.
    fn attempt_finished(&self, _request: &Report, _attempt: &AttemptReport) {}

    /// Is called with the next bytes of a whole reply or of a stream of events. The last come
    /// before the request ends.
    fn reply_piece(&self, _piece: &[u8]) {}

    /// Is called exactly once when a request has ended, also when the caller leaves.
    fn request_finished(&self, _report: &Report) {}
}

/// How a request or an attempt ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// It has not ended yet.
    Pending,
    /// The provider answered.
    Ok,
    /// The caller left first.
    Cancelled,
    /// It failed with this [`Error::code`].
    Failed(&'static str),
}

impl Outcome {
    /// Returns `pending`, `ok`, `cancelled` or the error's code.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Ok => "ok",
            Self::Cancelled => "cancelled",
            Self::Failed(code) => code,
        }
    }
}

/// The record of one request.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The request's id.
    pub request_id: RequestId,
    /// The operation; `None` for a request that was forwarded unread.
    pub api: Option<Api>,
    /// The name of the pool, if it has one.
    pub pool: Option<Arc<str>>,
    /// How it ended.
    pub outcome: Outcome,
    /// The status that the caller got. A stream that broke still has 200.
    pub status: Option<u16>,
    /// Tokens, as the provider reported them.
    pub usage: Option<Usage>,
    /// About how many output tokens the reply had beyond `usage`, as when a stream is cut short.
    pub uncounted_output: u64,
    /// Every attempt, in order. The last is the one that answered, if any did.
    pub attempts: Vec<AttemptReport>,
    /// The time until the reply started.
    pub first_byte: Option<Duration>,
    /// The time until the reply ended.
    pub latency: Duration,
    /// The pool's tags, overridden by the last provider's, overridden by the request's.
    pub metadata: Metadata,
}

/// The record of one attempt.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AttemptReport {
    /// The provider's name.
    pub provider: Arc<str>,
    /// The model that was asked for.
    pub model: Option<String>,
    /// The arm of an experiment.
    pub variant: Option<Arc<str>>,
    /// How it ended.
    pub outcome: Outcome,
    /// The status that it ended with.
    pub status: Option<u16>,
    /// Why it failed. A provider's own message may quote the request.
    pub error: Option<String>,
    /// The tokens that the provider reported, if the attempt failed. They are 0 if it is known that
    /// nothing was sent. Those of the attempt that answered are in [`Report::usage`].
    pub usage: Option<Usage>,
    /// The time from the start of the request until it began.
    pub started: Duration,
    /// The time until it failed or its reply started.
    pub latency: Duration,
}

/// Keeps a request's report, and hands it to the hooks however the request ends.
pub(crate) struct ReportWriter {
    pub report: Report,
    hooks: Arc<[Arc<dyn Hooks>]>,
    own_hooks: Option<Arc<dyn Hooks>>,
    started: Instant,
    attempt_started: Instant,
}

impl ReportWriter {
    pub fn new(
        hooks: Arc<[Arc<dyn Hooks>]>,
        own_hooks: Option<Arc<dyn Hooks>>,
        request_id: RequestId,
        api: Option<Api>,
        pool: &Pool,
    ) -> Self {
        let report = Report {
            request_id,
            api,
            pool: pool.name.clone(),
            outcome: Outcome::Pending,
            status: None,
            usage: None,
            uncounted_output: 0,
            attempts: Vec::new(),
            first_byte: None,
            latency: Duration::ZERO,
            metadata: Metadata::new(),
        };
        let now = Instant::now();
        Self {
            report,
            hooks,
            own_hooks,
            started: now,
            attempt_started: now,
        }
    }

    fn hooks(&self) -> impl Iterator<Item = &Arc<dyn Hooks>> {
        self.own_hooks.iter().chain(&*self.hooks)
    }

    /// Passes the duty to report on to the reporter that this returns.
    pub fn hand_over(&mut self) -> Self {
        let hooks = std::mem::take(&mut self.hooks);
        let own_hooks = self.own_hooks.take();
        Self {
            report: self.report.clone(),
            hooks,
            own_hooks,
            ..*self
        }
    }

    /// Shows the hooks the next bytes of the reply.
    pub fn report_piece(&self, piece: &[u8]) {
        for hooks in self.hooks() {
            hooks.reply_piece(piece);
        }
    }

    /// Replaces the report's tags. A later layer overrides an earlier one.
    pub fn set_metadata(&mut self, layers: &[&Metadata]) {
        self.report.metadata.clear();
        for layer in layers {
            for (key, value) in *layer {
                self.report.metadata.insert(key.clone(), value.clone());
            }
        }
    }

    pub fn start_attempt(&mut self, target: &Target, model: Option<&str>) {
        self.attempt_started = Instant::now();
        let attempt = AttemptReport {
            provider: target.provider.name().clone(),
            model: model.map(str::to_owned),
            variant: target.variant.clone(),
            outcome: Outcome::Pending,
            status: None,
            error: None,
            usage: None,
            started: self.attempt_started - self.started,
            latency: Duration::ZERO,
        };
        for hooks in self.hooks() {
            hooks.attempt_started(&self.report, &attempt);
        }
        self.report.attempts.push(attempt);
    }

    pub fn finish_attempt(&mut self, result: Result<u16, &Error>) {
        match result {
            Ok(status) => {
                self.report.status = Some(status);
                self.report.first_byte = Some(self.started.elapsed());
                self.close_attempt(Outcome::Ok, Some(status), None);
            }
            Err(error) => {
                if let Some(attempt) = self.report.attempts.last_mut() {
                    attempt.usage = error.usage();
                }
                let status = Some(error.status().as_u16());
                self.close_attempt(
                    Outcome::Failed(error.code()),
                    status,
                    Some(error.message().to_owned()),
                );
            }
        }
    }

    /// Ends the last attempt, unless it has ended already.
    fn close_attempt(&mut self, outcome: Outcome, status: Option<u16>, error: Option<String>) {
        let Some(attempt) = self.report.attempts.last_mut() else {
            return;
        };
        if attempt.outcome != Outcome::Pending {
            return;
        }
        attempt.outcome = outcome;
        attempt.status = status;
        attempt.error = error;
        attempt.latency = self.attempt_started.elapsed();

        if let Some(attempt) = self.report.attempts.last() {
            for hooks in self.hooks() {
                hooks.attempt_finished(&self.report, attempt);
            }
        }
    }

    /// Ends the request. Only the first call counts.
    pub fn finish(&mut self, outcome: Outcome) {
        if self.report.outcome != Outcome::Pending {
            return;
        }
        self.close_attempt(Outcome::Cancelled, None, None);
        self.report.outcome = outcome;
        self.report.latency = self.started.elapsed();
        for hooks in self.hooks() {
            hooks.request_finished(&self.report);
        }
    }

    /// Ends a request whose reply never started.
    pub fn fail(mut self, error: Error) -> Error {
        self.report.status = Some(error.status().as_u16());
        self.finish(Outcome::Failed(error.code()));
        error.with_report(self.report.clone())
    }
}

impl Drop for ReportWriter {
    fn drop(&mut self) {
        self.finish(Outcome::Cancelled);
    }
}
