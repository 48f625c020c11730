//! Takes in calls that were made elsewhere, or more about ones that went through the gateway.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use penstock_protocol::{Api, Framer, Framing, Usage, Watcher};
use penstock_record::{
    Bodies, HOUR, MAX_ID, MAX_PROPERTIES, MAX_PROPERTY_NAME, Record, Source, now,
};
use penstock_server::{record_usage, redact_gateway_tokens};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::access::Reporter;
use crate::failure::{Answer, Failure};
use crate::input::{self, Body, short, within};

const MAX_BATCH: usize = 1000;
/// Long enough for another proxy to write the record of a request that has just ended.
pub(super) const IN_FLIGHT: Duration = Duration::from_millis(750);

/// One call.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Exchange {
    /// The `x-penstock-request-id` of a call that went through the gateway. Only `tags` are then taken.
    request_id: Option<String>,
    /// Your own name for the call. With the same `timestamp`, sending it again adds nothing.
    id: Option<String>,
    /// When it began, in RFC 3339. Default: now.
    timestamp: Option<String>,
    provider: Option<String>,
    /// Default: the one in the bodies.
    model: Option<String>,
    path: Option<String>,
    method: Option<String>,
    status_code: Option<i64>,
    latency_ms: Option<f64>,
    /// JSON, or a stream's text.
    request_body: Option<Value>,
    response_body: Option<Value>,
    /// Default: the usage in the response.
    input_tokens: Option<i64>,
    output_tokens: Option<i64>,
    /// `user_id` and `session_id` are those; `environment` is too, unless the key has one. The rest are properties.
    tags: Option<BTreeMap<String, Value>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(untagged)]
#[allow(dead_code, reason = "it describes a body that is read item by item")]
enum Exchanges {
    One(Box<Exchange>),
    Many(Vec<Exchange>),
}

#[derive(Serialize, ToSchema)]
pub(super) struct Receipt {
    accepted: usize,
    /// Each exchange's record, or null if it was refused.
    ids: Vec<Option<String>>,
    errors: Vec<Refused>,
}

#[derive(Serialize, ToSchema)]
struct Refused {
    index: usize,
    error: String,
}

/// Records one call or a list of them. A bad one in a list is named in `errors`, and the rest are kept.
#[utoipa::path(post, path = "/api/v1/ingest", request_body = Exchanges, responses((status = OK, body = Receipt)))]
pub(super) async fn ingest(reporter: Reporter, Body(body): Body<Value>) -> Answer<Receipt> {
    reporter.caller.capture()?;
    let (is_list, items) = if let Value::Array(items) = body {
        (true, items)
    } else {
        (false, vec![body])
    };
    if items.len() > MAX_BATCH {
        return Err(Failure::new(
            413,
            "request_too_large",
            "the list has more than 1,000 exchanges; send smaller batches",
        ));
    }
    let (mut new, mut ids, mut errors) = (Vec::new(), Vec::new(), Vec::new());
    for (index, item) in items.into_iter().enumerate() {
        let read = serde_path_to_error::deserialize(item)
            .map_err(input::named)
            .and_then(|it: Exchange| it.read(&reporter));
        let result = match read.map(|(id, record)| (id, redacted(&reporter, record))) {
            Ok((Some(id), told)) => {
                let merged = amend(&reporter, &id, |record| record.merge(&told)).await?;
                merged
                    .map(|_| id)
                    .ok_or_else(|| Failure::missing("request_id:"))
            }
            Ok((None, record)) => {
                let id = record.id.clone();
                new.push(record);
                Ok(id)
            }
            Err(failure) => Err(failure),
        };
        match result {
            Err(failure) if !is_list => return Err(failure),
            Err(Failure { ref error, .. }) => errors.push(Refused {
                index,
                error: error.clone(),
            }),
            Ok(_) => {}
        }
        ids.push(result.ok());
    }
    reporter
        .store
        .insert(&reporter.store.missing(&new).await?)
        .await?;
    Ok(Json(Receipt {
        accepted: ids.len() - errors.len(),
        ids,
        errors,
    }))
}

