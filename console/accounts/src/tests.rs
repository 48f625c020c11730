//! The rules of the accounts, on SQLite in memory.

use penstock_snapshot::{DEFAULT_NAME, Oidc, Role, SecretKey, TokenHash};
use secrecy::{ExposeSecret, SecretString};

use super::*;
use crate::oidc::VerifiedIdentity;

const NOW: i64 = 1000 * DAY;
const PASSWORD: &str = "correct horse";

/// Returns accounts that count as persistent, and that write to no disk.
async fn accounts() -> Accounts {
    Accounts {
        address: Some(DatabaseAddress::Sqlite("unused".into())),
        database: AccountsDatabase::open(None).await.unwrap().into(),
    }
}

pub(crate) fn oidc_settings() -> Oidc {
    Oidc {
        issuer: "https://id.example".into(),
        client_id: "penstock".into(),
        client_secret: SecretKey {
            name: "oidc".into(),
            key: "secret".into(),
        },
        token_url: None,
        ca: None,
        domains: vec!["example.com".into()],
        role: Role::Viewer,
        trust_email: false,
    }
}

async fn sign_up(accounts: &Accounts, email: &str, slug: &str) -> Result<Joined> {
    let newcomer = Newcomer {
        email: &email.parse()?,
        name: "Ada",
        password: &PASSWORD.into(),
    };
    accounts.sign_up(newcomer, slug, "", NOW).await
}

async fn invite(accounts: &Accounts, org: &str, email: &str, inviter: &str) -> SecretString {
    let email = email.parse().unwrap();
    accounts
        .invite(org, &email, Role::Admin, inviter, NOW)
        .await
        .unwrap()
        .token
}

/// Accepts an invitation at a time when no gateway key works.
async fn accept(
    accounts: &Accounts,
    email: &str,
    token: &SecretString,
    now: i64,
) -> Result<Joined> {
    let newcomer = Newcomer {
        email: &email.parse()?,
        name: "Bob",
        password: &PASSWORD.into(),
    };
    accounts
        .accept_invitation(newcomer, token, &|_| false, now)
        .await
}

async fn start_session(accounts: &Accounts, joined: &Joined) -> String {
    let owner = SessionOwner::User(joined.user.clone());
    let token = accounts.start_session(&owner, &joined.org, NOW, None).await;
    token.unwrap().expose_secret().to_owned()
}

/// An organisation with two members.
struct Acme {
    accounts: Accounts,
    org: String,
    owner: Joined,
    admin: Joined,
}

async fn acme() -> Acme {
    let accounts = accounts().await;
    let owner = sign_up(&accounts, "ada@example.com", "acme").await.unwrap();
    let token = invite(&accounts, &owner.org, "bob@example.com", &owner.user.id).await;
    let admin = accept(&accounts, "bob@example.com", &token, NOW)
        .await
        .unwrap();
    Acme {
        accounts,
        org: owner.org.clone(),
        owner,
        admin,
    }
}

#[tokio::test]
async fn only_the_right_password_logs_in() {
    let Acme {
        accounts, owner, ..
    } = acme().await;
    let user = accounts.log_in(" ADA@example.com", &PASSWORD.into()).await;
    assert_eq!(user.unwrap().id, owner.user.id);

    let wrong = accounts
        .log_in("ada@example.com", &"wrong horse".into())
        .await;
    assert!(matches!(wrong, Err(Error::WrongLogin)));
    let unknown = accounts.log_in("eve@example.com", &PASSWORD.into()).await;
    assert!(matches!(unknown, Err(Error::WrongLogin)));
}

#[tokio::test]
async fn a_signup_that_conflicts_leaves_nothing_behind() {
    let Acme { accounts, .. } = acme().await;
    for (email, slug) in [
        ("eve@example.com", "acme"),
        ("eve@example.com", DEFAULT_NAME),
        ("ada@example.com", "other"),
    ] {
        let result = sign_up(&accounts, email, slug).await;
        assert!(matches!(result, Err(Error::Conflict(_))), "{email} {slug}");
    }
    let joined = sign_up(&accounts, "eve@example.com", "other")
        .await
        .unwrap();
    assert!(joined.org.starts_with("other-"));
}

