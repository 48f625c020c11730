//! The end of a request: it is settled, stored and recorded, once, on every exit.
//!
//! | Event | What happens |
//! | --- | --- |
//! | The reply's head is ready | The canary counts it, and the record notes it |
//! | The provider's reply ends | Its cost is settled, before the caller has the last byte |
//! | Both have happened | The cache stores it |
//! | The completion is dropped | What is still held is given back, and the record is submitted |
//!
//! A whole reply ends before its head is ready, and a stream after. A request that is refused, or
//! whose caller leaves, skips events, but never the last.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use http::request::Parts;
use http::{HeaderMap, StatusCode};
use penstock_engine::{Error, Hooks, Report, RequestId};

use crate::canary::CanarySide;
use crate::config::ActiveConfig;
use crate::metrics::Metrics;
use crate::proxy::Proxy;
use crate::recorder::RequestRecorder;
use crate::stages::cache::CacheWriter;
use crate::stages::limits::{Charge, Permit};

/// The pipeline and the engine share it, and the last of them to let go ends the request.
pub(crate) struct Completion {
    pub id: RequestId,
    pub recorder: RequestRecorder,
    permit: Mutex<Permit>,
    charge: OnceLock<Charge>,
    cache_writer: OnceLock<Box<Mutex<CacheWriter>>>,
    canary_side: Option<CanarySide>,
    /// A subrequest's cost counts against the limits of the request that it was made for.
    parent: Option<Arc<Self>>,
}

impl Completion {
    pub fn start(
        proxy: &Proxy,
        config: &ActiveConfig,
        canary_side: Option<CanarySide>,
        head: &Parts,
    ) -> Arc<Self> {
        let id = RequestId::random();
        Arc::new(Self {
            id,
            recorder: RequestRecorder::start(proxy, config, id, head),
            permit: Mutex::default(),
            charge: OnceLock::new(),
            cache_writer: OnceLock::new(),
            canary_side,
            parent: None,
        })
    }

    pub fn start_subrequest(self: &Arc<Self>, id: RequestId) -> Arc<Self> {
        Arc::new(Self {
            id,
            recorder: self.recorder.start_subrequest(id),
            permit: Mutex::default(),
            charge: OnceLock::new(),
            cache_writer: OnceLock::new(),
            canary_side: None,
            parent: Some(self.clone()),
        })
    }

    /// Takes on the duty to settle this permit.
    pub fn hold(&self, permit: Permit) {
        *lock(&self.permit) = permit;
    }

    /// Has the reply copied into the cache.
    pub fn store_reply_with(&self, writer: CacheWriter) {
        self.cache_writer.get_or_init(|| Mutex::new(writer).into());
    }

    /// Returns what the call used, once the provider's reply has ended.
    pub fn charge(&self) -> Option<Charge> {
        self.charge.get().copied()
    }

    /// Notes the error that the caller gets in place of a reply.
    pub fn fail(&self, metrics: &Metrics, error: &Error) {
        // An error with a report comes from the engine, which has counted it.
        if error.report().is_none() {
            metrics.count_refusal(self.id, error);
        }
        self.recorder.note_error(error);
    }

    /// Notes the head of the response, which may be an error's.
    pub fn start_reply(&self, status: StatusCode, headers: &HeaderMap) {
        if let Some(side) = &self.canary_side {
            side.count_response(status);
        }
        if let Some(writer) = self.cache_writer.get() {
            lock(writer).note_headers(headers);
        }
        self.recorder.note_response(status, headers);
    }

    /// Settles all of the call's attempts, and returns what they used together.
    fn settle(&self, report: &Report) -> Charge {
        let mut permit = lock(&self.permit);
        let of_answer = permit.charge_for_answer(report);
        // A later hit saves the answer's cost, and not that of the failures before it.
        if let Some(writer) = self.cache_writer.get() {
            lock(writer).note_end(report, of_answer.unwrap_or_default());
        }

        let parts = of_answer
            .into_iter()
            .chain(permit.charge_for_failures(report));
        let charge = parts.reduce(Charge::plus).unwrap_or_default();
        permit.add(charge);
        permit.settle();
        if let Some(parent) = &self.parent {
            lock(&parent.permit).add(charge);
        }
        *self.charge.get_or_init(|| charge)
    }
}

impl Hooks for Completion {
    fn reply_piece(&self, piece: &[u8]) {
        self.recorder.capture_reply(piece);
        if let Some(writer) = self.cache_writer.get() {
            lock(writer).append(piece);
        }
    }

    fn request_finished(&self, report: &Report) {
        let charge = self.settle(report);
        if let Some(side) = &self.canary_side {
            side.count_end(report);
        }
        self.recorder.note_end(report, charge);
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        lock(&self.permit).settle();
        self.recorder.submit();
    }
}

/// These locks belong to one request, so nothing ever waits for them.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
