//! Gathers a request's record as the stages go by, for the request log and for telemetry.
//!
//! Nothing here can fail a request, so turning the log on changes no answer.

mod capture;
mod labels;
mod trace;
mod usage;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};
use penstock_cache::CachedReply;
use penstock_engine::{Error, Outcome, Report, Request, RequestId};
use penstock_ledger::Ledger;
use penstock_record::{Finding, Record, Redact};
use penstock_snapshot::{DEFAULT_NAME, PiiMode};
use penstock_telemetry::{ModelCall, TelemetrySettings};

use self::capture::BodyCapture;
pub use self::capture::redact_gateway_tokens;
use self::trace::{PLATFORM_CREDENTIAL, Trace};
pub use self::usage::record_usage;
use crate::auth::Principal;
use crate::config::ActiveConfig;
use crate::proxy::Proxy;
use crate::stages::guards::Guards;
use crate::stages::limits::Charge;

/// nginx's status for a caller that left first.
const CALLER_LEFT: u16 = 499;
/// How much of each body is read for a span's content, where the log keeps none.
const TRACED_BODY_SIZE: usize = 1 << 20;

/// It does nothing while neither the log nor telemetry is on.
pub(crate) struct RequestRecorder(Option<Box<Recording>>);

struct Recording {
    log: Option<LogSink>,
    trace: Option<Trace>,
    started: Instant,
    /// Whether anything is done with the pieces of the reply. If not, they take no lock.
    reads_reply: bool,
    draft: Mutex<Draft>,
}

#[derive(Clone)]
struct LogSink {
    ledger: Arc<Ledger>,
    keeps_bodies: bool,
}

/// The part that changes. Its times are in microseconds from the start of the request.
#[derive(Default)]
struct Draft {
    record: Record,
    last_stage_ended: u64,
    dispatch_started: u64,
    capture: Option<BodyCapture>,
    /// These redact the record before it is stored, unless the PII mode asks for nothing.
    guards: Option<Arc<Guards>>,
    /// What a span says of the call's settings and its reply.
    model_call: Option<ModelCall>,
}

impl RequestRecorder {
    pub fn start(proxy: &Proxy, config: &ActiveConfig, id: RequestId, head: &Parts) -> Self {
        if !config.is_logged && !config.telemetry.is_on() {
            return Self(None);
        }
        let mut record = new_record(id);
        record.org = DEFAULT_NAME.into();
        record.release = config.routing.release.clone().unwrap_or_default();
        record.detail.path = labels::safe_start_of(head.uri.path()).into();
        if head.method != Method::POST {
            record.detail.method = format!("{:.16}", head.method.as_str()).into();
        }

        let logged_size = config.policy().logging.capture.filter(|_| config.is_logged);
        let traced_size = config
            .telemetry
            .captures_content
            .then_some(TRACED_BODY_SIZE);
        let log = config.is_logged.then(|| LogSink {
            ledger: proxy.ledger.clone(),
            keeps_bodies: logged_size.is_some(),
        });
        let trace = Trace::start(proxy, config, &record.id, head);
        let capture = logged_size.or(traced_size).map(BodyCapture::new);
        Self::new(log, trace, record, capture)
    }

    /// Starts the record of a call that the gateway makes for this request. It has no bodies.
    pub fn start_subrequest(&self, id: RequestId) -> Self {
        let Some(parent) = &self.0 else {
            return Self(None);
        };
        let parents = &parent.draft().record;
        let mut record = new_record(id);
        record.org.clone_from(&parents.org);
        record.project.clone_from(&parents.project);
        record.environment.clone_from(&parents.environment);
        record.key.clone_from(&parents.key);
        record.release.clone_from(&parents.release);
        record.group.clone_from(&parents.id);
        record.detail.parent_checkpoint.clone_from(&parents.id);

        let trace = parent.trace.as_ref().map(|trace| trace.child(&record.id));
        Self::new(parent.log.clone(), trace, record, None)
    }

