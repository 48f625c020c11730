//! The order in which each strategy tries its targets.

use penstock_engine::{Pool, Strategy};
use serde_json::json;

use crate::script::*;

async fn hosts_for(pool: &Pool, users: usize) -> Vec<String> {
    let (engine, log) = engine(|_| status(200));
    for user in 0..users {
        engine
            .execute(pool, chat(json!({"user": format!("user-{user}")})))
            .await
            .unwrap();
    }
    log.hosts()
}

fn experiment(a: u32, b: u32) -> Pool {
    Pool::new(
        Strategy::Experiment,
        [
            target("a").variant("a").weight(a),
            target("b").variant("b").weight(b),
        ],
    )
}

#[tokio::test]
async fn shares_follow_the_weights_and_zero_gets_nothing() {
    fastrand::seed(1);
    let targets = [("a", 70), ("b", 20), ("c", 10), ("d", 0)]
        .map(|(host, weight)| target(host).weight(weight));
    let hosts = hosts_for(&Pool::new(Strategy::Weighted, targets), 10_000).await;
    let count = |host| hosts.iter().filter(|called| *called == host).count();
    assert!(count("a").abs_diff(7000) < 200);
    assert!(count("b").abs_diff(2000) < 200);
    assert!(count("c").abs_diff(1000) < 200);
    assert_eq!(count("d"), 0);
}

#[tokio::test]
async fn round_robin_takes_turns_and_a_later_step_waits() {
    let pool = Pool::new(Strategy::RoundRobin, ["a", "b", "c"].map(target))
        .then(Strategy::Fallback, [target("spare")]);
    assert_eq!(hosts_for(&pool, 5).await, ["a", "b", "c", "a", "b"]);
}

#[tokio::test]
async fn widening_a_variant_moves_users_only_into_it() {
    let before = hosts_for(&experiment(90, 10), 2000).await;
    let after = hosts_for(&experiment(50, 50), 2000).await;
    let moved: Vec<_> = before
        .iter()
        .zip(&after)
        .filter(|(before, after)| before != after)
        .collect();
    assert!(moved.len().abs_diff(800) < 100);
    assert!(moved.iter().all(|(_, after)| *after == "b"));
}

/// Worked out apart from the engine: a user gets the variant whose SHA-256 of "\n<variant>\n<user>"
/// is larger.
#[tokio::test]
async fn users_keep_their_variants_across_versions() {
    assert_eq!(
        hosts_for(&experiment(1, 1), 16).await.concat(),
        "abaaabaaaabbaaab"
    );
}
