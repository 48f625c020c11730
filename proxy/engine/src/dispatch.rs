//! Takes a request through a pool's targets until one answers.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use penstock_translate::scrub;
use tokio::time::Instant;

use crate::driver::Translated;
use crate::health::Standing;
use crate::reply::Answer;
use crate::report::Recorder;
use crate::{Api, Attempt, Engine, Error, Pool, Request, Target, headers};

const MAX_BACKOFF: Duration = Duration::from_secs(15);
/// No new pass over the targets starts later than this.
const RETRY_WINDOW: Duration = Duration::from_secs(15 * 60);

struct Candidate<'a> {
    target: &'a Target,
    /// What the health table knows it by.
    id: u64,
    standing: Standing,
    /// Set when it asks for a pause. This request does not come back to it.
    paused: Option<Duration>,
    /// Set when the request turns out to need something that its format lacks.
    unfit: bool,
}

impl Candidate<'_> {
    fn is_out(&self) -> bool {
        self.unfit || self.paused.is_some()
    }
}

impl Engine {
    pub(crate) async fn dispatch(
        &self,
        pool: &Pool,
        request: &Request,
        recorder: &mut Recorder,
    ) -> Result<Answer, Error> {
        let mut targets = self.fitting(pool, request)?;
        self.pin(request, &mut targets).await?;
        let mut queue = self.queue(request, targets)?;

        let started = Instant::now();
        let mut backoff = None;
        let mut failure = no_target();
        loop {
            let alone = queue.len() == 1 && pool.max_retries == 0;
            for candidate in queue.iter_mut().filter(|candidate| !candidate.is_out()) {
                let attempt = match self.prepare_attempt(pool, request, candidate.target) {
                    Ok(attempt) => attempt,
                    Err(unfit) => {
                        candidate.unfit = true;
                        // The failure of a target that could have served says more.
                        if recorder.report.attempts.is_empty() {
                            failure = unfit;
                        }
                        continue;
                    }
                };
                match self
                    .try_attempt(pool, &attempt, candidate.id, alone, recorder)
                    .await
                {
                    // The gateway's own credential is no better the next time.
                    Err(error) if error.is_retryable() && error.code() != "upstream_auth" => {
                        failure = error
                    }
                    result => return result,
                }
                self.health().failed(candidate.id, &failure);
                candidate.paused = failure.retry_after();
            }
            if queue.iter().all(Candidate::is_out) {
                return Err(failure.with_retry_after(
                    queue.iter().filter_map(|candidate| candidate.paused).min(),
                ));
            }
            match backoff.get_or_insert_with(|| waits(pool)).next() {
                Some(wait) if started.elapsed() < RETRY_WINDOW => tokio::time::sleep(wait).await,
                _ => return Err(failure),
            }
        }
    }

