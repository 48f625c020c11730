//! The pages. They are rendered here, work without scripts, and load nothing from elsewhere.

mod account;
mod assets;
mod config;
mod cookies;
mod form;
mod frame;
mod insight;
mod keys;
mod login;
mod members;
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
use frame::{Frame, Look};
use http::header::*;
use http::{HeaderValue, Method, StatusCode};

use crate::failure::Failure;
use crate::origin::{self, Client};
use crate::{Console, Shared};

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self' data:; \
                      form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

type Page = Result<Response, Failure>;

/// The routes, with a list of them for the OpenAPI document.
#[derive(Default)]
pub(crate) struct Pages {
    pub router: Router<Shared>,
    pub listed: Vec<(Method, &'static str)>,
}

impl Pages {
    fn get<T: 'static>(mut self, path: &'static str, handler: impl Handler<T, Shared>) -> Self {
        self.listed.push((Method::GET, path));
        Self {
            router: self.router.route(path, get(handler)),
            ..self
        }
    }

    /// Its handler takes a [`form::Form`], which checks the token against forgery.
    fn post<T: 'static>(mut self, path: &'static str, handler: impl Handler<T, Shared>) -> Self {
        self.listed.push((Method::POST, path));
        Self {
            router: self.router.route(path, post(handler)),
            ..self
        }
    }
}

pub(crate) fn pages() -> Pages {
    let parts = [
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
    parts
        .into_iter()
        .fold(Pages::default(), |pages, add| add(pages))
}

pub(crate) fn is_page(path: &str) -> bool {
    path == "/ui" || path.starts_with("/ui/")
}

fn render(template: impl Template) -> Page {
    let broken = |error| {
        Failure::new(
            500,
            "internal",
            format!("the page cannot be drawn: {error}"),
        )
    };
    Ok(Html(template.render().map_err(broken)?).into_response())
}

/// What every page has around it: the checks before, and the headers and the error page after.
pub(crate) async fn protect(console: &Console, request: Request, next: Next) -> Response {
    let (mut head, body) = request.into_parts();
    let config = console.config().ok();
    let settings = config
        .as_ref()
        .map(|config| config.settings().clone())
        .unwrap_or_default();
    let (csrf, new_cookie) = cookies::csrf(&head.headers, Client::of(&head, &settings));
    let look = head
        .extensions
        .get_or_insert(Look::new(&settings, csrf))
        .clone();
    let (is_read, wanted) = (
        matches!(head.method, Method::GET | Method::HEAD),
        head.uri.to_string(),
    );

    let mut response = match is_read || !origin::is_cross_origin(&head.headers, &settings) {
        true => next.run(Request::from_parts(head, body)).await,
        false => Failure::new(
            403,
            "origin_not_allowed",
            "this form was sent by another site",
        )
        .into_response(),
    };
    if let Some(failure) = response.extensions_mut().remove::<Failure>() {
        response = match failure.status() {
            StatusCode::UNAUTHORIZED => {
                Redirect::to(&login_path(Some(&*wanted).filter(|_| is_read))).into_response()
            }
            status => (status, render(Trouble { look, failure })).into_response(),
        };
    }
    let headers = response.headers_mut();
    new_cookie.map(|cookie| headers.append(SET_COOKIE, cookie));
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    headers.insert(REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    response
}

fn login_path(next: Option<&str>) -> String {
    let next = next
        .filter(|next| *next != "/ui")
        .map(|next| format!("?next={}", encoded(next)));
    format!("/ui/login{}", next.unwrap_or_default())
}

fn encoded(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

#[derive(Template)]
#[template(path = "trouble.html")]
struct Trouble {
    look: Look,
    failure: Failure,
}

/// An error's message, which starts in lower case and has no full stop, as a page shows it.
fn sentence(message: &str) -> String {
    let is_field = message
        .split(' ')
        .next()
        .is_some_and(|word| word.contains([':', '.', '/']));
    let mut letters = message.chars();
    let first = letters.next().map(|first| {
        if is_field {
            first
        } else {
            first.to_ascii_uppercase()
        }
    });
    first.into_iter().chain(letters).chain(['.']).collect()
}
