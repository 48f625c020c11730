//! The order of the stages, and the end of a request on each of its exits.

use std::pin::pin;

use http::Request;
use http_body_util::BodyExt;
use penstock_snapshot::{Canary, Limit, Scopes};
use serde_json::Value;

use crate::testing::*;

#[tokio::test]
async fn a_call_takes_every_stage_in_order() {
    let mut setup = Setup::new();
    setup.limit_key(Limit::RequestsPerMinute, 9);
    setup.routing.policy.firewall.blocklist = vec!["forbidden".into()];
    setup.add_classifier();
    setup.add_cache();
    let proxy = setup.start();

    let record = proxy.record_of(&proxy.ask("hi").await).await;
    let stages: Vec<_> = record
        .detail
        .stages
        .iter()
        .map(|(name, _)| &**name)
        .collect();
    assert_eq!(
        stages.join(" "),
        "authenticate read route admit guard classify cache dispatch"
    );
}

#[tokio::test]
async fn a_throttled_key_buys_no_scan_and_no_call_to_the_classifier() {
    let mut setup = Setup::new();
    setup.limit_key(Limit::RequestsPerMinute, 1);
    setup.routing.policy.firewall.blocklist = vec!["forbidden".into()];
    setup.add_classifier();
    let proxy = setup.start();
    assert_eq!(proxy.ask("forbidden").await.outcome(), "403 prompt_blocked");

    for text in ["forbidden", "an attack"] {
        let answer = proxy.ask(text).await;
        assert_eq!(answer.outcome(), "429 rate_limited");
        assert_eq!(proxy.record_of(&answer).await.detail.findings, []);
    }
    assert!(proxy.sent().is_empty());
}

#[tokio::test]
async fn a_call_outside_its_scopes_uses_up_no_limit() {
    let mut setup = Setup::new();
    setup.limit_key(Limit::TotalRequests, 9);
    setup.key().scopes = Some(Scopes::default());
    let proxy = setup.start();

    assert_eq!(proxy.ask("hi").await.outcome(), "403 scope_denied");
    assert_eq!(proxy.usage_of(Limit::TotalRequests).used, 0);
}

/// The ways in which a request that has been admitted can end.
#[derive(Clone, Copy, Debug)]
enum Exit {
    Answered,
    Streamed,
    BlockedByGuard,
    ProviderFailed,
    StreamBroke,
    LeftBeforeReply,
    LeftDuringStream,
}

async fn call_until(proxy: &TestProxy, exit: Exit) {
    let body = match exit {
        Exit::Answered => prompt("hi"),
        Exit::Streamed => streamed_prompt("hi"),
        Exit::BlockedByGuard => prompt("forbidden"),
        Exit::ProviderFailed => prompt("outage"),
        Exit::StreamBroke => streamed_prompt("cut"),
        Exit::LeftBeforeReply => {
            let body = prompt("stall");
            let mut call = pin!(proxy.open(post(CHAT), &body));
            while proxy.sent().is_empty() {
                assert!(futures_util::poll!(&mut call).is_pending());
            }
            return;
        }
        Exit::LeftDuringStream => {
            let mut response = proxy.open(post(CHAT), &streamed_prompt("stall")).await;
            response.body_mut().frame().await.unwrap().unwrap();
            assert_eq!(proxy.usage_of(Limit::Concurrency).held, 1);
            return;
        }
    };
    proxy.send(post(CHAT), &body).await;
}

#[tokio::test]
async fn every_exit_leaves_one_record_and_no_hold_and_the_budget_has_what_the_record_says() {
    for (exit, status, outcome, is_charged) in [
        (Exit::Answered, 200, "ok", true),
        (Exit::Streamed, 200, "ok", true),
        (Exit::BlockedByGuard, 403, "prompt_blocked", false),
        (Exit::ProviderFailed, 503, "upstream_error", false),
        (Exit::StreamBroke, 200, "upstream_cut", true),
        (Exit::LeftBeforeReply, 499, "cancelled", true),
        (Exit::LeftDuringStream, 200, "cancelled", true),
    ] {
        let mut setup = Setup::new();
        setup.limit_key(Limit::CostPerDay, 1_000_000_000);
        setup.limit_key(Limit::Concurrency, 1);
        setup.routing.policy.firewall.blocklist = vec!["forbidden".into()];
        setup.add_cache();
        let proxy = setup.start();
        call_until(&proxy, exit).await;

        let [record] = &proxy.records().await[..] else {
            panic!("{exit:?} has not left exactly one record");
        };
        assert_eq!(record.status, status, "{exit:?}");
        assert_eq!(record.detail.outcome, outcome, "{exit:?}");
        assert_eq!(record.cost > 0, is_charged, "{exit:?}");
        let budget = proxy.usage_of(Limit::CostPerDay);
        assert_eq!(budget.used, record.cost, "{exit:?}");
        assert_eq!(budget.held, 0, "{exit:?}");
        assert_eq!(proxy.usage_of(Limit::Concurrency).held, 0, "{exit:?}");
    }
}