    fn new(
        log: Option<LogSink>,
        trace: Option<Trace>,
        record: Record,
        capture: Option<BodyCapture>,
    ) -> Self {
        let wants_model_call = trace.as_ref().is_some_and(|trace| trace.wants_model_call);
        Self(Some(Box::new(Recording {
            log,
            trace,
            started: Instant::now(),
            reads_reply: capture.is_some() || wants_model_call,
            draft: Mutex::new(Draft {
                record,
                capture,
                ..Draft::default()
            }),
        })))
    }

    /// Makes the gateway's span the parent of the provider's.
    pub fn propagate_trace(&self, settings: &TelemetrySettings, headers: &mut HeaderMap) {
        headers.remove(PLATFORM_CREDENTIAL);
        if let Some(recording) = &self.0
            && let Some(trace) = &recording.trace
        {
            trace.propagate(settings, headers);
        }
    }

    /// Has the record redacted before it is stored, unless this mode asks for nothing.
    pub fn set_pii_mode(&self, guards: &Arc<Guards>, mode: PiiMode) {
        if let Some(recording) = &self.0 {
            recording.draft().guards = (mode > PiiMode::Disabled).then(|| guards.clone());
        }
    }

    /// Notes that the stage of this name has just ended.
    pub fn end_stage(&self, name: &'static str) {
        if let Some(recording) = &self.0 {
            recording.draft().end_stage(name, recording.elapsed());
        }
    }

    /// Notes who is calling, and what the caller says about the request in its headers.
    pub fn note_principal(&self, principal: Principal<'_>, headers: &HeaderMap) {
        let Some(recording) = &self.0 else { return };
        let mut draft = recording.draft();
        draft.end_stage("authenticate", recording.elapsed());

        let record = &mut draft.record;
        record.org.clone_from(&principal.tenant.org);
        record.project.clone_from(&principal.tenant.project);
        record.key = principal.subject.name().unwrap_or_default().into();
        record.environment = principal.subject.environment().unwrap_or_default().into();
        labels::read_headers(headers, record);
    }

    /// Notes a call to a model, once its body has been read.
    pub fn note_request(&self, request: &Request) {
        let Some(recording) = &self.0 else { return };
        let draft = &mut *recording.draft();
        draft.end_stage("read", recording.elapsed());

        let payload = &request.payload;
        let record = &mut draft.record;
        record.model = payload.model().unwrap_or_default().into();
        record.detail.path = request.api.full_path();
        record.detail.streamed = payload.streams(request.api);
        if record.user.is_empty()
            && let Some(user) = payload.user()
        {
            record.user = labels::shorten(&user);
        }
        if let Some(capture) = &mut draft.capture {
            capture.note_request(request);
        }
        if recording
            .trace
            .as_ref()
            .is_some_and(|trace| trace.wants_model_call)
        {
            draft.model_call = Some(ModelCall::new(request.api, payload));
        }
    }

    pub fn add_finding(&self, finding: Finding) {
        if let Some(recording) = &self.0 {
            recording.draft().record.detail.findings.push(finding);
        }
    }

    pub fn note_cache_miss(&self) {
        let Some(recording) = &self.0 else { return };
        let mut draft = recording.draft();
        draft.end_stage("cache", recording.elapsed());
        draft.record.detail.cache = "miss".into();
    }

    pub fn note_cache_hit(&self, reply: &CachedReply, similarity: Option<f32>) {
        let Some(recording) = &self.0 else { return };
        self.capture_reply(&reply.body);
        let mut draft = recording.draft();
        draft.end_stage("cache", recording.elapsed());
        draft.record.ttft = draft.last_stage_ended;
        usage::record_cache_hit(&mut draft.record, &reply.metadata, similarity);
    }

    /// Notes when the engine takes over. The times in its report count from here.
    pub fn start_dispatch(&self) {
        if let Some(recording) = &self.0 {
            recording.draft().dispatch_started = recording.elapsed();
        }
    }