#[tokio::test]
async fn without_a_database_nobody_signs_up() {
    let result = sign_up(&Accounts::new(None), "ada@example.com", "acme").await;
    assert!(matches!(result, Err(Error::NoDatabase)));
}

#[tokio::test]
async fn an_invitation_works_once_for_its_address_within_a_week() {
    let Acme {
        accounts,
        org,
        owner,
        ..
    } = acme().await;
    let token = invite(&accounts, &org, "cy@example.com", &owner.user.id).await;

    assert!(
        accept(&accounts, "eve@example.com", &token, NOW)
            .await
            .is_err()
    );
    assert!(
        accept(&accounts, "cy@example.com", &token, NOW + 7 * DAY)
            .await
            .is_err()
    );
    assert_eq!(
        accept(&accounts, "cy@example.com", &token, NOW)
            .await
            .unwrap()
            .org,
        org
    );
    assert!(
        accept(&accounts, "cy@example.com", &token, NOW)
            .await
            .is_err()
    );
}

#[tokio::test]
async fn an_invitation_ends_with_the_key_or_the_role_of_its_inviter() {
    let Acme {
        accounts,
        org,
        admin,
        ..
    } = acme().await;
    let key = TokenHash::of(b"token").to_string();
    let by_key = invite(&accounts, &org, "cy@example.com", &key).await;
    let by_admin = invite(&accounts, &org, "di@example.com", &admin.user.id).await;
    let open = accounts.invitations(&org, &|_| true, NOW).await.unwrap();
    assert_eq!(open.len(), 2);

    let demotion = accounts.set_role(&org, &admin.user.id, Some(Role::Viewer), Role::Owner);
    demotion.await.unwrap();
    assert!(
        accept(&accounts, "cy@example.com", &by_key, NOW)
            .await
            .is_err()
    );
    assert!(
        accept(&accounts, "di@example.com", &by_admin, NOW)
            .await
            .is_err()
    );
}

#[tokio::test]
async fn nobody_reaches_above_their_role_and_the_last_owner_stays() {
    let Acme {
        accounts,
        org,
        owner,
        admin,
    } = acme().await;
    let promotion = accounts.set_role(&org, &admin.user.id, Some(Role::Owner), Role::Admin);
    assert!(matches!(promotion.await, Err(Error::Denied(_))));
    let removal = accounts.set_role(&org, &owner.user.id, None, Role::Admin);
    assert!(matches!(removal.await, Err(Error::Denied(_))));
    let resignation = accounts.set_role(&org, &owner.user.id, Some(Role::Admin), Role::Owner);
    assert!(matches!(resignation.await, Err(Error::Conflict(_))));
}

