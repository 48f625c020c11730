//! Finds out who is calling, and for which tenant.

mod accounts;
mod browser;
mod directory;
mod principal;
mod token;

use http::HeaderMap;
use http::request::Parts;
use penstock_engine::Error;
use penstock_snapshot::Permission;

pub use self::accounts::AccountUsage;
pub use self::browser::{OnLoopback, is_local_host};
pub(crate) use self::directory::Directory;
pub use self::directory::PROJECT_HEADER;
pub use self::principal::{KeyEntry, Principal, Subject, Tenant, User};
use crate::context::{Arrival, Initiator, RequestContext};
use crate::stages::guards::ScopeAttributes;

/// The first stage. It also takes every trace of a gateway key out of the request.
pub(crate) fn authenticate<'a>(
    arrival: Arrival<'a>,
    head: &mut Parts,
) -> Result<RequestContext<'a>, Error> {
    let config = arrival.config;
    let subject = match arrival.signed_in {
        // Only the configuration that serves the call can say whether it needs a key.
        None | Some(Subject::Anonymous) => config.authenticate(head, Permission::Proxy)?,
        Some(subject) => {
            subject.require(Permission::Proxy)?;
            subject
        }
    };

    let principal = match config.principal(subject, &head.headers) {
        Ok(principal) => principal,
        Err(denied) => {
            // The header names a project that it may not use, so its own tenant gets the record.
            if let Ok(at_home) = config.principal(subject, &HeaderMap::new()) {
                record_principal(&arrival, at_home, &head.headers);
            }
            return Err(denied);
        }
    };
    // This comes before anything of the caller's is recorded, since no guard would redact it.
    if config.policy().withheld {
        let message = "the Gateway's policy has never been valid, so its guards and limits are \
                       not in force; see its status";
        return Err(Error::new(503, "not_ready", message));
    }
    record_principal(&arrival, principal, &head.headers);
    let recorder = &arrival.completion.recorder;
    recorder.propagate_trace(&config.telemetry, &mut head.headers);

    Ok(RequestContext {
        proxy: arrival.proxy,
        config,
        principal,
        initiator: Initiator::Caller,
        path: arrival.path,
        api_path: None,
        completion: arrival.completion,
        response_headers: arrival.response_headers,
    })
}

fn record_principal(arrival: &Arrival<'_>, principal: Principal<'_>, headers: &HeaderMap) {
    let guards = &arrival.config.guards;
    let pii_mode = guards.pii_mode(ScopeAttributes::of(principal, arrival.path), None);
    let recorder = &arrival.completion.recorder;
    recorder.set_pii_mode(guards, pii_mode);
    recorder.note_principal(principal, headers);
}

#[cfg(test)]
mod tests;
