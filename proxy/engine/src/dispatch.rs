//! Takes a request through a pool's targets until one answers.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use penstock_translate::scrub;
use tokio::time::Instant;

use crate::credential::fingerprint;
use crate::driver::Translated;
use crate::health::Availability;
use crate::reply::AcceptedReply;
use crate::report::ReportWriter;
use crate::{Api, Attempt, Engine, Error, Pool, Request, Target, headers};

const MAX_BACKOFF: Duration = Duration::from_secs(15);
/// No new pass over the targets starts later than this.
const RETRY_WINDOW: Duration = Duration::from_secs(15 * 60);

/// A target in one request's queue.
struct Candidate<'a> {
    target: &'a Target,
    /// The target's key in the health table.
    id: u64,
    availability: Availability,
    /// The pause that the target asked for. This request does not come back to it.
    paused: Option<Duration>,
    /// Whether the request needs something that the target's format lacks.
    is_untranslatable: bool,
}

impl Candidate<'_> {
    fn is_ruled_out(&self) -> bool {
        self.is_untranslatable || self.paused.is_some()
    }
}

impl Engine {
    /// Tries the eligible targets in order, pass after pass, until one answers or none is left.
    pub(crate) async fn dispatch(
        &self,
        pool: &Pool,
        request: &Request,
        reporter: &mut ReportWriter,
    ) -> Result<AcceptedReply, Error> {
        let mut targets = self.eligible_targets(pool, request)?;
        self.keep_issuer_targets(request, &mut targets).await?;
        let mut queue = self.queue(request, targets)?;

        let started = Instant::now();
        let mut backoff = None;
        let mut failure = no_target();
        loop {
            let has_successor = queue.len() != 1 || pool.max_retries != 0;
            for candidate in queue
                .iter_mut()
                .filter(|candidate| !candidate.is_ruled_out())
            {
                let attempt = match self.prepare_attempt(pool, request, candidate.target) {
                    Ok(attempt) => attempt,
                    Err(error) => {
                        candidate.is_untranslatable = true;
                        // The failure of a target that could have served says more.
                        if reporter.report.attempts.is_empty() {
                            failure = error;
                        }
                        continue;
                    }
                };
                match self
                    .try_attempt(pool, &attempt, candidate.id, has_successor, reporter)
                    .await
                {
                    // The gateway's own credential is no better the next time.
                    Err(error) if error.is_retryable() && error.code() != "upstream_auth" => {
                        failure = error
                    }
                    result => return result,
                }
                self.health().record_failure(candidate.id, &failure);
                if request.tenant.is_some() && failure.retry_after().is_some() {
                    let own_id = tenants_health_id(candidate.id, request);
                    self.health().record_failure(own_id, &failure);
                }
                candidate.paused = failure.retry_after();
            }
            if queue.iter().all(Candidate::is_ruled_out) {
                return Err(failure.with_retry_after(
                    queue.iter().filter_map(|candidate| candidate.paused).min(),
                ));
            }
            match backoff.get_or_insert_with(|| backoff_delays(pool)).next() {
                Some(wait) if started.elapsed() < RETRY_WINDOW => tokio::time::sleep(wait).await,
                _ => return Err(failure),
            }
        }
    }

