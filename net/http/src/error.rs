//! Why a call failed, in words that are safe to log.

use http::StatusCode;

/// A failed call. No message contains the URL, a header or a body.
#[derive(Clone, Debug, thiserror::Error)]
pub enum HttpError {
    #[error("the private authority has no valid PEM certificate")]
    NoCertificate,
    /// No reply began. The text is the root cause, such as a refused connection.
    #[error("the server could not be reached: {0}")]
    Unreachable(String),
    /// The reply began, and its body did not arrive whole. The text is the root cause.
    #[error("the reply broke off: {0}")]
    Interrupted(String),
    #[error("the reply is larger than {limit} bytes")]
    TooLarge { status: StatusCode, limit: usize },
}

impl HttpError {
    /// Returns the message with a name for the server, as in "ClickHouse could not be reached".
    pub fn naming(&self, server: &str) -> String {
        match self {
            Self::Unreachable(cause) => format!("{server} could not be reached: {cause}"),
            Self::NoCertificate | Self::Interrupted(_) | Self::TooLarge { .. } => self.to_string(),
        }
    }
}

/// Returns the innermost cause alone, because reqwest's own message has the URL.
pub(crate) fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    cause.to_string()
}
