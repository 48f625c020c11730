//! Workload identity, against a transport that plays the clouds. Nothing here opens a socket.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use penstock_engine::*;
use serde_json::json;
use tempfile::NamedTempFile;
use tokio::time::sleep;

use crate::script::*;

fn pool(type_: ProviderType, cloud: Cloud, variables: &[(&str, &str)]) -> Pool {
    let credential = Credential::sign_in(
        cloud,
        variables
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string())),
    );
    Pool::new(
        Strategy::Fallback,
        [
            Target::new(Provider::new("p", type_, "https://model.test").unwrap())
                .credential(credential),
        ],
    )
    .retry(0, Duration::ZERO)
}

fn reply(body: impl ToString) -> Behaviour {
    Behaviour::Reply(200, vec![], body.to_string())
}

fn token_file() -> (NamedTempFile, String) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, "from-the-kubelet\n").unwrap();
    let path = file.path().display().to_string();
    (file, path)
}

async fn call(engine: &Engine, pool: &Pool) -> Result<Reply, Error> {
    engine
        .execute(
            pool,
            chat(json!({"model": "m", "messages": [{"role": "user", "content": "hi"}]})),
        )
        .await
}

/// Each request so far as its URL, headers and body.
fn sent(log: &Log) -> Vec<String> {
    let describe = |request: HttpRequest| {
        let headers: Vec<_> = request
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {}", value.to_str().unwrap()))
            .collect();
        let Body::Whole(body) = request.body else {
            panic!("a streamed body")
        };
        format!(
            "{}\n{}\n{}",
            request.url,
            headers.join("\n"),
            String::from_utf8_lossy(&body)
        )
    };
    log.requests
        .lock()
        .unwrap()
        .drain(..)
        .map(describe)
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_token_is_renewed_between_requests_and_outlasts_a_failing_service() {
    let asked = Arc::new(AtomicUsize::new(0));
    let (engine, log) = engine(move |host| match host {
        "model.test" => status(200),
        _ => match asked.fetch_add(1, Ordering::Relaxed) {
            n @ 0..2 => reply(json!({"access_token": format!("token-{n}"), "expires_in": 100})),
            _ => Behaviour::Reply(
                400,
                vec![],
                json!({"error": "invalid_grant", "error_description": "token-1"}).to_string(),
            ),
        },
    });
    let pool = pool(
        ProviderType::OpenAI,
        Cloud::Google,
        &[("GCE_METADATA_HOST", "identity.test")],
    );
    call(&engine, &pool).await.unwrap();
    let first = sent(&log);
    assert!(
        first[0].contains("/service-accounts/default/token\nmetadata-flavor: Google")
            && first[1].contains("Bearer token-0")
    );

    sleep(Duration::from_secs(140)).await;
    sent(&log);
    call(&engine, &pool).await.unwrap();
    assert!(matches!(&sent(&log)[..], [only] if only.contains("Bearer token-1")));

    sleep(Duration::from_secs(60)).await;
    let error = call(&engine, &pool).await.unwrap_err();
    assert!(
        error.code() == "sign_in_failed" && error.message().ends_with("answered 400 invalid_grant"),
        "{error}"
    );

    drop(pool);
    sleep(Duration::from_secs(1)).await;
    sent(&log);
    sleep(Duration::from_secs(600)).await;
    assert_eq!(sent(&log), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_stuck_sign_in_holds_up_no_other_provider() {
    let (engine, _) = engine(|host| match host {
        "stuck.test" => Behaviour::Stall,
        "identity.test" => reply(json!({"access_token": "t", "expires_in": 3600})),
        _ => status(200),
    });
    let [stuck, fine] = ["stuck.test", "identity.test"].map(|host| {
        pool(
            ProviderType::OpenAI,
            Cloud::Google,
            &[("GCE_METADATA_HOST", host)],
        )
    });
    let (failed, served) = tokio::join!(call(&engine, &stuck), call(&engine, &fine));
    assert_eq!(
        (failed.unwrap_err().code(), served.unwrap().report().latency),
        ("sign_in_failed", Duration::ZERO)
    );
}

#[tokio::test]
async fn azure_trades_the_pods_token_for_its_own() {
    let (engine, log) = engine(|host| {
        if host == "model.test" {
            status(200)
        } else {
            reply(json!({"access_token": "entra", "expires_in": "3599"}))
        }
    });
    let (_file, path) = token_file();
    let variables = [
        ("AZURE_TENANT_ID", "t"),
        ("AZURE_CLIENT_ID", "c"),
        ("AZURE_AUTHORITY_HOST", "https://login.test/"),
        ("AZURE_FEDERATED_TOKEN_FILE", &path),
    ];
    call(
        &engine,
        &pool(ProviderType::OpenAI, Cloud::Azure, &variables),
    )
    .await
    .unwrap();
    let sent = sent(&log);
    assert!(
        sent[0].starts_with("https://login.test/t/oauth2/v2.0/token")
            && sent[0].ends_with("&client_assertion=from-the-kubelet")
    );
    assert!(sent[1].contains("authorization: Bearer entra"));
}

#[tokio::test]
async fn aws_signs_with_the_keys_of_a_role_or_a_pod_identity_and_hides_an_echo() {
    let (engine, log) = engine(|host| match host {
        "model.test" => Behaviour::Reply(
            403,
            vec![],
            json!({"message": "x-amz-security-token:session-token"}).to_string(),
        ),
        "agent.test" => reply(json!({
            "AccessKeyId": "ASIA1",
            "SecretAccessKey": "s",
            "Token": "session-token",
            "Expiration": "2999-01-01T00:00:00Z",
        })),
        _ => reply(
            "<Credentials><AccessKeyId>ASIA1</AccessKeyId><SecretAccessKey>s</SecretAccessKey>\
             <SessionToken>session-token</SessionToken>\
             <Expiration>2999-01-01T00:00:00Z</Expiration></Credentials>",
        ),
    });
    let (_file, path) = token_file();
    for (variables, asked) in [
        (
            [
                ("AWS_ROLE_ARN", "role"),
                ("AWS_WEB_IDENTITY_TOKEN_FILE", &path),
            ],
            "RoleArn=role&RoleSessionName=penstock&WebIdentityToken=from-the-kubelet",
        ),
        (
            [
                ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "http://agent.test/v1"),
                ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", &path),
            ],
            "authorization: from-the-kubelet",
        ),
    ] {
        let error = call(
            &engine,
            &pool(
                ProviderType::Bedrock,
                Cloud::Aws {
                    region: "eu-west-1".into(),
                },
                &variables,
            ),
        )
        .await
        .unwrap_err();
        let sent = sent(&log);
        assert!(sent[0].contains(asked), "{}", sent[0]);
        assert!(
            [
                "Credential=ASIA1/",
                "/eu-west-1/bedrock/aws4_request",
                "x-amz-security-token: session-token"
            ]
            .iter()
            .all(|expected| sent[1].contains(expected))
        );
        assert_eq!(error.message(), "x-amz-security-token:[redacted]");
    }
}
