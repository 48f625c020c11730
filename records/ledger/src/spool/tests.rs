use proptest::prelude::*;

use super::*;

const SMALL_FILE: u64 = 4000;
const LARGE_FILE: u64 = 1 << 20;

fn record_at(time: i64) -> Record {
    Record {
        time,
        ..Record::default()
    }
}

fn times(records: &[Record]) -> Vec<i64> {
    records.iter().map(|record| record.time).collect()
}

/// What became of the records that were spooled.
#[derive(Default)]
struct Tally {
    replayed: Vec<i64>,
    lost: u64,
}

impl Tally {
    fn replay(&mut self, spool: &mut Spool, max_batches: usize) {
        for _ in 0..max_batches {
            match spool.read_oldest(SMALL_FILE / 2).unwrap() {
                SpoolRead::Batch(records) => self.replayed.extend(times(&records)),
                SpoolRead::Damaged { records } => self.lost += records,
                SpoolRead::Empty => return,
            }
            spool.confirm().unwrap();
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]
    #[test]
    fn each_record_is_replayed_in_order_or_counted(
        steps in prop::collection::vec((1..5i64, 0..12usize), 1..30),
    ) {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(folder.path(), SMALL_FILE).unwrap();
        let mut tally = Tally::default();
        let mut written = 0;

        for (size, action) in steps {
            let batch: Vec<_> = (written..written + size).map(record_at).collect();
            written += size;
            tally.lost += spool.append(&batch, Delivery::Unsent).unwrap();
            match action {
                0 => {
                    let file = open_private(&spool.path(NEWEST)).unwrap();
                    file.set_len(spool.file_bytes(NEWEST) - 10).unwrap();
                }
                batches @ 1..=2 => tally.replay(&mut spool, batches),
                _ => prop_assert!(spool.size() <= 3 * (SMALL_FILE + 1)),
            }
        }

        tally.replay(&mut spool, usize::MAX);
        prop_assert!(tally.replayed.is_sorted_by(|earlier, later| earlier < later));
        prop_assert_eq!(tally.replayed.len() as u64 + tally.lost, written as u64);
        prop_assert_eq!(spool.size(), 0);
    }
}

fn append(spool: &mut Spool, time: i64, delivery: Delivery) {
    spool.append(&[record_at(time)], delivery).unwrap();
}

fn read_times(spool: &mut Spool) -> Vec<i64> {
    match spool.read_oldest(LARGE_FILE).unwrap() {
        SpoolRead::Batch(records) => times(&records),
        SpoolRead::Damaged { .. } | SpoolRead::Empty => Vec::new(),
    }
}

#[test]
fn only_batches_that_were_never_sent_are_joined() {
    let folder = tempfile::tempdir().unwrap();
    let mut spool = Spool::open(folder.path(), LARGE_FILE).unwrap();
    append(&mut spool, 1, Delivery::Sent);
    append(&mut spool, 2, Delivery::Unsent);
    append(&mut spool, 3, Delivery::Unsent);
    append(&mut spool, 4, Delivery::Sent);

    for expected in [vec![1], vec![2, 3], vec![4]] {
        assert_eq!(read_times(&mut spool), expected);
        spool.confirm().unwrap();
    }
}

#[test]
fn a_joined_batch_that_was_not_confirmed_is_given_again_unchanged() {
    let folder = tempfile::tempdir().unwrap();
    let mut spool = Spool::open(folder.path(), LARGE_FILE).unwrap();
    append(&mut spool, 1, Delivery::Unsent);
    append(&mut spool, 2, Delivery::Unsent);
    assert_eq!(read_times(&mut spool), [1, 2]);

    append(&mut spool, 3, Delivery::Unsent);
    assert_eq!(read_times(&mut spool), [1, 2]);

    spool.confirm().unwrap();
    assert_eq!(read_times(&mut spool), [3]);
}

#[test]
fn two_processes_never_share_a_spool() {
    let folder = tempfile::tempdir().unwrap();
    let mut first = Spool::open(folder.path(), SMALL_FILE).unwrap();
    append(&mut first, 1, Delivery::Sent);
    assert_eq!(Spool::open(folder.path(), SMALL_FILE).unwrap().size(), 0);

    drop(first);
    assert!(Spool::open(folder.path(), SMALL_FILE).unwrap().size() > 0);
}

#[test]
fn a_line_starts_as_released_proxies_expect() {
    let folder = tempfile::tempdir().unwrap();
    let mut spool = Spool::open(folder.path(), SMALL_FILE).unwrap();
    append(&mut spool, 1, Delivery::Unsent);

    let line = fs::read_to_string(folder.path().join("1/spool.jsonl")).unwrap();
    assert!(line.starts_with(r#"{"format":1,"count":1,"history":"unsent","records":[{"#));
}
