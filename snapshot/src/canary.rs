//! A configuration on trial, and what proxies report about it.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Routing;

/// A second configuration that gets a share of the traffic.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Canary {
    /// The same through all steps of one trial.
    pub trial: u64,
    pub percent: u8,
    pub routing: Routing,
}

impl Canary {
    /// Returns a number below 100 for a session, the same on every proxy. It is on trial while that
    /// is below the percentage, so a later step only adds sessions.
    pub fn place(trial: u64, session: &[u8]) -> u8 {
        let hash = Sha256::new()
            .chain_update(trial.to_be_bytes())
            .chain_update(session)
            .finalize();
        (u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]) % 100) as u8
    }
}

/// What one proxy, or all of them, have seen since a trial began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Tally {
    pub trial: u64,
    pub stable: Counts,
    pub canary: Counts,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Counts {
    pub requests: u64,
    pub errors: u64,
    /// The time until each successful reply started, added up, in microseconds.
    pub micros: u64,
}

impl Counts {
    /// Applies an operation, such as [`u64::saturating_add`], to each count.
    pub fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            requests: operation(self.requests, other.requests),
            errors: operation(self.errors, other.errors),
            micros: operation(self.micros, other.micros),
        }
    }
}
