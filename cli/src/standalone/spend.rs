//! Keeps what has been spent across a restart.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use penstock_meter::{Meter, Saved};
use serde::{Deserialize, Serialize};

use super::data;

const FORMAT: u32 = 1;
/// The most that a crash can lose.
const EVERY: Duration = Duration::from_millis(500);

#[derive(Default, Deserialize, Serialize)]
struct Stored {
    format: u32,
    budgets: Vec<Saved>,
}

pub struct Keeper {
    meter: Arc<Meter>,
    path: PathBuf,
    /// What has yet to be written, and whether there is a file to bring up to date.
    pending: Mutex<(Option<Stored>, bool)>,
}

impl Keeper {
    pub fn start(meter: Arc<Meter>, path: PathBuf) -> Result<Arc<Self>> {
        let stored: Option<Stored> = data::read(&path, FORMAT, "every budget from nothing")?;
        let pending = Mutex::new((None, stored.is_some()));
        meter.restore(stored.unwrap_or_default().budgets);
        let keeper = Arc::new(Self {
            meter,
            path,
            pending,
        });
        let own = keeper.clone();
        std::thread::Builder::new()
            .name("spend".into())
            .spawn(move || {
                let mut failing = false;
                loop {
                    std::thread::sleep(EVERY);
                    let error = own.save().err();
                    if let Some(error) = error.as_ref().filter(|_| !failing) {
                        tracing::error!(
                            error = format!("{error:#}"),
                            "cannot keep what has been spent; trying again"
                        );
                    }
                    failing = error.is_some();
                }
            })?;
        Ok(keeper)
    }

    pub fn save(&self) -> Result<()> {
        let (stored, exists) = &mut *self.pending.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(budgets) = self
            .meter
            .save()
            .filter(|budgets| *exists || !budgets.is_empty())
        {
            (*stored, *exists) = (
                Some(Stored {
                    format: FORMAT,
                    budgets,
                }),
                true,
            );
        }
        if let Some(unwritten) = stored {
            data::write(&self.path, &serde_json::to_vec(unwritten)?)?;
        }
        *stored = None;
        Ok(())
    }
}