    /// Returns the targets that may and can take the request, in the order of the pool's
    /// strategies.
    fn eligible_targets<'a>(
        &self,
        pool: &'a Pool,
        request: &Request,
    ) -> Result<Vec<&'a Target>, Error> {
        let translate = request.headers.get("x-penstock-translate");
        let may_translate =
            translate.is_none_or(|value| !value.as_bytes().eq_ignore_ascii_case(b"false"));
        let is_eligible = |target: &Target| {
            request.admits(target)
                && self.driver_for(target, request.api).is_some()
                && (may_translate || !self.translates(target, request.api))
        };
        let mut targets = pool.order(is_eligible, || request.user());

        if request.api == Api::StoredResponse && targets.len() > 1 {
            targets.retain(|target| headers::require_credential(target, &request.headers).is_ok());
        }
        for target in &targets {
            headers::require_credential(target, &request.headers)?;
        }
        if !targets.is_empty() {
            return Ok(targets);
        }

        match pool.targets().find(|target| request.admits(target)) {
            Some(target) => Err(self.unsupported_operation(target, request.api)),
            None => Err(why_no_target(pool)),
        }
    }

    /// Returns the error that says why a target cannot take an operation.
    fn unsupported_operation(&self, target: &Target, api: Api) -> Error {
        let name = target.provider.name();
        let path = api.path();
        let message = if let Some(driver) = &target.provider.driver {
            format!("Provider {name} has no driver {driver:?} that takes {path}")
        } else if self.translates(target, api) {
            format!("Provider {name} has another format, and x-penstock-translate is false")
        } else {
            let type_ = target.provider.upstream().type_;
            format!("Provider {name} has type {type_:?} and cannot take {path}")
        };
        Error::new(400, "unsupported_operation", message)
    }

    /// Moves failing and paused targets to the back, and refuses at once if every target has asked
    /// this request's tenant for a pause.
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
                availability: self.health().availability(id),
                paused: None,
                is_untranslatable: false,
            }
        };
        let mut queue: Vec<_> = targets.into_iter().map(candidate).collect();
        let preferred = self.issuers().preferred_account(request);
        queue.sort_by_key(|candidate| {
            (
                candidate.availability,
                preferred.is_some_and(|account| account != candidate.target.account()),
            )
        });
        let all_are_paused = queue
            .first()
            .is_some_and(|first| matches!(first.availability, Availability::Paused(_)));
        if !all_are_paused {
            return Ok(queue);
        }

        // A provider may refuse one large request and take the next, so another tenant's pause
        // stops nothing.
        for candidate in &mut queue {
            let own_id = tenants_health_id(candidate.id, request);
            if let Availability::Paused(wait) = self.health().availability(own_id) {
                candidate.paused = Some(wait);
            }
        }
        if queue.iter().all(Candidate::is_ruled_out) {
            let wait = queue.iter().filter_map(|candidate| candidate.paused).min();
            let message = "every target has asked for a pause; call again after Retry-After";
            return Err(Error::new(429, "all_targets_busy", message).with_retry_after(wait));
        }
        Ok(queue)
    }

    /// Returns the request as this target needs it, unless that would change its meaning.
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
        let input = self.issuers().input_for(request, account, || {
            pool.targets().all(|other| other.account() == account)
        });
        let pool_translates = pool
            .targets()
            .any(|target| self.translates(target, request.api));
        let scrubbed = scrub::history(
            request.api,
            &request.payload,
            input.as_deref(),
            pool_translates,
        );
        attempt.history = scrubbed.or(input.map(|input| ("input", input)));
        Ok(attempt)
    }

    async fn try_attempt(
        &self,
        pool: &Pool,
        attempt: &Attempt<'_>,
        id: u64,
        has_successor: bool,
        reporter: &mut ReportWriter,
    ) -> Result<AcceptedReply, Error> {
        let request = attempt.request();
        let target = attempt.target;
        reporter.set_metadata(&[&pool.metadata, &target.provider.metadata, &request.metadata]);
        reporter.start_attempt(target, attempt.model());
        self.health().record_attempt(id);
        let result = attempt.run(self, pool, has_successor).await;
        reporter.finish_attempt(result.as_ref().map(|answer| answer.status.as_u16()));
        if result.is_ok() {
            self.health().record_success(id);
        }
        result
    }
}

/// Returns the target's key in the health table. Providers limit each key and model on its own, so
/// one caller's 429 says nothing about another's key.
fn health_id(target: &Target, request: &Request) -> u64 {
    let callers = headers::callers_identity(target, &request.headers);
    target.health_id(
        request.model.as_deref(),
        &callers,
        request.api == Api::CountTokens,
    )
}

/// Returns the key of the pauses that a target has asked of this request's tenant.
fn tenants_health_id(target_id: u64, request: &Request) -> u64 {
    match request.tenant {
        Some(tenant) => fingerprint((target_id, tenant)),
        None => target_id,
    }
}

fn backoff_delays(pool: &Pool) -> impl Iterator<Item = Duration> + use<> {
    let backoff_delays = ExponentialBuilder::new()
        .with_min_delay(pool.backoff_base.min(MAX_BACKOFF))
        .with_max_delay(MAX_BACKOFF);
    backoff_delays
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
        "every target is suspended, deleted or without its credential; \
         see the resources' status",
    )
}

pub(crate) fn scope_denied() -> Error {
    Error::new(
        403,
        "scope_denied",
        "the scopes of this key and its project admit none of the targets of this request",
    )
}
