//! The only way for a handler to reach the request log: with the right permission, and within the
//! caller's tenant.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use http::request::Parts;
use penstock_ledger::{Dimension, Filter, Ledger, LogStore};
use penstock_manage::Capability;
use tokio::time::Instant;

use crate::SharedConsole;
use crate::caller::Caller;
use crate::failure::Failure;
use crate::identity::Identity;

/// How long a request waits for this proxy's queued records to be written, so that a caller finds
/// the call that it has just made.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(100);

/// A caller's access to the log. Handlers take it as a [`Reader`] or a [`Reporter`].
pub(crate) struct Access<const WRITES: bool> {
    pub caller: Caller,
    pub store: Arc<LogStore>,
    pub ledger: Arc<Ledger>,
    /// When the handler was let in.
    pub arrived: Instant,
}

/// Access for reading, which needs `analytics:read`.
pub(crate) type Reader = Access<false>;
/// Access for adding records and feedback, which needs `proxy:write`.
pub(crate) type Reporter = Access<true>;

impl<const WRITES: bool> Access<WRITES> {
    /// Returns the filter for all that the caller may see.
    pub fn scope(&self) -> Filter {
        let caller = &self.caller;
        let project = caller.is_confined.then_some(caller.project.as_str());
        Filter::org(&caller.org).with(Dimension::Project, project)
    }
}

impl<const WRITES: bool> FromRequestParts<SharedConsole> for Access<WRITES> {
    type Rejection = Failure;

    async fn from_request_parts(
        head: &mut Parts,
        console: &SharedConsole,
    ) -> Result<Self, Failure> {
        let identity = Identity::from_request_parts(head, console).await?;
        let capability = if WRITES {
            Capability::Call
        } else {
            Capability::Read
        };
        identity.require(capability)?;

        let ledger = console.proxy.ledger.clone();
        let store = ledger.store().ok_or_else(|| no_store(&ledger))?;
        // If the writer is busy, the answer goes without the newest records.
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, ledger.flush()).await;
        Ok(Self {
            caller: identity.caller,
            store,
            ledger,
            arrived: Instant::now(),
        })
    }
}

/// Says why there is no store to query.
fn no_store(ledger: &Ledger) -> Failure {
    if ledger.write_error().is_some() {
        let message = "the request log's store cannot be used; see the Gateway's status";
        Failure::new(503, "store_unavailable", message)
    } else {
        let message = "there is no request log; set the Gateway's storage";
        Failure::new(503, "log_off", message)
    }
}
