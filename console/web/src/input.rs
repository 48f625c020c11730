//! Reads queries, paths and bodies. An error names the parameter or the field.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use bytes::Bytes;
use http::request::Parts;
use http::{Extensions, StatusCode};
use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use penstock_record::{DAY, MAX_ID};
use serde::de::DeserializeOwned;

use crate::failure::Failure;
use crate::identity;

pub(crate) const MAX_BODY: usize = 16 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

const MAX_PARAMETER_CHARS: usize = 4 * MAX_ID;
const MAX_OFFSET: i64 = 1_000_000;
const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// The query parameters that `T` has. Others are left to other extractors, and an empty one counts
/// as absent.
pub(crate) struct Query<T>(pub T);

/// The one parameter in the path.
pub(crate) struct Id(pub String);

/// The two parameters in the path.
pub(crate) struct Ids(pub String, pub String);

/// A JSON body, whatever its content type. An empty one is `{}`.
pub(crate) struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Failure> {
        let has_value = |pair: &&str| {
            pair.split_once('=')
                .is_some_and(|(_, value)| !value.is_empty())
        };
        let query = head.uri.query().unwrap_or_default();
        let given: Vec<&str> = query.split('&').filter(has_value).collect();
        let query = given.join("&");

        let parameters = url::form_urlencoded::parse(query.as_bytes());
        for (name, value) in parameters {
            if value.chars().count() > MAX_PARAMETER_CHARS {
                return Err(Failure::invalid(&name, "is longer than 1024 characters"));
            }
        }
        let deserializer = serde_urlencoded::Deserializer::new(parameters);
        let value = serde_path_to_error::deserialize(deserializer).map_err(field_error)?;
        Ok(Self(value))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, state: &S) -> Result<Self, Failure> {
        let Path(id) = Path::<String>::from_request_parts(head, state)
            .await
            .map_err(|_| Failure::invalid("id", "is not UTF-8"))?;
        check_length("id", &id)?;
        Ok(Self(id))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Ids {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, state: &S) -> Result<Self, Failure> {
        let Path((first, second)) = Path::<(String, String)>::from_request_parts(head, state)
            .await
            .map_err(|_| Failure::invalid("id", "is not UTF-8"))?;
        check_length("id", &first)?;
        check_length("id", &second)?;
        Ok(Self(first, second))
    }
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Result<Self, Failure> {
        let bytes = read_body(request, state).await?;
        let unmarked = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes);
        let json = match unmarked.trim_ascii() {
            [] => b"{}",
            json => json,
        };

        let mut deserializer = serde_json::Deserializer::from_slice(json);
        let value = serde_path_to_error::deserialize(&mut deserializer).map_err(field_error)?;
        deserializer
            .end()
            .map_err(|error| Failure::invalid("the body", error))?;
        Ok(Self(value))
    }
}

/// Reads a whole body, up to the limit of its route.
pub(crate) async fn read_body<S: Send + Sync>(
    request: Request,
    state: &S,
) -> Result<Bytes, Failure> {
    let extensions = request.extensions().clone();
    let reading = async {
        match Bytes::from_request(request, state).await {
            Ok(bytes) => Ok(bytes),
            Err(rejection) if rejection.status() == StatusCode::PAYLOAD_TOO_LARGE => {
                let message = "the body is larger than 16 MiB, or 64 KiB for an account; send less";
                Err(Failure::new(413, "request_too_large", message))
            }
            Err(_) => Err(Failure::invalid("the body", "broke off")),
        }
    };
    wait_for_body(&extensions, reading).await
}

/// Waits a limited time for a body, and then checks that the caller still has the same rights.
/// Every body must be read through this.
pub(crate) async fn wait_for_body(
    extensions: &Extensions,
    body: impl Future<Output = Result<Bytes, Failure>>,
) -> Result<Bytes, Failure> {
    let Ok(outcome) = tokio::time::timeout(BODY_TIMEOUT, body).await else {
        let message = "the body did not arrive within 60 s; send it again";
        return Err(Failure::new(408, "request_timeout", message));
    };
    let bytes = outcome?;
    identity::reauthenticate(extensions).await?;
    Ok(bytes)
}

/// Turns an error of deserialisation into a refusal that names the field.
pub(crate) fn field_error<E: std::fmt::Display>(error: serde_path_to_error::Error<E>) -> Failure {
    let path = error.path().to_string();
    let field = if path == "." { "the request" } else { &path };
    Failure::invalid(field, error.inner())
}

/// Refuses a text that is too long for an id.
pub(crate) fn check_length(name: &str, text: &str) -> Result<(), Failure> {
    if text.chars().count() > MAX_ID {
        return Err(Failure::invalid(name, "is longer than 256 characters"));
    }
    Ok(())
}

/// Refuses a number outside a range, which must have no negative numbers.
pub(crate) fn in_range(
    name: &str,
    number: Option<i64>,
    range: RangeInclusive<i64>,
) -> Result<Option<u64>, Failure> {
    let Some(number) = number else {
        return Ok(None);
    };
    if !range.contains(&number) {
        let why = format!("must be from {} to {}", range.start(), range.end());
        return Err(Failure::invalid(name, why));
    }
    Ok(Some(number.unsigned_abs()))
}

/// Reads the size of a page. Zero means the default, as absence does.
pub(crate) fn limit(number: Option<i64>, default: usize, max: i64) -> Result<usize, Failure> {
    match in_range("limit", number, 0..=max)? {
        None | Some(0) => Ok(default),
        Some(limit) => Ok(limit as usize),
    }
}

/// Reads how many items a page skips.
pub(crate) fn offset(number: Option<i64>) -> Result<u64, Failure> {
    Ok(in_range("offset", number, 0..=MAX_OFFSET)?.unwrap_or(0))
}

/// Reads a time or a date as the milliseconds that it covers: one for a time, and a whole day in
/// UTC for a date.
pub(crate) fn time_span(name: &str, text: &str) -> Result<Range<i64>, Failure> {
    if let Some(time) = parse_timestamp(text) {
        let start = time.as_millisecond();
        return Ok(start..start + 1);
    }
    if let Some(midnight) = parse_date(text) {
        let start = midnight.as_millisecond();
        return Ok(start..start + DAY);
    }
    let why = "must be a time such as 2030-01-31T15:04:05Z, or a date such as 2030-01-31";
    Err(Failure::invalid(name, why))
}

fn parse_timestamp(text: &str) -> Option<Timestamp> {
    if let Ok(time) = text.parse() {
        return Some(time);
    }
    // A zone's plus sign that was not encoded arrives as a space.
    let (time, zone) = text.rsplit_once(' ')?;
    if !time.contains(':') {
        return None;
    }
    format!("{time}+{zone}").parse().ok()
}

/// Returns the start of a date in UTC.
fn parse_date(text: &str) -> Option<Timestamp> {
    // The parser would also take a date with a time of day, and drop the time.
    if text.len() != "2030-01-31".len() {
        return None;
    }
    let date: Date = text.parse().ok()?;
    TimeZone::UTC.to_timestamp(date.into()).ok()
}
