//! `penstock demo`: a standalone gateway with a week of generated traffic, in a folder that goes when it ends.

mod call;
mod scripts;
mod week;

use anyhow::{Context, Result};
use penstock_meter::SavedBudget;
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
    let arguments = standalone::Arguments {
        paths: Paths {
            paths: vec![manifest],
        },
        listeners,
        data_dir: Some(folder.path().join("data")),
        gateway: None,
    };
    standalone::serve(arguments, fill).await
}

/// Writes the week into the log, and has the budgets show what it used.
async fn fill(proxy: &Proxy) -> Result<()> {
    let records = week::until(now());
    let store = proxy
        .ledger
        .store()
        .context("the demo has no request log")?;
    proxy.ledger.mark_as_generated();
    for batch in records.chunks(2048) {
        store.insert(&batch.iter().collect::<Vec<_>>()).await?;
    }

    let mut budgets = Vec::new();
    for account in proxy.accounts() {
        for usage in account
            .limits
            .iter()
            .filter(|usage| usage.limit.is_budget())
        {
            let own_records = records
                .iter()
                .filter(|record| is_of(record, &account.subject));
            let used = own_records.map(|record| use_of(record, usage.limit)).sum();
            budgets.push(SavedBudget::with_use(account.subject.clone(), usage, used));
        }
    }
    proxy.meter.restore(budgets);

    let count = records.len();
    say(format_args!(
        "\nThis is a demo: {count} requests were generated, and nothing is kept when it ends."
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

/// Returns what a request takes of a budget's current period.
fn use_of(record: &Record, limit: Limit) -> u64 {
    let month = |time| {
        let time = k8s_openapi::jiff::Timestamp::from_millisecond(time).ok()?;
        Some(time.strftime("%m").to_string())
    };
    let is_today = record.time / DAY == now() / DAY;
    match limit {
        Limit::CostPerMonth if month(record.time) == month(now()) => record.cost,
        Limit::CostPerDay if is_today => record.cost,
        Limit::TokensPerDay if is_today => record.input_tokens + record.output_tokens,
        Limit::TotalRequests if !record.detail.attempts.is_empty() => 1,
        _ => 0,
    }
}
