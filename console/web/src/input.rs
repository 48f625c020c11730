//! Reads queries, paths and bodies. An error names the parameter or the field.

use std::ops::RangeInclusive;
use std::time::Duration;

use axum::extract::rejection::BytesRejection;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use bytes::Bytes;
use futures_util::TryFutureExt;
use http::Extensions;
use http::request::Parts;
use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use penstock_record::{DAY, MAX_ID};
use serde::de::DeserializeOwned;

use crate::failure::Failure;
use crate::identity;

pub(crate) const MAX_BODY: usize = 16 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// The parameters that `T` has. Others are left to other extractors, and an empty one counts as absent.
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
        let pairs = head.uri.query().unwrap_or_default().split('&');
        let given: Vec<_> = pairs
            .filter(|pair| {
                pair.split_once('=')
                    .is_some_and(|(_, value)| !value.is_empty())
            })
            .collect();
        let given = given.join("&");
        let pairs = url::form_urlencoded::parse(given.as_bytes());
        if let Some((name, _)) = pairs
            .into_iter()
            .find(|(_, value)| value.chars().count() > 4 * MAX_ID)
        {
            return Err(Failure::invalid(&name, "is longer than 1024 characters"));
        }
        serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs))
            .map(Self)
            .map_err(named)
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, state: &S) -> Result<Self, Failure> {
        let Path(id) = Path::<String>::from_request_parts(head, state)
            .await
            .map_err(|_| Failure::invalid("id", "is not UTF-8"))?;
        short("id", &id).map(|()| Self(id))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Ids {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, state: &S) -> Result<Self, Failure> {
        let Path((first, second)) = Path::<(String, String)>::from_request_parts(head, state)
            .await
            .map_err(|_| Failure::invalid("id", "is not UTF-8"))?;
        short("id", &first)
            .and(short("id", &second))
            .map(|()| Self(first, second))
    }
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Result<Self, Failure> {
        let bytes = bytes(request, state).await?;
        let json = bytes
            .strip_prefix(b"\xEF\xBB\xBF")
            .unwrap_or(&bytes)
            .trim_ascii();
        let mut reader =
            serde_json::Deserializer::from_slice(if json.is_empty() { b"{}" } else { json });
        let value = serde_path_to_error::deserialize(&mut reader).map_err(named)?;
        reader
            .end()
            .map(|()| Self(value))
            .map_err(|error| Failure::invalid("the body", error))
    }
}

pub(crate) async fn bytes<S: Send + Sync>(request: Request, state: &S) -> Result<Bytes, Failure> {
    let extensions = request.extensions().clone();
    let refused = |refusal: BytesRejection| match refusal.status().as_u16() {
        413 => Failure::new(
            413,
            "request_too_large",
            "the body is larger than 16 MiB, or 64 KiB for an account; send less",
        ),
        _ => Failure::invalid("the body", "broke off"),
    };
    awaited(
        &extensions,
        Bytes::from_request(request, state).map_err(refused),
    )
    .await
}

/// Every body is read through this.
pub(crate) async fn awaited(
    extensions: &Extensions,
    body: impl Future<Output = Result<Bytes, Failure>>,
) -> Result<Bytes, Failure> {
    let late = |_| {
        Failure::new(
            408,
            "request_timeout",
            "the body did not arrive within 60 s; send it again",
        )
    };
    let bytes = tokio::time::timeout(BODY_TIMEOUT, body)
        .await
        .map_err(late)??;
    identity::confirm(extensions).await.map(|()| bytes)
}

pub(crate) fn named<E: std::fmt::Display>(error: serde_path_to_error::Error<E>) -> Failure {
    let path = error.path().to_string();
    Failure::invalid(
        if path == "." { "the request" } else { &path },
        error.inner(),
    )
}

pub(crate) fn short(name: &str, text: &str) -> Result<(), Failure> {
    (text.chars().count() <= MAX_ID)
        .then_some(())
        .ok_or_else(|| Failure::invalid(name, "is longer than 256 characters"))
}

pub(crate) fn within(
    name: &str,
    number: Option<i64>,
    range: RangeInclusive<i64>,
) -> Result<Option<u64>, Failure> {
    let outside = || {
        Failure::invalid(
            name,
            format_args!("must be from {} to {}", range.start(), range.end()),
        )
    };
    number
        .map(|number| {
            range
                .contains(&number)
                .then_some(number.unsigned_abs())
                .ok_or_else(outside)
        })
        .transpose()
}

/// A page's size, for which 0 means the default too.
pub(crate) fn limit(number: Option<i64>, default: usize, most: i64) -> Result<usize, Failure> {
    Ok(within("limit", number, 0..=most)?
        .filter(|limit| *limit > 0)
        .map_or(default, |limit| limit as usize))
}

pub(crate) fn offset(number: Option<i64>) -> Result<u64, Failure> {
    Ok(within("offset", number, 0..=1_000_000)?.unwrap_or(0))
}

/// The first millisecond of a time or a date, and the one after its last.
pub(crate) fn time(name: &str, text: &str) -> Result<(i64, i64), Failure> {
    // A zone's plus sign that was not encoded arrives as a space.
    let repaired = text
        .rsplit_once(' ')
        .filter(|(time, _)| time.contains(':'))
        .map(|(time, zone)| format!("{time}+{zone}"));
    let instant = text
        .parse::<Timestamp>()
        .ok()
        .or_else(|| repaired?.parse().ok())
        .map(|time| (time, 1));
    let date = || {
        Some((
            TimeZone::UTC
                .to_timestamp(
                    text.parse::<Date>()
                        .ok()
                        .filter(|_| text.len() == 10)?
                        .into(),
                )
                .ok()?,
            DAY,
        ))
    };
    let unreadable = || {
        Failure::invalid(
            name,
            "must be a time such as 2030-01-31T15:04:05Z, or a date such as 2030-01-31",
        )
    };
    instant
        .or_else(date)
        .map(|(time, length)| (time.as_millisecond(), time.as_millisecond() + length))
        .ok_or_else(unreadable)
}
