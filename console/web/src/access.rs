//! The only way for a handler to reach the log: with a key's permission, and within its tenant.

use std::sync::Arc;
use std::time::Duration;

use crate::caller::Caller;
use axum::extract::FromRequestParts;
use http::request::Parts;
use penstock_ledger::{Dimension, Filter, Ledger, LogStore};
use penstock_manage::Capability;
use tokio::time::Instant;

use crate::Shared;
use crate::failure::Failure;
use crate::identity::Identity;

/// How long a call waits for this proxy's queued records, so that a caller finds the request that it has just made.
const CATCH_UP: Duration = Duration::from_millis(100);

pub(crate) struct Access<const WRITES: bool> {
    pub caller: Caller,
    pub store: Arc<LogStore>,
    pub ledger: Arc<Ledger>,
    pub arrived: Instant,
}

/// With `analytics:read`.
pub(crate) type Reader = Access<false>;
/// With `proxy:write`.
pub(crate) type Reporter = Access<true>;

impl<const WRITES: bool> Access<WRITES> {
    /// All that the caller may see.
    pub fn scope(&self) -> Filter {
        let Caller {
            org,
            project,
            is_confined,
            ..
        } = &self.caller;
        Filter::org(org).with(Dimension::Project, is_confined.then_some(project.as_str()))
    }
}

impl<const WRITES: bool> FromRequestParts<Shared> for Access<WRITES> {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, console: &Shared) -> Result<Self, Failure> {
        let identity = Identity::from_request_parts(head, console).await?;
        identity.require(if WRITES {
            Capability::Call
        } else {
            Capability::Read
        })?;
        let (caller, ledger) = (identity.caller, console.proxy.ledger.clone());
        let none = || match ledger.write_error() {
            Some(_) => Failure::new(
                503,
                "store_unavailable",
                "the request log's store cannot be used; see the Gateway's status",
            ),
            None => Failure::new(
                503,
                "log_off",
                "there is no request log; set the Gateway's storage",
            ),
        };
        let store = ledger.store().ok_or_else(none)?;
        let _busy = tokio::time::timeout(CATCH_UP, ledger.flush()).await;
        Ok(Self {
            caller,
            store,
            ledger,
            arrived: Instant::now(),
        })
    }
}
