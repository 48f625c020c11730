//! Batches that wait on disk for the store. Each is a line of JSON, in one of up to three files.

#[cfg(test)]
mod tests;

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use penstock_record::Record;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
/// The file of each generation, from the newest to the oldest.
const FILE_NAMES: [&str; 3] = ["spool.jsonl", "spool.jsonl.1", "spool.jsonl.2"];
const NEWEST: usize = 0;
const OLDEST: usize = FILE_NAMES.len() - 1;
/// How many processes can share a data directory.
const MAX_PROCESSES: usize = 64;
const READ_BUFFER_BYTES: usize = 64 << 10;
/// A line's `count` lies within this many bytes of its start.
const LINE_HEAD_BYTES: usize = 48;

#[derive(Deserialize, Serialize)]
struct SpoolLine<R> {
    format: u32,
    /// This comes before the records, so that even a part of a line says how many were lost.
    count: u64,
    #[serde(default, rename = "history")]
    delivery: Delivery,
    records: R,
}

/// Whether a store has been given a batch before.
#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Delivery {
    /// The batch may yet arrive. ClickHouse counts it once only if it is sent again unchanged.
    #[default]
    Sent,
    /// The batch may be joined with others.
    Unsent,
}

pub(crate) struct Spool {
    folder: PathBuf,
    max_file_bytes: u64,
    _lock: File,
    /// How far the oldest file has reached the store.
    confirmed_offset: u64,
    /// Where in that file the batch ends that is being replayed.
    read_offset: u64,
}

/// What is next in the spool.
pub(crate) enum SpoolRead {
    Batch(Vec<Record>),
    /// A line that a crash or a full disk has cut short, which had about this many records.
    Damaged {
        records: u64,
    },
    Empty,
}

impl Spool {
    /// Opens the first folder below `parent` that no other process has locked.
    pub fn open(parent: &Path, max_file_bytes: u64) -> io::Result<Self> {
        for number in 1..=MAX_PROCESSES {
            let folder = parent.join(number.to_string());
            let lock = open_private(&folder.join("lock"))?;
            if lock.try_lock().is_ok() {
                return Ok(Self {
                    folder,
                    max_file_bytes,
                    _lock: lock,
                    confirmed_offset: 0,
                    read_offset: 0,
                });
            }
        }
        Err(io::Error::other(format!(
            "{MAX_PROCESSES} other processes use this folder"
        )))
    }

    fn path(&self, generation: usize) -> PathBuf {
        self.folder.join(FILE_NAMES[generation])
    }

    fn file_bytes(&self, generation: usize) -> u64 {
        let metadata = self.path(generation).metadata();
        metadata.map_or(0, |metadata| metadata.len())
    }

    fn oldest_generation(&self) -> Option<usize> {
        (NEWEST..=OLDEST).rfind(|generation| self.file_bytes(*generation) > 0)
    }

    /// Returns how many bytes are waiting.
    pub fn size(&self) -> u64 {
        let sizes = (NEWEST..=OLDEST).map(|generation| self.file_bytes(generation));
        sizes.sum::<u64>().saturating_sub(self.confirmed_offset)
    }

    /// Adds a batch, and returns how many of the oldest records had to make room for it.
    pub fn append(&mut self, records: &[Record], delivery: Delivery) -> io::Result<u64> {
        let mut line = serde_json::to_vec(&SpoolLine {
            format: FORMAT,
            count: records.len() as u64,
            delivery,
            records,
        })?;
        line.push(b'\n');

        let used = self.file_bytes(NEWEST);
        let is_full = used > 0 && used + line.len() as u64 > self.max_file_bytes;
        let evicted = if is_full { self.rotate()? } else { 0 };

        let mut file = open_private(&self.path(NEWEST))?;
        if ends_mid_line(&mut file)? {
            file.write_all(b"\n")?;
        }
        file.write_all(&line)?;
        file.sync_data()?;
        Ok(evicted)
    }

    /// Makes each file a generation older, and returns how many records went with the oldest.
    fn rotate(&mut self) -> io::Result<u64> {
        let mut evicted = 0;
        if self.oldest_generation() == Some(OLDEST) {
            for line in self.open_unconfirmed(OLDEST)?.split(b'\n') {
                evicted += count_in_head(&line?);
            }
            self.rewind();
        }
        for generation in (NEWEST..OLDEST).rev() {
            if self.path(generation).exists() {
                fs::rename(self.path(generation), self.path(generation + 1))?;
            }
        }
        Ok(evicted)
    }

