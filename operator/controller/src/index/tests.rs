//! Feeds objects to an index, as the watches would.

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::*;

fn object<T: DeserializeOwned>(namespace: &str, name: &str, generation: i64, spec: Value) -> T {
    let metadata = json!({
        "namespace": namespace,
        "name": name,
        "uid": format!("{namespace}/{name}"),
        "generation": generation,
        "resourceVersion": generation.to_string(),
    });
    serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
}

/// Returns a key in the namespace `apps`, for a Gateway in another.
fn guest_key(name: &str, generation: i64, gateway_namespace: &str) -> DynamicObject {
    let reference = json!({"name": "penstock", "namespace": gateway_namespace});
    let spec = json!({"gatewayRef": reference, "project": "team"});
    object("apps", name, generation, spec)
}

fn secret_id(namespace: &str, name: &str) -> SecretId {
    SecretId {
        namespace: namespace.into(),
        name: name.into(),
    }
}

fn change_secret(index: &Index, namespace: &str, name: &str) -> WatchEvents {
    let secret = object(namespace, name, 1, Value::Null);
    index.feed_child(ChildKind::Secret, &Event::Apply(secret))
}

fn inputs(namespaces: &[&str]) -> WatchEvents {
    let input = |namespace: &&str| changed(namespace, Trigger::Input);
    namespaces.iter().map(input).collect()
}

fn is_empty(index: &Index) -> bool {
    index.resources.values().all(Table::is_empty)
        && index.children.values().all(Table::is_empty)
        && index.gateway_namespaces().is_empty()
        && index.secrets.names().is_empty()
}

#[test]
fn a_resource_of_any_kind_is_work_for_its_namespace_and_leaves_nothing_behind() {
    let index = Index::new();
    for kind in Kind::ALL {
        let resource: DynamicObject = object("llm", "one", 1, json!({}));
        let events = index.feed_resource(kind, &Event::Apply(resource.clone()));
        assert_eq!(events, inputs(&["llm"]), "{kind}");
        assert_eq!(index.resources_of("llm").len(), 1, "{kind}");

        let events = index.feed_resource(kind, &Event::Delete(resource));
        assert_eq!(events, inputs(&["llm"]), "{kind}");
        assert!(is_empty(&index), "{kind}");
    }
}

#[test]
fn a_change_of_status_alone_compiles_nothing() {
    let index = Index::new();
    let mut route: DynamicObject = object("llm", "chat", 1, json!({}));
    index.feed_resource(Kind::Route, &Event::Apply(route.clone()));
    let repeated = index.feed_resource(Kind::Route, &Event::Apply(route.clone()));
    assert!(repeated.is_empty());

    route.data["status"] = json!({"observedGeneration": 1});
    let events = index.feed_resource(Kind::Route, &Event::Apply(route));
    assert_eq!(events, [changed("llm", Trigger::Status)].into());
}

#[test]
fn a_watch_that_is_behind_does_not_undo_a_written_status() {
    let index = Index::new();
    let route: DynamicObject = object("llm", "chat", 1, json!({}));
    index.feed_resource(Kind::Route, &Event::Apply(route.clone()));
    let written = Status {
        observed_generation: 1,
        ..Status::default()
    };
    index.record_status(&index.resources_of("llm")[0], &written, 2);

    index.feed_resource(Kind::Route, &Event::Apply(route));
    let row = index.resource(Kind::Route, "llm", "chat").unwrap();
    assert_eq!(row.status, written);
}

#[test]
fn a_resource_that_is_being_deleted_is_gone_already() {
    let index = Index::new();
    let mut key = guest_key("app", 1, "llm");
    index.feed_resource(Kind::GatewayKey, &Event::Apply(key.clone()));

    key.metadata.deletion_timestamp = serde_json::from_value(json!("2030-01-01T00:00:00Z")).ok();
    let events = index.feed_resource(Kind::GatewayKey, &Event::Apply(key));
    assert_eq!(events, inputs(&["llm"]));
    assert!(is_empty(&index));
}