    /// The targets that may and can take the request, in the order of the pool's strategies.
    fn fitting<'a>(&self, pool: &'a Pool, request: &Request) -> Result<Vec<&'a Target>, Error> {
        let admitted = |target: &Target| request.admits(target);
        let may_translate = !request
            .headers
            .get("x-penstock-translate")
            .is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"false"));
        let able = |target: &Target| {
            self.driver_for(target, request.api).is_some()
                && (may_translate || !self.translates(target, request.api))
        };
        let mut targets = pool.order(|target| admitted(target) && able(target), || request.user());

        if request.api == Api::StoredResponse && targets.len() > 1 {
            targets.retain(|target| headers::require_credential(target, &request.headers).is_ok());
        }
        targets
            .iter()
            .try_for_each(|target| headers::require_credential(target, &request.headers))?;
        if !targets.is_empty() {
            return Ok(targets);
        }
        Err(match pool.targets().find(|target| admitted(target)) {
            Some(target) => {
                let (name, type_) = (target.provider.name(), target.provider.upstream().type_);
                let message = match &target.provider.driver {
                    Some(driver) => {
                        format!(
                            "Provider {name} has no driver {driver:?} that takes {}",
                            request.api.path()
                        )
                    }
                    None if self.translates(target, request.api) => {
                        format!(
                            "Provider {name} has another format, and x-penstock-translate is false"
                        )
                    }
                    None => format!(
                        "Provider {name} has type {type_:?} and cannot take {}",
                        request.api.path()
                    ),
                };
                Error::new(400, "unsupported_operation", message)
            }
            None => why_no_target(pool),
        })
    }

    /// Moves troubled targets to the back, and refuses at once if every target has asked for a pause.
    fn queue<'a>(
        &self,
        request: &Request,
        targets: Vec<&'a Target>,
    ) -> Result<Vec<Candidate<'a>>, Error> {
        let candidate = |target| {
            let id = health_id(target, request);
            Candidate {
                target,
                id,
                standing: self.health().standing(id),
                paused: None,
                unfit: false,
            }
        };
        let mut queue: Vec<_> = targets.into_iter().map(candidate).collect();
        let preferred = self.pins().preferred(request);
        queue.sort_by_key(|c| {
            (
                c.standing,
                preferred.is_some_and(|account| account != c.target.account()),
            )
        });
        match queue.first().map(|first| first.standing) {
            Some(Standing::Busy(wait)) => {
                let message = "every target has asked for a pause; call again after Retry-After";
                Err(Error::new(429, "all_targets_busy", message).with_retry_after(Some(wait)))
            }
            _ => Ok(queue),
        }
    }

    /// The request as this target needs it, unless that would change its meaning.
    fn prepare_attempt<'a>(
        &self,
        pool: &Pool,
        request: &'a Request,
        target: &'a Target,
    ) -> Result<Attempt<'a>, Error> {
        let mut attempt = Attempt::new(request, target);
        if self.translates(target, request.api) {
            attempt.translated = Some(Box::new(Translated::new(&attempt)?));
            return Ok(attempt);
        }
        let account = target.account();
        let input = self.pins().input_for(request, account, || {
            pool.targets().all(|t| t.account() == account)
        });
        let mixed = pool
            .targets()
            .any(|target| self.translates(target, request.api));
        let scrubbed = scrub::history(request.api, &request.payload, input.as_deref(), mixed);
        attempt.history = scrubbed.or(input.map(|input| ("input", input)));
        Ok(attempt)
    }

    async fn try_attempt(
        &self,
        pool: &Pool,
        attempt: &Attempt<'_>,
        id: u64,
        alone: bool,
        recorder: &mut Recorder,
    ) -> Result<Answer, Error> {
        let (request, target) = (attempt.request(), attempt.target);
        recorder.tag(&[&pool.metadata, &target.provider.metadata, &request.metadata]);
        recorder.start_attempt(target, attempt.model());
        self.health().trying(id);
        let result = attempt.run(self, pool, !alone).await;
        recorder.finish_attempt(result.as_ref().map(|answer| answer.status.as_u16()));
        if result.is_ok() {
            self.health().succeeded(id);
        }
        result
    }
}

/// Providers limit each key and model on its own, so one caller's 429 says nothing about another's key.
fn health_id(target: &Target, request: &Request) -> u64 {
    let callers = headers::callers_identity(target, &request.headers);
    target.health_id(
        request.model.as_deref(),
        &callers,
        request.api == Api::CountTokens,
    )
}

fn waits(pool: &Pool) -> impl Iterator<Item = Duration> + use<> {
    let waits = ExponentialBuilder::new()
        .with_min_delay(pool.backoff_base.min(MAX_BACKOFF))
        .with_max_delay(MAX_BACKOFF);
    waits
        .with_jitter()
        .with_max_times(pool.max_retries as usize)
        .build()
}

/// Returns the error for a request that may try none of a pool's targets.
pub(crate) fn why_no_target(pool: &Pool) -> Error {
    match pool.targets().next() {
        Some(_) => scope_denied(),
        None => no_target(),
    }
}

pub(crate) fn no_target() -> Error {
    Error::new(
        503,
        "no_target",
        "every target is suspended, deleted or without its credential; see the resources' status",
    )
}

pub(crate) fn scope_denied() -> Error {
    Error::new(
        403,
        "scope_denied",
        "the scopes of this key and its project admit none of the targets of this request",
    )
}
