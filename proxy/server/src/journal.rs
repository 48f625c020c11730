//! Gathers a request's record as it goes. The record is handed over when the last part of the request lets go of it,
//! so there is exactly one on every exit.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use http::request::Parts;
use http::{HeaderMap, StatusCode};
use penstock_engine::{Error, Hooks, Outcome, Report, Request, RequestId};
use penstock_ledger::{Attempt, Bodies, Finding, Ledger, MAX_ID, Record};
use penstock_snapshot::{DEFAULT_NAME, PiiMode, TOKEN_PREFIX};
use penstock_telemetry::{Context, ModelCall, Observation, Server, Settings, Telemetry};
use secrecy::SecretString;

use crate::bill::Bill;
use crate::guards::Guards;
use crate::labels;
use crate::proxy::{Gateway, Proxy};
use crate::served::Served;
use crate::tenancy::Caller;
use crate::traffic::OverTls;

/// nginx's status for a caller that left first.
const CALLER_LEFT: u16 = 499;
const PLATFORM_CREDENTIAL: &str = "x-penstock-authorization";
/// How much of each body is read for a span's content, where the log keeps none.
const TRACED_BODY: usize = 1 << 20;
/// The starts of the names of the headers that are captured. Any other could hold a credential.
const PLAIN_HEADERS: [&str; 12] = [
    "accept",
    "anthropic-beta",
    "anthropic-version",
    "content-type",
    "openai-beta",
    "request-id",
    "retry-after",
    "user-agent",
    "x-penstock-",
    "x-ratelimit-",
    "x-request-id",
    "x-stainless-",
];

/// It does nothing while neither the log nor telemetry is on.
pub(crate) struct Journal(Option<Arc<Entry>>);

/// Who gets the record.
#[derive(Clone)]
struct Readers {
    /// With whether it keeps bodies.
    log: Option<(Arc<Ledger>, bool)>,
    trace: Option<Trace>,
}

/// What telemetry needs besides the record.
#[derive(Clone)]
struct Trace {
    telemetry: Arc<Telemetry>,
    context: Context,
    /// The caller's credential for the collector's token exchange.
    credential: Option<SecretString>,
    /// The snapshot that serves the request, which knows each Provider's address.
    served: Arc<Served>,
    wants_model_call: bool,
}

struct Entry {
    readers: Readers,
    started: Instant,
    /// How much of each body is captured, for either reader.
    capture: Option<usize>,
    bill: OnceLock<Arc<Bill>>,
    draft: Mutex<Draft>,
}

struct Draft {
    record: Record,
    /// When the last stage ended, and when the engine took over, in microseconds from the start.
    reached: u64,
    dispatched: u64,
    response: Vec<u8>,
    /// What redacts the record before it is stored.
    guards: Option<Arc<Guards>>,
    call: Option<ModelCall>,
}

fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(u64::MAX)
}

impl Journal {
    pub fn open(proxy: &Proxy, gateway: Option<&Gateway>, id: RequestId, head: &Parts) -> Self {
        let Some(gateway) =
            gateway.filter(|gateway| gateway.is_logged || gateway.telemetry.is_on())
        else {
            return Self(None);
        };
        let mut record = Record {
            id: id.to_string(),
            time: id.time(),
            org: DEFAULT_NAME.into(),
            status: CALLER_LEFT,
            ..Record::default()
        };
        record.release = gateway
            .release
            .as_ref()
            .and_then(|it| it.to_str().ok())
            .unwrap_or_default()
            .into();
        record.detail.method = if head.method == http::Method::POST {
            "POST".into()
        } else {
            format!("{:.16}", head.method.as_str()).into()
        };
        // The rest of a path that is not an operation's may be a credential.
        let path = head
            .uri
            .path()
            .split(TOKEN_PREFIX)
            .next()
            .unwrap_or_default();
        let path = if path.starts_with("/gw/") && path.contains(['@', '%']) {
            "/gw"
        } else {
            path
        };
        let end = path
            .match_indices('/')
            .nth(2)
            .map_or(path.len(), |(at, _)| at);
        record.detail.path = path[..path.floor_char_boundary(end.min(128))].into();
        record.detail.outcome = Outcome::Cancelled.as_str().into();
        let header = |name| head.headers.get(name).and_then(|it| it.to_str().ok());
        let trace = gateway.telemetry.is_on().then(|| {
            let mut context = Context::new(&record.id, header("traceparent"));
            context.uses_tls = head.extensions.get::<OverTls>().is_some();
            Trace {
                telemetry: proxy.telemetry.clone(),
                context,
                credential: header(PLATFORM_CREDENTIAL)
                    .map(|it| it.trim_start_matches("Bearer ").into()),
                served: gateway.served.clone(),
                wants_model_call: gateway.telemetry.wants_model_call(&context),
            }
        });
        let logged = gateway.policy.logging.capture.filter(|_| gateway.is_logged);
        let readers = Readers {
            log: gateway
                .is_logged
                .then(|| (proxy.ledger.clone(), logged.is_some())),
            trace,
        };
        Self::of(
            readers,
            logged.or(gateway.telemetry.captures_content.then_some(TRACED_BODY)),
            record,
        )
    }

