//! Makes sure that no edit sends a stored credential anywhere that it does not go already.

use penstock_compiler::children::console_secret;
use penstock_crds::{Kind, KindClass};
use penstock_snapshot::{Provider, Routing, SecretKey};
use serde_json::{Value, json};

use crate::plan::GatewayResources;
use crate::{Error, Plan, Result};

/// The routings that bear on a plan.
pub(crate) struct Routings {
    /// That of the resources as they are written.
    pub old: Routing,
    /// The one that is served, which differs while the gate holds a change.
    pub served: Routing,
    /// That of the resources after the plan.
    pub new: Routing,
}

/// A credential on its way to a Provider.
struct CredentialFlow<'a> {
    /// The credential, or `None` for the workload's own cloud identity.
    credential: Option<&'a SecretKey>,
    provider: &'a str,
    destination: Value,
}

impl Routings {
    /// Returns where credentials go before the plan.
    fn present_flows(&self) -> Vec<CredentialFlow<'_>> {
        let mut present = flows(&self.old, &self.old);
        present.extend(flows(&self.served, &self.served));
        present
    }

    /// Returns where credentials could go during and after the plan. Resources are written one at
    /// a time and a bad one keeps its last version, so old and new ones are also mixed.
    fn possible_flows(&self) -> Vec<CredentialFlow<'_>> {
        let mut possible = flows(&self.new, &self.new);
        possible.extend(flows(&self.new, &self.old));
        possible.extend(flows(&self.new, &self.served));
        possible.extend(flows(&self.old, &self.new));
        possible.extend(flows(&self.served, &self.new));
        possible
    }
}

/// Describes who gets a credential, and all that decides who else could read it or be handed it.
fn destination(provider: &Provider) -> Value {
    let upstream = &provider.upstream;
    json!({
        "type": upstream.type_,
        "origin": upstream.base_url.url().origin().ascii_serialization(),
        "auth": upstream.auth,
        "ca": provider.ca,
        "cloud": provider.sign_in.as_ref().map(|sign_in| &sign_in.cloud),
    })
}

/// Returns the flows of one routing's Providers, together with another's Routes and Functions.
fn flows<'a>(of_providers: &'a Routing, of_targets: &'a Routing) -> Vec<CredentialFlow<'a>> {
    let mut flows = Vec::new();
    let mut add = |credential, name: &'a str| {
        if let Some(provider) = of_providers.providers.get(name) {
            flows.push(CredentialFlow {
                credential,
                provider: name,
                destination: destination(provider),
            });
        }
    };

    for (name, provider) in &of_providers.providers {
        if let Some(credential) = &provider.credential {
            add(Some(credential), name);
        }
        if let Some(sign_in) = &provider.sign_in {
            for key in &sign_in.keys {
                add(Some(key), name);
            }
            if sign_in.keys.is_empty() {
                add(None, name);
            }
        }
    }

    let route_steps = of_targets.routes.values().flat_map(|route| &route.steps);
    let function_steps = of_targets
        .functions
        .values()
        .flat_map(|function| &function.steps);
    for target in route_steps
        .chain(function_steps)
        .flat_map(|step| &step.targets)
    {
        if let Some(credential) = &target.credential {
            add(Some(credential), &target.provider);
        }
    }
    flows
}

/// Refuses a plan that gives a credential a new destination, unless the plan brings its value.
pub(crate) fn check_destinations(plan: &Plan, gateway: &str, routings: &Routings) -> Result<()> {
    if !plan.ids().any(|id| can_move_credentials(id.kind)) {
        return Ok(());
    }
    let present = routings.present_flows();
    for flow in routings.possible_flows() {
        let is_present = present.iter().any(|known| {
            known.credential == flow.credential && known.destination == flow.destination
        });
        if is_present || is_given_by(plan, gateway, &routings.new, &flow) {
            continue;
        }
        let what = match flow.credential {
            Some(key) => format!("{} of Secret {}", key.key, key.name),
            None => "the gateway's cloud identity".to_owned(),
        };
        return Err(Error::denied(format!(
            "Provider/{} would get {what} at an address or in a way that it does not today; give \
             the Provider a credential of its own, or make this change where the manifests are \
             kept",
            flow.provider
        )));
    }
    Ok(())
}

fn can_move_credentials(kind: Kind) -> bool {
    match kind.class() {
        KindClass::Gateway | KindClass::Routing => true,
        // `check_rollback` looks at what a Release brings back.
        KindClass::Tenancy | KindClass::Key | KindClass::Release => false,
    }
}

/// Returns whether the plan itself brings this credential, for the Provider as the plan leaves it.
fn is_given_by(plan: &Plan, gateway: &str, new: &Routing, flow: &CredentialFlow<'_>) -> bool {
    let (Some(key), Some(provider)) = (flow.credential, new.providers.get(flow.provider)) else {
        return false;
    };
    key.name == console_secret(gateway)
        && matches!(plan.credentials.get(&key.key), Some(Some(_)))
        && flow.provider == plan.target
        && destination(provider) == flow.destination
}

/// Refuses a rollback that sends a credential to an address that it has left. It may have a new
/// value by now, which is meant for its new address.
pub(crate) fn check_rollback(pinned: &Routing, routings: &Routings) -> Result<()> {
    let present = routings.present_flows();
    for flow in flows(pinned, pinned) {
        let Some(key) = flow.credential else {
            continue;
        };
        let destinations: Vec<_> = present
            .iter()
            .filter(|known| known.credential == Some(key))
            .map(|known| &known.destination)
            .collect();
        if !destinations.is_empty() && !destinations.contains(&&flow.destination) {
            return Err(Error::denied(format!(
                "Provider/{} would get {} of Secret {} at an address that it has left; roll back \
                 with `penstock release rollback`, or where the manifests are kept",
                flow.provider, key.key, key.name
            )));
        }
    }
    Ok(())
}

/// Refuses to change a Provider together with other resources while a target has a credential and
/// names no Provider. It goes to whichever lists its model, which may be any one halfway through.
pub(crate) fn check_write_order(plan: &Plan, resources: &GatewayResources) -> Result<()> {
    if plan.ids().count() <= 1 || plan.ids().all(|id| id.kind != Kind::Provider) {
        return Ok(());
    }
    for resource in &resources.members {
        // A Provider's own `credentialRef` belongs to no target.
        let kind = resource.id.kind;
        let can_have_targets = kind.class() == KindClass::Routing && kind != Kind::Provider;
        if can_have_targets && has_credential_without_provider(&resource.written) {
            return Err(Error::denied(format!(
                "{} has a target with a credentialRef and no provider; name its provider first, or \
                 change one Provider at a time",
                resource.id
            )));
        }
    }
    Ok(())
}

fn has_credential_without_provider(spec: &Value) -> bool {
    match spec {
        Value::Object(fields) if fields.contains_key("credentialRef") => {
            !fields.contains_key("provider")
        }
        Value::Object(fields) => fields.values().any(has_credential_without_provider),
        Value::Array(items) => items.iter().any(has_credential_without_provider),
        _ => false,
    }
}
