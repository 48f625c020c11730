//! Signing in and up: with a password, a gateway key, an invitation or an identity provider.

use crate::settings::ConsoleConfig;
use askama::Template;
use axum::extract::State;
use axum::response::{IntoResponse, Redirect};
use http::HeaderMap;
use http::header::SET_COOKIE;
use penstock_accounts::oidc::SignInFlow;
use penstock_accounts::{Error, random_hex};
use penstock_record::now;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::form::Form;
use super::{Look, Page, Pages, cookies, encoded, is_page, render, sentence};
use crate::Shared;
use crate::entry::{self, Signup};
use crate::failure::Failure;
use crate::input::Query;
use crate::origin::Client;

const SESSION_SECONDS: u32 = 86_400;
const SIGN_IN_SECONDS: u32 = 600;

pub(super) fn pages(pages: Pages) -> Pages {
    pages
        .get("/ui/login", show_login)
        .post("/ui/login", log_in)
        .get("/ui/signup", show_signup)
        .post("/ui/signup", sign_up)
        .get("/ui/oidc/start", start_oidc)
        .get("/ui/oidc/callback", finish_oidc)
}

/// The ways in that this Gateway has, and what the caller has tried.
struct Door {
    form: Form,
    error: Option<String>,
    has_accounts: bool,
    is_open: bool,
    has_oidc: bool,
}

#[derive(Template)]
#[template(path = "login.html")]
struct Login {
    look: Look,
    door: Door,
}

#[derive(Template)]
#[template(path = "signup.html")]
struct Join {
    look: Look,
    door: Door,
}

#[derive(Template)]
#[template(path = "welcome.html")]
struct Welcome {
    look: Look,
    key: String,
}

impl Door {
    fn new(console: &Shared, form: Form, failure: Option<&Failure>) -> Result<Self, Failure> {
        let config = console.config()?;
        let (settings, has_accounts) = (
            config.settings(),
            config.accounts_address(&console.proxy.data_dir).is_some(),
        );
        let error = failure.map(|failure| sentence(&failure.error));
        Ok(Self {
            form,
            error,
            has_accounts,
            is_open: settings.open_signup,
            has_oidc: has_accounts && settings.oidc.is_some(),
        })
    }
}

#[derive(Deserialize)]
struct Asked {
    next: Option<String>,
    invitation: Option<String>,
    email: Option<String>,
}

impl Asked {
    fn form(self) -> Form {
        let fields = [
            ("next", self.next),
            ("invitation", self.invitation),
            ("email", self.email),
        ];
        Form::of(
            fields
                .into_iter()
                .filter_map(|(name, value)| Some((name, value?))),
        )
    }
}

/// Only ever a page of this console.
fn destination(next: &str) -> &str {
    let is_plain = next
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && byte != b'\\')
        && !next.contains("..");
    if is_plain && is_page(next.split('?').next().unwrap_or_default()) {
        next
    } else {
        "/ui"
    }
}

fn session_cookie(
    token: &SecretString,
    client: Client,
) -> [(http::HeaderName, http::HeaderValue); 1] {
    [(
        SET_COOKIE,
        cookies::set(
            cookies::SESSION,
            token.expose_secret(),
            SESSION_SECONDS,
            client,
        ),
    )]
}

pub(super) fn signed_in(token: &SecretString, next: &str, client: Client) -> Page {
    Ok((
        session_cookie(token, client),
        Redirect::to(destination(next)),
    )
        .into_response())
}

async fn show_login(State(console): State<Shared>, look: Look, Query(asked): Query<Asked>) -> Page {
    render(Login {
        look,
        door: Door::new(&console, asked.form(), None)?,
    })
}

async fn log_in(State(console): State<Shared>, look: Look, client: Client, form: Form) -> Page {
    let token = match form.sent("key") {
        Some(key) => entry::log_in_with_key(&console, client, &key).await,
        None => entry::log_in(&console, client, form.get("email"), form.get("password"))
            .await
            .map(|it| it.token),
    };
    match token {
        Ok(token) => signed_in(&token, form.get("next"), client),
        Err(failure) => Ok((
            failure.status(),
            render(Login {
                look,
                door: Door::new(&console, form, Some(&failure))?,
            })?,
        )
            .into_response()),
    }
}

