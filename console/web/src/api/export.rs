//! Downloads as CSV.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use penstock_record::Record;
use serde::Serialize;
use serde_json::{Map, Value};

use super::selection::Selection;
use super::traces::Trace;
use crate::access::Reader;
use crate::failure::Failure;
use crate::input::Query;
use crate::values::csv;

const RECORDS_PER_PAGE: usize = 2000;
/// Spreadsheets take a file for UTF-8 only if it starts with this.
const BYTE_ORDER_MARK: &str = "\u{FEFF}";

/// The requests that `/api/traces` lists, all of them, as CSV.
///
/// If the store fails on the way, the download breaks off.
#[utoipa::path(
    get,
    path = "/api/traces.csv",
    params(Selection),
    responses((status = OK, body = String, content_type = "text/csv")),
)]
pub(super) async fn export_traces(
    reader: Reader,
    Query(selection): Query<Selection>,
) -> Result<Response, Failure> {
    let filter = selection.filter(&reader, None)?;

    // The first page is read before the reply starts, so that a store that is away gives an error.
    let first_page = reader.store.newest(&filter, None, RECORDS_PER_PAGE).await?;
    let mut start = csv_heading(&Trace::from(&Record::default()));
    start.extend(csv_rows(first_page.iter().map(Trace::from)));

    let rest = stream::try_unfold(cursor_after(&first_page), move |cursor| {
        let store = reader.store.clone();
        let filter = filter.clone();
        async move {
            let Some(cursor) = cursor else {
                return Ok::<_, penstock_ledger::Error>(None);
            };
            let page = store
                .newest(&filter, Some(&cursor), RECORDS_PER_PAGE)
                .await?;
            let rows = csv_rows(page.iter().map(Trace::from));
            Ok(Some((rows, cursor_after(&page))))
        }
    });
    let body = Body::from_stream(stream::iter([Ok(start)]).chain(rest));
    Ok(csv_download("traces", body))
}

/// Returns where the next page starts, unless this one was not full and so is the last.
fn cursor_after(page: &[Record]) -> Option<String> {
    page.get(RECORDS_PER_PAGE - 1).map(|last| last.id.clone())
}

pub(super) fn csv_download(name: &str, body: Body) -> Response {
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8".into()),
        (
            CONTENT_DISPOSITION,
            format!("attachment; filename={name}.csv"),
        ),
    ];
    (headers, body).into_response()
}

/// Returns the first line of a file, which has the names of an item's fields.
pub(super) fn csv_heading(item: &impl Serialize) -> Vec<u8> {
    let names = fields(item).into_iter().map(|(name, _)| name);
    let mut heading = Vec::from(BYTE_ORDER_MARK);
    heading.extend(csv([names]));
    heading
}

/// Returns a line for each item.
pub(super) fn csv_rows<T: Serialize>(items: impl Iterator<Item = T>) -> Vec<u8> {
    csv(items.map(|item| fields(&item).into_values().map(cell_text)))
}

fn fields(item: &impl Serialize) -> Map<String, Value> {
    match serde_json::to_value(item) {
        Ok(Value::Object(fields)) => fields,
        _ => Map::new(),
    }
}

fn cell_text(value: Value) -> String {
    match value {
        Value::String(text) => text,
        Value::Null => String::new(),
        // Unlike JSON, Rust writes a small number without an exponent.
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        other => other.to_string(),
    }
}
