use axum::body::Body;
use http::Request;
use penstock_snapshot::{Key, Limit, OtherToken, Project, Role, TokenHash};

use super::{OnLoopback, PROJECT_HEADER};
use crate::testing::*;

#[tokio::test]
async fn a_key_is_found_in_any_sdks_header_and_never_reaches_the_provider() {
    let proxy = Setup::new().start();
    for (header, value) in [
        ("authorization", format!("bearer  {TOKEN} ")),
        ("x-api-key", TOKEN.to_owned()),
        ("x-penstock-key", TOKEN.to_owned()),
    ] {
        let request = Request::post(format!("/llm/files?purpose=batch&key={TOKEN}"))
            .header(header, value)
            .header("user-agent", format!("agent with {TOKEN}"));
        assert_eq!(proxy.send(request, &prompt("hi")).await.outcome(), "200");
    }

    for sent in proxy.sent() {
        assert_eq!(sent.url, "http://llm.test/v1/files?purpose=batch");
        assert_eq!(sent.headers["authorization"], "Bearer the-vendors-key");
        let values = sent.headers.values();
        assert!(
            values
                .flat_map(|value| value.to_str())
                .all(|value| !value.contains(TOKEN))
        );
    }
}

#[tokio::test]
async fn a_missing_or_wrong_key_is_refused_even_beside_a_right_one() {
    let proxy = Setup::new().start();
    for (request, outcome) in [
        (Request::post(CHAT), "401 missing_api_key"),
        (
            Request::post(CHAT).header("x-api-key", "wrong"),
            "401 invalid_api_key",
        ),
        (
            post(CHAT).header("x-penstock-key", "wrong"),
            "401 invalid_api_key",
        ),
    ] {
        assert_eq!(proxy.send(request, &prompt("hi")).await.outcome(), outcome);
    }
    assert!(proxy.sent().is_empty());
}

#[tokio::test]
async fn a_key_works_only_while_it_is_valid_and_may_call() {
    fn rotate(key: &mut Key, until: i64) {
        let hash = std::mem::replace(&mut key.hash, TokenHash::of(b"new"));
        let until = Some(until);
        key.other_tokens.push(OtherToken { hash, until });
    }
    type Edit = fn(&mut Key);
    let cases: [(Edit, &str); 8] = [
        (|key| key.suspended = true, "401 key_suspended"),
        (|key| key.revoked = true, "401 key_revoked"),
        (|key| key.expires = Some(1), "401 key_expired"),
        (|key| key.expires = Some(i64::MAX), "200"),
        (|key| key.role = Role::Viewer, "403 permission_denied"),
        (|key| key.project = Some("gone".into()), "503 no_project"),
        (|key| rotate(key, 1), "401 invalid_api_key"),
        (|key| rotate(key, i64::MAX), "200"),
    ];
    for (edit, outcome) in cases {
        let mut setup = Setup::new();
        edit(setup.key());
        assert_eq!(setup.start().ask("hi").await.outcome(), outcome);
    }
}

/// `shop` and `blog` are the Gateway's own organisation's, and `lab` is another's.
fn with_projects() -> Setup {
    let mut setup = Setup::new();
    let projects = &mut setup.routing.projects;
    projects.entry("shop".into()).or_default().namespaces = ["apps".into()].into();
    projects.insert("blog".into(), Project::default());
    projects.entry("lab".into()).or_default().org = Some("acme".into());
    setup
}

