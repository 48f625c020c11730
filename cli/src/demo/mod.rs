//! `penstock demo`: a standalone gateway with a week of generated traffic, in a folder that goes when it ends.

mod call;
mod scripts;
mod week;

use anyhow::{Context, Result};
use penstock_meter::Saved;
use penstock_record::{DAY, Record, now};
use penstock_server::Proxy;
use penstock_snapshot::{Limit, LimitSubject};

use crate::files::Paths;
use crate::process::say;
use crate::standalone::{self, Listeners};

pub async fn run(listeners: Listeners) -> Result<()> {
    let folder = tempfile::Builder::new()
        .prefix("penstock-demo-")
        .tempdir()
        .context("cannot make a folder")?;
    let manifest = folder.path().join("gateway.yaml");
    std::fs::write(&manifest, include_str!("gateway.yaml"))?;
    let (paths, data_dir) = (
        Paths {
            paths: vec![manifest],
        },
        Some(folder.path().join("data")),
    );
    standalone::serve(
        standalone::Arguments {
            paths,
            listeners,
            data_dir,
            gateway: None,
        },
        fill,
    )
    .await
}

async fn fill(proxy: &Proxy) -> Result<()> {
    let (records, store) = (
        week::until(now()),
        proxy
            .ledger
            .store()
            .context("the demo has no request log")?,
    );
    proxy.ledger.mark_as_generated();
    for batch in records.chunks(2048) {
        store.insert(&batch.iter().collect::<Vec<_>>()).await?;
    }
    for account in proxy.accounts() {
        let budgets = account
            .limits
            .iter()
            .filter(|usage| usage.limit.is_budget());
        let used = |limit| {
            records
                .iter()
                .filter(|it| is_of(it, &account.subject))
                .map(|it| use_of(it, limit))
                .sum()
        };
        proxy.meter.restore(
            budgets
                .map(|it| Saved::with_use(account.subject.clone(), it, used(it.limit)))
                .collect(),
        );
    }
    say(format_args!(
        "\nThis is a demo: {} requests were generated, and nothing is kept when it ends.",
        records.len()
    ));
    Ok(())
}

fn is_of(record: &Record, subject: &LimitSubject) -> bool {
    match subject {
        LimitSubject::Key(name) => record.key == *name,
        LimitSubject::Project(name) => record.project == *name,
        LimitSubject::Environment(name) => record.environment == *name,
    }
}

/// What a request takes of a budget's current period.
fn use_of(record: &Record, limit: Limit) -> u64 {
    let month = |time| {
        k8s_openapi::jiff::Timestamp::from_millisecond(time)
            .map(|it| it.strftime("%m").to_string())
            .ok()
    };
    let is_today = record.time / DAY == now() / DAY;
    match limit {
        Limit::CostPerMonth if month(record.time) == month(now()) => record.cost,
        Limit::CostPerDay if is_today => record.cost,
        Limit::TokensPerDay if is_today => record.input_tokens + record.output_tokens,
        Limit::TotalRequests => (!record.detail.attempts.is_empty()).into(),
        _ => 0,
    }
}
