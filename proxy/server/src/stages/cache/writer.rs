//! Copies a reply as it passes, and stores it in the cache if it ends well.

use std::sync::Arc;

use http::HeaderMap;
use penstock_cache::{Cache, CacheSlot, CachedReply, ReplyMetadata, now_in_seconds};
use penstock_engine::{Outcome, Report};
use penstock_protocol::Watcher;

use crate::stages::limits::Charge;

/// The headers that describe a reply, and not the call that got it.
const STORED_HEADERS: [&str; 6] = [
    "content-type",
    "x-penstock-served-by",
    "x-penstock-model",
    "x-penstock-route",
    "x-penstock-variant",
    "x-penstock-dropped",
];

pub(crate) struct CacheWriter {
    cache: Arc<Cache>,
    /// This is `None` once the reply is stored, or is known not to be kept.
    slot: Option<CacheSlot>,
    ttl_seconds: u64,
    max_size: usize,
    body: Vec<u8>,
    metadata: ReplyMetadata,
    has_headers: bool,
    has_ended: bool,
}

impl CacheWriter {
    pub(super) fn new(
        cache: Arc<Cache>,
        slot: CacheSlot,
        ttl_seconds: u64,
        max_size: usize,
    ) -> Self {
        Self {
            cache,
            slot: Some(slot),
            ttl_seconds,
            max_size,
            body: Vec::new(),
            metadata: ReplyMetadata::default(),
            has_headers: false,
            has_ended: false,
        }
    }

    pub fn note_headers(&mut self, headers: &HeaderMap) {
        for name in STORED_HEADERS {
            if let Some(Ok(value)) = headers.get(name).map(|value| value.to_str()) {
                self.metadata.headers.push((name.into(), value.into()));
            }
        }
        self.has_headers = true;
        self.store_if_complete();
    }

    pub fn append(&mut self, piece: &[u8]) {
        if self.body.len() + piece.len() > self.max_size {
            self.give_up();
        }
        if self.slot.is_some() {
            self.body.extend_from_slice(piece);
        }
    }

    pub fn note_end(&mut self, report: &Report, charge: Charge) {
        let Some(attempt) = report.attempts.last().filter(|_| self.ended_well(report)) else {
            return self.give_up();
        };
        self.metadata.provider = attempt.provider.to_string();
        self.metadata.model = attempt.model.clone().unwrap_or_default();
        self.metadata.variant = attempt.variant.as_deref().unwrap_or_default().into();
        self.metadata.cost = charge.cost.unwrap_or_default().0;
        self.has_ended = true;
        self.store_if_complete();
    }

    fn ended_well(&self, report: &Report) -> bool {
        // Some providers report an error under status 200.
        let holds_error = |api| matches!(Watcher::new(api).whole(&self.body), Ok(Some(_)));
        report.outcome == Outcome::Ok
            && report.status == Some(200)
            && !report.api.is_some_and(holds_error)
    }

    /// This also lets the identical requests that are waiting go on by themselves.
    fn give_up(&mut self) {
        self.slot = None;
        self.body = Vec::new();
    }

    fn store_if_complete(&mut self) {
        let Some(slot) = self.slot.take_if(|_| self.has_headers && self.has_ended) else {
            return;
        };
        let mut metadata = std::mem::take(&mut self.metadata);
        metadata.stored = now_in_seconds();
        metadata.expires = metadata.stored + self.ttl_seconds;
        // The cache weighs a reply by its length, so no spare capacity may stay with it.
        let body = std::mem::take(&mut self.body).into_boxed_slice().into();
        self.cache.put(slot, CachedReply { metadata, body });
    }
}
