//! The configuration that is served: to read, download, edit and upload.

use askama::Template;
use axum::response::IntoResponse;
use penstock_compiler::manifest::text::decode;
use penstock_manage::Capability;
use penstock_manage::config::{self, Deployment};

use super::form::Form;
use super::{Frame, Page, Pages, render};
use crate::api::releases::export_config;

pub(super) fn pages(pages: Pages) -> Pages {
    pages
        .get("/ui/config", async |frame| {
            show(frame, Form::default(), None).await
        })
        .post("/ui/config", deploy)
        .get("/ui/config/download", export_config)
}

#[derive(Template)]
#[template(path = "config.html")]
struct Config {
    frame: Frame,
    form: Form,
    result: Option<Deployment>,
    is_writable: bool,
}

async fn show(mut frame: Frame, mut form: Form, result: Option<Deployment>) -> Page {
    frame.identity.require(Capability::Configure)?;
    let inventory = frame.inventory().await?;
    if form.sent("manifests").is_none() {
        form.set(
            "manifests",
            config::export(&inventory, &frame.identity.actor)?,
        );
    }
    Ok((
        frame.status(),
        render(Config {
            frame,
            form,
            result,
            is_writable: inventory.is_writable,
        })?,
    )
        .into_response())
}

async fn deploy(frame: Frame, mut form: Form) -> Page {
    frame.identity.require(Capability::Configure)?;
    let file = if form.file.is_empty() {
        form.get("manifests").to_owned().into()
    } else {
        form.file.clone()
    };
    // A browser cannot be given its file back, so the text takes the place of what was in the editor.
    if let Ok(text) = decode(&file) {
        form.set("manifests", text);
    }
    match frame
        .identity
        .deploy(&file, form.has("prune"), form.has("check"))
        .await
    {
        Ok(result) => {
            show(
                frame,
                if form.has("check") {
                    form
                } else {
                    Form::default()
                },
                Some(result),
            )
            .await
        }
        Err(failure) => show(frame.failed(failure), form, None).await,
    }
}
