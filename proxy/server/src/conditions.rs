//! The health of targets, for the console.

use penstock_engine::router::Condition;
use penstock_snapshot::Target;

use crate::Proxy;

impl Proxy {
    /// As this proxy has found a target of the Route or Function that records name `route`; `None` if it is not in use.
    pub fn condition(&self, route: &str, target: &Target, asked_for: &[&str]) -> Option<Condition> {
        self.gateway()?
            .router
            .condition(&self.engine, route, target, asked_for)
    }
}
