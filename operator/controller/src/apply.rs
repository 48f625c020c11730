//! Applies a child only when it is missing or differs, so that a pass that finds nothing to do writes nothing.

use std::collections::HashMap;

use k8s_openapi::api::core::v1::Secret;
use kube::api::{ApiResource, DeleteParams, DynamicObject, GroupVersionKind, Patch, PatchParams};
use kube::{Api, ResourceExt};
use penstock_compiler::Resource;
use penstock_compiler::children::{GATEWAY_LABEL, MANAGED_BY, hash};
use penstock_crds::{API_VERSION, Kind};
use serde_json::{Value, json};

use crate::index::Seen;
use crate::{Error, Operator};

pub(crate) const FIELD_MANAGER: &str = "penstock";
/// Shows that a field which is no longer wanted has been removed, which comparing the wanted ones cannot.
const HASH_ANNOTATION: &str = "penstock.dev/applied";

pub(crate) struct Applier<'a> {
    operator: &'a Operator,
    namespace: &'a str,
    /// The hash that was wanted and the object that met it, by kind and name.
    settled: HashMap<String, (String, Seen)>,
}

impl<'a> Applier<'a> {
    pub fn new(operator: &'a Operator, namespace: &'a str) -> Self {
        Self {
            operator,
            namespace,
            settled: HashMap::new(),
        }
    }

    pub async fn ensure(&mut self, mut wanted: Value) -> Result<(), Error> {
        let hash = hash(&wanted);
        wanted["metadata"]["annotations"][HASH_ANNOTATION] = hash.as_str().into();
        let [version, kind, name] = [
            &wanted["apiVersion"],
            &wanted["kind"],
            &wanted["metadata"]["name"],
        ]
        .map(|it| it.as_str().unwrap_or_default());
        let what = format!("{kind} {name}");
        let is_settled = |seen: Seen| {
            self.settled
                .get(&what)
                .is_some_and(|(h, s)| *h == hash && *s == seen)
        };
        if self
            .operator
            .index
            .seen(kind, self.namespace, name)
            .is_some_and(is_settled)
        {
            return Ok(());
        }
        // Without this label the watch does not show the object.
        let is_watched = |live: &DynamicObject| {
            live.labels()
                .get(MANAGED_BY)
                .is_some_and(|it| it == "penstock")
        };

        let api = self.api(version, kind);
        let live = match api.get_opt(name).await.map_err(Error::api(&what))? {
            Some(live) if !is_ours(&live, &wanted) => return Err(Error::Foreign(what)),
            Some(live) if is_watched(&live) && is_settled(Seen::of(&live.metadata)) => live,
            Some(live) if contains(&json!(live), &wanted) => live,
            live => {
                // Nothing else can mend an immutable one, as after a bad restore.
                if live.is_some_and(|it| {
                    it.data["immutable"] == true
                        && !contains(&it.data["binaryData"], &wanted["binaryData"])
                }) {
                    api.delete(name, &DeleteParams::default())
                        .await
                        .map_err(Error::api(&what))?;
                }
                let params = PatchParams::apply(FIELD_MANAGER).force();
                api.patch(name, &params, &Patch::Apply(&wanted))
                    .await
                    .map_err(Error::api(&what))?
            }
        };
        self.settled.insert(what, (hash, Seen::of(&live.metadata)));
        Ok(())
    }

    pub async fn read_secret(&self, name: &str) -> Result<Option<Secret>, Error> {
        let api = Api::<Secret>::namespaced(self.operator.client.clone(), self.namespace);
        api.get_opt(name)
            .await
            .map_err(Error::api(format!("Secret {name}")))
    }

    /// Whether the watches show every child as it was left.
    pub fn is_undisturbed(&self) -> bool {
        self.settled
            .iter()
            .all(|(what, (_, left))| self.seen(what).as_ref() == Some(left))
    }

    /// Forgets the children that are gone, such as those of a deleted Gateway.
    pub fn begin_pass(&mut self) {
        let settled = std::mem::take(&mut self.settled);
        self.settled = settled
            .into_iter()
            .filter(|(what, _)| self.seen(what).is_some())
            .collect();
    }

    fn seen(&self, what: &str) -> Option<Seen> {
        let (kind, name) = what.split_once(' ')?;
        self.operator.index.seen(kind, self.namespace, name)
    }

