//! The limits on all callers, and the Redis through which proxies share them.

use penstock_crds::Kind;
use penstock_snapshot::DEFAULT_NAME;
use serde_json::json;
use url::Url;

use super::variables::{Variables, reference};
use crate::output::Output;
use crate::secrets::Credential;
use crate::source::Field;
use crate::{Result, limits};

const REDIS_URL: &str = "REDIS_URL";

/// Every request belongs to the project `default`, so its limits are the whole gateway's.
pub fn import<'a>(
    general: &Field<'a>,
    litellm_settings: &Field<'a>,
    variables: &Variables<'a>,
    output: &mut Output,
) -> Result<()> {
    let per_key = general.get("max_parallel_requests");
    let concurrency = limits::count(&per_key, variables.number(&per_key)?);
    output.gateway["policy"]["limits"]["perKey"]["concurrency"] = concurrency.into();

    let mut shared = serde_json::Map::new();
    let overall = general.get("global_max_parallel_requests");
    if let Some(concurrency) = limits::count(&overall, variables.number(&overall)?) {
        shared.insert("concurrency".into(), concurrency.into());
    }

    let amount = litellm_settings.get("max_budget");
    let period = litellm_settings.get("budget_duration");
    let limit = match period.peek() {
        Some("1d" | "24h") => Some("costPerDay"),
        Some("30d" | "1mo") => Some("costPerMonth"),
        _ => None,
    };
    if let Some(limit) = limit
        && let Some(budget) = limits::budget(&amount, variables.number(&amount)?)
    {
        // This marks the period as read.
        period.text()?;
        period.note_difference(
            "follows UTC's days or months, and what has been spent is not imported",
        );
        shared.insert(limit.into(), budget.into());
    }

    if !shared.is_empty() {
        let name = output.names(Kind::Project).allocate(DEFAULT_NAME);
        output.add(
            Kind::Project,
            &name,
            json!({"limits": shared}),
            &amount.or(overall),
        );
    }
    Ok(())
}

pub fn redis<'a>(router: &Field<'a>, variables: &Variables<'a>, output: &mut Output) -> Result<()> {
    let url = match variables.credential(&router.get("redis_url"))? {
        None if router.get("redis_host").is_set() => Some(from_parts(router)?),
        url => url,
    };
    let is_url = |text: &str| {
        Url::parse(text).is_ok_and(|url| url.has_host() && url.scheme().starts_with("redis"))
    };
    match url {
        Some(Credential::Written(text)) if !is_url(&text) => {
            router
                .get("redis_url")
                .leave_out("is not a redis:// or rediss:// URL");
        }
        Some(url) => {
            output.gateway["redis"]["urlRef"] = output.secrets.reference("redis", REDIS_URL, url)
        }
        None => {}
    }
    Ok(())
}

fn from_parts(router: &Field<'_>) -> Result<Credential> {
    let host = router.get("redis_host");
    let port = router.get("redis_port");
    let password = router.get("redis_password");
    let parts = [&host, &port, &password];
    if parts
        .iter()
        .any(|part| part.peek().and_then(reference).is_some())
    {
        for part in parts {
            part.leave_out(
                "the Gateway takes one URL; put redis://:PASSWORD@HOST:PORT in REDIS_URL",
            );
        }
        return Ok(Credential::Variable(REDIS_URL.into()));
    }

    let url = format!(
        "redis://{}:{}",
        host.required()?,
        port.count()?.unwrap_or(6379)
    );
    let mut url = Url::parse(&url)
        .map_err(|_| host.error("is not a host, or redis_port is not a port; correct it"))?;
    // The setter encodes everything that needs it, except the percent sign.
    let password = password
        .text()?
        .map(|password| password.replace('%', "%25"));
    url.set_password(password.as_deref())
        .map_err(|()| host.error("is not a host; correct it"))?;
    Ok(Credential::Written(url.into()))
}