#[tokio::test]
async fn a_proxy_without_a_snapshot_or_a_valid_policy_serves_nothing() {
    let proxy = TestProxy::without_snapshot(false);
    let answer = proxy.ask("hi").await;
    assert_eq!(answer.outcome(), "503 not_ready");
    assert!(answer.header("x-penstock-request-id").is_some());
    assert_eq!(
        proxy
            .send(Request::get("/readyz"), &Value::Null)
            .await
            .status,
        503
    );

    let mut setup = Setup::new();
    setup.routing.policy.withheld = true;
    proxy.load(&setup);
    assert_eq!(proxy.ask("hi").await.outcome(), "503 not_ready");
    assert!(proxy.sent().is_empty());
}

#[tokio::test]
async fn a_canary_counts_errors_and_broken_streams_through_all_its_steps() {
    let mut setup = Setup::new();
    let mut candidate = setup.routing.clone();
    candidate.release = Some("r2".into());
    let step = |percent| {
        let routing = candidate.clone();
        Some(Box::new(Canary {
            trial: 7,
            percent,
            routing,
        }))
    };
    setup.routing.canary = step(0);
    let proxy = setup.start();
    assert_eq!(proxy.ask("hi").await.header("x-penstock-release"), None);

    setup.routing.canary = step(100);
    proxy.load(&setup);
    assert_eq!(
        proxy.ask("hi").await.header("x-penstock-release"),
        Some("r2")
    );
    proxy.ask("outage").await;
    proxy.send(post(CHAT), &streamed_prompt("cut")).await;

    let tally = proxy.proxy.tally().unwrap();
    assert_eq!((tally.stable.requests, tally.stable.errors), (1, 0));
    assert_eq!((tally.canary.requests, tally.canary.errors), (3, 2));

    setup.routing.canary = None;
    proxy.load(&setup);
    assert_eq!(proxy.proxy.tally(), None);
}

#[tokio::test]
async fn a_new_snapshot_keeps_the_health_of_a_target_and_the_use_of_a_limit() {
    let mut setup = Setup::new();
    setup.limit_key(Limit::TotalRequests, 9);
    let proxy = setup.start();
    proxy.ask("outage").await;

    setup.provider("another");
    proxy.load(&setup);
    let target = &setup.routing.routes["chat"].steps[0].targets[0];
    let health = proxy.proxy.target_health("chat", target, &[]);
    assert_eq!(health, Some(penstock_engine::router::Condition::Failing(1)));
    assert_eq!(proxy.usage_of(Limit::TotalRequests).used, 1);
}

#[tokio::test]
async fn an_anonymous_caller_of_the_console_needs_a_key_where_the_policy_asks_for_one() {
    let proxy = Setup::new().start();
    let request = http::Request::post(CHAT).body(prompt("hi").to_string().into());
    let caller = Some(&crate::Subject::Anonymous);
    let response = super::handle(proxy.proxy.clone(), request.unwrap(), caller).await;
    assert_eq!(
        Answer::read(response).await.outcome(),
        "401 missing_api_key"
    );
}

#[tokio::test]
async fn a_subrequest_that_times_out_says_so_in_its_record() {
    let mut setup = Setup::new();
    setup.add_classifier().timeout = std::time::Duration::from_millis(20);
    setup.routing.functions.get_mut("firewall").unwrap().steps[0].targets[0].provider =
        "llm".into();
    let proxy = setup.start();

    let parent = proxy.record_of(&proxy.ask("stall").await).await;
    let records = proxy.records().await;
    let child = records
        .iter()
        .find(|record| record.id != parent.id)
        .unwrap();
    assert_eq!(child.status, 504);
    assert_eq!(child.detail.outcome, "upstream_timeout");
}
