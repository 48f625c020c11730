//! What each column of the log is. Writing, reading, filtering, grouping and the rollups all follow
//! from the tables in this file, and find a column by its name.
//!
//! - A *label* is text to filter or group by, such as the project. See [`Dimension`].
//! - [`OTHER_COLUMNS`] has the rest of `penstock_records`.
//! - [`SUMS`] has what `penstock_rollups` adds up for each hour and day.
//!
//! A new column also needs a migration for each store. The tests in `schema.rs` fail without one.

use std::borrow::Cow;

use penstock_record::Record;

use crate::row::{clamp_count, replace_nul};
use crate::{Totals, histogram};

/// A score of 1, in the column that sums scores.
pub(crate) const FULL_SCORE: f64 = 1e6;

/// A column of `penstock_records`.
#[derive(Clone, Copy)]
pub(crate) struct Column {
    pub name: &'static str,
    pub codec: Codec,
}

/// A column's SQL type, and how its value is taken from a record and put back into one.
#[derive(Clone, Copy)]
pub(crate) enum Codec {
    /// `TEXT`, or `String` in ClickHouse.
    Text {
        get: fn(&Record) -> &str,
        set: fn(&mut Record, String),
    },
    /// `INTEGER` in SQLite, `BIGINT` in Postgres and `Int64` in ClickHouse.
    Int {
        get: fn(&Record) -> i64,
        set: fn(&mut Record, i64),
    },
    /// A JSON document, stored as text.
    Json {
        get: fn(&Record) -> Cow<'static, str>,
        set: fn(&mut Record, &str) -> serde_json::Result<()>,
    },
}

/// A text column that records can be filtered and grouped by.
pub struct LabelColumn {
    pub(crate) column: Column,
    pub(crate) lookup: Lookup,
    /// The API's query parameter that filters by it.
    pub filter_as: Option<&'static str>,
    /// The value of the API's `group_by` that groups by it.
    pub group_as: Option<&'static str>,
    /// Its field in the API's list of requests, and in the CSV export.
    pub export_as: Option<&'static str>,
    /// What it holds, for the API's reference.
    pub description: &'static str,
}

/// What makes a query by a label fast.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lookup {
    /// The label has few values, and is part of the key of the rollups.
    Rollup,
    /// The label has many values, and an index of the records that have one.
    SparseIndex,
}

macro_rules! text {
    ($name:literal, $field:ident) => {
        Column {
            name: $name,
            codec: Codec::Text {
                get: |record| &record.$field,
                set: |record, text| record.$field = text,
            },
        }
    };
}

macro_rules! count {
    ($name:literal, $field:ident) => {
        Column {
            name: $name,
            codec: Codec::Int {
                get: |record| clamp_count(record.$field.into()),
                set: |record, number| record.$field = number.try_into().unwrap_or_default(),
            },
        }
    };
}

macro_rules! flag {
    ($name:literal, $field:ident) => {
        Column {
            name: $name,
            codec: Codec::Int {
                get: |record| record.$field.into(),
                set: |record, number| record.$field = number != 0,
            },
        }
    };
}

