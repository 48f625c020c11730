//! The error of every handler, and the status and code that each crate's errors get.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::RETRY_AFTER;
use serde::Serialize;
use utoipa::ToSchema;

/// Why a call failed.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct Failure {
    #[serde(skip)]
    status: u16,
    #[serde(skip)]
    retry_after: Option<u64>,
    /// For people.
    pub error: String,
    /// For programs.
    pub code: &'static str,
}

/// What a handler of the API returns.
pub(crate) type ApiResult<T> = Result<Json<T>, Failure>;

impl Failure {
    pub fn new(status: u16, code: &'static str, error: impl Into<String>) -> Self {
        Self {
            status,
            retry_after: None,
            error: error.into(),
            code,
        }
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    /// Refuses the parameter or the field of this name.
    pub fn invalid(name: &str, why: impl std::fmt::Display) -> Self {
        Self::new(
            400,
            "invalid_request",
            format!("{name:.200}: {:.300}", why.to_string()),
        )
    }

    /// Reports something that does not exist, or that is another tenant's.
    pub fn missing(what: &str) -> Self {
        Self::new(404, "not_found", format!("{what} not found"))
    }

    /// Reports that the task which was writing a change has died.
    pub fn cut_short() -> Self {
        Self::new(503, "unavailable", "the change was cut short; try again")
    }
}

impl From<penstock_engine::Error> for Failure {
    fn from(error: penstock_engine::Error) -> Self {
        Self::new(error.status().as_u16(), error.code(), error.message())
    }
}

/// The cause may name the database and its user, so it goes to the log alone.
impl From<penstock_ledger::Error> for Failure {
    fn from(error: penstock_ledger::Error) -> Self {
        tracing::warn!(%error, "cannot query the request log");
        Self::new(
            503,
            "store_unavailable",
            "the request log's store did not answer; try again, or ask for less",
        )
    }
}

impl From<penstock_manage::Error> for Failure {
    fn from(error: penstock_manage::Error) -> Self {
        use penstock_manage::Error::*;
        let (status, code) = match error {
            Invalid(_) => (400, "invalid_request"),
            Denied(_) => (403, "permission_denied"),
            Gate => (403, "RELEASE_GATE"),
            ReadOnly => (403, "manage_off"),
            Missing(_) => (404, "not_found"),
            Conflict(_) => (409, "conflict"),
            NotOurs { .. } => (409, "owned_elsewhere"),
            Unavailable(_) => (503, "unavailable"),
        };
        Self::new(status, code, error.to_string())
    }
}

impl From<penstock_accounts::Error> for Failure {
    fn from(error: penstock_accounts::Error) -> Self {
        use penstock_accounts::Error::*;
        let (status, code) = match error {
            Invalid { .. } => (400, "invalid_request"),
            WrongLogin => (401, "invalid_login"),
            SignedOut => (401, "session_ended"),
            Denied(_) => (403, "permission_denied"),
            Missing(_) => (404, "not_found"),
            Conflict(_) => (409, "conflict"),
            TooManyAttempts { seconds } => {
                return Self {
                    retry_after: Some(seconds),
                    ..Self::new(429, "too_many_attempts", error.to_string())
                };
            }
            IdentityProvider(_) => (502, "identity_provider"),
            NoDatabase => (503, "accounts_off"),
            Unavailable(_) => {
                tracing::warn!(%error, "cannot use the accounts");
                return Self::new(
                    503,
                    "store_unavailable",
                    "the accounts' database did not answer; try again",
                );
            }
        };
        Self::new(status, code, error.to_string())
    }
}

/// The failure also travels in the response's extensions, so that [`crate::ui::protect`] can turn
/// it into an error page.
impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.status(), Json(&self)).into_response();
        if let Some(seconds) = self.retry_after {
            response.headers_mut().insert(RETRY_AFTER, seconds.into());
        }
        response.extensions_mut().insert(self);
        response
    }
}
