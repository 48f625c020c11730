//! The log's writer and its queries, on a SQLite file.

#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use penstock_ledger::{
    DatabaseAddress, DetailCondition, Dimension, Filter, Grouping, GuardOutcome, Ledger,
    LedgerSettings, LogStore, Ranking, Totals,
};
use penstock_record::{Bodies, DAY, Feedback, Finding, HOUR, MINUTE, Record, WEEK};
use tempfile::TempDir;

const ORG: &str = "acme";
/// The midnight at which Monday, 5 January 1970 began.
const MONDAY: i64 = 4 * DAY;

struct TestLog {
    store: LogStore,
    _folder: TempDir,
}

impl TestLog {
    async fn with(records: &[Record]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let store = LogStore::new(DatabaseAddress::Sqlite(folder.path().join("log.sqlite")));
        // With two batches, the second is merged into the rollups of the first.
        for batch in records.chunks(records.len().div_ceil(2)) {
            let batch: Vec<_> = batch.iter().collect();
            store.insert(&batch).await.unwrap();
        }
        Self {
            store,
            _folder: folder,
        }
    }

    /// Returns the times of the records that pass a filter, the newest first.
    async fn times(&self, filter: &Filter) -> Vec<i64> {
        let records = self.store.newest(filter, None, 100).await.unwrap();
        records.iter().map(|record| record.time).collect()
    }

    /// Returns each group as its value and its number of requests.
    async fn groups(&self, grouping: &Grouping) -> Vec<String> {
        let groups = self.store.totals(&everything(), grouping).await.unwrap();
        groups
            .iter()
            .map(|group| format!("{}={}", group.value, group.totals.requests))
            .collect()
    }
}

fn everything() -> Filter {
    Filter::org(ORG)
}

fn by(dimension: Dimension) -> Grouping {
    Grouping {
        by: Some(dimension),
        ..Grouping::default()
    }
}

fn record(time: i64) -> Record {
    Record {
        id: Record::id_at(time, [1; 10]),
        time,
        org: ORG.into(),
        status: 200,
        ..Record::default()
    }
}

fn record_with(time: i64, change: impl FnOnce(&mut Record)) -> Record {
    let mut record = record(time);
    change(&mut record);
    record
}

#[tokio::test]
async fn every_field_comes_back_as_it_was_written() {
    // There is no `..` here, so that a new field of `Record` has to be given a value.
    let mut written = Record {
        id: Record::id_at(1, [2; 10]),
        time: 1,
        org: ORG.into(),
        project: "project".into(),
        environment: "environment".into(),
        key: "key".into(),
        user: "user".into(),
        session: "session".into(),
        provider: "provider".into(),
        model: "model".into(),
        route: "route".into(),
        variant: "variant".into(),
        release: "release".into(),
        status: 502,
        failed: true,
        input_tokens: 2,
        cached_tokens: 3,
        output_tokens: 4,
        cost: 5,
        saved: 6,
        estimated: true,
        latency: 7,
        ttft: 8,
        group: "group".into(),
        thread: "thread".into(),
        run: "run".into(),
        span: "span".into(),
        properties: BTreeMap::from([("plan".into(), "free".into())]),
        detail: Default::default(),
        bodies: Some(Box::new(Bodies {
            request: "{}".into(),
            ..Bodies::default()
        })),
        version: 9,
    };
    written.detail.path = "/v1/messages".into();
    let log = TestLog::with(std::slice::from_ref(&written)).await;

    let read = log.store.get(&everything(), &written.id).await.unwrap();
    assert_eq!(read.as_ref(), Some(&written));
    let listed = log.store.newest(&everything(), None, 1).await.unwrap();
    assert_eq!(
        listed,
        [Record {
            bodies: None,
            ..written
        }]
    );
}

#[tokio::test]
async fn each_label_filters_and_groups_by_its_own_column() {
    let mut records = Vec::new();
    for (time, dimension) in (0..).zip(Dimension::LABELS) {
        let label = dimension.label().unwrap();
        records.push(record_with(time, |record| label.set(record, "it's".into())));
    }
    let log = TestLog::with(&records).await;

    for (time, dimension) in (0..).zip(Dimension::LABELS) {
        let filter = everything().with(dimension.clone(), Some("it's"));
        assert_eq!(log.times(&filter).await, [time], "{dimension:?}");
        let grouping = Grouping {
            skip_empty: true,
            ..by(dimension.clone())
        };
        assert_eq!(log.groups(&grouping).await, ["it's=1"], "{dimension:?}");
    }
}

#[tokio::test]
async fn another_organisation_sees_nothing() {
    let log = TestLog::with(&[record(1)]).await;
    let other = Filter::org("default");
    assert!(log.times(&other).await.is_empty());
    assert_eq!(log.store.get(&other, &record(1).id).await.unwrap(), None);
    assert_eq!(log.store.total(&other).await.unwrap(), Totals::default());
}

