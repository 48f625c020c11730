//! What the operator remembers of one Gateway between reconciles.

use std::collections::HashMap;

use penstock_compiler::Observed;
use penstock_snapshot::{Counts, LimitsReport, Tally};

use super::publish::Published;

/// What is remembered of a Gateway. It is dropped when the Gateway is deleted.
pub(super) struct GatewayMemory {
    pub name: String,
    pub published: Published,
    pub tallies: CanaryTallies,
    /// The proxies' last report on their limits, unless they can have nothing to report.
    pub limits: Option<LimitsReport>,
}

impl GatewayMemory {
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            published: Published::default(),
            tallies: CanaryTallies::default(),
            limits: None,
        }
    }
}

/// What each pod last counted of the running canary, by its uid. A pod that has gone still counts,
/// until the canary ends.
#[derive(Default)]
pub(super) struct CanaryTallies(HashMap<String, Tally>);

impl CanaryTallies {
    /// Forgets the counts of every canary but the one that is running.
    pub fn keep_only(&mut self, running: Option<u64>) {
        self.0.retain(|_, tally| Some(tally.trial) == running);
    }

    /// Takes the answer of each serving pod, by its uid, and returns the sum for this canary.
    pub fn add_up(&mut self, canary_id: u64, answers: Vec<(String, Option<Tally>)>) -> Observed {
        let mut complete = !answers.is_empty();
        for (uid, answer) in answers {
            match answer {
                Some(tally) if tally.trial == canary_id => {
                    self.0.insert(uid, tally);
                }
                Some(_) | None => complete = false,
            }
        }

        let mut sum = Tally {
            trial: canary_id,
            stable: Counts::default(),
            canary: Counts::default(),
        };
        for tally in self.0.values() {
            sum.stable = sum.stable.combine(tally.stable, u64::saturating_add);
            sum.canary = sum.canary.combine(tally.canary, u64::saturating_add);
        }
        Observed {
            tally: sum,
            complete,
            ..Observed::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(uid: &str, canary_id: u64, requests: u64) -> (String, Option<Tally>) {
        let mut tally = Tally {
            trial: canary_id,
            ..Tally::default()
        };
        tally.canary.requests = requests;
        (uid.into(), Some(tally))
    }

    #[test]
    fn a_pod_that_has_gone_counts_until_the_canary_ends() {
        let mut tallies = CanaryTallies::default();
        tallies.add_up(1, vec![answer("gone", 1, 10), answer("stays", 1, 1)]);
        let observed = tallies.add_up(1, vec![answer("stays", 1, 5)]);
        assert_eq!(observed.tally.canary.requests, 15);
        assert!(observed.complete);

        tallies.keep_only(None);
        assert!(tallies.0.is_empty());
    }

    #[test]
    fn a_silent_pod_or_one_on_another_canary_leaves_the_counts_incomplete() {
        let mut tallies = CanaryTallies::default();
        for other in [("silent".into(), None), answer("behind", 1, 100)] {
            let observed = tallies.add_up(2, vec![answer("current", 2, 3), other]);
            assert_eq!(observed.tally.canary.requests, 3);
            assert!(!observed.complete);
        }
        assert!(!tallies.add_up(2, Vec::new()).complete);
    }
}
