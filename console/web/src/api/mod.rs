//! The API's routes. Each is registered together with its description, so the OpenAPI document
//! cannot leave one out.

mod accounts;
mod analytics;
mod export;
mod feedback;
mod health;
mod ingest;
mod keys;
mod lineage;
mod members;
mod otlp;
mod projects;
mod providers;
pub(crate) mod releases;
mod reporting;
mod selection;
mod sessions;
mod traces;
mod usage;

use std::sync::OnceLock;

use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
pub(crate) use health::HealthCache;
use http::StatusCode;
use http::header::CONTENT_TYPE;
pub(crate) use selection::Selection;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa::openapi::security::{
    ApiKey, ApiKeyValue, Http, HttpAuthScheme, SecurityRequirement, SecurityScheme,
};
use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::SharedConsole;
use crate::failure::{ApiResult, Failure};

#[derive(utoipa::OpenApi)]
#[openapi(info(title = "Penstock"), components(schemas(Failure)))]
struct Document;

/// A list that is never long enough to need pages.
#[derive(Serialize, ToSchema)]
struct Items<T: ToSchema> {
    items: Vec<T>,
}

fn items<T: ToSchema>(items: impl IntoIterator<Item = T>) -> ApiResult<Items<T>> {
    Ok(Json(Items {
        items: items.into_iter().collect(),
    }))
}

/// What a handler that makes something returns.
type Created<T> = Result<(StatusCode, Json<T>), Failure>;
/// What a handler that answers without a body returns.
type Empty = Result<StatusCode, Failure>;

pub(crate) fn routes() -> Router<SharedConsole> {
    // The document is made again when it is first asked for, since few gateways ever need it.
    let (router, _) = documented_routes().split_for_parts();
    router.route("/api/openapi.json", get(serve_document))
}

async fn serve_document() -> impl IntoResponse {
    static JSON: OnceLock<String> = OnceLock::new();
    let json = JSON.get_or_init(|| {
        let mut document = documented_routes().into_openapi();
        add_security(&mut document);
        add_pages(&mut document);
        add_failure_responses(&mut document);
        document.to_json().unwrap_or_default()
    });
    ([(CONTENT_TYPE, "application/json")], json.as_str())
}

fn documented_routes() -> OpenApiRouter<SharedConsole> {
    OpenApiRouter::with_openapi(<Document as utoipa::OpenApi>::openapi())
        .routes(routes!(health::about))
        .routes(routes!(health::health))
        .routes(routes!(traces::list_traces))
        .routes(routes!(traces::get_trace))
        .routes(routes!(export::export_traces))
        .routes(routes!(lineage::replay))
        .routes(routes!(lineage::fork))
        .routes(routes!(feedback::give_feedback))
        .routes(routes!(analytics::usage))
        .routes(routes!(analytics::cost))
        .routes(routes!(analytics::models))
        .routes(routes!(analytics::keys))
        .routes(routes!(analytics::summary))
        .routes(routes!(sessions::list_sessions))
        .routes(routes!(sessions::timeline))
        .routes(routes!(sessions::list_users))
        .routes(routes!(usage::usage_summary))
        .routes(routes!(usage::timeseries))
        .routes(routes!(usage::breakdown))
        .routes(routes!(ingest::ingest))
        .routes(routes!(otlp::ingest_spans))
        .merge(accounts::routes())
        .merge(members::routes())
        .merge(keys::routes())
        .merge(projects::routes())
        .merge(providers::routes())
        .merge(releases::routes())
}

/// Adds the ways of giving a key, which all operations share.
fn add_security(document: &mut OpenApi) {
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    let header = SecurityScheme::ApiKey(ApiKey::Header(ApiKeyValue::new("X-Penstock-Key")));
    for (name, scheme) in [("bearer", bearer), ("header", header)] {
        let components = document.components.get_or_insert_default();
        components.add_security_scheme(name, scheme);
        let requirement = SecurityRequirement::new(name, Vec::<String>::new());
        document.security.get_or_insert_default().push(requirement);
    }
}

/// Lists the routes of the pages in the extension `x-penstock-pages`.
fn add_pages(document: &mut OpenApi) {
    let routes = crate::ui::pages().listed.into_iter();
    let pages: serde_json::Value = routes
        .map(|(method, path)| format!("{method} {path}"))
        .collect();
    document.extensions = Some([("x-penstock-pages", pages)].into_iter().collect());
}

/// Gives every operation the shape of a failure as its default response.
fn add_failure_responses(document: &mut OpenApi) {
    let content = Content::new(Some(Ref::from_schema_name("Failure")));
    let failure = ResponseBuilder::new()
        .description("A failure.")
        .content("application/json", content)
        .build();
    for path in document.paths.paths.values_mut() {
        let operations = [
            &mut path.get,
            &mut path.post,
            &mut path.put,
            &mut path.patch,
            &mut path.delete,
        ];
        for operation in operations.into_iter().flatten() {
            let responses = &mut operation.responses.responses;
            responses.insert("default".into(), failure.clone().into());
        }
    }
}