#[test]
fn a_key_that_moves_is_work_for_both_gateways_and_the_first_is_forgotten() {
    let index = Index::new();
    index.feed_resource(
        Kind::GatewayKey,
        &Event::Apply(guest_key("app", 1, "first")),
    );
    assert_eq!(index.resources_of("first")[0].name(), "apps/app");
    assert!(index.resources_of("apps").is_empty());

    let moved = Event::Apply(guest_key("app", 2, "second"));
    let events = index.feed_resource(Kind::GatewayKey, &moved);
    assert_eq!(events, inputs(&["first", "second"]));
    assert_eq!(index.gateway_namespaces(), ["second"]);
}

#[test]
fn a_namespace_stays_a_member_until_its_last_key_is_gone() {
    let index = Index::new();
    for name in ["one", "two"] {
        index.feed_resource(Kind::GatewayKey, &Event::Apply(guest_key(name, 1, "llm")));
    }
    index.feed_resource(Kind::GatewayKey, &Event::Delete(guest_key("one", 1, "llm")));
    assert_eq!(index.member_namespaces("llm"), ["apps"]);

    index.feed_resource(Kind::GatewayKey, &Event::Delete(guest_key("two", 1, "llm")));
    assert!(is_empty(&index));
}

#[test]
fn a_new_list_takes_effect_whole_and_drops_what_was_deleted_meanwhile() {
    let index = Index::new();
    let feed = |event| index.feed_resource(Kind::GatewayKey, &event);
    feed(Event::Apply(guest_key("kept", 1, "same")));
    feed(Event::Apply(guest_key("deleted", 1, "old")));

    feed(Event::Init);
    feed(Event::InitApply(guest_key("kept", 1, "same")));
    feed(Event::InitApply(guest_key("added", 1, "new")));
    assert_eq!(index.gateway_namespaces(), ["old", "same"]);

    assert_eq!(feed(Event::InitDone), inputs(&["new", "old"]));
    assert_eq!(index.gateway_namespaces(), ["new", "same"]);
}

#[test]
fn a_secret_is_work_only_while_it_is_subscribed_to() {
    let index = Index::new();
    index.feed_resource(Kind::GatewayKey, &Event::Apply(guest_key("app", 1, "llm")));
    assert!(change_secret(&index, "apps", "token").is_empty());

    let first = index.secrets.subscribe(secret_id("apps", "token"));
    let second = index.secrets.subscribe(secret_id("apps", "token"));
    drop(first);
    assert!(!second.has_changed());
    assert_eq!(change_secret(&index, "apps", "token"), inputs(&["llm"]));
    assert!(second.has_changed());

    drop(second);
    assert!(change_secret(&index, "apps", "token").is_empty());
    assert!(index.secrets.names().is_empty());
    assert!(index.children[&ChildKind::Secret].is_empty());
}

#[test]
fn any_secret_may_have_changed_while_its_watch_was_away() {
    let index = Index::new();
    index.feed_resource(Kind::GatewayKey, &Event::Apply(guest_key("app", 1, "llm")));
    let subscription = index.secrets.subscribe(secret_id("apps", "token"));

    index.feed_child(ChildKind::Secret, &Event::Init);
    let events = index.feed_child(ChildKind::Secret, &Event::InitDone);
    assert_eq!(events, inputs(&["llm"]));
    assert!(subscription.has_changed());
}

#[test]
fn a_child_is_work_only_when_it_differs() {
    let index = Index::new();
    let child = |generation| object("llm", "penstock", generation, Value::Null);
    let feed = |event| index.feed_child(ChildKind::Deployment, &event);
    let work = WatchEvents::from([changed("llm", Trigger::Child)]);

    assert_eq!(feed(Event::Apply(child(1))), work);
    assert!(feed(Event::Apply(child(1))).is_empty());
    assert_eq!(feed(Event::Apply(child(2))), work);
    assert_eq!(feed(Event::Delete(child(2))), work);
    assert!(is_empty(&index));
}
