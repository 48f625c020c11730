//! Work that no request waits for. Each part runs as a [`penstock_jobs::Job`], which is started
//! when a configuration first needs it.

mod project_alerts;
mod webhook;

pub(crate) use self::project_alerts::AlertEvaluator;
pub(crate) use self::webhook::Webhook;
