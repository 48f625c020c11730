use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use penstock_ledger::Record;
use serde_json::{Value, json};

use super::selection::Selection;
use super::traces::Trace;
use crate::access::Reader;
use crate::failure::Failure;
use crate::input::Query;
use crate::values::csv;

const PAGE: usize = 2000;

/// The requests that `/api/traces` lists, all of them, as CSV. If the store fails on the way, the download breaks off.
#[utoipa::path(get, path = "/api/traces.csv", params(Selection), responses((status = OK, body = String, content_type = "text/csv")))]
pub(super) async fn export_traces(
    reader: Reader,
    Query(selection): Query<Selection>,
) -> Result<Response, Failure> {
    let filter = selection.filter(&reader, None)?;
    let first = reader.store.newest(&filter, None, PAGE).await?;
    let start = [
        heading(&Trace::from(&Record::default())),
        rows(first.iter().map(Trace::from)),
    ]
    .concat();
    let after = |page: &[Record]| page.get(PAGE - 1).map(|last| last.id.clone());
    let rest = stream::try_unfold(after(&first), move |cursor| {
        let (store, filter) = (reader.store.clone(), filter.clone());
        async move {
            let Some(cursor) = cursor else {
                return Ok(None);
            };
            let page = store.newest(&filter, Some(&cursor), PAGE).await?;
            Ok::<_, penstock_ledger::Error>(Some((
                rows(page.iter().map(Trace::from)),
                after(&page),
            )))
        }
    });
    Ok(download(
        "traces",
        Body::from_stream(stream::iter([Ok(start)]).chain(rest)),
    ))
}

pub(super) fn download(name: &str, body: Body) -> Response {
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8".into()),
        (
            CONTENT_DISPOSITION,
            format!("attachment; filename={name}.csv"),
        ),
    ];
    (headers, body).into_response()
}

/// The names of an item's fields. The byte order mark is how spreadsheets know UTF-8.
pub(super) fn heading(item: &impl serde::Serialize) -> Vec<u8> {
    [
        "\u{FEFF}".into(),
        csv([json!(item)
            .as_object()
            .into_iter()
            .flat_map(|fields| fields.keys().cloned())]),
    ]
    .concat()
}

pub(super) fn rows<T: serde::Serialize>(items: impl Iterator<Item = T>) -> Vec<u8> {
    let text = |value: &Value| match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        // Without an exponent.
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        other => other.to_string(),
    };
    csv(items.map(|item| {
        json!(item)
            .as_object()
            .into_iter()
            .flat_map(|fields| fields.values().map(text))
            .collect::<Vec<_>>()
    }))
}
