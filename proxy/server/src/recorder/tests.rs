use http::request;
use penstock_snapshot::TOKEN_PREFIX;

use crate::testing::*;

/// Every label is past its limit, or cannot be read.
fn with_bad_labels() -> request::Builder {
    let mut request = post(CHAT)
        .header("x-penstock-user-id", "é".repeat(300).into_bytes())
        .header("x-penstock-session-id", "s".repeat(5000))
        .header("x-penstock-checkpoint-seq", "-1")
        .header("x-penstock-property-", "nameless")
        .header(
            format!("x-penstock-property-{}", "n".repeat(65)),
            "v".repeat(257),
        );
    for number in 0..40 {
        request = request.header(format!("x-penstock-property-p{number}"), "v");
    }
    request
}

#[tokio::test]
async fn turning_the_log_on_changes_no_answer() {
    let mut answers = Vec::new();
    for has_log in [false, true] {
        let mut setup = Setup::new();
        setup.has_log = has_log;
        setup.routing.policy.logging.capture = Some(10);
        let mut answer = setup.start().send(with_bad_labels(), &prompt("hi")).await;
        answer.headers.remove("x-penstock-request-id");
        assert_eq!(answer.status, 200);
        answers.push((answer.headers, answer.text));
    }
    assert_eq!(answers[0], answers[1]);
}

#[tokio::test]
async fn labels_past_their_limits_are_shortened_or_left_out() {
    let proxy = Setup::new().start();
    let record = proxy
        .record_of(&proxy.send(with_bad_labels(), &prompt("hi")).await)
        .await;

    assert_eq!(record.user, "é".repeat(256));
    assert_eq!(record.session, "s".repeat(256));
    assert_eq!(record.detail.checkpoint_seq, 0);
    assert_eq!(record.properties.len(), 32);
    assert_eq!(record.properties[&"n".repeat(64)], "v".repeat(256));
}

#[tokio::test]
async fn captured_bodies_are_cut_at_the_limit_and_hold_no_credential() {
    let mut setup = Setup::new();
    setup.routing.policy.logging.capture = Some(100);
    setup.routing.policy.pii.mode = Some(penstock_snapshot::PiiMode::Disabled);
    let proxy = setup.start();

    let request = post(CHAT)
        .header("cookie", "secret")
        .header("user-agent", "sdk");
    let text = format!("{TOKEN_PREFIX}{} and more", "a".repeat(64));
    let record = proxy
        .record_of(&proxy.send(request, &prompt(&text)).await)
        .await;

    let bodies = record.bodies.unwrap();
    assert!(bodies.truncated);
    assert!(
        bodies.request.ends_with("sk-pst-[REDACTED]"),
        "{}",
        bodies.request
    );
    assert!(bodies.response.contains("hello"));
    assert_eq!(
        bodies.request_headers.keys().collect::<Vec<_>>(),
        ["user-agent"]
    );
}

#[tokio::test]
async fn without_captured_bodies_a_providers_message_is_not_kept() {
    for (capture, message) in [(None, ""), (Some(100), "it is down")] {
        let mut setup = Setup::new();
        setup.routing.policy.logging.capture = capture;
        let proxy = setup.start();
        let record = proxy.record_of(&proxy.ask("outage").await).await;
        assert_eq!(record.detail.error, message);
    }
}

#[test]
fn only_the_start_of_a_forwarded_path_is_kept() {
    for (path, kept) in [
        ("/v1/files/file-1/content", "/v1/files"),
        ("/gw/hooks.example/services/secret", "/gw/hooks.example"),
        ("/gw/user:password@host/path", "/gw"),
        ("/sk-pst-0123", "/"),
    ] {
        assert_eq!(super::labels::safe_start_of(path), kept);
    }
}
