//! The pages that read the request log and the proxy's live state.

mod chart;
mod conversation;
mod experiments;
mod figures;
mod filter_form;
mod guardrails;
mod insight_page;
mod limits;
mod listing;
mod log_view;
mod overview;
mod page_url;
mod period;
mod pools;
mod projects;
mod properties;
mod replay;
mod request;
mod requests;
mod routes;
mod sessions;
mod table;
mod users;

use super::PageRoutes;

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui", overview::page)
        .get("/ui/requests", requests::page)
        .get("/ui/requests/{id}", request::page)
        .get("/ui/sessions", sessions::page)
        .get("/ui/sessions/{id}", replay::page)
        .get("/ui/users", users::page)
        .get("/ui/properties", properties::page)
        .get("/ui/routes", routes::page)
        .get("/ui/experiments", experiments::page)
        .get("/ui/guardrails", guardrails::page)
        .get("/ui/limits", limits::page)
        .get("/ui/projects", projects::page)
}