/// Makes a variant of [`Dimension`] and a [`LabelColumn`] from each entry.
macro_rules! labels {
    ($(#[doc = $description:literal] $variant:ident { $($field:ident: $value:expr,)* })*) => {
        /// Something to filter or group by.
        #[derive(Clone, Debug, PartialEq)]
        pub enum Dimension {
            $(#[doc = $description] $variant,)*
            /// The reply's HTTP status.
            Status,
            /// The values of several dimensions of the rollups, with [`Self::JOINT`] between them.
            Composite(&'static [Self]),
            /// The value of the caller's property of this name.
            Property(String),
            /// The gravest thing that a guard did.
            GuardOutcome,
        }

        impl Dimension {
            /// The dimensions that are label columns.
            pub const LABELS: &[Self] = &[$(Self::$variant),*];

            /// Returns the column, if the dimension is a label.
            pub fn label(&self) -> Option<&'static LabelColumn> {
                match self {
                    $(Self::$variant => Some(&const {
                        LabelColumn {
                            description: $description.trim_ascii(),
                            $($field: $value,)*
                        }
                    }),)*
                    Self::Status | Self::Composite(_) | Self::Property(_) => None,
                    Self::GuardOutcome => None,
                }
            }
        }
    };
}

// Add a label after those with the same `lookup`. Proxies lock rollups in this order, and two
// releases that disagreed on it could deadlock each other.
labels! {
    /// The Project's name.
    Project {
        column: text!("project", project),
        lookup: Lookup::Rollup,
        filter_as: Some("project"),
        group_as: Some("project"),
        export_as: Some("project"),
    }
    /// The key's environment.
    Environment {
        column: text!("environment", environment),
        lookup: Lookup::Rollup,
        filter_as: Some("environment"),
        group_as: Some("environment"),
        export_as: Some("environment"),
    }
    /// A GatewayKey's name.
    Key {
        column: text!("key_name", key),
        lookup: Lookup::Rollup,
        filter_as: Some("key"),
        group_as: Some("key"),
        export_as: Some("key"),
    }
    /// The Provider's name.
    Provider {
        column: text!("provider", provider),
        lookup: Lookup::Rollup,
        filter_as: Some("provider"),
        group_as: Some("provider"),
        export_as: Some("provider"),
    }
    /// The model that was sent.
    Model {
        column: text!("model", model),
        lookup: Lookup::Rollup,
        filter_as: Some("model"),
        group_as: Some("model"),
        export_as: Some("model"),
    }
    /// The Route or Function that the caller named.
    Route {
        column: text!("route", route),
        lookup: Lookup::Rollup,
        filter_as: Some("route"),
        group_as: Some("route"),
        export_as: Some("route"),
    }
    /// The variant of an experiment.
    Variant {
        column: text!("variant", variant),
        lookup: Lookup::Rollup,
        filter_as: Some("variant"),
        group_as: Some("variant"),
        export_as: Some("variant"),
    }
    /// The Release that served the request.
    Release {
        column: text!("release_name", release),
        lookup: Lookup::Rollup,
        filter_as: Some("release"),
        group_as: Some("release"),
        export_as: Some("release"),
    }
    /// The end user that the caller named.
    User {
        column: text!("user_id", user),
        lookup: Lookup::SparseIndex,
        filter_as: Some("user_id"),
        group_as: Some("user"),
        export_as: Some("user_id"),
    }
    /// The session that the caller named.
    Session {
        column: text!("session_id", session),
        lookup: Lookup::SparseIndex,
        filter_as: Some("session_id"),
        group_as: Some("session"),
        export_as: Some("session_id"),
    }
    /// The group of requests that the caller named.
    Group {
        column: text!("group_id", group),
        lookup: Lookup::SparseIndex,
        filter_as: Some("trace_group_id"),
        group_as: None,
        export_as: None,
    }
    /// The thread that the caller named.
    Thread {
        column: text!("thread_id", thread),
        lookup: Lookup::SparseIndex,
        filter_as: Some("thread_id"),
        group_as: None,
        export_as: None,
    }
    /// The run that the caller named.
    Run {
        column: text!("run_id", run),
        lookup: Lookup::SparseIndex,
        filter_as: Some("run_id"),
        group_as: None,
        export_as: None,
    }
    /// The caller's trace and span.
    Span {
        column: text!("span_id", span),
        lookup: Lookup::SparseIndex,
        filter_as: None,
        group_as: None,
        export_as: None,
    }
}

/// The columns of `penstock_records` that are not labels, apart from [`BODIES`].
const OTHER_COLUMNS: &[Column] = &[
    text!("id", id),
    text!("org", org),
    Column {
        name: "at_ms",
        codec: Codec::Int {
            get: |record| record.time,
            set: |record, time| record.time = time,
        },
    },
    count!("status", status),
    flag!("failed", failed),
    count!("input_tokens", input_tokens),
    count!("output_tokens", output_tokens),
    count!("cached_tokens", cached_tokens),
    count!("cost", cost),
    count!("saved", saved),
    flag!("estimated", estimated),
    count!("latency_us", latency),
    count!("ttft_us", ttft),
    derived("bucket", |record| {
        histogram::bucket_of(record.latency) as i64
    }),
    derived("scores", |record| record.detail.feedback.len() as i64),
    derived("score", sum_of_scores),
    count!("version", version),
    Column {
        name: "properties",
        codec: Codec::Json {
            get: encode_properties,
            set: |record, json| {
                record.properties = serde_json::from_str(json)?;
                Ok(())
            },
        },
    },
    Column {
        name: "detail",
        codec: Codec::Json {
            get: |record| {
                serde_json::to_string(&record.detail)
                    .unwrap_or_default()
                    .into()
            },
            set: |record, json| {
                record.detail = serde_json::from_str(json)?;
                Ok(())
            },
        },
    },
];

/// The captured bodies, or empty text. They can be large, so lists of records leave them out.
const BODIES: Column = Column {
    name: "bodies",
    codec: Codec::Json {
        get: |record| match &record.bodies {
            Some(bodies) => serde_json::to_string(bodies).unwrap_or_default().into(),
            None => "".into(),
        },
        set: |record, json| {
            if !json.is_empty() {
                record.bodies = Some(serde_json::from_str(json)?);
            }
            Ok(())
        },
    },
};

/// A number that is added up over records.
pub(crate) struct Sum {
    /// Its column in `penstock_rollups`, and its name in an answer.
    pub name: &'static str,
    /// What one row of `penstock_records` adds, in SQL.
    pub of_row: &'static str,
    /// What one record adds, for the rollups that a proxy computes.
    pub of_record: fn(&Record) -> u64,
    pub get: fn(&Totals) -> u64,
    pub set: fn(&mut Totals, u64),
}

macro_rules! sum {
    ($name:literal, $total:ident, $of_row:literal, $of_record:expr) => {
        Sum {
            name: $name,
            of_row: $of_row,
            of_record: $of_record,
            get: |totals| totals.$total,
            set: |totals, number| totals.$total = number,
        }
    };
}

/// The sums in the rollups: the column, the field of [`Totals`], and what a record adds.
pub(crate) const SUMS: &[Sum] = &[
    sum!("requests", requests, "1", |_| 1),
    sum!("errors", errors, "failed", |record| record.failed.into()),
    sum!("input_tokens", input_tokens, "input_tokens", |record| {
        record.input_tokens
    }),
    sum!("output_tokens", output_tokens, "output_tokens", |record| {
        record.output_tokens
    }),
    sum!("cached_tokens", cached_tokens, "cached_tokens", |record| {
        record.cached_tokens
    }),
    sum!("cost", cost, "cost", |record| record.cost),
    sum!("saved", saved, "saved", |record| record.saved),
    sum!("estimated", estimated, "estimated", |record| record
        .estimated
        .into()),
    sum!("latency_us", latency, "latency_us", |record| record.latency),
    sum!("ttft_us", ttft, "ttft_us", |record| record.ttft),
    sum!(
        "started",
        started,
        "CASE WHEN ttft_us > 0 THEN 1 ELSE 0 END",
        |record| { (record.ttft > 0).into() }
    ),
];

/// The sums of feedback. It arrives after a record was rolled up, so no rollup has them.
pub(crate) const FEEDBACK_SUMS: &[Sum] = &[
    sum!("scores", scores, "scores", |_| 0),
    sum!("score", score, "score", |_| 0),
];

/// Which columns of a record a statement is about.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Projection {
    WithBodies,
    WithoutBodies,
}

impl Projection {
    pub fn columns(self) -> impl Iterator<Item = &'static Column> {
        let labels = Dimension::LABELS.iter().filter_map(Dimension::label);
        let bodies = (self == Self::WithBodies).then_some(&BODIES);
        OTHER_COLUMNS
            .iter()
            .chain(labels.map(|label| &label.column))
            .chain(bodies)
    }

    /// Returns the names with commas between them.
    pub fn column_list(self) -> String {
        let names: Vec<_> = self.columns().map(|column| column.name).collect();
        names.join(", ")
    }
}

