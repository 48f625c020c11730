//! Runs whole passes against an API server in memory.

use http::StatusCode;
use k8s_openapi::ByteString;
use penstock_compiler::{State, Verdict};
use penstock_crds::Kind;
use penstock_snapshot::{Key, Routing};
use penstock_snapshot_client::SnapshotReader;
use serde_json::json;

use super::namespace::{NamespaceReconciler, PassOutcome};
use crate::testing::{FakeCluster, NAMESPACE};

const HEAD: &str = "configmaps/penstock-head";
const CREDENTIALS: &str = "secrets/penstock-credentials";

/// Returns a cluster with a Gateway whose gate is open.
fn cluster() -> FakeCluster {
    let cluster = FakeCluster::new();
    cluster.apply(Kind::Gateway, "penstock", json!({}));
    cluster.apply(
        Kind::Release,
        "r1",
        json!({"sequence": 1, "state": "Active"}),
    );
    cluster
}

fn reconciler(cluster: &FakeCluster) -> NamespaceReconciler<'_> {
    NamespaceReconciler::new(&cluster.operator, NAMESPACE)
}

/// Adds a Provider whose credential is in the Secret `vendor`.
fn add_provider(cluster: &FakeCluster) {
    let reference = json!({"name": "vendor", "key": "key"});
    let spec = json!({"type": "OpenAI", "mode": "Managed", "credentialRef": reference});
    cluster.apply(Kind::Provider, "openai", spec);
}

fn set_secret(cluster: &FakeCluster, value: &str) {
    let data = json!({"key": ByteString(value.into())});
    cluster.put(
        "secrets/vendor",
        json!({"metadata": {"name": "vendor"}, "data": data}),
    );
}

fn verdict<'a>(outcome: &'a PassOutcome, id: &str) -> &'a Verdict {
    let mut verdicts = outcome.verdicts.iter();
    let (_, verdict) = verdicts
        .find(|(resource, _)| resource.id.to_string() == id)
        .unwrap();
    verdict
}

/// Returns the first problem of a Stalled resource.
fn problem(outcome: &PassOutcome, id: &str) -> String {
    match verdict(outcome, id) {
        Verdict::Stalled { problems, .. } => problems[0].to_string(),
        other => panic!("{id} is not Stalled: {other:?}"),
    }
}

fn reader(cluster: &FakeCluster) -> SnapshotReader {
    SnapshotReader::new(cluster.operator.client.clone(), NAMESPACE)
}

async fn served_keys(cluster: &FakeCluster) -> Vec<String> {
    let head = reader(cluster).head("penstock").await.unwrap();
    let keys: Vec<Key> = reader(cluster).part(&head.keys).await.unwrap();
    keys.into_iter().map(|key| key.name).collect()
}

async fn served_providers(cluster: &FakeCluster) -> Vec<String> {
    let head = reader(cluster).head("penstock").await.unwrap();
    let routing: Routing = reader(cluster).part(&head.routing).await.unwrap();
    routing.providers.into_keys().collect()
}

#[tokio::test]
async fn the_head_follows_all_that_it_names_and_the_deployment_follows_the_head() {
    let cluster = cluster();
    reconciler(&cluster).pass().await;

    let writes = cluster.take_writes();
    let position = |part: &str| {
        writes
            .iter()
            .position(|write| write.contains(part))
            .unwrap()
    };
    for part in ["-routing-", "-keys-", "-state-", CREDENTIALS] {
        assert!(position(part) < position(HEAD), "{writes:?}");
    }
    assert!(position(HEAD) < position("deployments/penstock"));
}

#[tokio::test]
async fn neither_a_second_pass_nor_a_restart_writes_anything() {
    let cluster = cluster();
    set_secret(&cluster, "sk-one");
    add_provider(&cluster);
    cluster.apply(Kind::GatewayKey, "app", json!({}));
    let mut first = reconciler(&cluster);
    first.pass().await;
    assert!(!cluster.take_writes().is_empty());

    first.pass().await;
    assert!(!first.cx.applier.has_drifted());
    reconciler(&cluster.restart()).pass().await;
    assert_eq!(cluster.take_writes(), [""; 0]);
}

