//! Refuses a call that its principal's scopes allow no target for, before it uses up any limit.

use penstock_engine::Error;

use crate::calls::{Call, ModelCall};
use crate::context::RequestContext;

pub(crate) fn check(cx: &RequestContext<'_>, call: &Call<'_>) -> Result<(), Error> {
    match call {
        Call::Model(ModelCall { request, pool, .. }) => {
            if request.has_target(pool) {
                Ok(())
            } else {
                Err(cx.engine().refuse_without_target(pool, request))
            }
        }
        // The router hands out a passage only within the principal's scopes.
        Call::Forward(_) => Ok(()),
        // The list holds only what the principal may call.
        Call::ListModels { .. } => Ok(()),
    }
}

#[cfg(test)]
mod tests;