#[tokio::test]
async fn removing_a_member_ends_their_sessions_and_projects() {
    let Acme {
        accounts,
        org,
        admin,
        ..
    } = acme().await;
    let user = admin.user.id.as_str();
    let token = start_session(&accounts, &admin).await;
    let member = ProjectMemberId {
        org: &org,
        project: "search",
        user,
    };
    accounts
        .set_project_role(member, Some(Role::Member), Role::Owner)
        .await
        .unwrap();
    assert_eq!(
        accounts.projects_of(&org, user).await.unwrap()["search"],
        Role::Member
    );

    accounts
        .set_role(&org, user, None, Role::Owner)
        .await
        .unwrap();
    assert!(matches!(
        accounts.session(&token, NOW).await,
        Err(Error::SignedOut)
    ));
    assert!(accounts.projects_of(&org, user).await.unwrap().is_empty());
    assert_eq!(accounts.members(&org).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_session_lasts_a_day_and_needs_its_signature() {
    let Acme {
        accounts,
        org,
        owner,
        admin,
    } = acme().await;
    let token = start_session(&accounts, &owner).await;
    assert_eq!(
        accounts.session(&token, NOW + DAY - 1).await.unwrap().org,
        org
    );
    assert!(accounts.session(&token, NOW + DAY).await.is_err());

    let other = start_session(&accounts, &admin).await;
    let (claims, _) = token.rsplit_once('.').unwrap();
    let (_, signature) = other.rsplit_once('.').unwrap();
    assert!(
        accounts
            .session(&format!("{claims}.{signature}"), NOW)
            .await
            .is_err()
    );
}

#[tokio::test]
async fn a_new_password_ends_the_other_sessions() {
    let Acme {
        accounts, owner, ..
    } = acme().await;
    let kept = start_session(&accounts, &owner).await;
    let other = start_session(&accounts, &owner).await;
    let kept_id = accounts.session(&kept, NOW).await.unwrap().id;

    let change = PasswordChange {
        old: PASSWORD.into(),
        new: "battery staple".into(),
    };
    accounts
        .change_password(&owner.user, &kept_id, &change)
        .await
        .unwrap();
    assert!(accounts.session(&kept, NOW).await.is_ok());
    assert!(accounts.session(&other, NOW).await.is_err());
    assert!(
        accounts
            .log_in("ada@example.com", &change.new)
            .await
            .is_ok()
    );
}

#[tokio::test]
async fn a_network_gets_ten_attempts_in_a_quarter_of_an_hour() {
    let accounts = accounts().await;
    let attempt =
        async |address: &str, now| accounts.count_attempt(address.parse().unwrap(), now).await;
    for host in 0..10 {
        attempt(&format!("2001:db8::{host}"), NOW).await.unwrap();
    }

    let refused = attempt("2001:db8::ffff", NOW + MINUTE).await;
    assert!(matches!(
        refused,
        Err(Error::TooManyAttempts { seconds: 840 })
    ));
    attempt("2001:db8:1::1", NOW).await.unwrap();
    attempt("2001:db8::1", NOW + 15 * MINUTE).await.unwrap();
}

#[tokio::test]
async fn a_listed_domain_admits_everyone_but_those_who_were_removed() {
    let accounts = accounts().await;
    let admit = async |email: &str| {
        let identity = VerifiedIdentity {
            login: format!("https://id.example {email}"),
            email: email.parse().unwrap(),
            name: String::new(),
        };
        accounts
            .admit(identity, &oidc_settings(), &|_| true, NOW)
            .await
    };
    assert!(matches!(
        admit("eve@other.example").await,
        Err(Error::Denied(_))
    ));

    let user = admit("ada@example.com").await.unwrap();
    assert_eq!(
        accounts.memberships(&user.id).await.unwrap()[0].role,
        Role::Viewer
    );
    accounts
        .set_role(DEFAULT_NAME, &user.id, None, Role::Owner)
        .await
        .unwrap();
    assert!(matches!(
        admit("ada@example.com").await,
        Err(Error::Denied(_))
    ));

    invite(&accounts, DEFAULT_NAME, "ada@example.com", "usr_other").await;
    assert_eq!(admit("ada@example.com").await.unwrap().id, user.id);
}

#[tokio::test]
async fn the_audit_log_keeps_an_organisations_recent_events_newest_first() {
    let accounts = accounts().await;
    for (org, at) in [
        ("acme", NOW - 401 * DAY),
        ("acme", NOW - 1),
        ("acme", NOW),
        ("other", NOW),
    ] {
        let event = AuditEvent {
            id: String::new(),
            at,
            actor: "ada".into(),
            address: String::new(),
            action: "key.create".into(),
            target: String::new(),
        };
        accounts.record_event(org, &event).await.unwrap();
    }

    let events = accounts.events("acme", None, 10).await.unwrap();
    let times: Vec<_> = events.iter().map(|event| event.at).collect();
    assert_eq!(times, [NOW, NOW - 1]);
    let earlier = accounts.events("acme", Some(&events[0].id), 10).await;
    assert_eq!(earlier.unwrap().len(), 1);
}
