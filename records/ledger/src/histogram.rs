//! The histogram of latencies from which percentiles are read.

use std::sync::LazyLock;

pub(crate) const BUCKETS: usize = 32;
const FIRST_END_MICROS: f64 = 2000.0;
/// How many times later each bucket ends than the one before.
const GROWTH: f64 = 1.5;

/// The column of the rollups that counts each bucket.
pub(crate) static BUCKET_COLUMNS: LazyLock<[String; BUCKETS]> =
    LazyLock::new(|| std::array::from_fn(|bucket| format!("b{bucket}")));

/// Where each bucket ends, in microseconds. The last also takes all that is slower.
static BUCKET_ENDS: LazyLock<[f64; BUCKETS]> =
    LazyLock::new(|| std::array::from_fn(|bucket| FIRST_END_MICROS * GROWTH.powi(bucket as i32)));

pub(crate) fn bucket_of(latency_micros: u64) -> usize {
    let passed = BUCKET_ENDS.partition_point(|end| *end <= latency_micros as f64);
    passed.min(BUCKETS - 1)
}

/// Returns the microseconds below which this share of a histogram's requests lies.
pub(crate) fn quantile(histogram: &[u64], share: f64) -> Option<f64> {
    let mut rank = share * histogram.iter().sum::<u64>() as f64;
    for (bucket, (count, end)) in histogram.iter().zip(*BUCKET_ENDS).enumerate() {
        let count = *count as f64;
        if count > 0.0 && rank <= count {
            // The first bucket starts at 0, so it is divided evenly and not by ratios.
            return Some(if bucket == 0 {
                end * rank / count
            } else {
                end / GROWTH.powf(1.0 - rank / count)
            });
        }
        rank -= count;
    }
    None
}
