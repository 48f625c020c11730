//! Applies the blocklist and the PII modes to a request, before any of it leaves.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use penstock_engine::router::endpoint_of;
use penstock_engine::{Error, Payload, Pool, Request};
use penstock_guard::{Blocklist, Found, Redactor, Unreadable};
use penstock_ledger::{Finding, Record};
use penstock_snapshot::{Credentials, Endpoint, Pii, PiiMode, PiiScope, PiiStage, Policy};
use secrecy::ExposeSecret;

use crate::journal::Journal;
use crate::tenancy::Caller;

/// A larger body is inspected off the worker's thread, which other requests are waiting for.
const INLINE: usize = 256 << 10;

/// One configuration's guards.
pub(crate) struct Guards {
    pii: Pii,
    /// The mode where no scope matches.
    usual: PiiMode,
    redactor: Redactor,
    blocklist: Option<Blocklist>,
    /// Whether the firewall refuses a prompt that it cannot read.
    must_read: bool,
}

/// What scopes match on, apart from the Provider.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    pub org: &'a str,
    pub project: &'a str,
    pub key: Option<&'a str>,
    pub path: &'a str,
    /// The path of the operation that it asks for, without a Provider's prefix or a version.
    pub operation: Option<&'a str>,
}

impl<'a> Origin<'a> {
    pub fn of(caller: Caller<'a>, path: &'a str) -> Self {
        let key = caller.key().map(|key| &*key.name);
        Self {
            org: &caller.team.org,
            project: &caller.team.name,
            key,
            path,
            operation: None,
        }
    }

    /// An operation has several paths, and the one under `/v1` stands for them all.
    fn is_below(&self, prefix: &str) -> bool {
        let starts = |path: &str, prefix: &str| {
            path.strip_prefix(prefix.trim_end_matches('/'))
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let holds_operation = |path: &str| {
            let prefix = if path.starts_with("/api/") {
                Some(prefix)
            } else {
                prefix.strip_prefix("/v1")
            };
            prefix.is_some_and(|prefix| starts(path, prefix))
        };
        starts(self.path, prefix) || self.operation.is_some_and(holds_operation)
    }

    pub fn tenant(&self) -> String {
        format!("{}/{}", self.org, self.project)
    }
}

/// What an inspection found.
enum Verdict {
    Term(usize),
    /// With the body as it would be redacted, if that differs.
    Values(Found, Option<String>),
}

impl Guards {
    pub fn new(policy: &Policy, captures: bool, credentials: &Credentials) -> Self {
        static OWN_SALT: LazyLock<[u8; 32]> = LazyLock::new(|| {
            let mut salt = [0; 32];
            aws_lc_rs::rand::fill(&mut salt)
                .map_or_else(|_| std::array::from_fn(|_| fastrand::u8(..)), |()| salt)
        });
        let pii = policy.pii.clone();
        let salt = pii
            .salt
            .as_ref()
            .and_then(|key| credentials.get(&key.id()))
            .map(|salt| salt.expose_secret().as_bytes());
        Self {
            usual: pii.mode.unwrap_or(if captures {
                PiiMode::RedactStorage
            } else {
                PiiMode::Disabled
            }),
            redactor: Redactor::new(&pii, salt.unwrap_or_else(|| &*OWN_SALT)),
            blocklist: Blocklist::new(&policy.firewall.blocklist),
            must_read: !policy.firewall.blocklist.is_empty()
                || policy
                    .firewall
                    .classifier
                    .as_ref()
                    .is_some_and(|it| it.blocks && !it.fail_open),
            pii,
        }
    }

    /// With no Provider, scopes that name one do not match.
    pub fn mode(&self, origin: Origin<'_>, provider: Option<&str>) -> PiiMode {
        let specificity = |scope: &PiiScope| {
            let is_below = |prefix: &String| origin.is_below(prefix);
            let names = [
                (&scope.org, Some(origin.org)),
                (&scope.project, Some(origin.project)),
                (&scope.key, origin.key),
                (&scope.provider, provider),
            ];
            let tests = names
                .into_iter()
                .filter_map(|(wanted, name)| Some(Some(wanted.as_deref()?) == name));
            tests
                .chain(scope.path.as_ref().map(is_below))
                .try_fold(0, |count, holds| holds.then_some(count + 1))
        };
        let matching = self
            .pii
            .scopes
            .iter()
            .rev()
            .filter_map(|scope| Some((specificity(scope)?, scope.mode)));
        matching
            .max_by_key(|(fields, _)| *fields)
            .map_or(self.usual, |(_, mode)| mode)
    }

