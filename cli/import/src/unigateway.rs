//! UniGateway's `unigateway.toml`: a key chooses a service, which is a pool of providers.

use std::collections::{BTreeMap, HashMap, HashSet};

use penstock_crds::Kind;
use serde_json::{Value, json};

use crate::address::Address;
use crate::output::Output;
use crate::secrets::Credential;
use crate::source::Field;
use crate::{Result, limits};

const STRATEGIES: [(&str, &str); 3] = [
    ("round_robin", "RoundRobin"),
    ("fallback", "Fallback"),
    ("random", "Weighted"),
];
/// The addresses that an `endpoint_id` stands for.
const ENDPOINTS: [(&str, &str); 2] = [
    ("openai", "https://api.openai.com"),
    ("anthropic", "https://api.anthropic.com"),
];

struct Provider {
    name: String,
    /// What it asks for, whatever the caller does.
    model: Option<String>,
    embeds: bool,
}

pub fn import(root: &Field<'_>, output: &mut Output) -> Result<()> {
    let entries = root.get("providers").items()?;
    output
        .names(Kind::Provider)
        .reserve(entries.iter().filter_map(|entry| entry.get("name").peek()));
    let mut providers = HashMap::new();
    for entry in &entries {
        let name = entry.get("name").required()?;
        if providers.contains_key(&name) {
            entry.leave_out("an earlier provider has the same name");
        } else {
            providers.extend(provider(&name, entry, output)?.map(|provider| (name, provider)));
        }
    }

    let mut bindings: HashMap<_, Vec<_>> = HashMap::new();
    for binding in root.get("bindings").items()? {
        let service = binding.get("service_id").required()?;
        bindings.entry(service).or_default().push(binding);
    }
    let (entries, mut services) = (root.get("services").items()?, HashMap::new());
    for entry in &entries {
        let id = entry.get("id").required()?;
        let bound = bindings.remove(&id).unwrap_or_default();
        services.extend(
            service(&id, entry, &bound, &providers, entries.len() == 1, output)?
                .map(|spec| (id, spec)),
        );
    }
    bindings
        .values()
        .flatten()
        .for_each(|binding| binding.leave_out("no service has its service_id"));

    for entry in root.get("api_keys").items()? {
        let id = entry.get("service_id").required()?;
        let Some(mut spec) = services.get(&id).cloned() else {
            entry.leave_out("no imported service has its service_id");
            continue;
        };
        let left = quota_left(&entry)?;
        spec["suspended"] = (entry.get("is_active").flag()? == Some(false) || left == Some(0))
            .then_some(true)
            .into();
        spec["limits"] = rates(&entry)?;
        spec["limits"]["totalRequests"] =
            limits::count(&entry, left.filter(|it| *it > 0).map(|it| it as f64)).into();
        let token = Credential::written(entry.get("key").required()?, &entry.get("key"))?;
        output.add_key(&format!("{id}-key"), token, spec, &entry);
    }
    Ok(())
}

fn quota_left(key: &Field<'_>) -> Result<Option<u64>> {
    let (Some(quota), field) = (key.get("quota_limit").count()?, key.get("used_quota")) else {
        return Ok(None);
    };
    let used = field.count()?.unwrap_or(0);
    if used >= quota {
        key.remark("has no quota left, so its GatewayKey is suspended");
    } else if used > 0 {
        field.remark("is taken off totalRequests, which counts from nothing");
    }
    Ok(Some(quota.saturating_sub(used)))
}

fn rates(key: &Field<'_>) -> Result<Value> {
    let (rate, open) = (key.get("qps_limit"), key.get("concurrency_limit"));
    let each_second = limits::positive(&rate, rate.number()?);
    let each_minute = each_second
        .filter(|rate| rate.fract() != 0.0)
        .map(|rate| (rate * 60.0).round().max(1.0));
    if each_minute.is_some() {
        rate.remark("is not whole, so it is rounded up for each second, and holds for each minute");
    }
    Ok(json!({
        "requestsPerSecond": limits::count(&rate, each_second.map(f64::ceil)),
        "requestsPerMinute": limits::count(&rate, each_minute),
        "concurrency": limits::count(&open, open.number()?),
    }))
}

