//! Watches each Project's error rate and latency in the request log, a window at a time.

use std::collections::HashMap;
use std::sync::{Arc, Once};
use std::time::Duration;

use arc_swap::ArcSwap;
use penstock_ledger::{Dimension, Error, Filter, Ledger, Store, Totals, now};
use penstock_snapshot::{DEFAULT_NAME, ProjectAlerts, Routing};
use serde_json::json;

use crate::alerts::Alerts;

/// How long after a window's end every proxy has written its records, in milliseconds.
const SETTLING: i64 = 2000;

pub(crate) struct Lookout {
    ledger: Arc<Ledger>,
    alerts: Arc<Alerts>,
    watched: ArcSwap<Vec<Watched>>,
    started: Once,
}

struct Watched {
    org: String,
    project: String,
    settings: ProjectAlerts,
}

impl Lookout {
    pub fn new(ledger: Arc<Ledger>, alerts: Arc<Alerts>) -> Arc<Self> {
        Arc::new(Self {
            ledger,
            alerts,
            watched: ArcSwap::default(),
            started: Once::new(),
        })
    }

    pub fn configure(self: &Arc<Self>, routing: &Routing) {
        let watched = routing.projects.iter().filter_map(|(name, project)| {
            let org = project.org.clone().unwrap_or(DEFAULT_NAME.into());
            Some(Watched {
                org,
                project: name.clone(),
                settings: project.alerts.clone()?,
            })
        });
        self.watched.store(Arc::new(watched.collect()));
        if !self.watched.load().is_empty() {
            let this = self.clone();
            let work = move || {
                tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build()
                    .map(|it| it.block_on(this.run()))
            };
            self.started.call_once(|| {
                drop(
                    std::thread::Builder::new()
                        .name("lookout".into())
                        .spawn(work),
                )
            });
        }
    }

    async fn run(&self) {
        let mut judged = HashMap::new();
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let Some(store) = self.ledger.store() else {
                continue;
            };
            for watched in self.watched.load_full().iter() {
                let length = watched.settings.window.as_millis() as i64;
                let end = (now() - SETTLING) / length * length;
                // The writer logs it if the store is away, and the window is judged when it is back.
                if judged.get(&watched.project) != Some(&end)
                    && self.judge(&store, watched, end, length).await.is_ok()
                {
                    judged.insert(watched.project.clone(), end);
                }
            }
        }
    }

    /// Raises an alert for a window that is bad after one that was not.
    async fn judge(
        &self,
        store: &Store,
        Watched {
            org,
            project,
            settings,
        }: &Watched,
        end: i64,
        length: i64,
    ) -> Result<(), Error> {
        let window = async |end: i64| {
            let mut filter = Filter::org(org).with(Dimension::Project, Some(project));
            (filter.from, filter.until) = (Some(end - length), Some(end));
            store
                .total(&filter)
                .await
                .map(|totals| breaches(settings, &totals))
        };
        for (type_, value, threshold) in window(end).await? {
            let is_new = window(end - length)
                .await?
                .iter()
                .all(|(earlier, ..)| *earlier != type_);
            if is_new && store.claim(&format!("{type_}/{project}/{end}")).await? {
                let text = match type_ {
                    "project.error_rate" => {
                        format!(
                            "{:.1}% of the requests of project {project} failed",
                            value * 100.0
                        )
                    }
                    _ => format!(
                        "one in twenty requests of project {project} took more than {value:.1} s"
                    ),
                };
                let until = jiff::Timestamp::from_millisecond(end)
                    .unwrap_or_default()
                    .to_string();
                let text = format!("{text} in the {:?} before {until}", settings.window);
                self.alerts.send(json!({"text": text, "type": type_, "scope": "project", "name": project, "value": value, "threshold": threshold, "until": until}));
            }
        }
        Ok(())
    }
}

/// Each one's type, its value and its threshold.
fn breaches(settings: &ProjectAlerts, totals: &Totals) -> Vec<(&'static str, f64, f64)> {
    let measures = [
        (
            "project.error_rate",
            totals.errors as f64 / totals.requests.max(1) as f64,
            settings.error_rate.map(|it| f64::from(it) / 1e6),
        ),
        (
            "project.latency",
            totals.latency_at(0.95).unwrap_or(0.0) / 1000.0,
            settings.latency.map(|it| it.as_secs_f64()),
        ),
    ];
    let counted = measures
        .into_iter()
        .filter(|_| totals.requests >= settings.min_requests.into());
    counted
        .filter_map(|(type_, value, threshold)| {
            Some((type_, value, threshold.filter(|it| value > *it)?))
        })
        .collect()
}