    /// The strictest of those for the targets that it may reach.
    pub fn mode_of(&self, origin: Origin<'_>, request: &mut Request, pool: &Pool) -> PiiMode {
        let mut strictest = None;
        if self.pii.scopes.iter().any(|scope| scope.provider.is_some()) {
            request.narrow(pool, |provider, _| {
                strictest = strictest.max(Some(self.mode(origin, Some(provider.name()))));
                true
            });
        }
        strictest.unwrap_or_else(|| self.mode(origin, None))
    }

    fn guards_upstream(&self, mode: PiiMode) -> bool {
        mode >= PiiMode::RedactUpstream && self.pii.stages.contains(&PiiStage::RequestBody)
    }

    /// Whether [`Self::inspect`] has anything to do.
    pub fn inspects(&self, mode: PiiMode) -> bool {
        self.guards_upstream(mode) || self.must_read
    }

    /// A body as a call that the gateway makes itself may carry it, if that differs.
    pub fn redacted(
        &self,
        payload: &Payload,
        mode: PiiMode,
        origin: Origin<'_>,
    ) -> Result<Option<String>, Error> {
        if !self.guards_upstream(mode) {
            return Ok(None);
        }
        self.redactor
            .for_upstream(&origin.tenant())
            .json(&String::from_utf8_lossy(payload.bytes()))
            .map_err(too_deep)
    }

    /// Refuses a body that is forwarded unread, if it would have been inspected.
    pub fn check_unread(&self, mode: PiiMode, reaches_models: bool) -> Result<(), Error> {
        let is_guarded = self.guards_upstream(mode) || (self.must_read && reaches_models);
        if is_guarded {
            Err(uninspectable("it would be forwarded unread"))
        } else {
            Ok(())
        }
    }

    /// Refuses the request, or redacts it, or leaves it as it is.
    pub async fn inspect(
        self: &Arc<Self>,
        request: &mut Request,
        mode: PiiMode,
        origin: Origin<'_>,
        journal: &Journal,
    ) -> Result<(), Error> {
        let (seeks_values, payload) = (self.guards_upstream(mode), &request.payload);
        if payload.bytes().is_empty() {
            return Ok(());
        }
        let is_tokens = |json: &[u8]| {
            json.starts_with(b"[")
                && json
                    .iter()
                    .find(|it| !b"[ \n\r\t".contains(it))
                    .is_some_and(u8::is_ascii_digit)
        };
        let takes_tokens = seeks_values || endpoint_of(request.api) == Endpoint::Chat;
        if takes_tokens
            && ["input", "prompt"]
                .into_iter()
                .filter_map(|name| payload.raw(name))
                .any(is_tokens)
        {
            return Err(uninspectable("it holds token ids; send text"));
        }
        let verdict = match (
            payload.is_form(),
            self.clone(),
            payload.bytes().clone(),
            origin.tenant(),
        ) {
            (true, ..) if seeks_values => return Err(uninspectable("it holds a file")),
            (true, ..) => {
                let prompt = String::from_utf8_lossy(payload.raw("prompt").unwrap_or_default());
                self.blocklist
                    .as_ref()
                    .and_then(|it| it.search_text(&prompt))
                    .map_or(Verdict::Values(Found::new(), None), Verdict::Term)
            }
            (_, guards, body, tenant) if body.len() <= INLINE => {
                guards.judge(&body, &tenant, seeks_values)?
            }
            (_, guards, body, tenant) => {
                let judging =
                    tokio::task::spawn_blocking(move || guards.judge(&body, &tenant, seeks_values));
                judging
                    .await
                    .map_err(|_| uninspectable("the inspection failed"))??
            }
        };
        journal.stage("guard");
        match verdict {
            Verdict::Term(index) => {
                journal.finding(Finding::new(
                    "blocklist",
                    "blocked",
                    format!("term {index}"),
                ));
                Err(Error::new(
                    403,
                    "prompt_blocked",
                    "the request holds a term that this gateway's firewall blocks",
                ))
            }
            Verdict::Values(found, Some(_)) if mode == PiiMode::Block => {
                journal.finding(Finding::new("pii", "blocked", list(&found)));
                Err(Error::new(
                    403,
                    "pii_blocked",
                    format!(
                        "the request holds personal data or secrets: {}",
                        list(&found)
                    ),
                ))
            }
            Verdict::Values(found, Some(redacted)) => {
                journal.finding(Finding::new("pii", "redacted", list(&found)));
                Payload::json(redacted.into())
                    .map(|new| request.payload = new)
                    .map_err(Error::from)
            }
            Verdict::Values(..) => Ok(()),
        }
    }