    pub fn capture_reply(&self, piece: &[u8]) {
        let Some(recording) = self.0.as_ref().filter(|recording| recording.reads_reply) else {
            return;
        };
        let mut draft = recording.draft();
        if let Some(model_call) = &mut draft.model_call {
            model_call.read_reply(piece);
        }
        if let Some(capture) = &mut draft.capture {
            capture.append_response(piece);
        }
    }

    /// Notes how the call ended at its provider, and what it used.
    pub fn note_end(&self, report: &Report, charge: Charge) {
        let Some(recording) = &self.0 else { return };
        let mut draft = recording.draft();
        let start = draft.dispatch_started;
        let first_byte = report.first_byte.map(|time| start + micros(time));
        let end = start + micros(report.latency);
        draft.end_stage("dispatch", first_byte.unwrap_or(end));
        if first_byte.is_some() && draft.record.detail.streamed {
            draft.end_stage("stream", end);
        }

        let record = &mut draft.record;
        record.latency = end;
        record.ttft = first_byte.unwrap_or(0);
        record.estimated = charge.is_estimated;
        usage::record_report(record, report, start);
        record_usage(record, &charge.usage, charge.cost);
    }

    pub fn note_error(&self, error: &Error) {
        let Some(recording) = &self.0 else { return };
        let detail = &mut recording.draft().record.detail;
        detail.outcome = error.code().into();
        // A provider's own message may quote the prompt.
        let keeps_bodies = recording.log.as_ref().is_some_and(|log| log.keeps_bodies);
        if error.code() != "upstream_error" || keeps_bodies {
            detail.error = format!("{:.1024}", error.message());
        }
    }

    /// Notes the head of the response.
    pub fn note_response(&self, status: StatusCode, headers: &HeaderMap) {
        let Some(recording) = &self.0 else { return };
        let draft = &mut *recording.draft();
        let record = &mut draft.record;
        record.status = status.as_u16();
        record.failed |= record.status >= 400;
        if record.detail.outcome == Outcome::Cancelled.as_str() {
            record.detail.outcome = Outcome::Ok.as_str().into();
        }
        if let Some(capture) = &mut draft.capture {
            capture.note_response_headers(headers);
        }
    }

    /// Hands the record to telemetry and to the log. Only the first call counts.
    pub fn submit(&mut self) {
        let Some(recording) = self.0.take() else {
            return;
        };
        let elapsed = recording.elapsed();
        let draft = recording.draft.into_inner();
        let draft = draft.unwrap_or_else(PoisonError::into_inner);
        let mut record = draft.record;
        if record.latency == 0 {
            record.latency = elapsed;
        }
        record.bodies = draft.capture.and_then(BodyCapture::finish);
        capture::redact_tokens_in_labels(&mut record);

        // Redaction is slow, so each reader does it on its own thread.
        let redact_later = || -> Option<Redact> {
            let guards = draft.guards.clone()?;
            Some(Box::new(move |record| guards.redact_record(record)))
        };
        if let Some(trace) = recording.trace {
            trace.export(&record, redact_later, draft.model_call);
        }
        if let Some(log) = recording.log {
            if !log.keeps_bodies {
                record.bodies = None;
            }
            log.ledger.record(record, redact_later());
        }
    }
}

impl Recording {
    fn draft(&self) -> MutexGuard<'_, Draft> {
        self.draft.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn elapsed(&self) -> u64 {
        micros(self.started.elapsed())
    }
}

impl Draft {
    fn end_stage(&mut self, name: &'static str, at: u64) {
        let duration = at.saturating_sub(self.last_stage_ended);
        self.record.detail.stages.push((name.into(), duration));
        self.last_stage_ended = at;
    }
}

/// A record starts as that of a request whose caller left, since nothing is noted when one does.
fn new_record(id: RequestId) -> Record {
    let mut record = Record {
        id: id.to_string(),
        time: id.time(),
        status: CALLER_LEFT,
        ..Record::default()
    };
    record.detail.method = "POST".into();
    record.detail.outcome = Outcome::Cancelled.as_str().into();
    record
}

fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests;