#[tokio::test]
async fn a_deleted_child_is_noticed_and_made_again() {
    let cluster = cluster();
    let mut reconciler = reconciler(&cluster);
    reconciler.pass().await;
    cluster.take_writes();

    cluster.remove("services/penstock");
    assert!(reconciler.cx.applier.has_drifted());
    reconciler.pass().await;
    assert_eq!(cluster.take_writes(), ["PATCH services/penstock"]);
}

#[tokio::test]
async fn an_object_that_merely_has_a_childs_name_is_left_alone() {
    let cluster = cluster();
    cluster.put(
        "services/penstock",
        json!({"metadata": {"name": "penstock"}}),
    );
    let outcome = reconciler(&cluster).pass().await;

    assert!(problem(&outcome, "Gateway/penstock").starts_with("Service penstock exists"));
    assert!(
        !cluster
            .take_writes()
            .contains(&"PATCH services/penstock".into())
    );
}

#[tokio::test]
async fn a_secret_that_arrives_late_or_changes_reaches_the_proxies() {
    let cluster = cluster();
    add_provider(&cluster);
    let mut reconciler = reconciler(&cluster);
    let outcome = reconciler.pass().await;
    assert!(problem(&outcome, "Provider/openai").contains("there is no Secret vendor"));

    for value in ["sk-one", "sk-two"] {
        set_secret(&cluster, value);
        reconciler.pass().await;
        let published = cluster.get(CREDENTIALS).unwrap();
        let values: Vec<_> = published["data"].as_object().unwrap().values().collect();
        assert_eq!(values, [&json!(ByteString(value.into()))]);
    }
}

#[tokio::test]
async fn a_credential_is_dropped_after_the_head_and_its_secret_is_forgotten() {
    let cluster = cluster();
    set_secret(&cluster, "sk-one");
    add_provider(&cluster);
    let mut reconciler = reconciler(&cluster);
    reconciler.pass().await;
    assert_eq!(cluster.operator.index.secrets.names(), ["vendor"]);
    cluster.take_writes();

    cluster.delete(Kind::Provider, "openai");
    reconciler.pass().await;
    let mut writes = cluster.take_writes();
    writes.retain(|write| write.ends_with(HEAD) || write.ends_with(CREDENTIALS));
    assert_eq!(
        writes,
        [format!("PATCH {HEAD}"), format!("PATCH {CREDENTIALS}")]
    );
    assert!(cluster.operator.index.secrets.names().is_empty());
}

#[tokio::test]
async fn nothing_is_remembered_of_a_deleted_gateway() {
    let cluster = cluster();
    add_provider(&cluster);
    let mut reconciler = reconciler(&cluster);
    reconciler.pass().await;

    cluster.delete(Kind::Gateway, "penstock");
    // The garbage collector deletes its children.
    for kind in crate::child_kind::ChildKind::ALL {
        cluster.remove(&format!("{}/", kind.api_resource().plural));
    }
    let outcome = reconciler.pass().await;

    assert!(problem(&outcome, "Provider/openai").contains("there is no Gateway penstock"));
    assert!(outcome.revisions.is_empty());
    assert!(reconciler.gateways.is_empty());
    assert!(reconciler.cx.applier.is_empty());
    assert!(cluster.operator.index.secrets.names().is_empty());
}

#[tokio::test]
async fn stopping_a_namespaces_task_ends_its_subscriptions() {
    let cluster = cluster();
    add_provider(&cluster);
    let mut reconciler = reconciler(&cluster);
    reconciler.pass().await;
    assert_eq!(cluster.operator.index.secrets.names(), ["vendor"]);

    drop(reconciler);
    assert!(cluster.operator.index.secrets.names().is_empty());
}

#[tokio::test]
async fn a_key_is_served_in_the_pass_that_issues_it_and_a_secret_that_it_leaves_is_deleted() {
    let cluster = cluster();
    cluster.apply(Kind::GatewayKey, "app", json!({}));
    let mut reconciler = reconciler(&cluster);
    reconciler.pass().await;
    assert!(cluster.get("secrets/app").is_some());
    assert_eq!(served_keys(&cluster).await, ["app"]);

    cluster.apply(Kind::GatewayKey, "app", json!({"secretName": "other"}));
    reconciler.pass().await;
    assert!(cluster.get("secrets/other").is_some());
    assert!(cluster.get("secrets/app").is_none());
}