    fn of(readers: Readers, capture: Option<usize>, record: Record) -> Self {
        let draft = Mutex::new(Draft {
            record,
            reached: 0,
            dispatched: 0,
            response: Vec::new(),
            guards: None,
            call: None,
        });
        Self(Some(Arc::new(Entry {
            readers,
            started: Instant::now(),
            capture,
            bill: OnceLock::new(),
            draft,
        })))
    }

    /// The journal of a call that the gateway makes for this request. Its bodies are not captured.
    pub fn errand(&self, request: &Request) -> Self {
        let Some(entry) = &self.0 else {
            return Self(None);
        };
        let mut record = Record {
            id: request.id.to_string(),
            time: request.id.time(),
            status: CALLER_LEFT,
            ..Record::default()
        };
        let own = &entry.draft().record;
        [
            record.org,
            record.project,
            record.environment,
            record.key,
            record.release,
            record.group,
        ] = [
            &own.org,
            &own.project,
            &own.environment,
            &own.key,
            &own.release,
            &own.id,
        ]
        .map(String::clone);
        (record.detail.method, record.detail.parent_checkpoint) = ("POST".into(), own.id.clone());
        let mut readers = entry.readers.clone();
        if let Some(trace) = &mut readers.trace {
            trace.context = trace.context.child(&record.id);
        }
        let journal = Self::of(readers, None, record);
        journal.read(request);
        journal
    }

    /// Makes the gateway's span the parent of the provider's.
    pub fn propagate(&self, settings: &Settings, headers: &mut HeaderMap) {
        headers.remove(PLATFORM_CREDENTIAL);
        let trace = self
            .0
            .as_ref()
            .and_then(|entry| entry.readers.trace.as_ref());
        let parent = trace.and_then(|trace| settings.traceparent(&trace.context).parse().ok());
        parent.map(|parent| headers.insert("traceparent", parent));
    }

    /// Has the record redacted, unless this mode asks for nothing.
    pub fn protect(&self, guards: &Arc<Guards>, mode: PiiMode) {
        self.0.iter().for_each(|entry| {
            entry.draft().guards = (mode > PiiMode::Disabled).then(|| guards.clone())
        });
    }

    pub fn finding(&self, finding: Finding) {
        if let Some(entry) = &self.0 {
            entry.draft().record.detail.findings.push(finding);
        }
    }

    pub fn miss(&self) {
        self.0
            .iter()
            .for_each(|entry| entry.end_stage("cache").record.detail.cache = "miss".into());
    }

    pub fn hit(&self, kept: &penstock_cache::Entry, similarity: Option<f32>) {
        let Some(entry) = &self.0 else { return };
        entry.reply_piece(&kept.body);
        let (
            Draft {
                record, reached, ..
            },
            about,
        ) = (&mut *entry.end_stage("cache"), &kept.about);
        let route = about
            .headers
            .iter()
            .find(|(name, _)| name == "x-penstock-route");
        record.route = route.map(|(_, route)| route.clone()).unwrap_or_default();
        record.detail.requested_model = std::mem::replace(&mut record.model, about.model.clone());
        (record.provider, record.variant, record.saved, record.ttft) = (
            about.provider.clone(),
            about.variant.clone(),
            about.cost,
            *reached,
        );
        (record.detail.cache, record.detail.similarity) = ("hit".into(), similarity);
    }

