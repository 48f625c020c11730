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
    assert_eq!(
        (log.hosts(), started.elapsed()),
        (vec!["a".into(), "b".into(), "good".into()], Duration::ZERO)
    );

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
    static WELL: AtomicBool = AtomicBool::new(false);
    let (engine, log) = engine(|host| {
        status(if host == "b" || WELL.load(Ordering::Relaxed) {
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
    WELL.store(true, Ordering::Relaxed);
    advance(Duration::from_secs(6)).await;
    assert_eq!(call(2).await, ["a", "a"]);
}

#[tokio::test(start_paused = true)]
async fn busy_targets_give_the_earliest_recovery_without_being_called_again() {
    let (engine, log) = engine(|host| {
        Play::Reply(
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
    let error = engine(|_| status(200))
        .0
        .execute(&chain(&[]), whole())
        .await
        .unwrap_err();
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
    let error = engine(|_| Play::Stall)
        .0
        .execute(&pool, whole())
        .await
        .unwrap_err();
    let waited: Vec<_> = error
        .report()
        .unwrap()
        .attempts
        .iter()
        .map(|attempt| attempt.latency.as_secs())
        .collect();
    assert_eq!((error.status().as_u16(), waited), (504, vec![2, 5]));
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
    assert_eq!(
        (log.hosts().len(), reply.report().outcome),
        (4, Outcome::Ok)
    );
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
        assert_eq!(
            (error["error"]["code"].as_str(), reply.report().outcome),
            (Some(code), Outcome::Failed(code))
        );
        assert_eq!(log.hosts(), ["a"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_leaves_is_reported_exactly_once() {
    let (engine, log) = engine(|host| {
        if host == "stall" {
            Play::Stall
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