async fn show_signup(
    State(console): State<Shared>,
    look: Look,
    Query(asked): Query<Asked>,
) -> Page {
    render(Join {
        look,
        door: Door::new(&console, asked.form(), None)?,
    })
}

async fn sign_up(State(console): State<Shared>, look: Look, client: Client, form: Form) -> Page {
    let [email, password, display_name, org_slug, org_name] =
        ["email", "password", "display_name", "org_slug", "org_name"]
            .map(|name| form.get(name).to_owned());
    let signup = Signup {
        email,
        password,
        display_name,
        invitation: form.given("invitation"),
        org_slug,
        org_name,
    };
    match entry::sign_up(&console, client, signup).await {
        Ok((admitted, None)) => signed_in(&admitted.token, "/ui", client),
        Ok((admitted, Some(key))) => Ok((
            session_cookie(&admitted.token, client),
            render(Welcome {
                look,
                key: key.expose_secret().into(),
            })?,
        )
            .into_response()),
        Err(failure) => Ok((
            failure.status(),
            render(Join {
                look,
                door: Door::new(&console, form, Some(&failure))?,
            })?,
        )
            .into_response()),
    }
}

fn flow<'a>(config: &'a ConsoleConfig, verifier: &'a str) -> Result<SignInFlow<'a>, Failure> {
    let (settings, url) = config
        .settings()
        .oidc
        .as_ref()
        .zip(config.settings().url.as_ref())
        .ok_or(Failure::missing("identity provider"))?;
    let secret = config.oidc_secret().ok_or(Error::IdentityProvider(
        "has no client secret; see the Gateway's status".into(),
    ))?;
    let redirect_uri = format!(
        "{}/ui/oidc/callback",
        url.url().origin().ascii_serialization()
    );
    Ok(SignInFlow {
        settings,
        secret,
        ca: config.oidc_ca(),
        redirect_uri,
        verifier,
    })
}

async fn start_oidc(
    State(console): State<Shared>,
    client: Client,
    Query(asked): Query<Asked>,
) -> Page {
    let (config, verifier) = (console.config()?, random_hex::<32>()?);
    let url = flow(&config, &verifier)?.start().await?;
    let kept = format!(
        "{verifier}={}",
        encoded(destination(asked.next.as_deref().unwrap_or_default()))
    );
    Ok((
        [(
            SET_COOKIE,
            cookies::set(cookies::SIGN_IN, &kept, SIGN_IN_SECONDS, client),
        )],
        Redirect::to(url.as_str()),
    )
        .into_response())
}

#[derive(Deserialize)]
struct Returned {
    code: Option<String>,
    state: Option<String>,
}

async fn finish_oidc(
    State(console): State<Shared>,
    client: Client,
    headers: HeaderMap,
    uri: http::Uri,
) -> Page {
    // Some providers' codes are longer than any other parameter may be.
    let returned = serde_urlencoded::from_str(uri.query().unwrap_or_default())
        .map_err(|_| Failure::invalid("the query", "cannot be read"));
    let kept = cookies::get(&headers, cookies::SIGN_IN)
        .and_then(|kept| url::form_urlencoded::parse(kept.as_bytes()).next());
    let (verifier, next) = kept.ok_or(Error::Denied(
        "this sign-in was not started in this browser, or took too long; start it again",
    ))?;
    let Returned {
        code: Some(code),
        state: Some(state),
    } = returned?
    else {
        return Err(Error::Denied("the identity provider did not sign you in; start again").into());
    };
    let (config, accounts) = (console.config()?, console.accounts()?);
    let flow = flow(&config, &verifier)?;
    let user = accounts
        .admit(
            flow.finish(&code, &state, now()).await?,
            flow.settings,
            &|it| console.key_works(it),
            now(),
        )
        .await?;
    let token = entry::admit(&console, client, user, None, "login")
        .await?
        .token;
    let mut page = signed_in(&token, &next, client)?;
    page.headers_mut()
        .append(SET_COOKIE, cookies::set(cookies::SIGN_IN, "", 0, client));
    Ok(page)
}
