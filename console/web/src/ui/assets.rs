//! The style sheets, the script and the icon.

use axum::extract::State;
use axum::response::{IntoResponse, Redirect, Response};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{HeaderMap, StatusCode};
use sha2::{Digest, Sha256};

use super::PageRoutes;
use crate::SharedConsole;

const ICON: &str = r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 28 28"><rect width="28" height="28" rx="7" fill="#1c64d9"/><path d="M6 9c8 0 8 10 16 10M6 14c5 0 6 3 8 5M14 9c2 2 3 5 8 5" fill="none" stroke="#fff" stroke-width="2.2" stroke-linecap="round"/></svg>"##;

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui/", async || Redirect::permanent("/ui"))
        .get("/ui/console.css", async |headers| {
            asset(
                headers,
                "text/css",
                include_str!("../../assets/console.css"),
            )
        })
        .get("/ui/console.js", async |headers| {
            asset(
                headers,
                "text/javascript",
                include_str!("../../assets/console.js"),
            )
        })
        .get("/ui/icon.svg", async |headers| {
            asset(headers, "image/svg+xml", ICON)
        })
        .get("/ui/brand.css", brand)
}

/// Serves the brand's colours as CSS variables.
async fn brand(State(console): State<SharedConsole>, headers: HeaderMap) -> Response {
    let settings = console.settings_or_default();
    let mut variables = String::new();
    for (name, colour) in [("brand", settings.color), ("accent", settings.accent_color)] {
        if let Some(colour) = colour {
            variables += &format!(" --{name}: {colour};");
        }
    }
    asset(headers, "text/css", &format!(":root {{{variables} }}\n"))
}

/// Serves a file that a browser keeps, and revalidates by its ETag on each use.
fn asset(request_headers: HeaderMap, content_type: &str, text: &str) -> Response {
    let etag = format!("\"{}\"", hex::encode(&Sha256::digest(text)[..8]));
    let is_cached = request_headers
        .get(IF_NONE_MATCH)
        .is_some_and(|cached| *cached == etag);
    let headers = [
        (CONTENT_TYPE, format!("{content_type}; charset=utf-8")),
        (ETAG, etag),
        (CACHE_CONTROL, "no-cache".into()),
    ];
    if is_cached {
        (StatusCode::NOT_MODIFIED, headers).into_response()
    } else {
        (headers, text.to_owned()).into_response()
    }
}
