//! A record as a row of `penstock_records`.

use std::borrow::Cow;

use crate::rollup::bucket;
use crate::{Error, Record};

pub(crate) const COLUMNS: &str = "id, org, project, environment, key_name, provider, model, route, variant, \
    release_name, user_id, session_id, group_id, thread_id, run_id, span_id, at_ms, status, failed, input_tokens, \
    output_tokens, cached_tokens, cost, saved, estimated, latency_us, ttft_us, bucket, scores, score, version, \
    properties, detail, bodies";
pub(crate) const WIDTH: usize = 34;
/// A score of 1, in the column that sums them.
pub(crate) const FULL_SCORE: f64 = 1e6;
/// More than any request has of anything, and little enough that sums of it do not overflow.
const MOST: u64 = 1 << 42;

/// A value going to a store, or coming from one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Deserialize, serde::Serialize)]
#[serde(untagged)]
pub(crate) enum Cell<'a> {
    Int(i64),
    Text(Cow<'a, str>),
}

impl<'a> Cell<'a> {
    /// Postgres cannot hold a NUL, so every store gets its symbol instead.
    pub fn text(text: &'a str) -> Self {
        Self::Text(if text.contains('\0') {
            text.replace('\0', "\u{2400}").into()
        } else {
            text.into()
        })
    }

    pub fn int(&self) -> i64 {
        if let Self::Int(number) = self {
            *number
        } else {
            0
        }
    }

    pub fn as_text(&self) -> &str {
        if let Self::Text(text) = self {
            text
        } else {
            ""
        }
    }

    pub fn into_text(self) -> String {
        match self {
            Self::Int(number) => number.to_string(),
            Self::Text(text) => text.into_owned(),
        }
    }
}

pub(crate) fn count(number: u64) -> i64 {
    number.min(MOST).cast_signed()
}

pub(crate) fn write(record: &Record) -> impl Iterator<Item = Cell<'_>> {
    let Record {
        id,
        org,
        project,
        environment,
        key,
        provider,
        model,
        route,
        variant,
        release,
        ..
    } = record;
    let Record {
        user,
        session,
        group,
        thread,
        run,
        span,
        detail,
        properties,
        bodies,
        ..
    } = record;
    let texts = [
        id,
        org,
        project,
        environment,
        key,
        provider,
        model,
        route,
        variant,
        release,
        user,
        session,
        group,
        thread,
        run,
        span,
    ];
    let score: f64 = detail.feedback.iter().map(|it| it.score * FULL_SCORE).sum();
    let numbers = [
        record.status.into(),
        record.failed.into(),
        record.input_tokens,
        record.output_tokens,
        record.cached_tokens,
        record.cost,
        record.saved,
        record.estimated.into(),
        record.latency,
        record.ttft,
        bucket(record.latency) as u64,
        detail.feedback.len() as u64,
        score.round() as u64,
        record.version.into(),
    ];
    let plain = |text| Cell::text(text).into_text();
    let properties = (!properties.is_empty()).then(|| {
        properties
            .iter()
            .map(|(k, v)| (plain(k), plain(v)))
            .collect::<serde_json::Value>()
    });
    let json = [
        properties.map_or("{}".into(), |it| it.to_string().into()),
        serde_json::to_string(detail).unwrap_or_default().into(),
        bodies
            .as_ref()
            .and_then(|it| serde_json::to_string(it).ok())
            .unwrap_or_default()
            .into(),
    ];
    let numbers = [record.time]
        .into_iter()
        .chain(numbers.map(count))
        .map(Cell::Int);
    texts
        .into_iter()
        .map(|text| Cell::text(text))
        .chain(numbers)
        .chain(json.map(Cell::Text))
}

/// A row without its last column gives a record without bodies.
pub(crate) fn read(row: Vec<Cell<'_>>) -> Result<Record, Error> {
    let mut cells = row.into_iter();
    let [
        id,
        org,
        project,
        environment,
        key,
        provider,
        model,
        route,
        variant,
        release,
        user,
        session,
        group,
        thread,
        run,
        span,
    ] = std::array::from_fn(|_| cells.next().map(Cell::into_text).unwrap_or_default());
    let [
        time,
        status,
        failed,
        input_tokens,
        output_tokens,
        cached_tokens,
        cost,
        saved,
        estimated,
        latency,
        ttft,
        _,
        _,
        _,
        version,
    ] = std::array::from_fn(|_| cells.next().map_or(0, |cell| cell.int().unsigned_abs()));
    let [properties, detail, bodies] =
        std::array::from_fn(|_| cells.next().map(Cell::into_text).unwrap_or_default());
    let damaged = |error: serde_json::Error| {
        Error::Rejected(format!(
            "record {id} cannot be read: {:?}",
            error.classify()
        ))
    };
    Ok(Record {
        properties: serde_json::from_str(&properties).map_err(damaged)?,
        detail: serde_json::from_str(&detail).map_err(damaged)?,
        bodies: (!bodies.is_empty())
            .then(|| serde_json::from_str(&bodies))
            .transpose()
            .map_err(damaged)?,
        time: time.cast_signed(),
        status: status as u16,
        failed: failed > 0,
        estimated: estimated > 0,
        version: version as u32,
        id,
        org,
        project,
        environment,
        key,
        user,
        session,
        provider,
        model,
        route,
        variant,
        release,
        input_tokens,
        cached_tokens,
        output_tokens,
        cost,
        saved,
        latency,
        ttft,
        group,
        thread,
        run,
        span,
    })
}
