//! The console's listener: the pages under `/ui`, the API under `/api`, and the OpenAPI document
//! that is made from the API's handlers.

// A handler awaits the accounts, which await sqlx. In a release build those futures nest deeper
// than the default allows.
#![recursion_limit = "256"]

mod access;
mod api;
mod audit;
mod caller;
mod changes;
mod failure;
mod identity;
mod input;
mod origin;
mod people;
mod settings;
mod sign_in;
mod ui;
mod values;

use std::io;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Method, StatusCode};
use penstock_accounts::Accounts;
use penstock_jobs::Job;
use penstock_manage::Workspace;
use penstock_server::{Proxy, serve_routes_with_tls};
use tokio::net::TcpListener;
use tower_service::Service;

use crate::failure::Failure;

/// The state that all handlers share.
struct Console {
    proxy: Arc<Proxy>,
    workspace: Arc<dyn Workspace>,
    started: Instant,
    /// Whether only this machine can reach the listener.
    on_loopback: bool,
    health: api::HealthCache,
    accounts: Mutex<Arc<Accounts>>,
    /// A change holds this from reading the resources until they are written.
    change_lock: Arc<tokio::sync::Mutex<()>>,
}

type SharedConsole = Arc<Console>;

impl Console {
    /// Returns the accounts in the database that the Gateway names at present.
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
        change_lock: Default::default(),
    });
    // The router is built on the first request, since many proxies never get one.
    let routes = Arc::new(LazyLock::new(move || routes(console)));
    let lazy_router =
        Router::new().fallback(move |request: Request| Router::clone(&routes).call(request));
    let listener = listener.into_std()?;
    Job::essential("console").spawn(async move || {
        let listener = TcpListener::from_std(listener)?;
        serve_routes_with_tls(listener, lazy_router, proxy, idle_timeout).await;
        Ok(())
    });
    Ok(())
}

fn routes(console: SharedConsole) -> Router {
    api::routes()
        .merge(ui::pages().router)
        .fallback(unknown_path)
        .method_not_allowed_fallback(wrong_method)
        .layer(DefaultBodyLimit::max(input::MAX_BODY))
        .layer(from_fn_with_state(console.clone(), protect))
        .with_state(console)
}

async fn unknown_path() -> Failure {
    let message = "there is nothing at this path; see /ui or /api/openapi.json";
    Failure::new(404, "not_found", message)
}

async fn wrong_method() -> Failure {
    let message = "this path does not take that method";
    Failure::new(405, "method_not_allowed", message)
}

/// Applies the browser rules of the pages or of the API, and the headers that both have.
async fn protect(State(console): State<SharedConsole>, request: Request, next: Next) -> Response {
    let mut response = if ui::is_page(request.uri().path()) {
        ui::protect(&console, request, next).await
    } else {
        allow_any_origin(&console, request, next).await
    };
    let headers = response.headers_mut();
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers
        .entry(CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-store"));
    response
}

/// Lets any site's page call the API. That is safe because the API reads no cookies.
///
/// The allowed headers include the policy's key header, which changes with the snapshot. A
/// `CorsLayer` could only fix the list at startup, or allow every header that is asked for.
async fn allow_any_origin(console: &Console, request: Request, next: Next) -> Response {
    let is_preflight = request.method() == Method::OPTIONS;
    let mut response = if is_preflight {
        StatusCode::NO_CONTENT.into_response()
    } else {
        next.run(request).await
    };

    let methods = HeaderValue::from_static("GET, POST, PUT, PATCH, DELETE, OPTIONS");
    let allowed_headers = format!(
        "Content-Type, Authorization, X-API-Key, X-Penstock-Key, X-Penstock-Project-Id, {}",
        console.key_header()
    );
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, methods);
    if let Ok(allowed_headers) = allowed_headers.parse() {
        headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, allowed_headers);
    }
    response
}
