//! Sums by the hour and by the day, with a histogram of latencies. ClickHouse makes the same in a materialized view.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use crate::row::{Cell, count};
use crate::{DAY, HOUR, Record};

pub(crate) const KEY: &str = "grain, org, at_ms, project, environment, key_name, provider, model, route, variant, release_name, status";
/// Each sum's column, and what one record adds to it.
pub(crate) const SUMS: [(&str, &str); 11] = [
    ("requests", "1"),
    ("errors", "failed"),
    ("input_tokens", "input_tokens"),
    ("output_tokens", "output_tokens"),
    ("cached_tokens", "cached_tokens"),
    ("cost", "cost"),
    ("saved", "saved"),
    ("estimated", "estimated"),
    ("latency_us", "latency_us"),
    ("ttft_us", "ttft_us"),
    ("started", "CASE WHEN ttft_us > 0 THEN 1 ELSE 0 END"),
];
pub(crate) const BUCKETS: usize = 32;

/// Where each bucket ends, in microseconds: from 2 ms, each half as much again. The last has no end.
static ENDS: LazyLock<[f64; BUCKETS]> =
    LazyLock::new(|| std::array::from_fn(|at| 2000.0 * 1.5f64.powi(at as i32)));

pub(crate) fn bucket(latency: u64) -> usize {
    ENDS.partition_point(|end| *end <= latency as f64)
        .min(BUCKETS - 1)
}

/// The latency below which this share of a histogram's requests lies.
pub(crate) fn quantile(histogram: &[u64], share: f64) -> Option<f64> {
    let mut rank = share * histogram.iter().sum::<u64>() as f64;
    for (count, end) in histogram
        .iter()
        .map(|count| *count as f64)
        .zip(*ENDS)
        .filter(|(count, _)| *count > 0.0)
    {
        if rank <= count {
            return Some(if end == ENDS[0] {
                end * rank / count
            } else {
                end / 1.5f64.powf(1.0 - rank / count)
            });
        }
        rank -= count;
    }
    None
}

/// The columns after the key.
pub(crate) fn measures() -> impl Iterator<Item = String> {
    let named = ["first_ms", "last_ms"]
        .into_iter()
        .chain(SUMS.map(|(name, _)| name));
    named
        .map(str::to_owned)
        .chain((0..BUCKETS).map(|at| format!("b{at}")))
}

/// What these records add, in the order of the key so that two writers cannot deadlock.
pub(crate) fn rows<'a>(records: &[&'a Record]) -> Vec<Vec<Cell<'a>>> {
    let mut sums = BTreeMap::new();
    for (record, grain) in records
        .iter()
        .flat_map(|record| [(*record, HOUR), (*record, DAY)])
    {
        let Record {
            time,
            org,
            project,
            environment,
            key,
            provider,
            model,
            route,
            variant,
            release,
            status,
            ..
        } = record;
        let names = [
            project,
            environment,
            key,
            provider,
            model,
            route,
            variant,
            release,
        ]
        .map(|it| Cell::text(it));
        let key = (grain, Cell::text(org), time - time % grain, names, *status);
        let (first, last, sums) =
            sums.entry(key)
                .or_insert((*time, *time, [0; SUMS.len() + BUCKETS]));
        (*first, *last) = (*time.min(first), *time.max(last));
        let Record {
            input_tokens,
            output_tokens,
            cached_tokens,
            cost,
            saved,
            latency,
            ttft,
            ..
        } = *record;
        let [failed, estimated, started] =
            [record.failed, record.estimated, ttft > 0].map(u64::from);
        let added = [
            1,
            failed,
            input_tokens,
            output_tokens,
            cached_tokens,
            cost,
            saved,
            estimated,
            latency,
            ttft,
            started,
        ];
        sums.iter_mut()
            .zip(added)
            .for_each(|(sum, more)| *sum += count(more));
        sums[SUMS.len() + bucket(latency)] += 1;
    }
    let rows = sums
        .into_iter()
        .map(|((grain, org, at, names, status), (first, last, sums))| {
            let numbers = [status.into(), first, last]
                .into_iter()
                .chain(sums)
                .map(Cell::Int);
            [Cell::Int(grain), org, Cell::Int(at)]
                .into_iter()
                .chain(names)
                .chain(numbers)
                .collect()
        });
    rows.collect()
}
