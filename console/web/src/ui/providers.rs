//! Providers: the list, and a form for one.

use askama::Template;
use penstock_manage::Capability;
use penstock_manage::providers::{self, ProviderFields, ProviderView};

use super::form::Form;
use super::{Layout, PageResult, PageRoutes, render_with_status};
use crate::input::Id;

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui/providers", async |layout| {
            list(layout, Form::default()).await
        })
        .post("/ui/providers", create)
        .post("/ui/providers/default", set_default)
        .get("/ui/providers/{id}/settings", async |layout, Id(name)| {
            edit(layout, &name, None).await
        })
        .post("/ui/providers/{id}/settings", update)
        .post("/ui/providers/{id}/delete", delete)
}

#[derive(Template)]
#[template(path = "providers.html")]
struct ProvidersPage {
    layout: Layout,
    form: Form,
    providers: Vec<ProviderView>,
    is_writable: bool,
    /// Where the Gateway comes from, if the console cannot set its default.
    gateway_source: Option<String>,
}

#[derive(Template)]
#[template(path = "provider.html")]
struct ProviderPage {
    layout: Layout,
    form: Form,
    provider: ProviderView,
}

async fn list(mut layout: Layout, mut form: Form) -> PageResult {
    layout.identity.require(Capability::Inspect)?;
    let inventory = layout.inventory().await?;
    let providers = providers::list(&inventory, &layout.identity.actor)?;
    if !form.has("mode") {
        form.set("mode", "Managed");
    }
    let page = ProvidersPage {
        layout,
        form,
        providers,
        is_writable: inventory.is_writable,
        gateway_source: inventory.gateway.origin,
    };
    render_with_status(page.layout.status(), page)
}

/// Shows a Provider's form, with what was typed if that was refused.
async fn edit(mut layout: Layout, name: &str, typed: Option<Form>) -> PageResult {
    layout.identity.require(Capability::Configure)?;
    let inventory = layout.inventory().await?;
    let provider = providers::get(&inventory, &layout.identity.actor, name)?;
    let form = typed.unwrap_or_else(|| filled_form(&provider));
    let page = ProviderPage {
        layout,
        form,
        provider,
    };
    render_with_status(page.layout.status(), page)
}

fn filled_form(provider: &ProviderView) -> Form {
    let mut form = Form::default();
    form.set("type", &provider.type_);
    form.set("base_url", &provider.base_url);
    form.set("region", &provider.region);
    form.set("mode", &provider.mode);
    form.set("models", provider.models.join(", "));
    form.set("suspended", if provider.suspended { "on" } else { "" });
    form
}

fn fields(form: &Form) -> ProviderFields {
    ProviderFields {
        name: form.sent("name"),
        type_: form.sent("type"),
        base_url: form.sent("base_url"),
        region: form.sent("region"),
        mode: form.sent("mode"),
        models: Some(form.words("models")),
        suspended: Some(form.has("suspended")),
        api_key: form.given("api_key"),
    }
}

async fn create(layout: Layout, form: Form) -> PageResult {
    layout.identity.require(Capability::Configure)?;
    let change = layout
        .identity
        .change(|inventory, actor| providers::create(inventory, actor, &fields(&form)));
    match change.await {
        Ok(_) => layout.redirect_with_notice("/ui/providers", "saved"),
        Err(failure) => list(layout.with_failure(failure), form).await,
    }
}

async fn set_default(layout: Layout, form: Form) -> PageResult {
    layout.identity.require(Capability::Configure)?;
    let change = layout.identity.change(|inventory, actor| {
        providers::set_default(inventory, actor, Some(form.get("provider")))
    });
    match change.await {
        Ok(_) => layout.redirect_with_notice("/ui/providers", "saved"),
        Err(failure) => list(layout.with_failure(failure), Form::default()).await,
    }
}

async fn update(layout: Layout, Id(name): Id, form: Form) -> PageResult {
    layout.identity.require(Capability::Configure)?;
    let change = layout
        .identity
        .change(|inventory, actor| providers::update(inventory, actor, &name, &fields(&form)));
    match change.await {
        Ok(_) => layout.redirect_with_notice("/ui/providers", "saved"),
        Err(failure) => edit(layout.with_failure(failure), &name, Some(form)).await,
    }
}

async fn delete(layout: Layout, Id(name): Id, _: Form) -> PageResult {
    layout.identity.require(Capability::Configure)?;
    let change = layout
        .identity
        .change(|inventory, actor| providers::delete(inventory, actor, &name));
    match change.await {
        Ok(_) => layout.redirect_with_notice("/ui/providers", "deleted"),
        Err(failure) => edit(layout.with_failure(failure), &name, None).await,
    }
}
