//! Listens for what proxies say about their limits, and turns their alerts into Events.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use kube::runtime::events::{Event, EventType};
use penstock_compiler::Resource;
use penstock_crds::Kind;
use penstock_snapshot::{Crossing, LimitsReport, Subject};

use crate::{Operator, report};

const POLL: Duration = Duration::from_secs(1);

/// The last report of each Gateway whose proxies can have anything to say, by its name.
pub(crate) type Reports = BTreeMap<String, LimitsReport>;

/// Resolves when a report has changed.
pub(crate) async fn news(operator: &Operator, namespace: &str, reports: &mut Reports) {
    while !reports.is_empty() {
        tokio::time::sleep(POLL).await;
        for (gateway, last) in reports.iter_mut() {
            let report = operator
                .surveyor
                .limits(&operator.index.proxies_of(namespace, gateway))
                .await;
            if std::mem::replace(last, report) != *last {
                return;
            }
        }
    }
    std::future::pending().await
}

/// An environment, or a project that no resource declares, has its Events on the Gateway.
pub(crate) async fn announce(
    operator: &Operator,
    gateway: &Resource,
    members: &[Arc<Resource>],
    alert: &Crossing,
) {
    let find = |kind, name: &str| {
        members
            .iter()
            .find(|it| it.id.kind == kind && it.name() == name)
    };
    let regarding = match &alert.subject {
        Subject::Key(name) => find(Kind::GatewayKey, name),
        Subject::Project(name) => find(Kind::Project, name),
        Subject::Environment(_) => None,
    };
    let event = Event {
        type_: EventType::Warning,
        reason: "BudgetAlert".into(),
        note: Some(alert.to_string()),
        // Events with the same action are merged.
        action: format!(
            "{:.128}",
            format!(
                "{}/{}/{}/{}",
                alert.limit.name(),
                alert.percent,
                alert.amount,
                alert.subject
            )
        ),
        secondary: None,
    };
    report::record(operator, regarding.map_or(gateway, |it| it), &event).await;
}
