//! to11's `gateway.toml`: providers that take the caller's credential, and routes and functions
//! that use the gateway's.

mod providers;
mod routes;
mod targets;

use serde_json::{Value, json};

use crate::output::Output;
use crate::secrets::Credential;
use crate::source::Field;
use crate::{Result, guards};

pub fn import(root: &Field<'_>, output: &mut Output) -> Result<()> {
    let defaults = root.section("defaults")?.section("provider")?;
    output.gateway["policy"] = json!({
        "auth": {"required": false},
        "timeout": timeout(&defaults)?.unwrap_or("30s".into()),
        "retry": retry(&root.section("routing")?)?,
    });
    root.get("providers").note_difference(
        "the file has no keys, so the Gateway needs none; anyone who reaches it may call it",
    );
    guards::security(&root.section("security")?, output)?;
    guards::cache(&root.section("cache")?, output)?;
    let providers = providers::import(root, &defaults, output)?;
    routes::import(root, &targets::Targets::new(root, providers)?, output)
}

fn timeout(table: &Field<'_>) -> Result<Option<String>> {
    let field = table.get("timeout_ms");
    Ok(field
        .number()?
        .and_then(|milliseconds| field.as_timeout(milliseconds)))
}

/// A `retry` table replaces the global one whole, so what it leaves out has the format's default.
fn retry(table: &Field<'_>) -> Result<Value> {
    let retry = table.section("retry")?;
    if !retry.is_set() {
        return Ok(Value::Null);
    }
    let count = retry.get("max_retries");
    let base = retry.get("backoff_base_ms");
    Ok(json!({
        "maxRetries": count.as_retries(count.number()?.unwrap_or(2.0))?,
        "backoffBase": base.as_duration(base.number()?.unwrap_or(500.0)),
    }))
}

fn credential(field: &Field<'_>) -> Result<Option<Credential>> {
    let Some(text) = field.text()?.filter(|text| text != "none") else {
        return Ok(None);
    };
    match text.split_once("::") {
        Some(("env", name)) => Credential::variable(name, field).map(Some),
        Some(_) => {
            Err(field.error("is kept in a place that cannot be imported; write env::NAME or none"))
        }
        None => Credential::written(text, field).map(Some),
    }
}
