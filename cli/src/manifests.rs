//! The documents of several files, sorted into Gateways as a cluster would have them.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use penstock_compiler::manifest::{self, Content, Document, Secret};
use penstock_compiler::{Problem, Resource, ResourceId, Verdict, without_gateway};
use penstock_crds::{API_VERSION, DEFAULT_GATEWAY, Kind};
use serde_json::{Value, json};

use crate::files::{self, Paths};

#[derive(Default)]
pub struct Manifests {
    /// The resources by namespace and id.
    resources: BTreeMap<(String, ResourceId), Declaration>,
    /// The Secrets by namespace and name.
    secrets: BTreeMap<(String, String), Secret>,
    /// The namespace, and the file and line, of each Secret that has values encrypted with SOPS.
    encrypted_secrets: Vec<(String, String)>,
    /// What is wrong apart from any resource, ready to print.
    pub errors: Vec<String>,
}

struct Declaration {
    /// The file and line, such as `gateway.yaml:12`.
    place: String,
    resource: Arc<Resource>,
}

/// A Gateway and what belongs to it.
#[derive(Clone)]
pub struct Group {
    pub namespace: String,
    pub gateway: Arc<Resource>,
    pub members: Vec<Arc<Resource>>,
    /// Whether no document declares the Gateway, so that it is Immediate and needs no key.
    pub implied: bool,
}

impl Manifests {
    pub fn load(paths: &Paths) -> Result<Self> {
        let mut files = Vec::new();
        for path in paths.list()?.into_keys() {
            let bytes =
                files::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            files.push((path, manifest::read(&bytes)));
        }
        let manifests = Self::of(
            files
                .iter()
                .map(|(path, documents)| (path.as_path(), &documents[..])),
        );
        ensure!(
            !manifests.is_empty(),
            "found no resource with apiVersion {API_VERSION}; check the path after -f"
        );
        Ok(manifests)
    }

    /// Sorts the documents of some files.
    pub fn of<'a>(files: impl Iterator<Item = (&'a Path, &'a [Document])>) -> Self {
        let mut documents = Vec::new();
        let mut named_namespaces = BTreeSet::new();
        for (path, in_file) in files {
            for document in in_file {
                let place = format!("{}:{}", path.display(), document.line);
                documents.push((place, &document.content));
                if let Content::Resource(resource) = &document.content
                    && let Some(namespace) = &resource.gateway_namespace
                {
                    named_namespaces.insert(namespace.as_str());
                }
            }
        }
        // Documents without a namespace go wherever the others are, as under kubectl's --namespace.
        let fallback = match named_namespaces.first() {
            Some(only) if named_namespaces.len() == 1 => only,
            _ => "default",
        };

