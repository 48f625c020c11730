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
pub fn limits<'a>(
    general: &Field<'a>,
    module: &Field<'a>,
    variables: &Variables<'a>,
    output: &mut Output,
) -> Result<()> {
    let [each, all] =
        ["max_parallel_requests", "global_max_parallel_requests"].map(|name| general.get(name));
    output.gateway["policy"]["limits"]["perKey"]["concurrency"] =
        limits::count(&each, variables.number(&each)?).into();
    let mut shared = json!({"concurrency": limits::count(&all, variables.number(&all)?)});

    let (amount, period) = (module.get("max_budget"), module.get("budget_duration"));
    let limit = match period.peek() {
        Some("1d" | "24h") => Some("costPerDay"),
        Some("30d" | "1mo") => Some("costPerMonth"),
        _ => None,
    };
    if let Some(limit) = limit
        && let Some(budget) = limits::budget(&amount, variables.number(&amount)?)
    {
        period.text()?;
        period.remark("follows UTC's days or months, and what has been spent is not imported");
        shared[limit] = budget.into();
    }
    if shared != json!({"concurrency": null}) {
        let name = output.names(Kind::Project).give(DEFAULT_NAME);
        output.add(
            Kind::Project,
            &name,
            json!({"limits": shared}),
            &amount.or(all),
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
    let parts = ["redis_host", "redis_port", "redis_password"].map(|name| router.get(name));
    if parts
        .iter()
        .any(|part| part.peek().and_then(reference).is_some())
    {
        let why = "the Gateway takes one URL; put redis://:PASSWORD@HOST:PORT in REDIS_URL";
        parts.iter().for_each(|part| part.leave_out(why));
        return Ok(Credential::Variable(REDIS_URL.into()));
    }
    let [host, port, password] = parts;
    let (name, port) = (host.required()?, port.count()?.unwrap_or(6379));
    let mut url = Url::parse(&format!("redis://{name}:{port}"))
        .map_err(|_| host.error("is not a host, or redis_port is not a port; correct it"))?;
    // The setter encodes all that needs it but this.
    let password = password
        .text()?
        .map(|password| password.replace('%', "%25"));
    url.set_password(password.as_deref())
        .map_err(|()| host.error("is not a host; correct it"))?;
    Ok(Credential::Written(url.into()))
}