fn provider(written: &str, entry: &Field<'_>, output: &mut Output) -> Result<Option<Provider>> {
    let (url, endpoint, key) = (
        entry.get("base_url"),
        entry.get("endpoint_id"),
        entry.get("api_key"),
    );
    let address = match url.text()? {
        Some(text) => {
            endpoint.if_unread("has no equivalent; base_url is the Provider's address");
            Address::parse(&text)
        }
        None => {
            let id = endpoint.text()?.unwrap_or_default();
            let known = ENDPOINTS
                .iter()
                .find(|(name, _)| id.split(':').next() == Some(name));
            known.map_or(
                Err("is not set, and endpoint_id is not known; add it"),
                |(_, url)| Address::parse(url),
            )
        }
    };
    let (Ok(address), Some(token)) = (&address, key.text()?) else {
        let (cause, why) = address
            .err()
            .map_or((key, "is not set; add it"), |why| (url, why));
        entry.leave_out_for(&cause, why);
        return Ok(None);
    };

    let name = output.names(Kind::Provider).give(written);
    let is_anthropic = entry.get("provider_type").required()? == "anthropic";
    let mut mapping = mapping(&entry.get("model_mapping"))?;
    let default = match mapping.remove("default") {
        None => entry.get("default_model").text()?,
        default => default,
    };
    if default.is_some() && !mapping.is_empty() {
        entry
            .get("model_mapping")
            .remark("a model that it does not list is sent as it is, not as the default model");
    }
    let spec = json!({
        "type": if is_anthropic { "Anthropic" } else { "OpenAI" },
        "baseUrl": if is_anthropic { address.versioned() } else { address.url() },
        "queryParams": address.query(),
        "mode": "Managed",
        "credentialRef": output.secrets.reference(&name, "API_KEY", Credential::written(token, &key)?),
        "defaultModel": default,
        "modelMapping": mapping,
        "suspended": (entry.get("is_enabled").flag()? == Some(false)).then_some(true),
    });
    output.add(Kind::Provider, &name, spec, entry);
    Ok(Some(Provider {
        name,
        model: default.filter(|_| mapping.is_empty()),
        embeds: !is_anthropic,
    }))
}

/// JSON in a string, or one model for every request.
fn mapping(field: &Field<'_>) -> Result<BTreeMap<String, String>> {
    match field.text()? {
        Some(text) if text.starts_with('{') => serde_json::from_str(&text).map_err(|_| {
            field.error(r#"is not a JSON object of names; write it as in '{"asked": "sent"}'"#)
        }),
        model => Ok(model
            .map(|model| ("default".to_owned(), model))
            .into_iter()
            .collect()),
    }
}

/// Adds the service's Route, and returns the spec of a key that is confined to it.
fn service(
    id: &str,
    entry: &Field<'_>,
    bindings: &[Field<'_>],
    providers: &HashMap<String, Provider>,
    is_the_only_one: bool,
    output: &mut Output,
) -> Result<Option<Value>> {
    let strategy = entry
        .get("routing_strategy")
        .choice(&STRATEGIES)?
        .unwrap_or("RoundRobin");
    let mut ranked = Vec::new();
    for binding in bindings {
        let priority = if strategy == "Fallback" {
            binding.get("priority").number()?
        } else {
            None
        };
        match providers.get(&binding.get("provider_name").required()?) {
            Some(provider) => ranked.push((priority.unwrap_or(0.0), provider)),
            None => binding.leave_out("no imported provider has its provider_name"),
        }
    }
    if ranked.is_empty() {
        entry.leave_out("no imported provider is bound to it");
        return Ok(None);
    }
    ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
    let bound = || ranked.iter().map(|(_, provider)| *provider);
    let target = |provider: &Provider| json!({"provider": provider.name, "model": provider.model});

    // Keys name the Route, so the model that it claims matters only in that no two may claim the same.
    let name = output.names(Kind::Route).give(id);
    let targets: Vec<_> = bound().map(target).collect();
    let models = [if is_the_only_one { "*" } else { &name }];
    output.add(
        Kind::Route,
        &name,
        json!({"models": models, "strategy": strategy, "targets": targets}),
        entry,
    );

    let embedders: Vec<_> = bound()
        .filter(|provider| provider.embeds)
        .map(target)
        .collect();
    if !embedders.is_empty() && is_the_only_one {
        let name = output.names(Kind::Route).give(&format!("{id}-embeddings"));
        let spec = json!({"endpoint": "Embeddings", "models": models, "strategy": strategy, "targets": embedders});
        output.add(Kind::Route, &name, spec, entry);
    } else if !embedders.is_empty() {
        entry.remark("a key's Route takes chat calls only; for embeddings, add a Route or call PROVIDER::MODEL");
    }
    let mut seen = HashSet::new();
    let scopes: Vec<_> = bound()
        .filter(|it| seen.insert(&it.name))
        .map(|it| format!("provider:{}", it.name))
        .collect();
    Ok(Some(json!({"route": name, "scopes": scopes})))
}
