//! Providers: the list, and a form for one.

use askama::Template;
use axum::response::IntoResponse;
use penstock_manage::Capability;
use penstock_manage::providers::{self, ProviderFields, ProviderView};

use super::form::Form;
use super::{Frame, Page, Pages, render};
use crate::input::Id;

pub(super) fn pages(pages: Pages) -> Pages {
    pages
        .get("/ui/providers", async |frame| {
            list(frame, Form::default()).await
        })
        .post("/ui/providers", create)
        .post("/ui/providers/default", set_default)
        .get("/ui/providers/{id}/settings", async |frame, Id(name)| {
            edit(frame, &name, None).await
        })
        .post("/ui/providers/{id}/settings", update)
        .post("/ui/providers/{id}/delete", delete)
}

#[derive(Template)]
#[template(path = "providers.html")]
struct Providers {
    frame: Frame,
    form: Form,
    providers: Vec<ProviderView>,
    is_writable: bool,
    /// Where the Gateway comes from, if the console cannot set its default.
    gateway_source: Option<String>,
}

#[derive(Template)]
#[template(path = "provider.html")]
struct Settings {
    frame: Frame,
    form: Form,
    provider: ProviderView,
}

async fn list(mut frame: Frame, mut form: Form) -> Page {
    frame.identity.require(Capability::Inspect)?;
    let inventory = frame.inventory().await?;
    let providers = providers::list(&inventory, &frame.identity.actor)?;
    if !form.has("mode") {
        form.set("mode", "Managed");
    }
    let (is_writable, gateway_source) = (inventory.is_writable, inventory.gateway.origin);
    Ok((
        frame.status(),
        render(Providers {
            frame,
            form,
            providers,
            is_writable,
            gateway_source,
        })?,
    )
        .into_response())
}

async fn edit(mut frame: Frame, name: &str, typed: Option<Form>) -> Page {
    frame.identity.require(Capability::Configure)?;
    let provider = providers::get(&frame.inventory().await?, &frame.identity.actor, name)?;
    let ProviderView {
        type_,
        base_url,
        region,
        mode,
        models,
        suspended,
        ..
    } = provider.clone();
    let suspended = if suspended { "on" } else { "" }.into();
    let stored = [
        ("type", type_),
        ("base_url", base_url),
        ("region", region),
        ("mode", mode),
        ("models", models.join(", ")),
        ("suspended", suspended),
    ];
    Ok((
        frame.status(),
        render(Settings {
            frame,
            form: typed.unwrap_or(Form::of(stored)),
            provider,
        })?,
    )
        .into_response())
}

fn fields(form: &Form) -> ProviderFields {
    let [name, type_, base_url, region, mode] =
        ["name", "type", "base_url", "region", "mode"].map(|name| form.sent(name));
    let (models, suspended) = (Some(form.words("models")), Some(form.has("suspended")));
    ProviderFields {
        name,
        type_,
        base_url,
        region,
        mode,
        models,
        suspended,
        api_key: form.given("api_key"),
    }
}

async fn create(frame: Frame, form: Form) -> Page {
    frame.identity.require(Capability::Configure)?;
    match frame
        .identity
        .change(|inventory, actor| providers::create(inventory, actor, &fields(&form)))
        .await
    {
        Ok(_) => frame.done("/ui/providers", "saved"),
        Err(failure) => list(frame.failed(failure), form).await,
    }
}

async fn set_default(frame: Frame, form: Form) -> Page {
    frame.identity.require(Capability::Configure)?;
    match frame
        .identity
        .change(|inventory, actor| {
            providers::set_default(inventory, actor, Some(form.get("provider")))
        })
        .await
    {
        Ok(_) => frame.done("/ui/providers", "saved"),
        Err(failure) => list(frame.failed(failure), Form::default()).await,
    }
}

async fn update(frame: Frame, Id(name): Id, form: Form) -> Page {
    frame.identity.require(Capability::Configure)?;
    match frame
        .identity
        .change(|inventory, actor| providers::update(inventory, actor, &name, &fields(&form)))
        .await
    {
        Ok(_) => frame.done("/ui/providers", "saved"),
        Err(failure) => edit(frame.failed(failure), &name, Some(form)).await,
    }
}

async fn delete(frame: Frame, Id(name): Id, _: Form) -> Page {
    frame.identity.require(Capability::Configure)?;
    match frame
        .identity
        .change(|inventory, actor| providers::delete(inventory, actor, &name))
        .await
    {
        Ok(_) => frame.done("/ui/providers", "deleted"),
        Err(failure) => edit(frame.failed(failure), &name, None).await,
    }
}