#[tokio::test]
async fn the_project_is_the_keys_lock_then_the_header_then_the_keys_default() {
    const DENIED: &str = "project_denied";
    // The key's name, its project, whether it is locked, the header, and the result.
    for (name, project, locked, header, expected) in [
        ("app", None, false, "", "default/default"),
        ("app", None, false, "blog", "default/blog"),
        ("app", None, false, "lab", DENIED),
        ("app", None, false, "unknown", DENIED),
        ("app", Some("shop"), false, "", "default/shop"),
        ("app", Some("shop"), false, "blog", "default/blog"),
        ("app", Some("shop"), false, "default", "default/default"),
        ("app", Some("shop"), true, "shop", "default/shop"),
        ("app", Some("shop"), true, "blog", DENIED),
        ("app", Some("shop"), true, "default", DENIED),
        ("app", Some("lab"), false, "", "acme/lab"),
        ("app", Some("lab"), false, "default", "acme/default"),
        ("app", Some("lab"), false, "shop", DENIED),
        ("apps/web", Some("shop"), false, "", "default/shop"),
        ("apps/web", Some("shop"), false, "blog", DENIED),
        ("other/web", Some("shop"), true, "", DENIED),
    ] {
        let mut setup = with_projects();
        setup.has_log = false;
        setup.key().name = name.into();
        setup.key().project = project.map(Into::into);
        setup.key().locked = locked;
        let config = setup.start().proxy.config().unwrap();

        let subject = config.find_token(&setup.key().hash).unwrap();
        let headers = [(PROJECT_HEADER, header.parse().unwrap())]
            .into_iter()
            .collect();
        let found = match config.principal(subject, &headers) {
            Ok(principal) => format!("{}/{}", principal.tenant.org, principal.tenant.project),
            Err(error) => error.code().to_owned(),
        };
        assert_eq!(
            found, expected,
            "{name} of {project:?}, {locked}, {header:?}"
        );
    }
}

#[tokio::test]
async fn a_refused_project_is_recorded_for_the_keys_own_and_redacted_as_usual() {
    let mut setup = with_projects();
    setup.key().project = Some("shop".into());
    setup.routing.policy.logging.capture = Some(1000);
    let proxy = setup.start();

    let request = post(CHAT)
        .header(PROJECT_HEADER, "lab")
        .header("x-penstock-user-id", "ada@example.com");
    let record = proxy
        .record_of(&proxy.send(request, &prompt("hi")).await)
        .await;
    assert_eq!(record.project, "shop");
    assert_eq!(record.detail.outcome, "project_denied");
    assert!(
        record.user.starts_with("[EMAIL_REDACTED"),
        "{}",
        record.user
    );
}

#[tokio::test]
async fn a_person_calls_within_their_role_and_organisation_under_the_limits_of_any_key() {
    let mut setup = with_projects();
    setup.routing.policy.limits.per_key = limits(Limit::TotalRequests, 1);
    let proxy = setup.start();
    let call = async |role, project| {
        let user = proxy
            .proxy
            .user("u1".into(), "default".into(), role)
            .unwrap();
        assert!(user.key().is_none());
        let request = Request::post(CHAT).header(PROJECT_HEADER, project);
        let request = request.body(Body::from(prompt("hi").to_string())).unwrap();
        Answer::read(proxy.proxy.clone().call_as(&user, request).await).await
    };

    assert_eq!(
        call(Role::Viewer, "shop").await.outcome(),
        "403 permission_denied"
    );
    assert_eq!(
        call(Role::Owner, "lab").await.outcome(),
        "403 project_denied"
    );
    let record = proxy.record_of(&call(Role::Member, "shop").await).await;
    assert_eq!(
        (record.status, &*record.key, &*record.project),
        (200, "u1", "shop")
    );
    assert_eq!(
        call(Role::Member, "shop").await.outcome(),
        "402 budget_exhausted"
    );
}

#[tokio::test]
async fn without_keys_another_sites_page_cannot_call_a_loopback_address() {
    let mut setup = Setup::new();
    setup.routing.policy.key_required = false;
    let proxy = setup.start();
    let from = |origin| Request::post(CHAT).header("origin", origin);

    for (request, outcome) in [
        (
            from("https://site.example").extension(OnLoopback),
            "403 origin_not_allowed",
        ),
        (from("http://localhost:3000").extension(OnLoopback), "200"),
        (from("https://site.example"), "200"),
    ] {
        assert_eq!(proxy.send(request, &prompt("hi")).await.outcome(), outcome);
    }
}