#[tokio::test]
async fn a_token_that_cannot_be_written_stalls_only_its_key() {
    let cluster = cluster();
    cluster.apply(Kind::GatewayKey, "app", json!({}));
    cluster.apply(Kind::GatewayKey, "refused", json!({}));
    cluster.fail_writes_to("secrets/refused", StatusCode::FORBIDDEN);
    let mut reconciler = reconciler(&cluster);
    let outcome = reconciler.pass().await;

    assert!(problem(&outcome, "GatewayKey/refused").contains("refused Secret refused"));
    assert_eq!(served_keys(&cluster).await, ["app"]);
    assert!(reconciler.cx.progress.needs_retry);
}

#[tokio::test]
async fn an_edit_does_not_slip_past_a_freeze_that_the_watch_has_yet_to_show() {
    let cluster = cluster();
    let mut reconciler = reconciler(&cluster);
    reconciler.pass().await;

    cluster.apply_unseen(
        Kind::Release,
        "r2",
        json!({"sequence": 2, "state": "Published"}),
    );
    cluster.apply(Kind::Provider, "mock", json!({"type": "Mock"}));
    let outcome = reconciler.pass().await;

    assert!(matches!(
        verdict(&outcome, "Provider/mock"),
        Verdict::Held { .. }
    ));
    assert!(served_providers(&cluster).await.is_empty());
}

#[tokio::test]
async fn a_failed_publication_is_retried_with_the_same_chunks_and_only_a_refusal_is_reported() {
    let cluster = cluster();
    let mut reconciler = reconciler(&cluster);
    cluster.fail_writes_to(HEAD, StatusCode::SERVICE_UNAVAILABLE);
    let outcome = reconciler.pass().await;
    assert!(matches!(
        verdict(&outcome, "Gateway/penstock"),
        Verdict::Serving { .. }
    ));
    assert!(reconciler.cx.progress.needs_retry);
    cluster.take_writes();

    cluster.fail_writes_to(HEAD, StatusCode::FORBIDDEN);
    let outcome = reconciler.pass().await;
    assert!(problem(&outcome, "Gateway/penstock").contains("key revocations are waiting"));
    assert_eq!(cluster.take_writes(), [""; 0]);
}

#[tokio::test]
async fn a_lost_state_behind_a_closed_gate_keeps_the_routing_and_still_revokes_keys() {
    let cluster = cluster();
    cluster.apply(Kind::Provider, "mock", json!({"type": "Mock"}));
    cluster.apply(Kind::GatewayKey, "kept", json!({}));
    cluster.apply(Kind::GatewayKey, "revoked", json!({}));
    reconciler(&cluster).pass().await;

    cluster.apply(
        Kind::Release,
        "r2",
        json!({"sequence": 2, "state": "Published"}),
    );
    cluster.remove("configmaps/penstock-state-");
    cluster.delete(Kind::GatewayKey, "revoked");
    let cluster = cluster.restart();
    let outcome = reconciler(&cluster).pass().await;

    assert!(problem(&outcome, "Gateway/penstock").starts_with("what was served before"));
    assert_eq!(served_providers(&cluster).await, ["mock"]);
    assert_eq!(served_keys(&cluster).await, ["kept"]);
}

#[tokio::test]
async fn a_lost_state_behind_an_open_gate_is_compiled_afresh() {
    let cluster = cluster();
    cluster.apply(Kind::Provider, "mock", json!({"type": "Mock"}));
    reconciler(&cluster).pass().await;

    cluster.remove("configmaps/");
    let cluster = cluster.restart();
    reconciler(&cluster).pass().await;

    let state: State = reader(&cluster).state("penstock").await.unwrap().unwrap();
    assert_eq!(state.specs().ids().collect::<Vec<_>>(), ["Provider/mock"]);
}

#[tokio::test]
async fn limits_without_redis_are_warned_of() {
    let cluster = cluster();
    let limits = json!({"limits": {"requestsPerMinute": 1}});
    cluster.apply(Kind::Project, "team", limits);
    let outcome = reconciler(&cluster).pass().await;
    assert_eq!(
        verdict(&outcome, "Gateway/penstock").warnings()[0].field,
        "spec.redis"
    );
}
