//! UniGateway's `unigateway.toml`: a key chooses a service, which is a pool of providers.

use std::collections::{BTreeMap, HashMap, HashSet};

use penstock_crds::Kind;
use serde_json::{Value, json};

use crate::address::ProviderUrl;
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
    let providers = providers(root, output)?;
    let key_specs = services(root, &providers, output)?;
    for entry in root.get("api_keys").items()? {
        let service_id = entry.get("service_id").required()?;
        match key_specs.get(&service_id) {
            Some(spec) => key(&entry, &service_id, spec.clone(), output)?,
            None => entry.leave_out("no imported service has its service_id"),
        }
    }
    Ok(())
}

/// Adds the Providers, and returns them by the names that they have in the file.
fn providers(root: &Field<'_>, output: &mut Output) -> Result<HashMap<String, Provider>> {
    let entries = root.get("providers").items()?;
    output
        .names(Kind::Provider)
        .reserve(entries.iter().filter_map(|entry| entry.get("name").peek()));
    let mut providers = HashMap::new();
    for entry in &entries {
        let name = entry.get("name").required()?;
        if providers.contains_key(&name) {
            entry.leave_out("an earlier provider has the same name");
            continue;
        }
        if let Some(provider) = provider(&name, entry, output)? {
            providers.insert(name, provider);
        }
    }
    Ok(providers)
}

/// Adds a Route for each service, and returns the spec of a key that is confined to each.
fn services(
    root: &Field<'_>,
    providers: &HashMap<String, Provider>,
    output: &mut Output,
) -> Result<HashMap<String, Value>> {
    let mut bindings: HashMap<_, Vec<_>> = HashMap::new();
    for binding in root.get("bindings").items()? {
        let service_id = binding.get("service_id").required()?;
        bindings.entry(service_id).or_default().push(binding);
    }

    let entries = root.get("services").items()?;
    let is_the_only_one = entries.len() == 1;
    let mut key_specs = HashMap::new();
    for entry in &entries {
        let id = entry.get("id").required()?;
        let bound = bindings.remove(&id).unwrap_or_default();
        if let Some(spec) = service(&id, entry, &bound, providers, is_the_only_one, output)? {
            key_specs.insert(id, spec);
        }
    }
    for binding in bindings.values().flatten() {
        binding.leave_out("no service has its service_id");
    }
    Ok(key_specs)
}

fn key(entry: &Field<'_>, service_id: &str, mut spec: Value, output: &mut Output) -> Result<()> {
    let quota = quota_left(entry)?;
    let is_suspended = entry.get("is_active").flag()? == Some(false) || quota == Some(0);
    spec["suspended"] = is_suspended.then_some(true).into();
    spec["limits"] = rates(entry)?;
    let total = quota.filter(|left| *left > 0).map(|left| left as f64);
    spec["limits"]["totalRequests"] = limits::count(entry, total).into();

    let token = entry.get("key");
    let token = Credential::written(token.required()?, &token)?;
    output.add_key(&format!("{service_id}-key"), token, spec, entry);
    Ok(())
}

fn quota_left(key: &Field<'_>) -> Result<Option<u64>> {
    let Some(quota) = key.get("quota_limit").count()? else {
        return Ok(None);
    };
    let used_field = key.get("used_quota");
    let used = used_field.count()?.unwrap_or(0);
    if used >= quota {
        key.note_difference("has no quota left, so its GatewayKey is suspended");
    } else if used > 0 {
        used_field.note_difference("is taken off totalRequests, which counts from nothing");
    }
    Ok(Some(quota.saturating_sub(used)))
}

fn rates(key: &Field<'_>) -> Result<Value> {
    let rate = key.get("qps_limit");
    let concurrency = key.get("concurrency_limit");
    let per_second = limits::positive(&rate, rate.number()?);
    let fractional = per_second.filter(|rate| rate.fract() != 0.0);
    let per_minute = fractional.map(|rate| (rate * 60.0).round().max(1.0));
    if per_minute.is_some() {
        rate.note_difference(
            "is not whole, so it is rounded up for each second, and holds for each minute",
        );
    }
    Ok(json!({
        "requestsPerSecond": limits::count(&rate, per_second.map(f64::ceil)),
        "requestsPerMinute": limits::count(&rate, per_minute),
        "concurrency": limits::count(&concurrency, concurrency.number()?),
    }))
}