    fn judge(&self, body: &Bytes, tenant: &str, seeks_values: bool) -> Result<Verdict, Error> {
        let json = str::from_utf8(body).map_err(|_| uninspectable("it is not UTF-8"))?;

        if let Some(term) = self
            .blocklist
            .as_ref()
            .map(|it| it.search(json))
            .transpose()
            .map_err(too_deep)?
            .flatten()
        {
            return Ok(Verdict::Term(term));
        }
        let mut redaction = self.redactor.for_upstream(tenant);
        let redacted = if seeks_values {
            redaction.json(json).map_err(too_deep)?
        } else {
            None
        };
        Ok(Verdict::Values(redaction.found, redacted))
    }

    /// Redacts all in a record that a caller or a model wrote.
    pub fn redact_record(&self, record: &mut Record) {
        let mut redaction = self
            .redactor
            .for_storage(&format!("{}/{}", record.org, record.project));
        let Record {
            user,
            session,
            group,
            thread,
            run,
            properties,
            detail,
            bodies,
            ..
        } = record;
        let ids = [
            user,
            session,
            group,
            thread,
            run,
            &mut detail.session_name,
            &mut detail.parent_checkpoint,
        ];
        let texts = [
            &mut detail.session_path,
            &mut detail.path,
            &mut detail.error,
        ];
        for text in ids
            .into_iter()
            .chain(texts)
            .chain(detail.feedback.iter_mut().map(|it| &mut it.comment))
        {
            if let Some(new) = redaction.text(text) {
                *text = new;
            }
        }
        for (name, value) in properties {
            if let Some(new) = redaction.field(name, value) {
                *value = new;
            }
        }
        if let Some(bodies) = bodies {
            let is_on = |(stage, _): &(PiiStage, _)| self.pii.stages.contains(stage);
            let headers = [
                (PiiStage::RequestHeaders, &mut bodies.request_headers),
                (PiiStage::ResponseHeaders, &mut bodies.response_headers),
            ];
            for (name, value) in headers
                .into_iter()
                .filter(is_on)
                .flat_map(|(_, headers)| headers)
            {
                let name = name.trim_start_matches("x-penstock-property-");
                let new = if self
                    .pii
                    .headers
                    .iter()
                    .any(|it| it.trim_start_matches("x-penstock-property-") == name)
                {
                    Some(redaction.hide("HEADER", value))
                } else {
                    redaction.field(name, value)
                };
                if let Some(new) = new {
                    *value = new;
                }
            }
            for (stage, body) in [
                (PiiStage::RequestBody, &mut bodies.request),
                (PiiStage::ResponseBody, &mut bodies.response),
            ] {
                if self.pii.stages.contains(&stage) {
                    // A stream that broke off may also end in half a value.
                    let is_cut = bodies.truncated
                        || (stage == PiiStage::ResponseBody
                            && detail.streamed
                            && detail.outcome != "ok");
                    *body = redaction.stored(body, is_cut);
                }
            }
        }
        detail.findings.extend(
            (!redaction.found.is_empty())
                .then(|| Finding::new("pii", "redacted_in_storage", list(&redaction.found))),
        );
    }
}

fn list(found: &Found) -> String {
    found
        .iter()
        .map(|(type_, count)| format!("{count} {type_}"))
        .collect::<Vec<_>>()
        .join(", ")
}

fn uninspectable(why: &str) -> Error {
    Error::new(
        503,
        "uninspectable",
        format!("this gateway must inspect the request's body, and cannot: {why}"),
    )
}

fn too_deep(_: Unreadable) -> Error {
    uninspectable("it nests more than 512 levels deep")
}