impl LabelColumn {
    /// Gives a record this value for the label.
    pub fn set(&self, record: &mut Record, value: String) {
        if let Codec::Text { set, .. } = self.column.codec {
            set(record, value);
        }
    }
}

impl Dimension {
    /// What stands between the values of [`Self::Composite`].
    pub const JOINT: char = '\u{1f}';

    /// Returns whether the rollups can be filtered and grouped by it.
    pub fn is_rolled_up(&self) -> bool {
        match self.label() {
            Some(label) => label.lookup == Lookup::Rollup,
            None => matches!(self, Self::Status | Self::Composite(_)),
        }
    }

    pub(crate) fn has_sparse_index(&self) -> bool {
        self.label()
            .is_some_and(|label| label.lookup == Lookup::SparseIndex)
    }
}

/// Makes a column that is computed for the sake of queries, and is not read back.
const fn derived(name: &'static str, get: fn(&Record) -> i64) -> Column {
    let codec = Codec::Int {
        get,
        set: |_, _| {},
    };
    Column { name, codec }
}

fn sum_of_scores(record: &Record) -> i64 {
    let feedback = record.detail.feedback.iter();
    let sum: f64 = feedback.map(|feedback| feedback.score * FULL_SCORE).sum();
    clamp_count(sum.round() as u64)
}

/// Postgres cannot look into a document that has a NUL, even an escaped one.
fn encode_properties(record: &Record) -> Cow<'static, str> {
    if record.properties.is_empty() {
        return "{}".into();
    }
    let properties = record.properties.iter();
    let object: serde_json::Value = properties
        .map(|(name, value)| (replace_nul(name), replace_nul(value)))
        .collect();
    object.to_string().into()
}
