//! The engine's one error type, and the HTTP response that it becomes.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use penstock_protocol::{BadPayload, Format, error_body};

use crate::{ReplyBody, Report, Usage, headers};

/// A 429 that does not say how long to wait is given this.
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(1);

/// Why a call failed. The status says who is to blame and whether another attempt may succeed.
#[derive(Debug)]
pub struct Error(Box<ErrorDetails>);

#[derive(Debug)]
struct ErrorDetails {
    status: StatusCode,
    code: &'static str,
    message: String,
    retry_after: Option<Duration>,
    /// The upstream's own reply, when the caller should get that.
    reply: Option<(HeaderMap, Bytes)>,
    report: Option<Report>,
    /// The tokens that the provider reported before it failed.
    usage: Option<Usage>,
}

impl Error {
    /// Creates an error with an HTTP status, a code that programs can rely on, and a message for
    /// people.
    pub fn new(status: u16, code: &'static str, message: impl Into<String>) -> Self {
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
        Self(Box::new(ErrorDetails {
            status,
            code,
            message: message.into(),
            retry_after: None,
            reply: None,
            report: None,
            usage: None,
        }))
    }

    pub(crate) fn bad_reply(message: impl fmt::Display) -> Self {
        Self::new(
            502,
            "upstream_bad_reply",
            format!("the provider's reply cannot be used: {message}"),
        )
    }

    pub(crate) fn timed_out(what: &str, after: Duration) -> Self {
        Self::new(
            504,
            "upstream_timeout",
            format!("the provider {what} {after:?}"),
        )
    }

    /// Returns the HTTP status that the caller should get.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// Returns a stable name for the cause. It is `upstream_error` when the provider itself
    /// answered with an error.
    pub fn code(&self) -> &'static str {
        self.0.code
    }

    /// Returns the cause, for people. It never holds a credential.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Returns how long to wait before calling again, if that is known.
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    /// Returns what was tried, if the call got as far as a pool.
    pub fn report(&self) -> Option<&Report> {
        self.0.report.as_ref()
    }

    /// Returns whether the same call may succeed later, or at another target.
    pub fn is_retryable(&self) -> bool {
        matches!(
            self.0.status.as_u16(),
            408 | 429 | 500 | 502 | 503 | 504 | 529
        )
    }

    /// Sets [`Error::retry_after`].
    pub fn with_retry_after(mut self, wait: Option<Duration>) -> Self {
        self.0.retry_after = wait;
        self
    }

    pub(crate) fn with_reply(mut self, headers: HeaderMap, body: Bytes) -> Self {
        self.0.reply = Some((headers, body));
        self
    }

    /// Notes the usage, unless code that was closer to the provider has done so.
    pub(crate) fn with_usage(mut self, usage: Option<Usage>) -> Self {
        self.0.usage = self.0.usage.or(usage);
        self
    }

    pub(crate) fn usage(&self) -> Option<Usage> {
        self.0.usage
    }

    pub(crate) fn with_report(mut self, report: Report) -> Self {
        self.0.report = Some(report);
        self
    }

    /// Converts this into the reply for a caller who speaks `format`. A provider's own error is
    /// passed on as it was sent.
    pub fn into_response(self, format: Format) -> Response<ReplyBody> {
        let details = *self.0;
        let status = details.status;
        let (mut headers, body) = details.reply.unwrap_or_else(|| {
            let mut headers = HeaderMap::new();
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            let body = error_body(format, status.as_u16(), details.code, &details.message);
            (headers, body)
        });

        if let Some(wait) = details.retry_after {
            set_retry_after(&mut headers, wait);
        } else if status == StatusCode::TOO_MANY_REQUESTS {
            set_retry_after(&mut headers, DEFAULT_RETRY_AFTER);
        }
        if let Some(report) = &details.report {
            headers::add_report_headers(report, &mut headers);
        }

        let mut response = Response::new(ReplyBody::from(body));
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        response
    }
}

fn set_retry_after(headers: &mut HeaderMap, wait: Duration) {
    let seconds_rounded_up = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
    headers.insert(RETRY_AFTER, seconds_rounded_up.into());

    // OpenAI's SDKs prefer this header, and it may be from a target that recovers later than
    // another.
    if let Some(milliseconds) = headers.get_mut("retry-after-ms") {
        *milliseconds = u64::try_from(wait.as_millis()).unwrap_or(u64::MAX).into();
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {}: {}",
            self.0.status.as_u16(),
            self.0.code,
            self.0.message
        )
    }
}

impl std::error::Error for Error {}

impl From<BadPayload> for Error {
    fn from(error: BadPayload) -> Self {
        let code = if matches!(error, BadPayload::Json(_)) {
            "invalid_json"
        } else {
            "invalid_request"
        };
        Self::new(400, code, error.to_string())
    }
}
