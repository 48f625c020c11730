//! The Kubernetes Events that the operator records: for a new status, and for a budget's alert.

use std::sync::Arc;

use k8s_openapi::api::core::v1::ObjectReference;
use kube::runtime::events::{Event, EventType};
use penstock_compiler::Resource;
use penstock_compiler::children::hash;
use penstock_crds::{API_VERSION, Kind, Status};
use penstock_snapshot::{LimitAlert, LimitSubject};
use serde_json::json;

use crate::Operator;

/// The API server's limit for an Event's note, in bytes.
const MAX_NOTE: usize = 1024;

/// Records an Event about a resource. A failure is only logged, since nothing depends on Events.
pub(crate) async fn record(operator: &Operator, resource: &Resource, event: &Event) {
    let regarding = ObjectReference {
        api_version: Some(API_VERSION.into()),
        kind: Some(resource.id.kind.name().into()),
        name: Some(resource.own_name().into()),
        namespace: resource.namespace.clone(),
        uid: Some(resource.uid.clone()),
        ..ObjectReference::default()
    };
    if let Err(error) = operator.events.publish(event, &regarding).await {
        tracing::debug!(resource = %resource.id, %error, "cannot record an Event");
    }
}

/// Returns the Event for a change of status. Each result has one, and the steps towards it none.
pub(crate) fn for_status(before: &Status, after: &Status) -> Option<Event> {
    if after.condition("Reconciling").is_some() {
        return None;
    }
    let ready = after.condition("Ready")?;

    let said_the_same = before
        .condition("Ready")
        .is_some_and(|earlier| earlier.reason == ready.reason && earlier.message == ready.message);
    // A missing reference keeps its words when it goes from Reconciling to Stalled, and has had no
    // Event until then.
    if said_the_same && before.condition("Reconciling").is_none() {
        return None;
    }

    let type_ = if after.condition("Stalled").is_some() || ready.reason == "ServingWithWarnings" {
        EventType::Warning
    } else {
        EventType::Normal
    };
    let note = &ready.message[..ready.message.floor_char_boundary(MAX_NOTE)];
    // Events are merged by action, and a merged one would keep the earlier note.
    let generation = after.observed_generation;
    let message_hash = hash(&json!(ready.message));
    Some(Event {
        type_,
        reason: ready.reason.clone(),
        note: Some(note.to_owned()),
        action: format!("ReconcileGeneration{generation}-{message_hash:.8}"),
        secondary: None,
    })
}

/// Returns the Event for an alert that a proxy has raised.
pub(crate) fn for_alert(alert: &LimitAlert) -> Event {
    // Events with the same action are merged.
    let limit = alert.limit.name();
    let action = format!(
        "{limit}/{}/{}/{}",
        alert.percent, alert.amount, alert.subject
    );
    Event {
        type_: EventType::Warning,
        reason: "BudgetAlert".into(),
        note: Some(alert.to_string()),
        action: format!("{action:.128}"),
        secondary: None,
    }
}

/// Returns the resource that an alert is about. An environment has none, and neither has a project
/// that no resource declares.
pub(crate) fn subject_of<'a>(
    alert: &LimitAlert,
    members: &'a [Arc<Resource>],
) -> Option<&'a Arc<Resource>> {
    let find = |kind, name: &str| {
        let mut members = members.iter();
        members.find(|member| member.id.kind == kind && member.name() == name)
    };
    match &alert.subject {
        LimitSubject::Key(name) => find(Kind::GatewayKey, name),
        LimitSubject::Project(name) => find(Kind::Project, name),
        LimitSubject::Environment(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;
    use penstock_compiler::status::{Fleet, status, wait_for_references};
    use penstock_compiler::{Problem, Verdict};

    use super::*;

    fn status_of(verdict: &Verdict, fleet: Fleet) -> Status {
        status(verdict, fleet, 1, &Status::default(), Timestamp::UNIX_EPOCH)
    }

    #[test]
    fn a_result_has_one_event_and_the_steps_towards_it_have_none() {
        let serving = Verdict::Serving {
            since: 2,
            message: "served".into(),
            warnings: Vec::new(),
        };
        let propagating = status_of(&serving, Fleet::At(1));
        let ready = status_of(&serving, Fleet::At(2));

        assert!(for_status(&Status::default(), &propagating).is_none());
        let event = for_status(&propagating, &ready).unwrap();
        assert_eq!(event.type_, EventType::Normal);
        assert!(for_status(&ready, &ready).is_none());
    }

    #[test]
    fn a_missing_reference_is_a_warning_once_its_grace_has_ended() {
        let missing = Verdict::stalled(Problem::missing("spec.credentialRef", "is missing"));
        let stalled = status_of(&missing, Fleet::Absent);
        let mut waiting = stalled.clone();
        let blank = Status::default();
        wait_for_references(&mut waiting, &missing, &blank, Timestamp::UNIX_EPOCH);

        assert!(for_status(&blank, &waiting).is_none());
        let event = for_status(&waiting, &stalled).unwrap();
        assert_eq!(event.type_, EventType::Warning);
    }
}
