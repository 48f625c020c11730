//! Batches that wait on disk for the store: a line of JSON each, in up to three files.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::Record;

const FORMAT: u32 = 1;
/// The newest first.
const GENERATIONS: [&str; 3] = ["spool.jsonl", "spool.jsonl.1", "spool.jsonl.2"];

#[derive(Deserialize, Serialize)]
struct Line<R> {
    format: u32,
    count: u64,
    #[serde(default)]
    history: History,
    records: R,
}

/// Whether a store has been given a batch before.
#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum History {
    /// It may yet arrive there. ClickHouse counts it once only if it is sent again exactly as it was.
    #[default]
    Sent,
    /// It may be joined with others.
    Unsent,
}

pub(crate) struct Spool {
    folder: PathBuf,
    file_size: u64,
    _lock: File,
    /// How far the oldest file has been replayed, and where the batch ends that is being replayed.
    done: u64,
    taken: u64,
}

pub(crate) enum Taken {
    Batch(Vec<Record>),
    /// A line that a crash or a full disk cut short, with about this many records.
    Damaged(u64),
    Nothing,
}

/// Opens a file for appending. If it is new, only this user can read it.
pub(crate) fn private_file(path: &Path) -> io::Result<File> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.create(true).read(true).append(true).open(path)
}

impl Spool {
    /// Processes that share a data directory get a folder each.
    pub fn open(parent: &Path, file_size: u64) -> io::Result<Self> {
        for folder in (1..=64).map(|number| parent.join(number.to_string())) {
            let lock = private_file(&folder.join("lock"))?;
            if lock.try_lock().is_ok() {
                return Ok(Self {
                    folder,
                    file_size,
                    _lock: lock,
                    done: 0,
                    taken: 0,
                });
            }
        }
        Err(io::Error::other("64 other processes use this folder"))
    }

    fn path(&self, generation: usize) -> PathBuf {
        self.folder.join(GENERATIONS[generation])
    }

    fn length(&self, generation: usize) -> u64 {
        self.path(generation)
            .metadata()
            .map_or(0, |file| file.len())
    }

    fn oldest(&self) -> Option<usize> {
        (0..GENERATIONS.len()).rfind(|generation| self.length(*generation) > 0)
    }

    /// The bytes that wait.
    pub fn size(&self) -> u64 {
        (0..GENERATIONS.len())
            .map(|generation| self.length(generation))
            .sum::<u64>()
            .saturating_sub(self.done)
    }

    /// Returns how many of the oldest records had to make room.
    pub fn append(&mut self, records: &[Record], history: History) -> io::Result<u64> {
        let mut line = serde_json::to_vec(&Line {
            format: FORMAT,
            count: records.len() as u64,
            history,
            records,
        })?;
        line.push(b'\n');
        let is_full = self.length(0) > 0 && self.length(0) + line.len() as u64 > self.file_size;
        let dropped = if is_full { self.rotate()? } else { 0 };
        let mut file = private_file(&self.path(0))?;
        // After a line that was cut short, this one starts afresh.
        let mut last = [b'\n'];
        if file.seek(SeekFrom::End(-1)).is_ok() {
            file.read_exact(&mut last)?;
        }
        file.write_all(if last == [b'\n'] { b"" } else { b"\n" })?;
        file.write_all(&line)?;
        file.sync_data().map(|()| dropped)
    }

    fn rotate(&mut self) -> io::Result<u64> {
        let mut dropped = 0;
        if self.oldest() == Some(2) {
            for line in self.unread(2)?.split(b'\n') {
                dropped += count(&line?);
            }
            (self.done, self.taken) = (0, 0);
        }
        for generation in [1, 0]
            .into_iter()
            .filter(|generation| self.path(*generation).exists())
        {
            fs::rename(self.path(generation), self.path(generation + 1))?;
        }
        Ok(dropped)
    }

    fn unread(&self, generation: usize) -> io::Result<BufReader<File>> {
        let mut file = File::open(self.path(generation))?;
        file.seek(SeekFrom::Start(self.done))?;
        Ok(BufReader::with_capacity(1 << 16, file))
    }

    /// The oldest batch. It is given again until [`Self::confirm`].
    ///
    /// Batches that were never sent are joined into one, until it has `join_up_to` bytes.
    pub fn take(&mut self, join_up_to: u64) -> io::Result<Taken> {
        let Some(oldest) = self.oldest() else {
            return Ok(Taken::Nothing);
        };
        let is_repeat = self.taken > self.done;
        let end = if is_repeat {
            self.taken
        } else {
            self.done + join_up_to
        };
        let mut file = self.unread(oldest)?;
        let mut line = Vec::new();
        self.taken = self.done + file.read_until(b'\n', &mut line)? as u64;
        match (
            serde_json::from_slice::<Line<Vec<Record>>>(&line),
            serde_json::from_slice::<Line<serde::de::IgnoredAny>>(&line),
        ) {
            (_, Ok(Line { format, .. })) if format > FORMAT => Err(io::Error::other(format!(
                "it has format {format}; upgrade Penstock"
            ))),
            (
                Ok(Line {
                    history,
                    mut records,
                    ..
                }),
                _,
            ) => {
                if history == History::Unsent {
                    self.take_unsent(&mut file, end, &mut records)?;
                }
                Ok(Taken::Batch(records))
            }
            _ => Ok(Taken::Damaged(count(&line))),
        }
    }

