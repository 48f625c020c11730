//! The pages. They are rendered here, work without scripts, and load nothing from elsewhere.

mod account;
mod assets;
mod config;
mod cookies;
mod form;
mod insight;
mod keys;
mod layout;
mod login;
mod members;
mod navigation;
mod playground;
mod projects;
mod providers;
mod releases;

use askama::Template;
use axum::Router;
use axum::extract::Request;
use axum::handler::Handler;
use axum::middleware::Next;
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{get, post};
pub(crate) use cookies::session as session_cookie;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, SET_COOKIE};
use http::{HeaderValue, Method, StatusCode};
use layout::{BaseLayout, Layout};

use crate::failure::Failure;
use crate::origin::{self, Client};
use crate::{Console, SharedConsole};

const SECURITY_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; \
                               img-src 'self' data:; form-action 'self'; frame-ancestors 'none'; \
                               base-uri 'none'";

/// What the handler of a page returns.
type PageResult = Result<Response, Failure>;

/// The pages' router, with a list of its routes for the OpenAPI document.
#[derive(Default)]
pub(crate) struct PageRoutes {
    pub router: Router<SharedConsole>,
    pub listed: Vec<(Method, &'static str)>,
}

impl PageRoutes {
    fn get<T: 'static>(
        mut self,
        path: &'static str,
        handler: impl Handler<T, SharedConsole>,
    ) -> Self {
        self.listed.push((Method::GET, path));
        self.router = self.router.route(path, get(handler));
        self
    }

    /// Adds the target of a form. The handler must take a [`form::Form`], which checks the CSRF
    /// token.
    fn post<T: 'static>(
        mut self,
        path: &'static str,
        handler: impl Handler<T, SharedConsole>,
    ) -> Self {
        self.listed.push((Method::POST, path));
        self.router = self.router.route(path, post(handler));
        self
    }
}

pub(crate) fn pages() -> PageRoutes {
    let modules = [
        assets::pages,
        login::pages,
        account::pages,
        insight::pages,
        keys::pages,
        members::pages,
        projects::pages,
        providers::pages,
        playground::pages,
        releases::pages,
        config::pages,
    ];
    let mut routes = PageRoutes::default();
    for add_routes in modules {
        routes = add_routes(routes);
    }
    routes
}

pub(crate) fn is_page(path: &str) -> bool {
    path == "/ui" || path.starts_with("/ui/")
}

fn render(template: impl Template) -> PageResult {
    render_with_status(StatusCode::OK, template)
}

fn render_with_status(status: StatusCode, template: impl Template) -> PageResult {
    match template.render() {
        Ok(html) => Ok((status, Html(html)).into_response()),
        Err(error) => {
            let message = format!("the page cannot be drawn: {error}");
            Err(Failure::new(500, "internal", message))
        }
    }
}

/// Runs around every page. It refuses forms from other sites, turns a failure into an error page
/// or a redirect to the login, and sets the CSRF cookie and the security headers.
pub(crate) async fn protect(console: &Console, request: Request, next: Next) -> Response {
    let (mut head, body) = request.into_parts();
    let settings = console.settings_or_default();
    let csrf = cookies::csrf(&head.headers, Client::of(&head, &settings));
    let base = BaseLayout::new(&settings, csrf.token);
    head.extensions.insert(base.clone());

    let is_read = matches!(head.method, Method::GET | Method::HEAD);
    let after_login = is_read.then(|| head.uri.to_string());
    let mut response = if !is_read && origin::is_cross_origin(&head.headers, &settings) {
        let message = "this form was sent by another site";
        Failure::new(403, "origin_not_allowed", message).into_response()
    } else {
        next.run(Request::from_parts(head, body)).await
    };

    if let Some(failure) = response.extensions_mut().remove::<Failure>() {
        response = match failure.status() {
            StatusCode::UNAUTHORIZED => {
                Redirect::to(&login_path(after_login.as_deref())).into_response()
            }
            status => (status, render(ErrorPage { base, failure })).into_response(),
        };
    }

    let headers = response.headers_mut();
    if let Some(cookie) = csrf.new_cookie {
        headers.append(SET_COOKIE, cookie);
    }
    headers.insert(
        CONTENT_SECURITY_POLICY,
        HeaderValue::from_static(SECURITY_POLICY),
    );
    headers.insert(REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    response
}

fn login_path(after_login: Option<&str>) -> String {
    match after_login {
        None | Some("/ui") => "/ui/login".into(),
        Some(next) => format!("/ui/login?next={}", url_encode(next)),
    }
}

fn url_encode(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage {
    base: BaseLayout,
    failure: Failure,
}

/// Gives an error's message a capital letter and a full stop. A message that starts with the name
/// of a field or a resource, as in `email: is taken`, keeps its first letter.
fn sentence(message: &str) -> String {
    let first_word = message.split(' ').next().unwrap_or_default();
    let starts_with_name = first_word.contains([':', '.', '/']);
    let mut text = format!("{message}.");
    if !starts_with_name && let Some(first_letter) = text.get_mut(..1) {
        first_letter.make_ascii_uppercase();
    }
    text
}
