//! Turns a record into a row of `penstock_records`, and a row back into a record.

use std::borrow::Cow;

use penstock_record::Record;
use penstock_sql::{Error, Row, SqlValue};

use crate::columns::{Codec, Column, Projection};

/// This is more than any request has of anything, and little enough that sums do not overflow.
const MAX_COUNT: u64 = 1 << 42;
/// Unicode's symbol for NUL.
const NUL_SYMBOL: &str = "\u{2400}";

/// Postgres cannot hold a NUL, so every store gets its symbol instead.
pub(crate) fn replace_nul(text: &str) -> Cow<'_, str> {
    if text.contains('\0') {
        text.replace('\0', NUL_SYMBOL).into()
    } else {
        text.into()
    }
}

pub(crate) fn clamp_count(number: u64) -> i64 {
    number.min(MAX_COUNT).cast_signed()
}

impl Column {
    /// Returns what this column holds for a record.
    pub fn value<'a>(&self, record: &'a Record) -> SqlValue<'a> {
        match self.codec {
            Codec::Text { get, .. } => SqlValue::Text(replace_nul(get(record))),
            Codec::Int { get, .. } => SqlValue::Int(get(record)),
            Codec::Json { get, .. } => SqlValue::Text(get(record)),
        }
    }
}

/// Returns a value for each name in the column list of [`Projection::WithBodies`].
pub(crate) fn encode(record: &Record) -> Vec<SqlValue<'_>> {
    let columns = Projection::WithBodies.columns();
    columns.map(|column| column.value(record)).collect()
}

/// Reads a record. The fields of columns that were not selected keep their defaults.
pub(crate) fn decode(mut row: Row) -> Result<Record, Error> {
    let mut record = Record::default();
    for column in Projection::WithBodies.columns() {
        let Some(value) = row.take(column.name) else {
            continue;
        };
        match column.codec {
            Codec::Text { set, .. } => set(&mut record, value.into_text()),
            Codec::Int { set, .. } => set(&mut record, value.as_int()),
            Codec::Json { set, .. } => {
                // The error's own message may quote the record.
                if let Err(error) = set(&mut record, value.as_text()) {
                    let why = format!(
                        "record {} cannot be read: {:?}",
                        record.id,
                        error.classify()
                    );
                    return Err(Error::Rejected(why));
                }
            }
        }
    }
    Ok(record)
}