    /// Deletes a Gateway's ConfigMaps, apart from these.
    pub async fn delete_config_maps(
        &mut self,
        gateway: &str,
        needed: &[String],
    ) -> Result<(), Error> {
        let unneeded = |name: &String, seen: &Seen| {
            (seen.gateway.as_deref() == Some(gateway) && !needed.contains(name))
                .then(|| name.clone())
        };
        for name in self.operator.index.objects["ConfigMap"].rows(self.namespace, unneeded) {
            self.delete("v1", "ConfigMap", &name).await?;
        }
        Ok(())
    }

    /// Deletes a child that its Gateway no longer needs. Another's object of that name is left alone.
    pub async fn remove(
        &mut self,
        gateway: &Resource,
        version: &str,
        kind: &str,
        name: &str,
    ) -> Result<(), Error> {
        let seen = self.operator.index.seen(kind, self.namespace, name);
        if seen.is_some_and(|seen| seen.owner.as_ref() == Some(&gateway.uid)) {
            self.delete(version, kind, name).await?;
        }
        Ok(())
    }

    async fn delete(&mut self, version: &str, kind: &str, name: &str) -> Result<(), Error> {
        let what = format!("{kind} {name}");
        self.settled.remove(&what);
        match self
            .api(version, kind)
            .delete(name, &DeleteParams::default())
            .await
        {
            Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
            result => result.map(drop).map_err(Error::api(what)),
        }
    }

    fn api(&self, version: &str, kind: &str) -> Api<DynamicObject> {
        Api::namespaced_with(
            self.operator.client.clone(),
            self.namespace,
            &api_resource(version, kind),
        )
    }
}

pub(crate) fn api_resource(api_version: &str, kind: &str) -> ApiResource {
    let (group, version) = api_version.split_once('/').unwrap_or(("", api_version));
    ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind))
}

/// An object that merely has the same name is never taken over. One that has lost its owner, as in a restore, is.
fn is_ours(live: &DynamicObject, wanted: &Value) -> bool {
    let gateway = &wanted["metadata"]["labels"][GATEWAY_LABEL];
    let labelled = |label| {
        live.labels()
            .get(label)
            .is_some_and(|value| wanted["metadata"]["labels"][label] == *value)
    };
    match live.owner_references() {
        [] => labelled(MANAGED_BY) && labelled(GATEWAY_LABEL),
        owners => owners.iter().any(|owner| {
            owner.api_version == API_VERSION
                && owner.kind == Kind::Gateway.name()
                && *gateway == owner.name
        }),
    }
}

/// Whether everything that is wanted is there. The server and other controllers may have added fields.
pub(crate) fn contains(live: &Value, wanted: &Value) -> bool {
    match (live, wanted) {
        (_, Value::Object(fields)) => {
            fields
                .iter()
                .all(|(name, field)| match (name.as_str(), field) {
                    // One label more selects other pods.
                    ("selector", _) => live[name] == *field,
                    ("requests" | "limits", Value::Object(amounts)) => {
                        amounts.iter().all(|(resource, amount)| {
                            thousandths(&live[name][resource]) == thousandths(amount)
                        })
                    }
                    _ => contains(&live[name], field),
                })
        }
        // The server drops a field that is empty.
        (Value::Null, Value::String(text)) => text.is_empty(),
        (Value::Array(live), Value::Array(wanted)) => {
            live.len() == wanted.len() && live.iter().zip(wanted).all(|(a, b)| contains(a, b))
        }
        _ => live == wanted,
    }
}

/// The value of a quantity. The server stores 0.5 as 500m, and 1024Mi as 1Gi.
fn thousandths(quantity: &Value) -> Option<f64> {
    let text = quantity
        .as_str()
        .map_or_else(|| quantity.to_string(), str::to_owned);
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let power = |units: [&str; 5]| {
        (0..)
            .zip(units)
            .find_map(|(power, it)| (it == unit).then_some(power))
    };
    let scale = match power(["", "Ki", "Mi", "Gi", "Ti"]) {
        Some(power) => 1000.0 * 1024_f64.powi(power),
        None if unit == "m" => 1.0,
        None => 1000_f64.powi(1 + power(["", "k", "M", "G", "T"])?),
    };
    Some((number.parse::<f64>().ok()? * scale).round())
}
