//! Signing in and up: with a password, a gateway key, an invitation or an identity provider.

use askama::Template;
use axum::extract::State;
use axum::response::{IntoResponse, Redirect, Response};
use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderValue, Uri};
use penstock_accounts::oidc::SignInFlow;
use penstock_accounts::{Error, random_hex};
use penstock_record::now;
use penstock_snapshot::TokenHash;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::form::Form;
use super::{
    BaseLayout, PageResult, PageRoutes, cookies, is_page, render, render_with_status, sentence,
    url_encode,
};
use crate::SharedConsole;
use crate::failure::Failure;
use crate::input::Query;
use crate::origin::Client;
use crate::settings::ConsoleConfig;
use crate::sign_in::{self, SignedUp, Signup};

const SESSION_SECONDS: u32 = 86_400;
/// How long someone has for signing in at the identity provider.
const SIGN_IN_SECONDS: u32 = 600;

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui/login", show_login)
        .post("/ui/login", log_in)
        .get("/ui/signup", show_signup)
        .post("/ui/signup", sign_up)
        .get("/ui/oidc/start", start_oidc)
        .get("/ui/oidc/callback", finish_oidc)
}

/// The ways of signing in that this Gateway has, and what the caller has typed so far.
struct SignInState {
    form: Form,
    error: Option<String>,
    has_accounts: bool,
    /// Whether anyone may sign up without an invitation.
    is_open: bool,
    has_oidc: bool,
}

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage {
    base: BaseLayout,
    state: SignInState,
}

#[derive(Template)]
#[template(path = "signup.html")]
struct SignupPage {
    base: BaseLayout,
    state: SignInState,
}

/// Shows a new organisation its first key.
#[derive(Template)]
#[template(path = "welcome.html")]
struct WelcomePage {
    base: BaseLayout,
    key: String,
}

impl SignInState {
    fn new(
        console: &SharedConsole,
        form: Form,
        failure: Option<&Failure>,
    ) -> Result<Self, Failure> {
        let config = console.config()?;
        let settings = config.settings();
        let has_accounts = config.accounts_address(&console.proxy.data_dir).is_some();
        Ok(Self {
            form,
            error: failure.map(|failure| sentence(&failure.error)),
            has_accounts,
            is_open: settings.open_signup,
            has_oidc: has_accounts && settings.oidc.is_some(),
        })
    }
}

/// The fields that a link can fill in.
#[derive(Deserialize)]
struct SignInQuery {
    /// The page to go to afterwards.
    next: Option<String>,
    invitation: Option<String>,
    email: Option<String>,
}

impl SignInQuery {
    fn into_form(self) -> Form {
        let mut form = Form::default();
        let fields = [
            ("next", self.next),
            ("invitation", self.invitation),
            ("email", self.email),
        ];
        for (name, value) in fields {
            if let Some(value) = value {
                form.set(name, value);
            }
        }
        form
    }
}

/// Returns `next` if it is a page of this console, and else the overview. A link must not be able
/// to send someone to another site.
fn safe_destination(next: &str) -> &str {
    let is_plain = next
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    let path = next.split('?').next().unwrap_or_default();
    if is_plain && !next.contains("..") && is_page(path) {
        next
    } else {
        "/ui"
    }
}

fn session_cookie(token: &SecretString, client: Client) -> HeaderValue {
    cookies::set(
        cookies::SESSION,
        token.expose_secret(),
        SESSION_SECONDS,
        client,
    )
}

/// Gives the browser a session's cookie, and sends it on to `next`.
pub(super) fn signed_in(token: &SecretString, next: &str, client: Client) -> Response {
    let headers = [(SET_COOKIE, session_cookie(token, client))];
    (headers, Redirect::to(safe_destination(next))).into_response()
}

async fn show_login(
    State(console): State<SharedConsole>,
    base: BaseLayout,
    Query(query): Query<SignInQuery>,
) -> PageResult {
    let state = SignInState::new(&console, query.into_form(), None)?;
    render(LoginPage { base, state })
}

async fn log_in(
    State(console): State<SharedConsole>,
    base: BaseLayout,
    client: Client,
    form: Form,
) -> PageResult {
    let outcome = match form.sent("key") {
        Some(key) => sign_in::log_in_with_key(&console, client, &key).await,
        None => sign_in::log_in(&console, client, form.get("email"), form.get("password"))
            .await
            .map(|session| session.token),
    };
    match outcome {
        Ok(token) => Ok(signed_in(&token, form.get("next"), client)),
        Err(failure) => {
            let state = SignInState::new(&console, form, Some(&failure))?;
            render_with_status(failure.status(), LoginPage { base, state })
        }
    }
}

