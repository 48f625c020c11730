//! Remembers how large each caller's recent calls were, so that holds follow real use.
//!
//! A request does not say how long its answer will be, or how much input the provider has stored
//! for it. What the same key did a moment ago is the best guess. Each proxy learns by itself.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use quick_cache::UnitWeighter;
use quick_cache::sync::Cache;

use crate::auth::Principal;

const MAX_CALLERS: u64 = 100_000;
/// Stored input is taken to be this large, until a call of the same caller has shown its size.
const UNKNOWN_STORED_INPUT: u64 = 100_000;
/// Each smaller call lowers a peak by one part in this many, so it halves in 22 calls.
const PEAK_DECAY: u64 = 32;

/// The histories of the callers whose limits count tokens or dollars.
pub(crate) struct UsageHistories {
    by_caller: Cache<u64, Arc<UsageHistory>>,
    hasher: RandomState,
}

/// The recent calls of one key or person, within one project.
#[derive(Default)]
pub(super) struct UsageHistory {
    output: Peak,
    /// The input and output of a call together. A later call can continue from both.
    context: Peak,
    has_used_stored_input: AtomicBool,
}

/// The largest of the recent values.
#[derive(Default)]
struct Peak(AtomicU64);

impl Default for UsageHistories {
    fn default() -> Self {
        Self {
            // It starts small and grows, since most gateways have few callers.
            by_caller: Cache::with_weighter(256, MAX_CALLERS, UnitWeighter),
            hasher: RandomState::new(),
        }
    }
}

impl UsageHistories {
    pub(super) fn of(&self, principal: Principal<'_>) -> Arc<UsageHistory> {
        let caller = (principal.tenant.id, principal.subject.name());
        let caller = self.hasher.hash_one(caller);
        if let Some(history) = self.by_caller.get(&caller) {
            return history;
        }
        let history = Arc::<UsageHistory>::default();
        self.by_caller.insert(caller, history.clone());
        history
    }
}

impl UsageHistory {
    /// Returns the most output that one choice has had lately.
    pub fn peak_output(&self) -> u64 {
        self.output.get()
    }

    /// Returns the most tokens that one call has had lately, in and out together.
    pub fn peak_context(&self) -> u64 {
        self.context.get()
    }

    /// Returns how many tokens to hold for input that the provider has stored.
    pub fn stored_input(&self) -> u64 {
        if self.has_used_stored_input.load(Relaxed) {
            self.context.get()
        } else {
            self.context.get().max(UNKNOWN_STORED_INPUT)
        }
    }

    /// Notes what a provider has reported for one choice of a call.
    pub fn note_call(&self, input: u64, output: u64, had_stored_input: bool) {
        self.output.note(output);
        self.context.note(input.saturating_add(output));
        if had_stored_input {
            self.has_used_stored_input.store(true, Relaxed);
        }
    }
}

impl Peak {
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn note(&self, value: u64) {
        self.0.update(Relaxed, Relaxed, |peak| {
            value.max(peak - peak.div_ceil(PEAK_DECAY))
        });
    }
}
