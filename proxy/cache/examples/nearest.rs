//! Measures the semantic cache's search at its worst: a full index, all in one context.
//!
//! Run it with `cargo run --release --example nearest`.

use std::sync::Arc;
use std::time::Instant;

use penstock_cache::{
    Cache, CacheSettings, CacheSlot, CachedReply, ReplyMetadata, SemanticKey, Wording, fingerprint,
};

const VECTORS: usize = 10_000;
const SEARCHES: usize = 101;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    for dimensions in [384, 1536, 3072] {
        let cache = filled_cache(dimensions);
        // Vectors are added in the background.
        while cache
            .get_similar(key(VECTORS - 1, dimensions), 0.99)
            .await
            .is_none()
        {}

        let mut times = Vec::new();
        for number in 0..SEARCHES {
            let key = key(number, dimensions);
            let started = Instant::now();
            let found = cache.get_similar(key, 0.99).await;
            times.push(started.elapsed());
            assert!(found.is_some(), "question {number} was not found");
        }
        times.sort();
        let median = times[SEARCHES / 2];
        println!("{VECTORS} vectors of {dimensions} dimensions: median {median:.1?}");
    }
}

fn filled_cache(dimensions: usize) -> Arc<Cache> {
    let cache = Arc::new(Cache::default());
    cache.configure(CacheSettings {
        memory: 64 << 20,
        ..CacheSettings::default()
    });
    for number in 0..VECTORS {
        let slot = CacheSlot {
            key: fingerprint(&[&number.to_le_bytes()]),
            semantic_key: Some(key(number, dimensions)),
            flight: None,
        };
        let metadata = ReplyMetadata {
            expires: u64::MAX,
            ..ReplyMetadata::default()
        };
        let body = "an answer".into();
        cache.put(slot, CachedReply { metadata, body });
    }
    cache
}

fn key(number: usize, dimensions: usize) -> SemanticKey {
    let mut random = fastrand::Rng::with_seed(number as u64);
    SemanticKey {
        context: [0; 32],
        wording: Wording::default(),
        embedding: (0..dimensions).map(|_| random.f32() - 0.5).collect(),
    }
}
