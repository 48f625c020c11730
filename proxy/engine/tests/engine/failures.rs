//! Retries, fallbacks, timeouts and cancellation.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use penstock_engine::{Outcome, Pool, Request, Strategy};
use serde_json::json;
use tokio::time::{Instant, advance};

use crate::script::*;

fn whole() -> Request {
    chat(json!({"model": "m"}))
}

fn streamed() -> Request {
    chat(json!({"model": "m", "stream": true}))
}

#[tokio::test(start_paused = true)]
async fn the_next_target_is_tried_at_once_and_the_same_one_only_after_a_wait() {
    let (engine, log) = engine(|host| status(if host == "good" { 200 } else { 503 }));
    let started = Instant::now();
    engine
        .execute(&chain(&["a", "b", "good"]), whole())
        .await
        .unwrap();
    assert_eq!(log.hosts(), ["a", "b", "good"]);
    assert_eq!(started.elapsed(), Duration::ZERO);

    let error = engine
        .execute(
            &chain(&["c", "d"]).retry(2, Duration::from_secs(1)),
            whole(),
        )
        .await
        .unwrap_err();
    assert_eq!(error.status(), 503);
    assert_eq!(log.hosts(), ["c", "d", "c", "d", "c", "d"]);
    assert!(
        (3.0..6.1).contains(&started.elapsed().as_secs_f64()),
        "{:?}",
        started.elapsed()
    );
}

#[tokio::test(start_paused = true)]
async fn a_failing_target_is_tried_last_until_it_recovers() {
    static HAS_RECOVERED: AtomicBool = AtomicBool::new(false);
    let (engine, log) = engine(|host| {
        status(if host == "b" || HAS_RECOVERED.load(Ordering::Relaxed) {
            200
        } else {
            500
        })
    });
    let pool = chain(&["a", "b"]);
    let call = async |times| {
        for _ in 0..times {
            engine.execute(&pool, whole()).await.unwrap();
        }
        log.hosts()
    };
    assert_eq!(call(5).await, ["a", "b", "a", "b", "a", "b", "b", "b"]);
    advance(Duration::from_secs(6)).await;
    assert_eq!(call(2).await, ["a", "b", "b"]);
    HAS_RECOVERED.store(true, Ordering::Relaxed);
    advance(Duration::from_secs(6)).await;
    assert_eq!(call(2).await, ["a", "a"]);
}

#[tokio::test(start_paused = true)]
async fn busy_targets_give_the_earliest_recovery_without_being_called_again() {
    let (engine, log) = engine(|host| {
        Behaviour::Reply(
            429,
            vec![("retry-after", if host == "a" { "7" } else { "30" })],
            "{}".into(),
        )
    });
    let wait = async || {
        engine
            .execute(&chain(&["a", "b"]), whole())
            .await
            .unwrap_err()
            .retry_after()
            .unwrap()
            .as_secs()
    };
    assert_eq!((wait().await, log.hosts().len()), (7, 2));
    advance(Duration::from_secs(3)).await;
    assert_eq!((wait().await, log.hosts().len()), (4, 0));
}

#[tokio::test(start_paused = true)]
async fn an_empty_pool_ends_the_request() {
    let (engine, _) = engine(|_| status(200));
    let error = engine.execute(&chain(&[]), whole()).await.unwrap_err();
    assert_eq!(error.code(), "no_target");
}

#[tokio::test(start_paused = true)]
async fn a_targets_timeout_outranks_the_pools() {
    let pool = Pool::new(
        Strategy::Fallback,
        [target("a").timeout(Duration::from_secs(2)), target("b")],
    );
    let pool = pool
        .timeout(Duration::from_secs(5))
        .retry(0, Duration::ZERO);
    let (engine, _) = engine(|_| Behaviour::Stall);
    let error = engine.execute(&pool, whole()).await.unwrap_err();
    let waited: Vec<_> = error
        .report()
        .unwrap()
        .attempts
        .iter()
        .map(|attempt| attempt.latency.as_secs())
        .collect();
    assert_eq!(error.status(), 504);
    assert_eq!(waited, [2, 5]);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_fails_before_any_output_falls_back() {
    let (engine, log) = engine(|host| match host {
        "error" => events(": wait\n\ndata: {\"error\": {\"code\": 503}}\n\n", true),
        "empty" => events("", true),
        "silent" => events(": wait\n\n", false),
        _ => events(&format!("{CHUNK}data: [DONE]\n\n"), true),
    });
    let mut reply = engine
        .execute(&chain(&["error", "empty", "silent", "good"]), streamed())
        .await
        .unwrap();
    assert_eq!(
        reply.bytes().await.unwrap(),
        format!("{CHUNK}data: [DONE]\n\n")
    );
    assert_eq!(log.hosts().len(), 4);
    assert_eq!(reply.report().outcome, Outcome::Ok);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_fails_after_output_ends_in_an_error_event() {
    for (ends, code) in [(true, "upstream_cut"), (false, "upstream_timeout")] {
        let (engine, log) = engine(move |_| events(&format!("{CHUNK}data: {{\"half"), ends));
        let mut reply = engine
            .execute(&chain(&["a", "b"]), streamed())
            .await
            .unwrap();
        let body = String::from_utf8(reply.bytes().await.unwrap().into()).unwrap();
        let error: serde_json::Value =
            serde_json::from_str(&body[CHUNK.len() + "data: ".len()..]).unwrap();
        assert_eq!(error["error"]["code"], code);
        assert_eq!(reply.report().outcome, Outcome::Failed(code));
        assert_eq!(log.hosts(), ["a"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_leaves_is_reported_exactly_once() {
    let (engine, log) = engine(|host| {
        if host == "stall" {
            Behaviour::Stall
        } else {
            events(CHUNK, false)
        }
    });
    assert!(
        tokio::time::timeout(
            Duration::from_secs(1),
            engine.execute(&chain(&["stall"]), whole())
        )
        .await
        .is_err()
    );
    let mut reply = engine
        .execute(&chain(&["stream"]), streamed())
        .await
        .unwrap();
    assert_eq!(reply.next().await.unwrap().unwrap(), CHUNK);
    drop(reply);
    let outcomes: Vec<_> = log
        .reports
        .lock()
        .unwrap()
        .iter()
        .map(|report| report.outcome)
        .collect();
    assert_eq!(outcomes, [Outcome::Cancelled, Outcome::Cancelled]);
}