async fn show_signup(
    State(console): State<SharedConsole>,
    base: BaseLayout,
    Query(query): Query<SignInQuery>,
) -> PageResult {
    let state = SignInState::new(&console, query.into_form(), None)?;
    render(SignupPage { base, state })
}

async fn sign_up(
    State(console): State<SharedConsole>,
    base: BaseLayout,
    client: Client,
    form: Form,
) -> PageResult {
    let signup = Signup {
        email: form.get("email").into(),
        password: form.get("password").into(),
        display_name: form.get("display_name").into(),
        invitation: form.given("invitation"),
        org_slug: form.get("org_slug").into(),
        org_name: form.get("org_name").into(),
    };
    let SignedUp { session, first_key } = match sign_in::sign_up(&console, client, signup).await {
        Ok(signed_up) => signed_up,
        Err(failure) => {
            let state = SignInState::new(&console, form, Some(&failure))?;
            return render_with_status(failure.status(), SignupPage { base, state });
        }
    };
    let Some(key) = first_key else {
        return Ok(signed_in(&session.token, "/ui", client));
    };

    let key = key.expose_secret().into();
    let headers = [(SET_COOKIE, session_cookie(&session.token, client))];
    Ok((headers, render(WelcomePage { base, key })?).into_response())
}

fn oidc_flow<'a>(config: &'a ConsoleConfig, verifier: &'a str) -> Result<SignInFlow<'a>, Failure> {
    let console = config.settings();
    let (Some(settings), Some(public_url)) = (&console.oidc, &console.url) else {
        return Err(Failure::missing("identity provider"));
    };
    let Some(secret) = config.oidc_secret() else {
        let why = "has no client secret; see the Gateway's status";
        return Err(Error::IdentityProvider(why.into()).into());
    };
    let origin = public_url.url().origin().ascii_serialization();
    Ok(SignInFlow {
        settings,
        secret,
        ca: config.oidc_ca(),
        redirect_uri: format!("{origin}/ui/oidc/callback"),
        verifier,
    })
}

/// Sends the browser to the identity provider. Until it comes back, a cookie keeps the verifier
/// and the page to go to, as `VERIFIER=NEXT`.
async fn start_oidc(
    State(console): State<SharedConsole>,
    client: Client,
    Query(query): Query<SignInQuery>,
) -> PageResult {
    let config = console.config()?;
    let verifier = random_hex::<32>()?;
    let provider_url = oidc_flow(&config, &verifier)?.start().await?;

    let next = safe_destination(query.next.as_deref().unwrap_or_default());
    let value = format!("{verifier}={}", url_encode(next));
    let cookie = cookies::set(cookies::SIGN_IN, &value, SIGN_IN_SECONDS, client);
    Ok(([(SET_COOKIE, cookie)], Redirect::to(provider_url.as_str())).into_response())
}

/// What the identity provider sends the browser back with.
#[derive(Deserialize)]
struct CallbackQuery {
    code: Option<String>,
    state: Option<String>,
}

async fn finish_oidc(
    State(console): State<SharedConsole>,
    client: Client,
    headers: HeaderMap,
    uri: Uri,
) -> PageResult {
    let cookie = cookies::get(&headers, cookies::SIGN_IN).unwrap_or_default();
    let Some((verifier, next)) = url::form_urlencoded::parse(cookie.as_bytes()).next() else {
        let why = "this sign-in was not started in this browser, or took too long; start it again";
        return Err(Error::Denied(why).into());
    };
    // `Query` would refuse the codes of some providers for their length.
    let query: CallbackQuery = serde_urlencoded::from_str(uri.query().unwrap_or_default())
        .map_err(|_| Failure::invalid("the query", "cannot be read"))?;
    let (Some(code), Some(state)) = (query.code, query.state) else {
        return Err(Error::Denied("the identity provider did not sign you in; start again").into());
    };

    let config = console.config()?;
    let accounts = console.accounts()?;
    let flow = oidc_flow(&config, &verifier)?;
    let claims = flow.finish(&code, &state, now()).await?;
    let key_works = |token: &TokenHash| console.key_works(token);
    let user = accounts
        .admit(claims, flow.settings, &key_works, now())
        .await?;
    let session = sign_in::start_session(&console, client, user, None, "login").await?;

    let mut response = signed_in(&session.token, &next, client);
    let removal = cookies::remove(cookies::SIGN_IN, client);
    response.headers_mut().append(SET_COOKIE, removal);
    Ok(response)
}
