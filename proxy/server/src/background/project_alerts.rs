//! Watches each Project's error rate and latency in the request log, a window at a time.

use std::collections::HashMap;
use std::sync::{Arc, Once};
use std::time::Duration;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use penstock_jobs::Job;
use penstock_ledger::{Dimension, Error, Filter, Ledger, LogStore, Totals};
use penstock_record::now;
use penstock_snapshot::{DEFAULT_NAME, ProjectAlerts, Routing};
use serde_json::json;

use super::Webhook;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Every proxy has written a window's records this many milliseconds after its end.
const WRITE_DELAY: i64 = 2000;

pub(crate) struct AlertEvaluator {
    ledger: Arc<Ledger>,
    webhook: Arc<Webhook>,
    projects: ArcSwap<Vec<WatchedProject>>,
    job_started: Once,
}

struct WatchedProject {
    org: String,
    name: String,
    settings: ProjectAlerts,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Measure {
    /// The share of requests that failed.
    ErrorRate,
    /// The 95th percentile, in seconds.
    Latency,
}

/// A measure that is above its threshold in one window.
struct Breach {
    measure: Measure,
    value: f64,
    threshold: f64,
}

impl AlertEvaluator {
    pub fn new(ledger: Arc<Ledger>, webhook: Arc<Webhook>) -> Arc<Self> {
        Arc::new(Self {
            ledger,
            webhook,
            projects: ArcSwap::default(),
            job_started: Once::new(),
        })
    }

    pub fn configure(self: &Arc<Self>, routing: &Routing) {
        let mut projects = Vec::new();
        for (name, project) in &routing.projects {
            if let Some(settings) = &project.alerts {
                projects.push(WatchedProject {
                    org: project.org.clone().unwrap_or(DEFAULT_NAME.into()),
                    name: name.clone(),
                    settings: settings.clone(),
                });
            }
        }
        let is_needed = !projects.is_empty();
        self.projects.store(Arc::new(projects));

        if is_needed {
            self.job_started.call_once(|| {
                let evaluator = self.clone();
                Job::optional("project-alerts").spawn(async move || evaluator.run().await);
            });
        }
    }

    async fn run(&self) -> std::io::Result<()> {
        // The end of the last window that was evaluated, for each project.
        let mut evaluated: HashMap<String, i64> = HashMap::new();
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let Some(store) = self.ledger.store() else {
                continue;
            };
            let projects = self.projects.load_full();
            let mut earlier = std::mem::take(&mut evaluated);
            for project in projects.iter() {
                let length = project.window_length();
                let end = (now() - WRITE_DELAY) / length * length;
                let is_done = earlier.remove(&project.name) == Some(end);
                // The log's writer reports a store that is away. The window waits for its return.
                if is_done || self.evaluate(&store, project, end).await.is_ok() {
                    evaluated.insert(project.name.clone(), end);
                }
            }
        }
    }

    /// Raises an alert for a window that is bad after one that was not.
    async fn evaluate(
        &self,
        store: &LogStore,
        project: &WatchedProject,
        end: i64,
    ) -> Result<(), Error> {
        let current = project.breaches_until(store, end).await?;
        if current.is_empty() {
            return Ok(());
        }
        let previous = project
            .breaches_until(store, end - project.window_length())
            .await?;
        for breach in current {
            if previous
                .iter()
                .any(|earlier| earlier.measure == breach.measure)
            {
                continue;
            }
            // Every proxy finds the same breach, and the one that claims it sends the alert.
            let claim = format!("{}/{}/{end}", breach.measure.alert_type(), project.name);
            if store.claim(&claim).await? {
                self.send(project, &breach, end);
            }
        }
        Ok(())
    }

    fn send(&self, project: &WatchedProject, breach: &Breach, end: i64) {
        let name = &project.name;
        let value = breach.value;
        let summary = match breach.measure {
            Measure::ErrorRate => {
                format!(
                    "{:.1}% of the requests of project {name} failed",
                    value * 100.0
                )
            }
            Measure::Latency => {
                format!("one in twenty requests of project {name} took more than {value:.1} s")
            }
        };
        let until = Timestamp::from_millisecond(end)
            .unwrap_or_default()
            .to_string();
        self.webhook.send(json!({
            "text": format!("{summary} in the {:?} before {until}", project.settings.window),
            "type": breach.measure.alert_type(),
            "scope": "project",
            "name": name,
            "value": value,
            "threshold": breach.threshold,
            "until": until,
        }));
    }
}

impl WatchedProject {
    /// Returns the length of a window, in milliseconds.
    fn window_length(&self) -> i64 {
        self.settings.window.as_millis() as i64
    }

    async fn breaches_until(&self, store: &LogStore, end: i64) -> Result<Vec<Breach>, Error> {
        let mut filter = Filter::org(&self.org).with(Dimension::Project, Some(&self.name));
        filter.from = Some(end - self.window_length());
        filter.until = Some(end);
        Ok(breaches(&self.settings, &store.total(&filter).await?))
    }
}

impl Measure {
    fn alert_type(self) -> &'static str {
        match self {
            Self::ErrorRate => "project.error_rate",
            Self::Latency => "project.latency",
        }
    }
}

fn breaches(settings: &ProjectAlerts, totals: &Totals) -> Vec<Breach> {
    if totals.requests < settings.min_requests.into() {
        return Vec::new();
    }
    let mut candidates = Vec::new();
    if let Some(millionths) = settings.error_rate {
        candidates.push(Breach {
            measure: Measure::ErrorRate,
            value: totals.errors as f64 / totals.requests.max(1) as f64,
            threshold: f64::from(millionths) / 1e6,
        });
    }
    if let Some(latency) = settings.latency {
        candidates.push(Breach {
            measure: Measure::Latency,
            value: totals.latency_at(0.95).unwrap_or(0.0) / 1000.0,
            threshold: latency.as_secs_f64(),
        });
    }
    candidates.retain(|breach| breach.value > breach.threshold);
    candidates
}
