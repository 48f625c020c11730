//! The console's listener: the pages under `/ui`, the API under `/api`, and the OpenAPI document of its handlers.

mod access;
mod api;
mod caller;
mod changes;
mod entry;
mod failure;
mod identity;
mod input;
mod origin;
mod people;
mod settings;
mod ui;
mod values;

use std::io;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use http::header::*;
use http::{HeaderValue, Method, StatusCode};
use penstock_accounts::Accounts;
use penstock_jobs::Job;
use penstock_manage::Workspace;
use penstock_server::{Proxy, serve_routes_with_tls};
use tokio::net::TcpListener;
use tower_service::Service;

use crate::failure::Failure;

/// What every handler has.
struct Console {
    proxy: Arc<Proxy>,
    workspace: Arc<dyn Workspace>,
    started: Instant,
    on_loopback: bool,
    health: api::HealthCache,
    accounts: Mutex<Arc<Accounts>>,
    /// Held from reading the resources until they are written.
    turn: Arc<tokio::sync::Mutex<()>>,
}

type Shared = Arc<Console>;

impl Console {
    /// Those in the database that the Gateway names now.
    fn accounts(&self) -> Result<Arc<Accounts>, Failure> {
        let address = self
            .config()?
            .accounts_address(&self.proxy.data_dir)
            .transpose()
            .map_err(penstock_accounts::Error::Unavailable)?;
        let mut accounts = self.accounts.lock().unwrap_or_else(PoisonError::into_inner);
        if !accounts.is_at(address.as_ref()) {
            *accounts = Accounts::new(address);
        }
        Ok(accounts.clone())
    }
}

/// Serves the console on a thread of its own, so that a large answer holds up no traffic.
pub fn serve(
    proxy: Arc<Proxy>,
    workspace: Arc<dyn Workspace>,
    listener: TcpListener,
    idle_timeout: Duration,
) -> io::Result<()> {
    let console = Arc::new(Console {
        proxy: proxy.clone(),
        workspace,
        started: Instant::now(),
        on_loopback: listener.local_addr()?.ip().to_canonical().is_loopback(),
        health: Default::default(),
        accounts: Mutex::new(Accounts::new(None)),
        turn: Default::default(),
    });
    // Made when it is first asked, as many proxies never are.
    let routes = Arc::new(LazyLock::new(move || routes(console)));
    let all = Router::new().fallback(move |request: Request| Router::clone(&routes).call(request));
    let listener = listener.into_std()?;
    Job::essential("console").spawn(async move || {
        let listener = TcpListener::from_std(listener)?;
        serve_routes_with_tls(listener, all, proxy, idle_timeout).await;
        Ok(())
    });
    Ok(())
}

fn routes(console: Shared) -> Router {
    api::routes()
        .merge(ui::pages().router)
        .fallback(async || {
            Failure::new(
                404,
                "not_found",
                "there is nothing at this path; see /ui or /api/openapi.json",
            )
        })
        .method_not_allowed_fallback(async || {
            Failure::new(
                405,
                "method_not_allowed",
                "this path does not take that method",
            )
        })
        .layer(DefaultBodyLimit::max(input::MAX_BODY))
        .layer(from_fn_with_state(console.clone(), wrap))
        .with_state(console)
}

async fn wrap(State(console): State<Shared>, request: Request, next: Next) -> Response {
    let mut response = match ui::is_page(request.uri().path()) {
        true => ui::protect(&console, request, next).await,
        false => cors(&console, request, next).await,
    };
    response
        .headers_mut()
        .insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
        .headers_mut()
        .entry(CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-store"));
    response
}

/// Any page may call the API, since it needs a key or a token to get anything; it reads no cookies.
async fn cors(console: &Console, request: Request, next: Next) -> Response {
    let is_preflight = request.method() == Method::OPTIONS;
    let mut response = if is_preflight {
        StatusCode::NO_CONTENT.into_response()
    } else {
        next.run(request).await
    };
    let allowed = format!(
        "Content-Type, Authorization, X-API-Key, X-Penstock-Key, X-Penstock-Project-Id, {}",
        console.key_header()
    );
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    headers.insert(
        ACCESS_CONTROL_ALLOW_METHODS,
        HeaderValue::from_static("GET, POST, PUT, PATCH, DELETE, OPTIONS"),
    );
    headers.extend(
        allowed
            .parse()
            .ok()
            .map(|allowed| (ACCESS_CONTROL_ALLOW_HEADERS, allowed)),
    );
    response
}
