use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use penstock_protocol::{BadPayload, Format, error_body};

use crate::{ReplyBody, Report, headers};

/// Why a call failed. The status says who is to blame and whether another attempt may succeed.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    status: StatusCode,
    code: &'static str,
    message: String,
    retry_after: Option<Duration>,
    /// The upstream's own reply, when the caller should get that.
    reply: Option<(HeaderMap, Bytes)>,
    report: Option<Report>,
}

impl Error {
    /// An error with an HTTP status, a code that programs can rely on, and a message for people.
    pub fn new(status: u16, code: &'static str, message: impl Into<String>) -> Self {
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
        Self(Box::new(Details {
            status,
            code,
            message: message.into(),
            retry_after: None,
            reply: None,
            report: None,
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

    /// The HTTP status that the caller should get.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// A stable name for the cause. It is `upstream_error` when the provider itself answered with an error.
    pub fn code(&self) -> &'static str {
        self.0.code
    }

    /// The cause, for people. It never holds a credential.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// How long to wait before calling again, if that is known.
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    /// What was tried, if the call got as far as a pool.
    pub fn report(&self) -> Option<&Report> {
        self.0.report.as_ref()
    }

    /// Whether the same call may succeed later, or at another target.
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

    pub(crate) fn with_report(mut self, report: Report) -> Self {
        self.0.report = Some(report);
        self
    }

    /// The reply for a caller who speaks `format`. A provider's own error is passed on as it was sent.
    pub fn into_response(self, format: Format) -> Response<ReplyBody> {
        let Details {
            status,
            code,
            message,
            retry_after,
            reply,
            report,
        } = *self.0;
        let (mut headers, body) = reply.unwrap_or_else(|| {
            let json = HeaderMap::from_iter([(
                CONTENT_TYPE,
                HeaderValue::from_static("application/json"),
            )]);
            (json, error_body(format, status.as_u16(), code, &message))
        });
        if let Some(wait) = retry_after.or((status == 429).then_some(Duration::from_secs(1))) {
            headers.insert(
                RETRY_AFTER,
                (wait.as_secs() + u64::from(wait.subsec_nanos() > 0)).into(),
            );
            // OpenAI's SDKs prefer this one, and it may be from a target that recovers later than another.
            if let Some(milliseconds) = headers.get_mut("retry-after-ms") {
                *milliseconds = u64::try_from(wait.as_millis()).unwrap_or(u64::MAX).into();
            }
        }
        if let Some(report) = &report {
            headers::describe(report, &mut headers);
        }
        let mut response = Response::new(ReplyBody::from(body));
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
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
