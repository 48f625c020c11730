//! What the routes that add to the log share: making a tenant's record, and amending one.

use std::ops::RangeInclusive;
use std::time::Duration;

use penstock_record::{Bodies, HOUR, MAX_ID, Record, Source, now};
use penstock_server::redact_gateway_tokens;
use sha2::{Digest, Sha256};

use crate::access::Reporter;
use crate::failure::Failure;

/// How long another proxy may take to write the record of a request that has just ended.
pub(super) const WRITE_DELAY: Duration = Duration::from_millis(750);
/// The counts of tokens that a report may give.
pub(super) const TOKEN_COUNTS: RangeInclusive<i64> = 0..=1_000_000_000;

/// Changes a record of the reporter's tenant. It waits a moment for one that may still be on its
/// way to the store, and returns `None` if there is none.
pub(super) async fn amend(
    reporter: &Reporter,
    id: &str,
    change: impl Fn(&mut Record),
) -> Result<Option<Record>, Failure> {
    let scope = reporter.scope();
    let amended = reporter.store.amend(&scope, id, &change).await?;
    if amended.is_some() || !Record::is_id(id) {
        return Ok(amended);
    }
    tokio::time::sleep_until(reporter.arrived + WRITE_DELAY).await;
    Ok(reporter.store.amend(&scope, id, &change).await?)
}

/// Stores the records that the log does not have yet, so that a report can safely be sent again.
pub(super) async fn insert_new(reporter: &Reporter, records: &[Record]) -> Result<(), Failure> {
    let missing = reporter.store.missing(records).await?;
    reporter.store.insert(&missing).await?;
    Ok(())
}

/// Starts a record of the reporter's tenant. The same `name` and time give the same id, and no
/// name gives a random one.
pub(super) fn new_record(
    reporter: &Reporter,
    source: Source,
    time: i64,
    name: Option<&str>,
) -> Record {
    let caller = &reporter.caller;
    let id_bytes = match name {
        Some(name) => {
            let hash = Sha256::digest(format!("{}/{}/{name}", caller.org, caller.project));
            std::array::from_fn(|index| hash[index])
        }
        None => std::array::from_fn(|_| fastrand::u8(..)),
    };
    let mut record = Record {
        id: Record::id_at(time, id_bytes),
        time,
        org: caller.org.clone(),
        project: caller.project.clone(),
        key: caller.name().into(),
        environment: caller.subject.environment().unwrap_or_default().into(),
        ..Record::default()
    };
    record.detail.source = source;
    record.detail.named_by = [source; 2];
    record
}

/// Takes out of a record what the policy does not let the log keep.
pub(super) fn redacted(reporter: &Reporter, mut record: Record) -> Record {
    reporter.caller.config.redact_record(&mut record);
    record
}

/// Refuses a time whose record would be deleted at once, or would lie in the future.
pub(super) fn check_time(reporter: &Reporter, name: &str, time: i64) -> Result<(), Failure> {
    let earliest = reporter.ledger.retention_start().max(0);
    if !(earliest..now() + HOUR).contains(&time) {
        let why = "is older than the log's retention, or in the future";
        return Err(Failure::invalid(name, why));
    }
    Ok(())
}

/// Refuses values that are too long for the key of the rollups, which Postgres limits in bytes.
pub(super) fn check_rollup_key(record: &Record) -> Result<(), Failure> {
    let fields = [
        ("model", &record.model),
        ("provider", &record.provider),
        ("tags.environment", &record.environment),
    ];
    for (name, text) in fields {
        if text.len() > MAX_ID {
            return Err(Failure::invalid(name, "is longer than 256 bytes"));
        }
    }
    Ok(())
}

/// Returns as much of the bodies as the policy keeps, if it keeps any.
pub(super) fn captured_bodies(
    reporter: &Reporter,
    request: &str,
    response: &str,
) -> Option<Box<Bodies>> {
    let limit = reporter.caller.capture().ok()??;
    let kept = |text: &str| redact_gateway_tokens(&text[..text.floor_char_boundary(limit)]);
    Some(Box::new(Bodies {
        request: kept(request),
        response: kept(response),
        truncated: request.len() > limit || response.len() > limit,
        ..Bodies::default()
    }))
}
