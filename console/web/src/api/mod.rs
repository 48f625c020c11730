//! The routes. Each is registered together with its description, so the document cannot leave one out.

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
mod selection;
mod sessions;
mod traces;
mod usage;

use std::sync::OnceLock;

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

use crate::Shared;
use crate::failure::{Answer, Failure};

#[derive(utoipa::OpenApi)]
#[openapi(info(title = "Penstock"), components(schemas(Failure)))]
struct Document;

/// A list that is never long enough to need pages.
#[derive(Serialize, ToSchema)]
struct Items<T: ToSchema> {
    items: Vec<T>,
}

fn items<T: ToSchema>(items: impl IntoIterator<Item = T>) -> Answer<Items<T>> {
    Ok(Json(Items {
        items: items.into_iter().collect(),
    }))
}

type Created<T> = Result<(StatusCode, Json<T>), Failure>;
type Empty = Result<StatusCode, Failure>;

pub(crate) fn routes() -> Router<Shared> {
    let (router, document) = described().split_for_parts();
    // Made again when it is first asked for, as few gateways ever need it in memory.
    drop(document);
    let document = async || {
        static JSON: OnceLock<String> = OnceLock::new();
        (
            [(CONTENT_TYPE, "application/json")],
            JSON.get_or_init(|| completed(described().into_openapi()))
                .as_str(),
        )
    };
    router.route("/api/openapi.json", get(document))
}

fn described() -> OpenApiRouter<Shared> {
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

/// Adds what all operations share: the ways to give a key, and the shape of a failure.
fn completed(mut document: OpenApi) -> String {
    let components = document.components.get_or_insert_default();
    components.add_security_scheme(
        "bearer",
        SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)),
    );
    components.add_security_scheme(
        "header",
        SecurityScheme::ApiKey(ApiKey::Header(ApiKeyValue::new("X-Penstock-Key"))),
    );
    document.security = Some(
        ["bearer", "header"]
            .map(|name| SecurityRequirement::new(name, [""; 0]))
            .into(),
    );
    let pages = crate::ui::pages()
        .listed
        .into_iter()
        .map(|(method, path)| format!("{method} {path}"));
    document.extensions = Some(
        [("x-penstock-pages", pages.collect::<serde_json::Value>())]
            .into_iter()
            .collect(),
    );
    let paths = document.paths.paths.values_mut();
    for operation in paths
        .flat_map(|it| {
            [
                &mut it.get,
                &mut it.post,
                &mut it.put,
                &mut it.patch,
                &mut it.delete,
            ]
        })
        .flatten()
    {
        let content = Content::new(Some(Ref::from_schema_name("Failure")));
        let failure = ResponseBuilder::new()
            .description("A failure.")
            .content("application/json", content);
        operation
            .responses
            .responses
            .insert("default".into(), failure.build().into());
    }
    document.to_json().unwrap_or_default()
}