        let mut manifests = Self::default();
        for (place, content) in &documents {
            match content {
                Content::Resource(resource) => {
                    let namespace = resource.gateway_namespace.as_deref().unwrap_or(fallback);
                    manifests.add_resource(namespace, place, resource);
                }
                Content::Secret(secret) => {
                    // If no resource names a namespace, the Secrets' own make no difference.
                    let namespace = match &secret.namespace {
                        Some(own) if !named_namespaces.is_empty() => own,
                        _ => fallback,
                    };
                    manifests.add_secret(namespace, place, secret);
                }
                Content::Unknown(problem) => manifests.errors.push(format!("{place}: {problem}")),
            }
        }
        manifests
    }

    fn add_resource(&mut self, namespace: &str, place: &str, resource: &Resource) {
        if let Err(problems) = &resource.spec
            && resource.name().is_empty()
        {
            let kind = resource.id.kind;
            for problem in problems {
                self.errors.push(format!("{place}: {kind}: {problem}"));
            }
            return;
        }

        let key = (namespace.to_owned(), resource.id.clone());
        match self.resources.entry(key) {
            Entry::Vacant(entry) => {
                entry.insert(Declaration {
                    place: place.to_owned(),
                    resource: Arc::new(resource.clone()),
                });
            }
            // Nothing says which of the two is meant, so neither replaces the last good version.
            Entry::Occupied(mut entry) => {
                let message =
                    format!("is a duplicate, declared again at {place}; remove or rename one");
                let first = Arc::make_mut(&mut entry.get_mut().resource);
                first.spec = Err(vec![Problem::conflict("metadata.name", message)]);
            }
        }
    }

    fn add_secret(&mut self, namespace: &str, place: &str, secret: &Secret) {
        let name = &secret.name;
        for problem in &secret.problems {
            self.errors
                .push(format!("{place}: Secret/{name}: {problem}"));
        }
        if !secret.encrypted.is_empty() {
            self.encrypted_secrets
                .push((namespace.to_owned(), place.to_owned()));
        }
        // Nothing can refer to a Secret whose name is encrypted.
        if name.is_empty() {
            return;
        }

        let key = (namespace.to_owned(), name.clone());
        if self.secrets.insert(key, secret.clone()).is_some() {
            self.errors.push(format!(
                "{place}: Secret/{name}: metadata.name: is declared twice; remove one"
            ));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.resources.is_empty() && self.errors.is_empty()
    }

    pub fn len(&self) -> usize {
        self.resources.len()
    }

    pub fn secret(&self, namespace: &str, name: &str) -> Option<&Secret> {
        self.secrets.get(&(namespace.to_owned(), name.to_owned()))
    }

    pub fn secrets_in(&self, namespace: &str) -> impl Iterator<Item = &Secret> {
        self.secrets
            .iter()
            .filter(move |((own, _), _)| own == namespace)
            .map(|(_, secret)| secret)
    }

    /// Returns the file and line of each Secret of this namespace that has values encrypted with
    /// SOPS.
    pub fn encrypted_secrets_in(&self, namespace: &str) -> Vec<&str> {
        self.encrypted_secrets
            .iter()
            .filter(|(own, _)| own == namespace)
            .map(|(_, place)| place.as_str())
            .collect()
    }

    /// Says why a Secret's value is not at hand, and how to provide it to `penstock run`.
    pub fn explain_missing_value(&self, namespace: &str, name: &str, key: &str) -> String {
        let advice = format!("set {key} in the environment, or in a Secret document named {name}");
        match self.secret(namespace, name) {
            Some(secret) if secret.encrypted.contains(key) => format!(
                "{key} in Secret {name} is encrypted with SOPS; decrypt it, or set {key} in the \
                 environment"
            ),
            Some(_) => advice,
            // The name of an encrypted Secret may be encrypted too.
            None => match self.encrypted_secrets_in(namespace).first() {
                Some(place) => format!(
                    "{advice}; the Secret at {place} is encrypted with SOPS, and is not read"
                ),
                None => advice,
            },
        }
    }

    /// Returns a resource's name, after its file and line if it has them.
    pub fn locate(&self, namespace: &str, id: &ResourceId) -> String {
        match self.place(namespace, id) {
            Some(place) => format!("{place}: {id}"),
            None => id.to_string(),
        }
    }

    /// Returns a resource's file and line.
    pub fn place(&self, namespace: &str, id: &ResourceId) -> Option<&str> {
        let declaration = self.resources.get(&(namespace.to_owned(), id.clone()))?;
        Some(&declaration.place)
    }

    /// Returns every Gateway with its members, and an error for each resource whose Gateway is not
    /// among them.
    pub fn groups(&self) -> (Vec<Group>, Vec<String>) {
        let mut by_gateway: BTreeMap<(&str, &str), Vec<Arc<Resource>>> = BTreeMap::new();
        for ((namespace, _), Declaration { resource, .. }) in &self.resources {
            by_gateway
                .entry((namespace, &resource.gateway))
                .or_default()
                .push(resource.clone());
        }
        let declares_a_gateway = self.gateways().next().is_some();

        let mut groups = Vec::new();
        let mut errors = Vec::new();
        for ((namespace, name), mut members) in by_gateway {
            // A Gateway sorts first.
            if members[0].id.kind == Kind::Gateway {
                groups.push(Group {
                    namespace: namespace.to_owned(),
                    gateway: members.remove(0),
                    members,
                    implied: false,
                });
            } else if declares_a_gateway {
                errors.extend(self.errors_of_orphans(namespace, &members));
            } else {
                groups.push(Group::implied(namespace, name, members));
            }
        }
        (groups, errors)
    }

    /// Returns the namespace and name of each declared Gateway.
    fn gateways(&self) -> impl Iterator<Item = (&str, &str)> + Clone {
        self.resources
            .keys()
            .filter(|(_, id)| id.kind == Kind::Gateway)
            .map(|(namespace, id)| (namespace.as_str(), id.name.as_str()))
    }

    /// Says of each resource that its Gateway does not exist, and suggests one that does.
    fn errors_of_orphans(&self, namespace: &str, orphans: &[Arc<Resource>]) -> Vec<String> {
        let gateway_names = self
            .gateways()
            .filter(|(other, _)| *other == namespace)
            .map(|(_, name)| name);
        let mut errors = Vec::new();
        for (id, verdict) in without_gateway(orphans, gateway_names) {
            if let Verdict::Stalled { problems, .. } = verdict {
                for problem in problems {
                    errors.push(format!("{}: {problem}", self.locate(namespace, &id)));
                }
            }
        }
        errors
    }
}

