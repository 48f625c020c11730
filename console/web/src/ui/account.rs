//! The caller's own account: their organisations and their password.

use askama::Template;
use axum::response::{IntoResponse, Redirect};
use http::header::SET_COOKIE;
use penstock_accounts::Membership;

use super::form::Form;
use super::login::signed_in;
use super::{Frame, Page, Pages, cookies, render};

pub(super) fn pages(pages: Pages) -> Pages {
    pages
        .get("/ui/account", show)
        .post("/ui/account/org", switch)
        .post("/ui/account/password", change_password)
        .post("/ui/logout", log_out)
}

#[derive(Template)]
#[template(path = "account.html")]
struct Account {
    frame: Frame,
    memberships: Vec<Membership>,
}

async fn show(frame: Frame) -> Page {
    let memberships = frame.identity.memberships().await?;
    Ok((frame.status(), render(Account { frame, memberships })?).into_response())
}

async fn switch(frame: Frame, form: Form) -> Page {
    signed_in(
        &frame.identity.switch_org(form.get("org")).await?.token,
        "/ui",
        frame.identity.client,
    )
}

async fn change_password(frame: Frame, form: Form) -> Page {
    match frame
        .identity
        .change_password(form.get("password"), form.get("new_password"))
        .await
    {
        Ok(()) => frame.done("/ui/account", "password"),
        Err(failure) => show(frame.failed(failure)).await,
    }
}

async fn log_out(frame: Frame, _: Form) -> Page {
    frame.identity.log_out().await?;
    Ok((
        [(
            SET_COOKIE,
            cookies::set(cookies::SESSION, "", 0, frame.identity.client),
        )],
        Redirect::to("/ui/login"),
    )
        .into_response())
}