/// Changes a record of the reporter's tenant, waiting a moment for one that may still be on its way to the store.
pub(super) async fn amend(
    reporter: &Reporter,
    id: &str,
    change: impl Fn(&mut Record),
) -> Result<Option<Record>, Failure> {
    let (scope, deadline) = (reporter.scope(), reporter.arrived + IN_FLIGHT);
    match reporter.store.amend(&scope, id, &change).await? {
        None if Record::is_id(id) => {
            tokio::time::sleep_until(deadline).await;
            Ok(reporter.store.amend(&scope, id, &change).await?)
        }
        found => Ok(found),
    }
}

/// A record of the reporter's tenant. The same `name` and time give the same id.
pub(super) fn record(reporter: &Reporter, source: Source, time: i64, name: Option<&str>) -> Record {
    let caller = &reporter.caller;
    let named =
        name.map(|name| Sha256::digest(format!("{}/{}/{name}", caller.org, caller.project)));
    let mut record = Record {
        id: Record::id_at(
            time,
            std::array::from_fn(|at| named.map_or_else(|| fastrand::u8(..), |hash| hash[at])),
        ),
        time,
        org: caller.org.clone(),
        project: caller.project.clone(),
        key: caller.name().into(),
        environment: caller.subject.environment().unwrap_or_default().into(),
        ..Record::default()
    };
    (record.detail.source, record.detail.named_by) = (source, [source; 2]);
    record
}

pub(super) fn redacted(reporter: &Reporter, mut record: Record) -> Record {
    reporter.caller.config.redact_record(&mut record);
    record
}

/// Refuses a time whose record would be deleted at once, or would lie in the future.
pub(super) fn check_time(reporter: &Reporter, name: &str, time: i64) -> Result<(), Failure> {
    let fits = (reporter.ledger.retention_start().max(0)..now() + HOUR).contains(&time);
    fits.then_some(()).ok_or_else(|| {
        Failure::invalid(name, "is older than the log's retention, or in the future")
    })
}

/// The bodies as far as the policy keeps them.
pub(super) fn bodies(reporter: &Reporter, texts: [&str; 2]) -> Option<Box<Bodies>> {
    let limit = reporter.caller.capture().ok()??;
    let [request, response] =
        texts.map(|text| redact_gateway_tokens(&text[..text.floor_char_boundary(limit)]));
    Some(Box::new(Bodies {
        request,
        response,
        truncated: texts.iter().any(|text| text.len() > limit),
        ..Bodies::default()
    }))
}

