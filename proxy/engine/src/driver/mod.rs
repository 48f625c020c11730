//! Drivers turn an attempt into a call to one kind of provider.

mod http;
mod mock;
mod translating;

pub use self::http::HttpDriver;
pub use self::mock::MockDriver;
pub(crate) use self::translating::{Translated, TranslatingDriver, UpstreamBilling, destination};
use crate::{Api, Attempt, BoxFuture, Error, HttpResponse, Provider, Transport};

/// Speaks to one kind of provider. The engine does the rest: order, timeouts, retries, usage and
/// reports.
pub trait Driver: Send + Sync {
    /// Returns whether it can take this operation to this provider. A target that it cannot serve
    /// is left out.
    fn supports(&self, provider: &Provider, api: Api) -> bool;

    /// Makes the call. The reply, whatever its status, must be in the format of the attempt's
    /// request.
    fn send<'a>(
        &'a self,
        attempt: &'a Attempt<'a>,
        transport: &'a dyn Transport,
    ) -> BoxFuture<'a, Result<HttpResponse, Error>>;
}
