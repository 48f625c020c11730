//! LiteLLM's `config.yaml`. The deployments that share a `model_name` become a Route, and its
//! fallbacks further steps.

mod clouds;
mod deployment;
mod fallbacks;
mod groups;
mod limits;
mod params;
mod prices;
mod routes;
mod variables;
mod vendors;
mod weights;

use serde_json::json;

use crate::output::Output;
use crate::source::Field;
use crate::{Environment, Result, storage};
use variables::Variables;

const MASTER_KEY: &str = "LITELLM_MASTER_KEY";

pub fn import(root: &Field<'_>, environment: Environment<'_>, output: &mut Output) -> Result<()> {
    let variables = Variables::new(root.section("environment_variables")?, environment);
    let router = root.section("router_settings")?;
    let litellm_settings = root.section("litellm_settings")?;
    let general = root.section("general_settings")?;

    keys(&general, &variables, output)?;
    log(&general, &variables, output)?;
    policy(&router, &litellm_settings, &variables, output)?;
    cache(&litellm_settings, &variables, output)?;
    limits::import(&general, &litellm_settings, &variables, output)?;
    limits::redis(&router, &variables, output)?;

    let groups = groups::Groups::read(root, &router, &variables)?;
    let fallbacks = fallbacks::Fallbacks::read(&router, &litellm_settings)?;
    routes::import(groups, &fallbacks, output)
}

fn keys<'a>(general: &Field<'a>, variables: &Variables<'a>, output: &mut Output) -> Result<()> {
    let field = general.get("master_key");
    let token = match variables.credential(&field)? {
        None if variables.has(MASTER_KEY) => Some(variables.named(MASTER_KEY, &field)?),
        token => token,
    };
    // These check callers in ways that cannot be imported, which is no reason to let everyone in.
    let is_guarded = [
        "custom_auth",
        "enable_jwt_auth",
        "enable_oauth2_auth",
        "database_url",
    ]
    .iter()
    .any(|name| general.get(name).is_set());
    output.gateway["policy"]["auth"]["required"] = (token.is_some() || is_guarded).into();
    match token {
        Some(token) => output.add_key("master", token, json!({}), &field),
        None if is_guarded => {
            field.note_difference("is not set, and the Gateway needs a key; add a GatewayKey")
        }
        None => field.note_difference(
            "is not set, so the Gateway needs no key; anyone who reaches it may call it",
        ),
    }
    Ok(())
}

fn log<'a>(general: &Field<'a>, variables: &Variables<'a>, output: &mut Output) -> Result<()> {
    let url = general.get("database_url");
    if let Some(dsn) = variables.credential(&url)? {
        storage::postgres(dsn, &url, output);
    }
    if general.get("disable_spend_logs").flag()? == Some(true) {
        output.gateway["policy"]["logging"]["enabled"] = false.into();
    }
    storage::capture(&general.get("store_prompts_in_spend_logs"), output)
}

fn cache<'a>(
    litellm_settings: &Field<'a>,
    variables: &Variables<'a>,
    output: &mut Output,
) -> Result<()> {
    let switch = litellm_settings.get("cache");
    if switch.flag()? != Some(true) {
        litellm_settings
            .get("cache_params")
            .leave_out("has no effect, as cache is not true");
        return Ok(());
    }
    let params = litellm_settings.section("cache_params")?;
    if params.get("mode").peek() == Some("default_off") {
        switch.leave_out(
            "is off unless a caller asks for it; set policy.cache, and have callers send a TTL \
             header",
        );
        return Ok(());
    }
    switch.note_difference(
        "is exact, and each proxy's own; to share it through Redis, set \
         policy.cache.encryptionKeyRef",
    );
    let ttl = variables
        .number(&params.get("ttl"))?
        .map(|seconds| format!("{}s", seconds.ceil().max(1.0)));
    output.gateway["policy"]["cache"] = json!({"mode": "Always", "ttl": ttl});
    Ok(())
}

fn policy<'a>(
    router: &Field<'a>,
    litellm_settings: &Field<'a>,
    variables: &Variables<'a>,
    output: &mut Output,
) -> Result<()> {
    let policy = &mut output.gateway["policy"];
    let timeout = router
        .get("timeout")
        .or(litellm_settings.get("request_timeout"));
    policy["timeout"] = variables.timeout(&timeout)?.into();

    let retries = router
        .get("num_retries")
        .or(litellm_settings.get("num_retries"));
    if let Some(count) = variables.number(&retries)? {
        policy["retry"]["maxRetries"] = retries.as_retries(count)?.into();
    }
    let wait = router.get("retry_after");
    if let Some(seconds) = variables.number(&wait)?.filter(|seconds| *seconds > 0.0) {
        policy["retry"]["backoffBase"] = wait.as_duration(seconds * 1000.0).into();
    }

    let strategy = router.get("routing_strategy");
    if strategy
        .text()?
        .is_some_and(|name| name != "simple-shuffle")
    {
        strategy
            .leave_out("has no equivalent: deployments are drawn at random, by weight, rpm or tpm");
    }
    Ok(())
}