    fn rewind(&mut self) {
        self.confirmed_offset = 0;
        self.read_offset = 0;
    }

    fn open_unconfirmed(&self, generation: usize) -> io::Result<BufReader<File>> {
        let mut file = File::open(self.path(generation))?;
        file.seek(SeekFrom::Start(self.confirmed_offset))?;
        Ok(BufReader::with_capacity(READ_BUFFER_BYTES, file))
    }

    /// Returns the oldest batch, and the same again until [`Self::confirm`] is called.
    ///
    /// Batches that were never sent are joined into one, until it has `join_up_to` bytes.
    pub fn read_oldest(&mut self, join_up_to: u64) -> io::Result<SpoolRead> {
        let Some(generation) = self.oldest_generation() else {
            return Ok(SpoolRead::Empty);
        };
        let is_repeat = self.read_offset > self.confirmed_offset;
        let join_until = if is_repeat {
            self.read_offset
        } else {
            self.confirmed_offset + join_up_to
        };

        let mut file = self.open_unconfirmed(generation)?;
        let mut line = Vec::new();
        self.read_offset = self.confirmed_offset + file.read_until(b'\n', &mut line)? as u64;

        // The records of a later format may not parse, and must not be taken for damage.
        if let Ok(SpoolLine { format, .. }) = serde_json::from_slice::<SpoolLine<IgnoredAny>>(&line)
            && format > FORMAT
        {
            return Err(io::Error::other(format!(
                "it has format {format}; upgrade Penstock"
            )));
        }
        let Ok(mut batch) = serde_json::from_slice::<SpoolLine<Vec<Record>>>(&line) else {
            return Ok(SpoolRead::Damaged {
                records: count_in_head(&line),
            });
        };
        if batch.delivery == Delivery::Unsent {
            self.join_unsent(&mut file, join_until, &mut batch.records)?;
        }
        Ok(SpoolRead::Batch(batch.records))
    }

    /// Adds the following batches that were never sent, as far as they start before `end`.
    fn join_unsent(
        &mut self,
        file: &mut impl BufRead,
        end: u64,
        records: &mut Vec<Record>,
    ) -> io::Result<()> {
        while self.read_offset < end {
            let mut line = Vec::new();
            let length = file.read_until(b'\n', &mut line)?;
            match serde_json::from_slice::<SpoolLine<Vec<Record>>>(&line) {
                Ok(next) if next.format == FORMAT && next.delivery == Delivery::Unsent => {
                    records.extend(next.records);
                }
                _ => break,
            }
            self.read_offset += length as u64;
        }
        Ok(())
    }

    /// Notes that what was last read is in the store. A file is deleted once all of it is.
    pub fn confirm(&mut self) -> io::Result<()> {
        self.confirmed_offset = self.read_offset;
        if let Some(generation) = self.oldest_generation()
            && self.confirmed_offset >= self.file_bytes(generation)
        {
            fs::remove_file(self.path(generation))?;
            self.rewind();
        }
        Ok(())
    }
}

/// Opens a file for appending. If it is new, only this user can read it.
fn open_private(path: &Path) -> io::Result<File> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.create(true).read(true).append(true).open(path)
}

/// Returns whether the file's last line was cut short.
fn ends_mid_line(file: &mut File) -> io::Result<bool> {
    let is_empty = file.seek(SeekFrom::End(-1)).is_err();
    if is_empty {
        return Ok(false);
    }
    let mut last = [0];
    file.read_exact(&mut last)?;
    Ok(last != *b"\n")
}

/// Returns the `count` at the start of a line that may be incomplete, or else 1.
fn count_in_head(line: &[u8]) -> u64 {
    let head = String::from_utf8_lossy(&line[..line.len().min(LINE_HEAD_BYTES)]);
    let Some((_, rest)) = head.split_once(r#""count":"#) else {
        return 1;
    };
    let digits = rest.split(',').next().unwrap_or_default();
    digits.parse().unwrap_or(1)
}
