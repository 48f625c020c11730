//! The configuration that is served: to read, download, edit and upload.

use askama::Template;
use penstock_compiler::manifest::text::decode;
use penstock_manage::Capability;
use penstock_manage::config::{self, Deployment};

use super::form::Form;
use super::{Layout, PageResult, PageRoutes, render_with_status};
use crate::api::releases::export_config;
use crate::changes::DeployOptions;

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui/config", async |layout| {
            show(layout, Form::default(), None).await
        })
        .post("/ui/config", deploy)
        .get("/ui/config/download", export_config)
}

#[derive(Template)]
#[template(path = "config.html")]
struct ConfigPage {
    layout: Layout,
    form: Form,
    result: Option<Deployment>,
    is_writable: bool,
}

async fn show(mut layout: Layout, mut form: Form, result: Option<Deployment>) -> PageResult {
    layout.identity.require(Capability::Configure)?;
    let inventory = layout.inventory().await?;
    if form.sent("manifests").is_none() {
        form.set(
            "manifests",
            config::export(&inventory, &layout.identity.actor)?,
        );
    }
    let page = ConfigPage {
        layout,
        form,
        result,
        is_writable: inventory.is_writable,
    };
    render_with_status(page.layout.status(), page)
}

async fn deploy(layout: Layout, mut form: Form) -> PageResult {
    layout.identity.require(Capability::Configure)?;
    let file = if form.file.is_empty() {
        form.get("manifests").to_owned().into()
    } else {
        form.file.clone()
    };
    // A browser cannot be given its file back, so the file's text replaces what the editor had.
    if let Ok(text) = decode(&file) {
        form.set("manifests", text);
    }

    let dry_run = form.has("check");
    let options = DeployOptions {
        prune: form.has("prune"),
        dry_run,
    };
    match layout.identity.deploy(&file, options).await {
        Ok(result) if dry_run => show(layout, form, Some(result)).await,
        Ok(result) => show(layout, Form::default(), Some(result)).await,
        Err(failure) => show(layout.with_failure(failure), form, None).await,
    }
}
