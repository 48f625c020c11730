//! Takes in calls that were made elsewhere, or more about ones that went through the gateway.

use std::collections::BTreeMap;

use axum::Json;
use penstock_protocol::{Api, Framer, Framing, Usage, Watcher};
use penstock_record::{MAX_PROPERTIES, MAX_PROPERTY_NAME, Record, Source, now};
use penstock_server::record_usage;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::reporting::{
    TOKEN_COUNTS, amend, captured_bodies, check_rollup_key, check_time, insert_new, new_record,
    redacted,
};
use crate::access::Reporter;
use crate::failure::{ApiResult, Failure};
use crate::input::{self, Body, check_length, in_range};

const MAX_BATCH: usize = 1000;
const MAX_LATENCY_MS: i64 = 86_400_000;

/// One call.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Exchange {
    /// The `x-penstock-request-id` of a call that went through the gateway. Only `tags` are then
    /// taken.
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
    /// `user_id` and `session_id` are those; `environment` is too, unless the key has one. The rest
    /// are properties.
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

/// Records one call or a list of them. A bad one in a list is named in `errors`, and the rest are
/// kept.
#[utoipa::path(
    post,
    path = "/api/v1/ingest",
    request_body = Exchanges,
    responses((status = OK, body = Receipt))
)]
pub(super) async fn ingest(reporter: Reporter, Body(body): Body<Value>) -> ApiResult<Receipt> {
    // This fails while the log is off.
    reporter.caller.capture()?;
    let is_list = body.is_array();
    let items = match body {
        Value::Array(items) => items,
        item => vec![item],
    };
    if items.len() > MAX_BATCH {
        let message = "the list has more than 1,000 exchanges; send smaller batches";
        return Err(Failure::new(413, "request_too_large", message));
    }

    let mut new_records = Vec::new();
    let mut ids = Vec::new();
    let mut errors = Vec::new();
    for (index, item) in items.into_iter().enumerate() {
        let outcome = match read_report(&reporter, item) {
            Ok(Report::NewCall(record)) => {
                let id = record.id.clone();
                new_records.push(record);
                Ok(id)
            }
            Ok(Report::Amendment { request_id, tags }) => {
                match amend(&reporter, &request_id, |record| record.merge(&tags)).await? {
                    Some(_) => Ok(request_id),
                    None => Err(Failure::missing("request_id:")),
                }
            }
            Err(failure) => Err(failure),
        };
        match outcome {
            Ok(id) => ids.push(Some(id)),
            Err(failure) if !is_list => return Err(failure),
            Err(failure) => {
                ids.push(None);
                errors.push(Refused {
                    index,
                    error: failure.error,
                });
            }
        }
    }
    insert_new(&reporter, &new_records).await?;
    Ok(Json(Receipt {
        accepted: ids.len() - errors.len(),
        ids,
        errors,
    }))
}

/// An exchange that has been checked and redacted.
enum Report {
    /// A call that was made elsewhere.
    NewCall(Record),
    /// Tags for a call that went through the gateway, in a record to merge into that call's.
    Amendment { request_id: String, tags: Record },
}

fn read_report(reporter: &Reporter, item: Value) -> Result<Report, Failure> {
    let mut exchange: Exchange =
        serde_path_to_error::deserialize(item).map_err(input::field_error)?;
    let time = match &exchange.timestamp {
        Some(text) => input::time_span("timestamp", text)?.start,
        None => now(),
    };
    check_time(reporter, "timestamp", time)?;

    let mut record = new_record(reporter, Source::Ingest, time, exchange.id.as_deref());
    apply_tags(&mut record, exchange.tags.take().unwrap_or_default())?;
    if let Some(request_id) = exchange.request_id {
        let tags = redacted(reporter, record);
        return Ok(Report::Amendment { request_id, tags });
    }
    exchange.fill_target(&mut record)?;
    exchange.fill_outcome(&mut record)?;
    exchange.fill_usage_and_bodies(reporter, &mut record)?;
    Ok(Report::NewCall(redacted(reporter, record)))
}