    /// Notes who it is, and what the caller says about the request.
    pub fn identify(&self, caller: Caller<'_>, headers: &HeaderMap) -> Result<(), Error> {
        let Some(entry) = &self.0 else { return Ok(()) };
        let record = &mut entry.end_stage("authenticate").record;
        record.org.clone_from(&caller.team.org);
        record.project.clone_from(&caller.team.name);
        if let Some(key) = caller.key() {
            (record.key, record.environment) = (
                key.name.clone(),
                key.environment.clone().unwrap_or_default(),
            );
        }
        labels::read(headers, record)
    }

    /// Notes an operation whose body has been read.
    pub fn read(&self, request: &Request) {
        let Some(entry) = &self.0 else { return };
        let Draft { record, call, .. } = &mut *entry.end_stage("read");
        let payload = &request.payload;
        if entry.follows_model_call() {
            *call = Some(ModelCall::new(request.api, payload));
        }
        (record.detail.path, record.detail.streamed) =
            (labels::path(request.api), payload.streams(request.api));
        record.model = payload.model().unwrap_or_default().into();
        if let Some(user) = record.user.is_empty().then(|| payload.user()).flatten() {
            record.user = user.chars().take(MAX_ID).collect();
        }
        if let Some(limit) = entry.capture {
            let body = if payload.is_form() {
                &[][..]
            } else {
                payload.bytes()
            };
            let (request_headers, request) = (
                plain(&request.headers),
                text(&body[..body.len().min(limit)]),
            );
            record.bodies = Some(Box::new(Bodies {
                request_headers,
                request,
                truncated: body.len() > limit,
                ..Bodies::default()
            }));
        }
    }

    /// The stage of this name has just ended.
    pub fn stage(&self, name: &'static str) {
        self.0.as_ref().map(|entry| entry.end_stage(name));
    }

    /// What the engine is to report to.
    pub fn hooks(&self, bill: Arc<Bill>) -> Arc<dyn Hooks> {
        let Some(entry) = &self.0 else { return bill };
        entry.bill.get_or_init(|| bill);
        entry.draft().dispatched = micros(entry.started.elapsed());
        entry.clone()
    }

    pub fn refuse(&self, error: &Error) {
        let Some(entry) = &self.0 else { return };
        let detail = &mut entry.draft().record.detail;
        detail.outcome = error.code().into();
        // A provider's own message may quote the prompt.
        if error.code() != "upstream_error" || matches!(entry.readers.log, Some((_, true))) {
            detail.error = format!("{:.1024}", error.message());
        }
    }

    /// Notes the head of the reply.
    pub fn answer(&self, status: StatusCode, headers: &HeaderMap) {
        let Some(entry) = &self.0 else { return };
        let record = &mut entry.draft().record;
        record.status = status.as_u16();
        record.failed |= record.status >= 400;
        if record.detail.outcome == Outcome::Cancelled.as_str() {
            record.detail.outcome = Outcome::Ok.as_str().into();
        }
        record
            .bodies
            .iter_mut()
            .for_each(|bodies| bodies.response_headers = plain(headers));
    }
}

impl Trace {
    /// Where each of the record's attempts went.
    fn servers(&self, record: &Record) -> Vec<Server> {
        let released = &self.served.routing;
        let canary = released.canary.as_ref().map(|canary| &canary.routing);
        let routing = canary
            .filter(|it| it.release.as_ref() == Some(&record.release))
            .unwrap_or(released);
        let providers = record
            .detail
            .attempts
            .iter()
            .map(|attempt| routing.providers.get(&attempt.provider));
        providers
            .map(|provider| {
                provider
                    .map(|it| Server::of(&it.upstream))
                    .unwrap_or_default()
            })
            .collect()
    }
}

impl Entry {
    fn follows_model_call(&self) -> bool {
        self.readers
            .trace
            .as_ref()
            .is_some_and(|trace| trace.wants_model_call)
    }

