//! The use of budgets, for a gateway on one machine to keep across a restart.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use penstock_snapshot::{Limit, Subject};
use serde::{Deserialize, Serialize};

use crate::counter::Counter;
use crate::{Meter, Standing};

/// One budget's use in its period.
#[derive(Debug, PartialEq, Deserialize, Serialize)]
pub struct Saved {
    subject: Subject,
    limit: Limit,
    ends: Option<i64>,
    used: u64,
    closed: bool,
    alerted: BTreeSet<(u64, u8)>,
}

impl Saved {
    /// The same budget in the same period, with this much used.
    pub fn with_use(subject: Subject, standing: &Standing, used: u64) -> Self {
        Self {
            subject,
            limit: standing.limit,
            ends: standing.frees_at,
            used,
            closed: false,
            alerted: BTreeSet::new(),
        }
    }
}

impl Meter {
    /// Every budget's use, if any has changed since the last call. What open requests hold counts as used, since this
    /// is what is left of them after a crash, unless Redis will count it.
    pub fn save(&self) -> Option<Vec<Saved>> {
        self.unsaved.swap(false, Ordering::Relaxed).then(|| {
            let (mut all, with_holds) = (Vec::new(), u64::from(self.redis().is_none()));
            for (subject, account) in self.accounts().iter() {
                for (limit, counter) in account
                    .book(self.now())
                    .counters
                    .iter()
                    .filter(|(limit, _)| limit.is_budget())
                {
                    let (used, alerted) = (
                        counter.used(*limit) + counter.held * with_holds,
                        counter.alerted.clone(),
                    );
                    let Counter { ends, closed, .. } = *counter;
                    all.push(Saved {
                        subject: subject.clone(),
                        limit: *limit,
                        ends,
                        used,
                        closed,
                        alerted,
                    });
                }
            }
            all
        })
    }

    /// Takes up where [`Self::save`] left off, before any request.
    pub fn restore(&self, saved: Vec<Saved>) {
        for Saved {
            subject,
            limit,
            ends,
            used,
            closed,
            alerted,
        } in saved
        {
            let mut counter = Counter::default();
            (counter.ends, counter.seen, counter.closed, counter.alerted) =
                (ends, used, closed, alerted);
            counter.inherited = true;
            self.account(subject)
                .book(self.now())
                .counters
                .insert(limit, counter);
        }
    }
}