impl Exchange {
    /// Fills in what was called: the provider, the model, the method and the path.
    fn fill_target(&self, record: &mut Record) -> Result<(), Failure> {
        let model = self
            .model
            .as_deref()
            .or(model_in(self.request_body.as_ref()))
            .or(model_in(self.response_body.as_ref()));
        record.model = model.unwrap_or_default().into();
        record.provider = self.provider.clone().unwrap_or_default();
        if record.provider.is_empty() {
            return Err(Failure::invalid("provider", "is required"));
        }
        let path_and_query = self.path.as_deref().unwrap_or_default();
        record.detail.path = path_and_query.split('?').next().unwrap_or_default().into();
        record.detail.method = self.method.clone().unwrap_or("POST".into()).into();

        check_length("id", self.id.as_deref().unwrap_or_default())?;
        check_length("model", &record.model)?;
        check_length("provider", &record.provider)?;
        check_length("path", &record.detail.path)?;
        check_length("method", &record.detail.method)?;
        check_rollup_key(record)
    }

    /// Fills in how the call ended, and how long it took.
    fn fill_outcome(&self, record: &mut Record) -> Result<(), Failure> {
        record.status = in_range("status_code", self.status_code, 100..=599)?.unwrap_or(200) as u16;
        record.failed = record.status >= 400;
        let outcome = if record.failed {
            "upstream_error"
        } else {
            "ok"
        };
        record.detail.outcome = outcome.into();

        let latency_ms = self.latency_ms.unwrap_or(0.0);
        in_range(
            "latency_ms",
            Some(latency_ms.floor() as i64),
            0..=MAX_LATENCY_MS,
        )?;
        record.latency = (latency_ms * 1000.0) as u64;
        Ok(())
    }

    fn fill_usage_and_bodies(
        self,
        reporter: &Reporter,
        record: &mut Record,
    ) -> Result<(), Failure> {
        let request = self.request_body.map(into_text).unwrap_or_default();
        let response = self.response_body.map(into_text).unwrap_or_default();

        let mut usage = reported_usage(&record.detail.path, &response);
        if let Some(input) = in_range("input_tokens", self.input_tokens, TOKEN_COUNTS)? {
            // The given count includes the cached tokens, which `Usage` keeps apart.
            usage.input = input
                .saturating_sub(usage.cache_read)
                .saturating_sub(usage.cache_write);
        }
        if let Some(output) = in_range("output_tokens", self.output_tokens, TOKEN_COUNTS)? {
            usage.output = output;
        }

        let cost = reporter
            .caller
            .cost(&record.provider, &record.model, &usage);
        record_usage(record, &usage, cost);
        record.bodies = captured_bodies(reporter, &request, &response);
        Ok(())
    }
}

fn model_in(body: Option<&Value>) -> Option<&str> {
    body?["model"].as_str()
}

/// Returns a string as it is, and anything else as JSON.
fn into_text(value: Value) -> String {
    match value {
        Value::String(text) => text,
        other => other.to_string(),
    }
}

fn apply_tags(record: &mut Record, tags: BTreeMap<String, Value>) -> Result<(), Failure> {
    for (name, value) in tags {
        if value.is_null() {
            continue;
        }
        let value = into_text(value);
        check_length(&format!("tags.{name}"), &value)?;
        match name.as_str() {
            "user_id" => record.user = value,
            "session_id" => record.session = value,
            "environment" if record.environment.is_empty() => record.environment = value,
            _ => {
                let is_valid_name = (1..=MAX_PROPERTY_NAME).contains(&name.chars().count());
                if !is_valid_name || record.properties.len() >= MAX_PROPERTIES {
                    let why = "may be 32 properties, with names of 1 to 64 characters";
                    return Err(Failure::invalid("tags", why));
                }
                record.properties.insert(name, value);
            }
        }
    }
    Ok(())
}

/// Returns the usage that a whole reply or a stream reports, in any format that the gateway serves.
fn reported_usage(path: &str, response: &str) -> Usage {
    let mut watcher = Watcher::new(guess_api(path, response));
    let is_stream = watcher.whole(response.as_bytes()).is_err();
    if is_stream {
        let framing = if response.starts_with('{') {
            Framing::Lines
        } else {
            Framing::Sse
        };
        let mut framer = Framer::new(framing);
        framer.push(format!("{response}\n\n").as_bytes());
        while let Ok(Some(frame)) = framer.pop() {
            watcher.frame(&frame);
        }
    }
    watcher.usage().unwrap_or_default()
}

/// Tells the API by the last two segments of the path, by its last one, or else by the reply.
fn guess_api(path: &str, response: &str) -> Api {
    let suffixes = path
        .rmatch_indices('/')
        .take(2)
        .map(|(start, _)| &path[start..]);
    match suffixes.filter_map(Api::at).last() {
        Some(api) => api,
        None if response.contains("cache_read_input_tokens") => Api::Messages,
        None => Api::Responses,
    }
}
