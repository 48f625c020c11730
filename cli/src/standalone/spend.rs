//! Keeps what has been spent across a restart.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use penstock_jobs::Job;
use penstock_meter::{Meter, SavedBudget};
use serde::{Deserialize, Serialize};

use super::data;

const FORMAT: u32 = 1;
/// The time between writes, which is the most that a crash can lose.
const SAVE_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default, Deserialize, Serialize)]
struct SpendFile {
    format: u32,
    budgets: Vec<SavedBudget>,
}

/// Writes the meter's budgets to a file, from a thread of its own.
pub struct SpendWriter {
    meter: Arc<Meter>,
    path: PathBuf,
    progress: Mutex<WriteProgress>,
}

struct WriteProgress {
    /// What the meter has handed over, until a write of it succeeds.
    unwritten: Option<SpendFile>,
    /// Whether there is a file to bring up to date. A gateway without budgets makes none.
    has_file: bool,
}

impl SpendWriter {
    /// Gives the meter what the file holds, and starts to keep the file current.
    pub fn start(meter: Arc<Meter>, path: PathBuf) -> Result<Arc<Self>> {
        let stored: Option<SpendFile> = data::read(&path, FORMAT, "every budget from nothing")?;
        let progress = Mutex::new(WriteProgress {
            unwritten: None,
            has_file: stored.is_some(),
        });
        meter.restore(stored.unwrap_or_default().budgets);

        let writer = Arc::new(Self {
            meter,
            path,
            progress,
        });
        let for_thread = writer.clone();
        Job::optional("spend").spawn_blocking(move || for_thread.save_forever());
        Ok(writer)
    }

    fn save_forever(&self) -> ! {
        let mut was_failing = false;
        loop {
            std::thread::sleep(SAVE_INTERVAL);
            let saved = self.save();
            if let Err(error) = &saved
                && !was_failing
            {
                tracing::error!(
                    error = format!("{error:#}"),
                    "cannot keep what has been spent; trying again"
                );
            }
            was_failing = saved.is_err();
        }
    }

    /// Writes the budgets, if they have changed.
    pub fn save(&self) -> Result<()> {
        let mut progress = self.progress.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(budgets) = self.meter.save()
            && (progress.has_file || !budgets.is_empty())
        {
            progress.unwritten = Some(SpendFile {
                format: FORMAT,
                budgets,
            });
            progress.has_file = true;
        }
        if let Some(file) = &progress.unwritten {
            data::write(&self.path, &serde_json::to_vec(file)?)?;
        }
        progress.unwritten = None;
        Ok(())
    }
}