    /// Adds the following batches that were never sent, as far as they start before `end`.
    fn take_unsent(
        &mut self,
        file: &mut impl BufRead,
        end: u64,
        records: &mut Vec<Record>,
    ) -> io::Result<()> {
        while self.taken < end {
            let mut line = Vec::new();
            let length = file.read_until(b'\n', &mut line)?;
            match serde_json::from_slice::<Line<Vec<Record>>>(&line) {
                Ok(next) if next.format == FORMAT && next.history == History::Unsent => {
                    records.extend(next.records)
                }
                _ => break,
            }
            self.taken += length as u64;
        }
        Ok(())
    }

    /// What was taken is in the store. A file goes once all of it is.
    pub fn confirm(&mut self) -> io::Result<()> {
        self.done = self.taken;
        if let Some(oldest) = self
            .oldest()
            .filter(|oldest| self.done >= self.length(*oldest))
        {
            fs::remove_file(self.path(oldest))?;
            (self.done, self.taken) = (0, 0);
        }
        Ok(())
    }
}

/// It is at the start of a line, so that even a part of one says what was lost.
fn count(line: &[u8]) -> u64 {
    let start = String::from_utf8_lossy(&line[..line.len().min(48)]);
    start
        .split_once(r#""count":"#)
        .and_then(|(_, rest)| rest.split(',').next()?.parse().ok())
        .unwrap_or(1)
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn drain(spool: &mut Spool, most: usize, replayed: &mut Vec<i64>, lost: &mut u64) {
        for _ in 0..most {
            match spool.take(2000).unwrap() {
                Taken::Batch(records) => replayed.extend(records.iter().map(|record| record.time)),
                Taken::Damaged(count) => *lost += count,
                Taken::Nothing => return,
            }
            spool.confirm().unwrap();
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(24))]
        #[test]
        fn each_record_is_replayed_in_order_or_counted(steps in prop::collection::vec((1..5i64, 0..12usize), 1..30)) {
            let folder = tempfile::tempdir().unwrap();
            let (mut spool, mut written) = (Spool::open(folder.path(), 4000).unwrap(), 0);
            let (mut replayed, mut lost) = (Vec::new(), 0);
            for (size, action) in steps {
                let batch: Vec<_> = (written..written + size).map(|time| Record { time, ..Record::default() }).collect();
                (written, lost) = (written + size, lost + spool.append(&batch, History::Unsent).unwrap());
                match action {
                    0 => private_file(&spool.path(0)).unwrap().set_len(spool.length(0) - 10).unwrap(),
                    1..=2 => drain(&mut spool, action, &mut replayed, &mut lost),
                    _ => prop_assert!(spool.size() <= 3 * 4001),
                }
            }
            drain(&mut spool, usize::MAX, &mut replayed, &mut lost);
            prop_assert!(replayed.is_sorted_by(|a, b| a < b));
            prop_assert_eq!((replayed.len() as u64 + lost, spool.size()), (written as u64, 0));
        }
    }

    fn append(spool: &mut Spool, time: i64, history: History) {
        spool
            .append(
                &[Record {
                    time,
                    ..Record::default()
                }],
                history,
            )
            .unwrap();
    }

    fn take_times(spool: &mut Spool) -> Vec<i64> {
        let Taken::Batch(records) = spool.take(1 << 20).unwrap() else {
            return Vec::new();
        };
        records.iter().map(|record| record.time).collect()
    }

    #[test]
    fn only_batches_that_were_never_sent_are_joined() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(folder.path(), 1 << 20).unwrap();
        for (time, history) in (1..).zip([
            History::Sent,
            History::Unsent,
            History::Unsent,
            History::Sent,
        ]) {
            append(&mut spool, time, history);
        }
        for expected in [vec![1], vec![2, 3], vec![4]] {
            assert_eq!(take_times(&mut spool), expected);
            spool.confirm().unwrap();
        }
    }

    #[test]
    fn a_joined_batch_that_was_not_confirmed_is_given_again_unchanged() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(folder.path(), 1 << 20).unwrap();
        append(&mut spool, 1, History::Unsent);
        append(&mut spool, 2, History::Unsent);
        assert_eq!(take_times(&mut spool), [1, 2]);
        append(&mut spool, 3, History::Unsent);
        assert_eq!(take_times(&mut spool), [1, 2]);
        spool.confirm().unwrap();
        assert_eq!(take_times(&mut spool), [3]);
    }

    #[test]
    fn two_processes_never_share_a_spool() {
        let folder = tempfile::tempdir().unwrap();
        let mut first = Spool::open(folder.path(), 4000).unwrap();
        first.append(&[Record::default()], History::Sent).unwrap();
        assert_eq!(Spool::open(folder.path(), 4000).unwrap().size(), 0);
        drop(first);
        assert!(Spool::open(folder.path(), 4000).unwrap().size() > 0);
    }
}
