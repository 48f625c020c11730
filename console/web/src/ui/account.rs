//! The caller's own account: their organisations and their password.

use askama::Template;
use axum::response::{IntoResponse, Redirect};
use http::header::SET_COOKIE;
use penstock_accounts::Membership;

use super::form::Form;
use super::login::signed_in;
use super::{Layout, PageResult, PageRoutes, cookies, render_with_status};

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui/account", show)
        .post("/ui/account/org", switch_org)
        .post("/ui/account/password", change_password)
        .post("/ui/logout", log_out)
}

#[derive(Template)]
#[template(path = "account.html")]
struct AccountPage {
    layout: Layout,
    memberships: Vec<Membership>,
}

async fn show(layout: Layout) -> PageResult {
    let memberships = layout.identity.memberships().await?;
    let page = AccountPage {
        layout,
        memberships,
    };
    render_with_status(page.layout.status(), page)
}

async fn switch_org(layout: Layout, form: Form) -> PageResult {
    let session = layout.identity.switch_org(form.get("org")).await?;
    Ok(signed_in(&session.token, "/ui", layout.identity.client))
}

async fn change_password(layout: Layout, form: Form) -> PageResult {
    let old = form.get("password");
    let new = form.get("new_password");
    match layout.identity.change_password(old, new).await {
        Ok(()) => layout.redirect_with_notice("/ui/account", "password"),
        Err(failure) => show(layout.with_failure(failure)).await,
    }
}

async fn log_out(layout: Layout, _: Form) -> PageResult {
    layout.identity.log_out().await?;
    let cookie = cookies::remove(cookies::SESSION, layout.identity.client);
    Ok(([(SET_COOKIE, cookie)], Redirect::to("/ui/login")).into_response())
}