impl Exchange {
    /// The request that it is about, if any, and its record.
    fn read(self, reporter: &Reporter) -> Result<(Option<String>, Record), Failure> {
        let time = self
            .timestamp
            .as_ref()
            .map(|text| input::time("timestamp", text))
            .transpose()?
            .map_or_else(now, |(time, _)| time);
        check_time(reporter, "timestamp", time)?;
        let mut record = record(reporter, Source::Ingest, time, self.id.as_deref());
        tag(&mut record, self.tags.unwrap_or_default())?;
        if self.request_id.is_some() {
            return Ok((self.request_id, record));
        }
        let in_body = |body: &Option<Value>| Some(body.as_ref()?["model"].as_str()?.to_owned());
        record.model = self
            .model
            .or(in_body(&self.request_body))
            .or(in_body(&self.response_body))
            .unwrap_or_default();
        record.provider = self
            .provider
            .filter(|it| !it.is_empty())
            .ok_or_else(|| Failure::invalid("provider", "is required"))?;
        record.detail.path = self
            .path
            .unwrap_or_default()
            .split('?')
            .next()
            .unwrap_or_default()
            .into();
        record.detail.method = self.method.unwrap_or("POST".into()).into();
        let texts = [
            ("id", &*self.id.unwrap_or_default()),
            ("model", &record.model),
            ("provider", &record.provider),
            ("path", &record.detail.path),
            ("method", &record.detail.method),
        ];
        texts
            .into_iter()
            .try_for_each(|(name, text)| short(name, text))?;
        check_keyed(&record)?;
        record.status = within("status_code", self.status_code, 100..=599)?.unwrap_or(200) as u16;
        record.failed = record.status >= 400;
        record.detail.outcome = if record.failed {
            "upstream_error"
        } else {
            "ok"
        }
        .into();
        within(
            "latency_ms",
            self.latency_ms.map(|it| it.floor() as i64),
            0..=86_400_000,
        )?;
        record.latency = (self.latency_ms.unwrap_or(0.0) * 1000.0) as u64;

        let text = |body: Option<Value>| {
            body.map(|it| it.as_str().map_or_else(|| it.to_string(), str::to_owned))
                .unwrap_or_default()
        };
        let (request, response) = (text(self.request_body), text(self.response_body));
        let mut usage = usage(&record.detail.path, &response);
        if let Some(input) = within("input_tokens", self.input_tokens, 0..=1_000_000_000)? {
            usage.input = input
                .saturating_sub(usage.cache_read)
                .saturating_sub(usage.cache_write);
        }
        usage.output =
            within("output_tokens", self.output_tokens, 0..=1_000_000_000)?.unwrap_or(usage.output);
        let cost = reporter
            .caller
            .cost(&record.provider, &record.model, &usage);
        record_usage(&mut record, &usage, cost);
        record.bodies = bodies(reporter, [&request, &response]);
        Ok((None, record))
    }
}

fn tag(record: &mut Record, tags: BTreeMap<String, Value>) -> Result<(), Failure> {
    for (name, value) in tags.into_iter().filter(|(_, value)| !value.is_null()) {
        let value = value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned);
        short(&format!("tags.{name}"), &value)?;
        match name.as_str() {
            "user_id" => record.user = value,
            "session_id" => record.session = value,
            "environment" if record.environment.is_empty() => record.environment = value,
            _ if (1..=MAX_PROPERTY_NAME).contains(&name.chars().count())
                && record.properties.len() < MAX_PROPERTIES =>
            {
                record.properties.insert(name, value);
            }
            _ => {
                return Err(Failure::invalid(
                    "tags",
                    "may be 32 properties, with names of 1 to 64 characters",
                ));
            }
        }
    }
    Ok(())
}

/// What a whole reply or a stream reports, in any format that the gateway serves.
fn usage(path: &str, response: &str) -> Usage {
    let by_path = path
        .rmatch_indices('/')
        .take(2)
        .filter_map(|(at, _)| Api::at(&path[at..]))
        .last();
    let is_anthropics = || response.contains("cache_read_input_tokens");
    let mut watcher = Watcher::new(by_path.unwrap_or_else(|| {
        if is_anthropics() {
            Api::Messages
        } else {
            Api::Responses
        }
    }));
    if watcher.whole(response.as_bytes()).is_err() {
        let mut framer = Framer::new(if response.starts_with('{') {
            Framing::Lines
        } else {
            Framing::Sse
        });
        framer.push(format!("{response}\n\n").as_bytes());
        while let Ok(Some(frame)) = framer.pop() {
            watcher.frame(&frame);
        }
    }
    watcher.usage().unwrap_or_default()
}

/// These are in the key of the rollups, which Postgres limits in bytes.
pub(super) fn check_keyed(record: &Record) -> Result<(), Failure> {
    let keyed = [
        ("model", &record.model),
        ("provider", &record.provider),
        ("tags.environment", &record.environment),
    ];
    let too_long = keyed.into_iter().find(|(_, text)| text.len() > MAX_ID);
    too_long.map_or(Ok(()), |(name, _)| {
        Err(Failure::invalid(name, "is longer than 256 bytes"))
    })
}
