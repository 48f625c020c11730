//! Searches a request's body for blocked terms and personal data.

use penstock_engine::{Error, Payload, Request};
use penstock_guard::{Found, Unreadable};
use penstock_record::Finding;
use penstock_snapshot::{Endpoint, PiiMode};

use super::{Guards, summarize, uninspectable};
use crate::calls::ModelCall;
use crate::context::RequestContext;

/// A larger body is scanned off the worker's thread, which other requests are waiting for.
const MAX_INLINE_SIZE: usize = 256 << 10;

enum ScanResult {
    Clean,
    /// The body holds the term at this place in the blocklist.
    BlockedTerm(usize),
    PersonalData {
        found: Found,
        redacted_json: String,
    },
}

/// Refuses the request, or redacts it, or leaves it as it is.
pub(super) async fn inspect(
    cx: &RequestContext<'_>,
    call: &mut ModelCall<'_>,
) -> Result<(), Error> {
    if call.request.payload.bytes().is_empty() {
        return Ok(());
    }
    let result = scan(cx, &call.request, call.pii_mode).await?;
    let recorder = cx.recorder();
    recorder.end_stage("guard");

    match result {
        ScanResult::Clean => Ok(()),
        ScanResult::BlockedTerm(index) => {
            recorder.add_finding(Finding::new(
                "blocklist",
                "blocked",
                format!("term {index}"),
            ));
            let message = "the request holds a term that this gateway's firewall blocks";
            Err(Error::new(403, "prompt_blocked", message))
        }
        ScanResult::PersonalData { found, .. } if call.pii_mode == PiiMode::Block => {
            let found = summarize(&found);
            let message = format!("the request holds personal data or secrets: {found}");
            recorder.add_finding(Finding::new("pii", "blocked", found));
            Err(Error::new(403, "pii_blocked", message))
        }
        ScanResult::PersonalData {
            found,
            redacted_json,
        } => {
            recorder.add_finding(Finding::new("pii", "redacted", summarize(&found)));
            call.request.payload = Payload::json(redacted_json.into())?;
            Ok(())
        }
    }
}

/// Returns a body as a provider may get it in this mode, if that differs from how it is.
pub(super) fn redacted(
    cx: &RequestContext<'_>,
    payload: &Payload,
    mode: PiiMode,
) -> Result<Option<String>, Error> {
    let guards = &cx.config.guards;
    if !guards.keeps_pii_from_providers(mode) {
        return Ok(None);
    }
    let mut redaction = guards
        .redactor
        .for_upstream(&cx.scope_attributes().tenant_name());
    let json = String::from_utf8_lossy(payload.bytes());
    redaction.json(&json).map_err(too_deep)
}

async fn scan(
    cx: &RequestContext<'_>,
    request: &Request,
    mode: PiiMode,
) -> Result<ScanResult, Error> {
    let guards = &cx.config.guards;
    let seeks_pii = guards.keeps_pii_from_providers(mode);
    let payload = &request.payload;
    // The firewall alone lets token ids through for an embedding, where they instruct no model.
    let needs_text = seeks_pii || request.api.endpoint() == Endpoint::Chat;
    if needs_text && has_token_ids(payload) {
        return Err(uninspectable("it holds token ids; send text"));
    }
    if payload.is_form() {
        if seeks_pii {
            return Err(uninspectable("it holds a file"));
        }
        return Ok(guards.scan_form(payload));
    }

    let tenant = cx.scope_attributes().tenant_name();
    if payload.bytes().len() <= MAX_INLINE_SIZE {
        return guards.scan_json(payload.bytes(), &tenant, seeks_pii);
    }
    let guards = guards.clone();
    let body = payload.bytes().clone();
    tokio::task::spawn_blocking(move || guards.scan_json(&body, &tenant, seeks_pii))
        .await
        .map_err(|_| uninspectable("the inspection failed"))?
}

/// Whether the prompt is an array of numbers, or an array of such arrays.
fn has_token_ids(payload: &Payload) -> bool {
    let is_array_of_numbers = |json: &[u8]| {
        let first_value = json.iter().find(|byte| !b"[ \n\r\t".contains(byte));
        json.starts_with(b"[") && first_value.is_some_and(u8::is_ascii_digit)
    };
    ["input", "prompt"]
        .into_iter()
        .filter_map(|name| payload.raw(name))
        .any(is_array_of_numbers)
}

impl Guards {
    fn scan_form(&self, payload: &Payload) -> ScanResult {
        let prompt = String::from_utf8_lossy(payload.raw("prompt").unwrap_or_default());
        let blocklist = self.blocklist.as_ref();
        match blocklist.and_then(|blocklist| blocklist.search_text(&prompt)) {
            Some(index) => ScanResult::BlockedTerm(index),
            None => ScanResult::Clean,
        }
    }

    fn scan_json(&self, body: &[u8], tenant: &str, seeks_pii: bool) -> Result<ScanResult, Error> {
        let json = str::from_utf8(body).map_err(|_| uninspectable("it is not UTF-8"))?;
        if let Some(blocklist) = &self.blocklist
            && let Some(index) = blocklist.search(json).map_err(too_deep)?
        {
            return Ok(ScanResult::BlockedTerm(index));
        }
        if !seeks_pii {
            return Ok(ScanResult::Clean);
        }

        let mut redaction = self.redactor.for_upstream(tenant);
        Ok(match redaction.json(json).map_err(too_deep)? {
            Some(redacted_json) => ScanResult::PersonalData {
                found: redaction.found,
                redacted_json,
            },
            None => ScanResult::Clean,
        })
    }
}

fn too_deep(_: Unreadable) -> Error {
    uninspectable("it nests more than 512 levels deep")
}