/// Reads `base_url`, or else `endpoint_id`. The inner error says what is wrong with `base_url`.
fn provider_url(entry: &Field<'_>) -> Result<Result<ProviderUrl, &'static str>> {
    let endpoint = entry.get("endpoint_id");
    if let Some(text) = entry.get("base_url").text()? {
        endpoint.if_unread("has no equivalent; base_url is the Provider's address");
        return Ok(ProviderUrl::parse(&text));
    }
    let id = endpoint.text()?.unwrap_or_default();
    let vendor = id.split(':').next();
    Ok(
        match ENDPOINTS.iter().find(|(name, _)| vendor == Some(name)) {
            Some((_, url)) => ProviderUrl::parse(url),
            None => Err("is not set, and endpoint_id is not known; add it"),
        },
    )
}

/// Returns `None` for a provider that is left out.
fn provider(written: &str, entry: &Field<'_>, output: &mut Output) -> Result<Option<Provider>> {
    let key = entry.get("api_key");
    let url = provider_url(entry)?;
    let token = key.text()?;
    let url = match url {
        Ok(url) => url,
        Err(why) => {
            entry.leave_out_for(&entry.get("base_url"), why);
            return Ok(None);
        }
    };
    let Some(token) = token else {
        entry.leave_out_for(&key, "is not set; add it");
        return Ok(None);
    };

    let name = output.names(Kind::Provider).allocate(written);
    let is_anthropic = entry.get("provider_type").required()? == "anthropic";
    let mut mapping = mapping(&entry.get("model_mapping"))?;
    let default_model = match mapping.remove("default") {
        Some(model) => Some(model),
        None => entry.get("default_model").text()?,
    };
    if default_model.is_some() && !mapping.is_empty() {
        let why = "a model that it does not list is sent as it is, not as the default model";
        entry.get("model_mapping").note_difference(why);
    }

    let credential = Credential::written(token, &key)?;
    let is_suspended = entry.get("is_enabled").flag()? == Some(false);
    let spec = json!({
        "type": if is_anthropic { "Anthropic" } else { "OpenAI" },
        "baseUrl": if is_anthropic { url.versioned() } else { url.url() },
        "queryParams": url.query(),
        "mode": "Managed",
        "credentialRef": output.secrets.reference(&name, "API_KEY", credential),
        "defaultModel": default_model,
        "modelMapping": mapping,
        "suspended": is_suspended.then_some(true),
    });
    output.add(Kind::Provider, &name, spec, entry);
    Ok(Some(Provider {
        name,
        model: default_model.filter(|_| mapping.is_empty()),
        embeds: !is_anthropic,
    }))
}

/// Reads JSON in a string, or one model for every request.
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
    let bound = bound_providers(bindings, providers, strategy == "Fallback")?;
    if bound.is_empty() {
        entry.leave_out("no imported provider is bound to it");
        return Ok(None);
    }
    let target = |provider: &&Provider| json!({"provider": provider.name, "model": provider.model});

    // Keys name the Route, so the model that it claims matters only in that no two may claim the
    // same.
    let name = output.names(Kind::Route).allocate(id);
    let models = [if is_the_only_one { "*" } else { &name }];
    let targets: Vec<_> = bound.iter().map(target).collect();
    let spec = json!({"models": models, "strategy": strategy, "targets": targets});
    output.add(Kind::Route, &name, spec, entry);

    let embedders: Vec<_> = bound
        .iter()
        .filter(|provider| provider.embeds)
        .map(target)
        .collect();
    if !embedders.is_empty() && is_the_only_one {
        let name = output
            .names(Kind::Route)
            .allocate(&format!("{id}-embeddings"));
        let spec = json!({
            "endpoint": "Embeddings",
            "models": models,
            "strategy": strategy,
            "targets": embedders,
        });
        output.add(Kind::Route, &name, spec, entry);
    } else if !embedders.is_empty() {
        entry.note_difference(
            "a key's Route takes chat calls only; \
             for embeddings, add a Route or call PROVIDER::MODEL",
        );
    }

    let mut seen = HashSet::new();
    let scopes: Vec<_> = bound
        .iter()
        .filter(|provider| seen.insert(&provider.name))
        .map(|provider| format!("provider:{}", provider.name))
        .collect();
    Ok(Some(json!({"route": name, "scopes": scopes})))
}

fn bound_providers<'p>(
    bindings: &[Field<'_>],
    providers: &'p HashMap<String, Provider>,
    by_priority: bool,
) -> Result<Vec<&'p Provider>> {
    let mut ranked = Vec::new();
    for binding in bindings {
        let priority = if by_priority {
            binding.get("priority").number()?
        } else {
            None
        };
        match providers.get(&binding.get("provider_name").required()?) {
            Some(provider) => ranked.push((priority.unwrap_or(0.0), provider)),
            None => binding.leave_out("no imported provider has its provider_name"),
        }
    }
    ranked.sort_by(|(first, _), (second, _)| first.total_cmp(second));
    Ok(ranked.into_iter().map(|(_, provider)| provider).collect())
}
