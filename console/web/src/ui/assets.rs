//! The style sheets, the script and the icon.

use axum::extract::State;
use axum::response::{IntoResponse, Redirect, Response};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{HeaderMap, StatusCode};
use sha2::{Digest, Sha256};

use super::Pages;
use crate::Shared;

const ICON: &str = r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 28 28"><rect width="28" height="28" rx="7" fill="#1c64d9"/><path d="M6 9c8 0 8 10 16 10M6 14c5 0 6 3 8 5M14 9c2 2 3 5 8 5" fill="none" stroke="#fff" stroke-width="2.2" stroke-linecap="round"/></svg>"##;

pub(super) fn pages(pages: Pages) -> Pages {
    pages
        .get("/ui/", async || Redirect::permanent("/ui"))
        .get("/ui/console.css", async |asked| {
            asset(asked, "text/css", include_str!("../../assets/console.css"))
        })
        .get("/ui/console.js", async |asked| {
            asset(
                asked,
                "text/javascript",
                include_str!("../../assets/console.js"),
            )
        })
        .get("/ui/icon.svg", async |asked| {
            asset(asked, "image/svg+xml", ICON)
        })
        .get("/ui/brand.css", brand)
}

async fn brand(State(console): State<Shared>, asked: HeaderMap) -> Response {
    let settings = console
        .config()
        .map(|config| config.settings().clone())
        .unwrap_or_default();
    let colours = [("brand", settings.color), ("accent", settings.accent_color)].into_iter();
    let rules: String = colours
        .filter_map(|(name, colour)| Some(format!(" --{name}: {};", colour?)))
        .collect();
    asset(asked, "text/css", &format!(":root {{{rules} }}\n"))
}

/// A browser keeps it, and asks each time whether it has changed.
fn asset(asked: HeaderMap, kind: &str, text: &str) -> Response {
    let tag = format!("\"{}\"", hex::encode(&Sha256::digest(text)[..8]));
    let is_kept = asked.get(IF_NONE_MATCH).is_some_and(|kept| *kept == tag);
    let headers = [
        (CONTENT_TYPE, format!("{kind}; charset=utf-8")),
        (ETAG, tag),
        (CACHE_CONTROL, "no-cache".into()),
    ];
    if is_kept {
        (StatusCode::NOT_MODIFIED, headers).into_response()
    } else {
        (headers, text.to_owned()).into_response()
    }
}