#[tokio::test]
async fn the_rollups_and_the_records_give_the_same_sums() {
    let vary = |number: u64| {
        record_with(MONDAY + number as i64 * 37 * MINUTE, |record| {
            record.failed = number.is_multiple_of(3);
            record.estimated = number.is_multiple_of(4);
            record.input_tokens = number;
            record.cached_tokens = number / 2;
            record.output_tokens = number * 2;
            record.cost = number * 3;
            record.saved = number * 5;
            record.latency = number * 1000;
            record.ttft = number % 5;
        })
    };
    let records: Vec<_> = (0..200).map(vary).collect();
    let log = TestLog::with(&records).await;

    let mut from_rollups = everything();
    from_rollups.from = Some(MONDAY + 90 * MINUTE);
    from_rollups.until = Some(MONDAY + 4 * DAY + 150 * MINUTE);
    let mut from_records = from_rollups.clone();
    from_records.min_tokens = Some(0);
    assert!(from_rollups.is_rolled_up() && !from_records.is_rolled_up());

    let totals = log.store.total(&from_rollups).await.unwrap();
    assert_eq!(totals, log.store.total(&from_records).await.unwrap());
    assert_eq!(totals.input_tokens, (3..160).sum::<u64>());
    assert_eq!(totals.first, records[3].time);
    let median = totals.latency_at(0.5).unwrap();
    assert!((70.0..95.0).contains(&median), "{median}");
}

#[tokio::test]
async fn weeks_start_on_monday() {
    let times = [MONDAY + WEEK - 1, MONDAY + WEEK, MONDAY + WEEK + 2 * DAY];
    let log = TestLog::with(&times.map(record)).await;

    let weeks = log.store.series(&everything(), WEEK).await.unwrap();
    let starts: Vec<_> = weeks.iter().map(|week| week.start).collect();
    assert_eq!(starts, [MONDAY, MONDAY + WEEK]);
    let grouping = Grouping {
        step: Some(WEEK),
        percentiles: true,
        ..Grouping::default()
    };
    assert_eq!(
        weeks,
        log.store.totals(&everything(), &grouping).await.unwrap()
    );
}

#[tokio::test]
async fn groups_are_ranked_as_asked() {
    let of_model = |time, model: &str| record_with(time, |record| record.model = model.into());
    let log = TestLog::with(&[
        Record {
            cost: 9,
            ..of_model(1, "dear")
        },
        Record {
            output_tokens: 9,
            ..of_model(2, "long")
        },
        of_model(3, "busy"),
        of_model(4, "busy"),
        of_model(5, "late"),
    ])
    .await;

    for (ranking, first) in [
        (Ranking::Cost, "dear=1"),
        (Ranking::Tokens, "long=1"),
        (Ranking::Requests, "busy=2"),
        (Ranking::Recency, "late=1"),
    ] {
        let grouping = Grouping {
            ranking,
            limit: Some(1),
            ..by(Dimension::Model)
        };
        assert_eq!(log.groups(&grouping).await, [first]);
        assert_eq!(
            log.store
                .count_groups(&everything(), &grouping)
                .await
                .unwrap(),
            4
        );
    }
}

#[tokio::test]
async fn conditions_on_the_detail_match_only_the_field_itself() {
    let finding = |action| Finding::new("pii", action, String::new());
    let log = TestLog::with(&[
        record_with(1, |record| record.detail.cache = "hit".into()),
        record_with(2, |record| record.detail.cache = "HIT".into()),
        record_with(3, |record| {
            record.detail.error =
                "\0 \"cache\":\"hit\" \"findings\":[{\"action\":\"blocked\"}]".into();
        }),
        record_with(4, |record| {
            record.detail.findings = vec![finding("failed-closed")]
        }),
        record_with(5, |record| {
            record.detail.findings = vec![finding("redacted"), finding("failed_closed")];
        }),
    ])
    .await;
    let times = async |condition| {
        let mut filter = everything();
        filter.details.push(condition);
        log.times(&filter).await
    };

    assert_eq!(times(DetailCondition::CacheHit).await, [1]);
    assert_eq!(times(DetailCondition::Guarded(None)).await, [5]);
    assert_eq!(
        times(DetailCondition::Guarded(Some(GuardOutcome::Redacted))).await,
        [5]
    );
    assert!(
        times(DetailCondition::Guarded(Some(GuardOutcome::Flagged)))
            .await
            .is_empty()
    );
    assert_eq!(
        log.groups(&by(Dimension::GuardOutcome)).await,
        ["=4", "blocked=1"]
    );
}