    fn draft(&self) -> MutexGuard<'_, Draft> {
        self.draft.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn end_stage(&self, name: &'static str) -> MutexGuard<'_, Draft> {
        let mut draft = self.draft();
        draft.end_stage(name, micros(self.started.elapsed()));
        draft
    }
}

impl Draft {
    fn end_stage(&mut self, name: &'static str, at: u64) {
        self.record
            .detail
            .stages
            .push((name.into(), at.saturating_sub(self.reached)));
        self.reached = at;
    }
}

impl Hooks for Entry {
    fn reply_piece(&self, piece: &[u8]) {
        if self.follows_model_call()
            && let Some(call) = &mut self.draft().call
        {
            call.read_reply(piece);
        }
        let Some(limit) = self.capture else { return };
        let Draft {
            record, response, ..
        } = &mut *self.draft();
        let room = limit - response.len();
        response.extend_from_slice(&piece[..piece.len().min(room)]);
        record
            .bodies
            .iter_mut()
            .for_each(|bodies| bodies.truncated |= piece.len() > room);
    }

    fn request_finished(&self, report: &Report) {
        self.bill
            .get()
            .inspect(|bill| bill.request_finished(report));
        let mut draft = self.draft();
        let (start, first_byte) = (draft.dispatched, report.first_byte.map(micros));
        let end = start + micros(report.latency);
        draft.end_stage("dispatch", first_byte.map_or(end, |it| start + it));
        if first_byte.is_some() && draft.record.detail.streamed {
            draft.end_stage("stream", end);
        }
        let record = &mut draft.record;
        (record.latency, record.ttft) = (end, first_byte.map_or(0, |it| start + it));
        record.failed |= matches!(report.outcome, Outcome::Failed(_));
        record.detail.outcome = report.outcome.as_str().into();
        record.route = report.pool.as_deref().unwrap_or_default().into();
        let attempts = report.attempts.iter().map(|attempt| Attempt {
            provider: attempt.provider.to_string(),
            model: attempt.model.clone().unwrap_or_default(),
            status: attempt.status.unwrap_or(0),
            outcome: attempt.outcome.as_str().into(),
            start_us: start + micros(attempt.started),
            latency_us: micros(attempt.latency),
        });
        record.detail.attempts = attempts.collect();
        if let Some(last) = report.attempts.last() {
            (record.provider, record.variant) = (
                last.provider.to_string(),
                last.variant.as_deref().unwrap_or_default().into(),
            );
            if let Some(sent) = last.model.as_ref().filter(|sent| **sent != record.model) {
                record.detail.requested_model = std::mem::replace(&mut record.model, sent.clone());
            }
        }
        if let Some(charge) = self.bill.get().and_then(|bill| bill.charge()) {
            labels::charge(record, &charge.usage, charge.cost);
            record.estimated = charge.estimated;
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let Draft {
            record,
            response,
            guards,
            call,
            ..
        } = self.draft.get_mut().unwrap_or_else(PoisonError::into_inner);
        if record.latency == 0 {
            record.latency = micros(self.started.elapsed());
        }
        record
            .bodies
            .iter_mut()
            .for_each(|bodies| bodies.response = text(response));
        labels::blank_tokens(record);
        let redact = || {
            guards.clone().map(|guards| {
                Box::new(move |record: &mut Record| guards.redact_record(record)) as _
            })
        };
        let Readers { log, trace } = &mut self.readers;
        if let Some(trace) = trace
            .take()
            .filter(|trace| trace.telemetry.wants(&trace.context))
        {
            let servers = trace.servers(record);
            trace.telemetry.observe(Observation {
                record: record.clone(),
                redact: redact(),
                context: trace.context,
                // Only a caller with a key may have the gateway trade a credential.
                credential: trace.credential.filter(|_| !record.project.is_empty()),
                call: call.take(),
                servers,
            });
        }
        if let Some((ledger, keeps_bodies)) = log {
            record.bodies.take_if(|_| !*keeps_bodies);
            ledger.record(std::mem::take(record), redact());
        }
    }
}

fn plain(headers: &HeaderMap) -> BTreeMap<String, String> {
    let kept = headers.iter().filter(|(name, _)| {
        PLAIN_HEADERS
            .iter()
            .any(|start| name.as_str().starts_with(start))
    });
    let kept = kept.filter(|(name, _)| *name != "x-penstock-key");
    kept.map(|(name, value)| {
        (
            name.to_string(),
            format!("{:.1024}", text(value.as_bytes())),
        )
    })
    .collect()
}

fn text(bytes: &[u8]) -> String {
    labels::without_tokens(&String::from_utf8_lossy(bytes))
}
