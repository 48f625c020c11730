//! No edit sends a stored credential anywhere that it does not go already.

use penstock_compiler::children::console_secret;
use penstock_crds::Kind;
use penstock_snapshot::{Provider, Routing, SecretKey};
use serde_json::{Value, json};

use crate::plan::Resources;
use crate::{Error, Plan, Result};

/// A credential, or the workload's own identity, on its way to a Provider.
struct Flow<'a> {
    credential: Option<&'a SecretKey>,
    provider: &'a str,
    destination: Value,
}

/// Who gets a credential, and all that decides who else could read it or be handed it back.
fn destination(provider: &Provider) -> Value {
    let (upstream, cloud) = (
        &provider.upstream,
        provider.sign_in.as_ref().map(|it| &it.cloud),
    );
    json!([
        upstream.type_,
        upstream.base_url.url().origin().ascii_serialization(),
        upstream.auth,
        provider.ca,
        cloud
    ])
}

/// Those of the one configuration's Providers, with the other's targets.
fn flows<'a>(providers: &'a Routing, targets: &'a Routing) -> Vec<Flow<'a>> {
    let mut flows = Vec::new();
    let mut add = |credential, provider: &'a str| {
        let destination = providers.providers.get(provider).map(destination);
        flows.extend(destination.map(|destination| Flow {
            credential,
            provider,
            destination,
        }));
    };
    for (name, provider) in &providers.providers {
        let signs_in_with = provider.sign_in.iter().flat_map(|it| &it.keys);
        provider
            .credential
            .iter()
            .chain(signs_in_with)
            .for_each(|key| add(Some(key), name));
        provider
            .sign_in
            .iter()
            .filter(|it| it.keys.is_empty())
            .for_each(|_| add(None, name));
    }
    let steps = targets
        .routes
        .values()
        .map(|it| &it.steps)
        .chain(targets.functions.values().map(|it| &it.steps));
    for target in steps
        .flatten()
        .flat_map(|step| &step.targets)
        .filter(|target| target.credential.is_some())
    {
        add(target.credential.as_ref(), &target.provider);
    }
    flows
}

/// Resources are written one at a time and a bad one keeps its last version, so old and new ones are also mixed.
pub(crate) fn check(
    plan: &Plan,
    written: [&Resources; 2],
    [old, served, new]: [&Routing; 3],
) -> Result<()> {
    let known: Vec<_> = [old, served]
        .into_iter()
        .flat_map(|it| flows(it, it))
        .collect();
    let secret = console_secret(written[0].0.name());
    let is_given = |flow: &Flow<'_>| {
        let is_fresh = |key: &SecretKey| {
            key.name == secret && plan.credentials.get(&key.key).is_some_and(Option::is_some)
        };
        let provider = new
            .providers
            .get(flow.provider)
            .filter(|_| flow.provider == plan.target);
        flow.credential.is_some_and(is_fresh)
            && provider.is_some_and(|it| destination(it) == flow.destination)
    };
    let is_known = |flow: &Flow<'_>| {
        known
            .iter()
            .any(|it| it.credential == flow.credential && it.destination == flow.destination)
    };
    let changes_configuration = plan
        .ids()
        .any(|id| !matches!(id.kind, Kind::GatewayKey | Kind::Release | Kind::Project));
    let mixes = [
        (new, new),
        (new, old),
        (new, served),
        (old, new),
        (served, new),
    ]
    .into_iter();
    let mut all = mixes
        .filter(|_| changes_configuration)
        .flat_map(|(providers, targets)| flows(providers, targets));
    if let Some(Flow {
        credential,
        provider,
        ..
    }) = all.find(|flow| !is_known(flow) && !is_given(flow))
    {
        let what = credential.map_or("the gateway's cloud identity".into(), |it| {
            format!("{} of Secret {}", it.key, it.name)
        });
        return Err(Error::denied(format!(
            "Provider/{provider} would get {what} at an address or in a way that it does not today; give the Provider \
             a credential of its own, or make this change where the manifests are kept"
        )));
    }
    check_order(plan, written)
}

/// A credential that has moved since this configuration was served may have a new value, meant for its new address.
pub(crate) fn check_return(pinned: &Routing, present: [&Routing; 2]) -> Result<()> {
    let known: Vec<_> = present.into_iter().flat_map(|it| flows(it, it)).collect();
    for Flow {
        credential,
        provider,
        destination,
    } in flows(pinned, pinned)
    {
        let today: Vec<_> = known
            .iter()
            .filter(|it| it.credential == credential)
            .map(|it| &it.destination)
            .collect();
        if let Some(key) =
            credential.filter(|_| !today.is_empty() && !today.contains(&&destination))
        {
            return Err(Error::denied(format!(
                "Provider/{provider} would get {} of Secret {} at an address that it has left; roll back with \
                 `penstock release rollback`, or where the manifests are kept",
                key.key, key.name
            )));
        }
    }
    Ok(())
}

/// A target that names no Provider goes to whichever lists its model, which may be any of them halfway through.
fn check_order(plan: &Plan, written: [&Resources; 2]) -> Result<()> {
    fn is_adrift(value: &Value) -> bool {
        match value {
            Value::Object(fields) if fields.contains_key("credentialRef") => {
                !fields.contains_key("provider")
            }
            Value::Object(fields) => fields.values().any(is_adrift),
            Value::Array(items) => items.iter().any(is_adrift),
            _ => false,
        }
    }
    let moves_providers = plan.ids().count() > 1 && plan.ids().any(|id| id.kind == Kind::Provider);
    let mut routing = written
        .into_iter()
        .flat_map(|it| &it.1)
        .filter(|it| matches!(it.id.kind, Kind::Route | Kind::Function));
    match routing.find(|resource| moves_providers && is_adrift(&resource.written)) {
        Some(resource) => Err(Error::denied(format!(
            "{} has a target with a credentialRef and no provider; name its provider first, or change one Provider at a time",
            resource.id
        ))),
        None => Ok(()),
    }
}