#[tokio::test]
async fn a_property_is_found_by_any_name() {
    let name = "a.b\"%[0]";
    let with_property = |time, name: &str, value: &str| {
        record_with(time, |record| {
            record.properties = [(name.into(), value.into())].into()
        })
    };
    let records = [
        with_property(1, name, "x%"),
        with_property(2, name, "xy"),
        with_property(3, "a", "x%"),
    ];
    let log = TestLog::with(&records).await;

    let filter = everything().with(Dimension::Property(name.into()), Some("x%"));
    assert_eq!(log.times(&filter).await, [1]);
    assert_eq!(
        log.store.property_names(&everything(), 9).await.unwrap(),
        [name, "a"]
    );
}

#[tokio::test]
async fn the_values_of_one_label_are_listed_for_each_of_another() {
    let call = |time, user: &str, model: &str| Record {
        user: user.into(),
        model: model.into(),
        ..record(time)
    };
    let log = TestLog::with(&[
        call(1, "ada", "a"),
        call(2, "ada", "b"),
        call(3, "ada", "b"),
        call(4, "bob", "c"),
    ])
    .await;

    let filter = everything();
    let values = log
        .store
        .values(&filter, &Dimension::User, &["ada"], &Dimension::Model);
    let models = BTreeSet::from(["a".to_owned(), "b".to_owned()]);
    assert_eq!(values.await.unwrap(), [("ada".to_owned(), models)].into());
    let counts = log
        .store
        .count_values(&filter, &Dimension::User, &["ada"], &Dimension::Model);
    assert_eq!(counts.await.unwrap(), [("ada".to_owned(), 2)].into());
}

#[tokio::test]
async fn feedback_amends_a_record_without_counting_it_twice() {
    let log = TestLog::with(&[record(1), record(2)]).await;
    let feedback = Feedback {
        name: "quality".into(),
        score: 0.25,
        comment: String::new(),
    };
    let give = |record: &mut Record| record.detail.feedback = vec![feedback.clone()];
    for _ in 0..2 {
        let amended = log.store.amend(&everything(), &record(1).id, give).await;
        assert_eq!(amended.unwrap().unwrap().version, 1);
    }

    let mut scored = everything();
    scored.only_scored = true;
    assert_eq!(
        log.store.total(&scored).await.unwrap().mean_score(),
        Some(0.25)
    );
    assert_eq!(log.store.count().await.unwrap(), 2);
}

#[tokio::test]
async fn only_whole_days_expire() {
    let log = TestLog::with(&[record(DAY - 1), record(DAY)]).await;
    log.store.expire(DAY + HOUR).await.unwrap();
    assert_eq!(log.times(&everything()).await, [DAY]);
    assert_eq!(log.store.count().await.unwrap(), 1);
}

#[tokio::test]
async fn a_name_is_claimed_once() {
    let log = TestLog::with(&[record(1)]).await;
    assert!(log.store.claim("alert").await.unwrap());
    assert!(!log.store.claim("alert").await.unwrap());
}

fn configure(ledger: &std::sync::Arc<Ledger>, address: Result<DatabaseAddress, String>) {
    let retention = Duration::from_millis(WEEK.unsigned_abs());
    ledger.configure(Some(LedgerSettings { address, retention }));
}

#[tokio::test]
async fn records_wait_redacted_in_the_spool_until_there_is_a_store() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = Ledger::new(folder.path().into(), &prometheus::Registry::new()).unwrap();
    configure(&ledger, Err("its Secret is missing".into()));

    let queued = record_with(penstock_record::now(), |record| record.user = "ada".into());
    ledger.record(
        queued,
        Some(Box::new(|record| record.user = "[NAME]".into())),
    );
    ledger.flush().await;
    assert_eq!(*ledger.write_error().unwrap(), "its Secret is missing");

    configure(
        &ledger,
        Ok(DatabaseAddress::Sqlite(folder.path().join("log.sqlite"))),
    );
    ledger.close().await;
    let stored = ledger
        .store()
        .unwrap()
        .newest(&everything(), None, 9)
        .await
        .unwrap();
    assert_eq!(stored.len(), 1);
    assert_eq!(stored[0].user, "[NAME]");
}

#[tokio::test]
async fn a_writer_that_has_died_is_reported() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = Ledger::new(folder.path().into(), &prometheus::Registry::new()).unwrap();
    configure(
        &ledger,
        Ok(DatabaseAddress::Sqlite(folder.path().join("log.sqlite"))),
    );

    ledger.record(record(1), Some(Box::new(|_| panic!("a bug in a guard"))));
    ledger.flush().await;
    let reported = async {
        loop {
            match ledger.write_error() {
                Some(error) => return error,
                None => tokio::task::yield_now().await,
            }
        }
    };
    let error = tokio::time::timeout(Duration::from_secs(30), reported).await;
    assert!(error.unwrap().contains("not running"));
}