impl Group {
    fn implied(namespace: &str, name: &str, members: Vec<Arc<Resource>>) -> Self {
        let spec = json!({"releasePolicy": "Immediate", "policy": {"auth": {"required": false}}});
        Self {
            namespace: namespace.to_owned(),
            gateway: gateway_resource(name, spec),
            members,
            implied: true,
        }
    }

    pub fn replace_gateway_spec(&mut self, spec: Value) {
        self.gateway = gateway_resource(self.gateway.name(), spec);
    }

    pub fn has_keys(&self) -> bool {
        let mut kinds = self.members.iter().map(|member| member.id.kind);
        kinds.any(|kind| kind == Kind::GatewayKey)
    }

    /// Returns what `--gateway` calls it.
    pub fn full_name(&self) -> String {
        format!("{}/{}", self.namespace, self.gateway.name())
    }

    /// Returns the one that `--gateway` names, or else the only one.
    pub fn choose(mut groups: Vec<Self>, wanted: Option<&str>) -> Result<Self> {
        if groups.is_empty() {
            return Ok(Self::implied("default", DEFAULT_GATEWAY, Vec::new()));
        }
        let names: Vec<_> = groups.iter().map(Self::full_name).collect();
        if let Some(wanted) = wanted {
            groups.retain(|group| wanted == group.gateway.name() || wanted == group.full_name());
        }
        ensure!(
            groups.len() == 1,
            "the manifests have the Gateways {}; choose one with --gateway",
            names.join(", ")
        );
        Ok(groups.remove(0))
    }
}

fn gateway_resource(name: &str, spec: Value) -> Arc<Resource> {
    let manifest = json!({"metadata": {"name": name}, "spec": spec});
    Arc::new(Resource::read(Kind::Gateway, &manifest))
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// Returns a manifest of five lines, given `Kind/name` and the inside of its spec's braces.
    pub fn document(id: &str, spec: &str) -> String {
        let (kind, name) = id.split_once('/').unwrap();
        let head = format!("apiVersion: {API_VERSION}\nkind: {kind}");
        format!("{head}\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n---\n")
    }

    /// Reads the text of a file named `all.yaml`.
    pub fn manifests(text: &str) -> Manifests {
        let documents = manifest::read(text.as_bytes());
        Manifests::of([(Path::new("all.yaml"), &documents[..])].into_iter())
    }

    /// Returns the only Gateway in this text.
    pub fn group(text: &str) -> Group {
        Group::choose(manifests(text).groups().0, None).unwrap()
    }

    #[test]
    fn a_gateway_is_implied_only_while_no_document_declares_one() {
        let provider = document("Provider/mock", "type: Mock");
        assert!(group(&provider).implied);

        let (groups, errors) = manifests(&(provider + &document("Gateway/other", ""))).groups();
        assert!(
            groups
                .iter()
                .all(|group| !group.implied && group.members.is_empty())
        );
        assert!(errors[0].starts_with("all.yaml:1: Provider/mock: spec.gatewayRef.name"));
    }

    #[test]
    fn neither_of_two_declarations_of_a_resource_is_valid() {
        let group = group(&document("Provider/mock", "type: Mock").repeat(2));
        let problems = group.members[0].spec.as_ref().unwrap_err();
        assert!(problems[0].message.contains("declared again at all.yaml:6"));
    }

    #[test]
    fn one_of_several_gateways_must_be_chosen_by_name() {
        let text = document("Gateway/one", "") + &document("Gateway/two", "");
        let choose = |name| Group::choose(manifests(&text).groups().0, name);
        assert!(choose(None).is_err());
        assert!(choose(Some("three")).is_err());
        assert_eq!(choose(Some("one")).unwrap().gateway.name(), "one");
        assert_eq!(choose(Some("default/two")).unwrap().gateway.name(), "two");
    }
}
