//! The documents of several files, sorted into Gateways as a cluster would have them.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use penstock_compiler::manifest::{self, Content, Document, Secret};
use penstock_compiler::{Problem, Resource, ResourceId, Verdict, without_gateway};
use penstock_crds::{API_VERSION, DEFAULT_GATEWAY, Kind};
use serde_json::json;

use crate::files::{self, Paths};

#[derive(Default)]
pub struct Manifests {
    /// The resources by namespace and id, each with its file and line.
    resources: BTreeMap<(String, ResourceId), (String, Arc<Resource>)>,
    secrets: BTreeMap<(String, String), Secret>,
    /// The namespace, and the file and line, of each Secret that has values encrypted with SOPS.
    encrypted_secrets: Vec<(String, String)>,
    /// What is wrong apart from any resource, ready to print.
    pub errors: Vec<String>,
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

    pub fn of<'a>(files: impl Iterator<Item = (&'a Path, &'a [Document])>) -> Self {
        let place =
            |path: &Path, document: &Document| format!("{}:{}", path.display(), document.line);
        let documents: Vec<_> = files
            .flat_map(|(path, all)| {
                all.iter()
                    .map(move |document| (place(path, document), &document.content))
            })
            .collect();
        // Documents without a namespace go wherever the others are, as under kubectl's --namespace.
        let named = documents.iter().filter_map(|(_, content)| match content {
            Content::Resource(resource) => resource.home.as_deref(),
            _ => None,
        });
        let named: BTreeSet<_> = named.collect();
        let fallback = named
            .first()
            .filter(|_| named.len() == 1)
            .copied()
            .unwrap_or("default");
        let namespace = |own: &Option<String>| own.as_deref().unwrap_or(fallback).to_owned();

        let mut manifests = Self::default();
        for (place, content) in &documents {
            match content {
                Content::Resource(resource) => {
                    manifests.add(namespace(&resource.home), place, resource)
                }
                Content::Secret(secret) => {
                    let name = &secret.name;
                    manifests.errors.extend(
                        secret
                            .problems
                            .iter()
                            .map(|problem| format!("{place}: Secret/{name}: {problem}")),
                    );
                    let own = if named.is_empty() {
                        fallback.to_owned()
                    } else {
                        namespace(&secret.namespace)
                    };
                    if !secret.encrypted.is_empty() {
                        manifests
                            .encrypted_secrets
                            .push((own.clone(), place.clone()));
                    }
                    // Nothing can refer to a Secret whose name is encrypted.
                    if name.is_empty() {
                        continue;
                    }
                    if manifests
                        .secrets
                        .insert((own, name.clone()), secret.clone())
                        .is_some()
                    {
                        manifests.errors.push(format!(
                            "{place}: Secret/{name}: metadata.name: is declared twice; remove one"
                        ));
                    }
                }
                Content::Unknown(problem) => manifests.errors.push(format!("{place}: {problem}")),
            }
        }
        manifests
    }

    fn add(&mut self, namespace: String, place: &str, resource: &Resource) {
        match (
            self.resources.entry((namespace, resource.id.clone())),
            &resource.spec,
        ) {
            (_, Err(problems)) if resource.name().is_empty() => {
                self.errors.extend(
                    problems
                        .iter()
                        .map(|problem| format!("{place}: {}: {problem}", resource.id.kind)),
                );
            }
            (Entry::Vacant(entry), _) => {
                entry.insert((place.to_owned(), Arc::new(resource.clone())));
            }
            // Nothing says which of the two is meant, so neither replaces the last good version.
            (Entry::Occupied(mut entry), _) => {
                let duplicate =
                    format!("is a duplicate, declared again at {place}; remove or rename one");
                Arc::make_mut(&mut entry.get_mut().1).spec =
                    Err(vec![Problem::conflict("metadata.name", duplicate)]);
            }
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
        match (
            self.secret(namespace, name),
            self.encrypted_secrets_in(namespace).first(),
        ) {
            (Some(secret), _) if secret.encrypted.contains(key) => {
                format!(
                    "{key} in Secret {name} is encrypted with SOPS; decrypt it, or set {key} in \
                     the environment"
                )
            }
            (None, Some(place)) => {
                format!("{advice}; the Secret at {place} is encrypted with SOPS, and is not read")
            }
            _ => advice,
        }
    }

    /// Returns a resource's name, after its file and line.
    pub fn locate(&self, namespace: &str, id: &ResourceId) -> String {
        self.place(namespace, id)
            .map_or_else(|| id.to_string(), |place| format!("{place}: {id}"))
    }

    /// Returns a resource's file and line.
    pub fn place(&self, namespace: &str, id: &ResourceId) -> Option<&str> {
        Some(&self.resources.get(&(namespace.to_owned(), id.clone()))?.0)
    }

    /// Returns every Gateway with its members, and an error for each resource whose Gateway is not
    /// among them.
    pub fn groups(&self) -> (Vec<Group>, Vec<String>) {
        let mut sorted: BTreeMap<(&str, &str), Vec<Arc<Resource>>> = BTreeMap::new();
        for ((namespace, _), (_, resource)) in &self.resources {
            sorted
                .entry((namespace, &resource.gateway))
                .or_default()
                .push(resource.clone());
        }
        let declared = || {
            self.resources
                .keys()
                .filter(|(_, id)| id.kind == Kind::Gateway)
        };
        let mut groups = Vec::new();
        let mut errors = Vec::new();
        for ((namespace, name), mut members) in sorted {
            // A Gateway sorts first.
            if members[0].id.kind == Kind::Gateway {
                groups.push(Group {
                    namespace: namespace.to_owned(),
                    gateway: members.remove(0),
                    members,
                    implied: false,
                });
            } else if declared().next().is_none() {
                groups.push(Group::implied(namespace, name, members));
            } else {
                let neighbours = declared()
                    .filter(|(other, _)| other == namespace)
                    .map(|(_, id)| id.name.as_str());
                for (id, verdict) in without_gateway(&members, neighbours) {
                    let Verdict::Stalled { problems, .. } = verdict else {
                        continue;
                    };
                    errors.extend(
                        problems
                            .iter()
                            .map(|problem| format!("{}: {problem}", self.locate(namespace, &id))),
                    );
                }
            }
        }
        (groups, errors)
    }
}

impl Group {
    fn implied(namespace: &str, name: &str, members: Vec<Arc<Resource>>) -> Self {
        let spec = json!({"releasePolicy": "Immediate", "policy": {"auth": {"required": false}}});
        let gateway = Resource::read(
            Kind::Gateway,
            &json!({"metadata": {"name": name}, "spec": spec}),
        )
        .into();
        Self {
            namespace: namespace.to_owned(),
            gateway,
            members,
            implied: true,
        }
    }

    /// Returns what `--gateway` calls it.
    pub fn full_name(&self) -> String {
        format!("{}/{}", self.namespace, self.gateway.name())
    }

    /// Returns the one that `--gateway` names, or else the only one.
    pub fn choose(mut groups: Vec<Self>, wanted: Option<&str>) -> Result<Self> {
        let names = groups
            .iter()
            .map(Self::full_name)
            .collect::<Vec<_>>()
            .join(", ");
        if groups.is_empty() {
            return Ok(Self::implied("default", DEFAULT_GATEWAY, Vec::new()));
        }
        groups.retain(|group| {
            wanted
                .is_none_or(|wanted| wanted == group.gateway.name() || wanted == group.full_name())
        });
        match (groups.pop(), groups.is_empty()) {
            (Some(group), true) => Ok(group),
            _ => bail!("the manifests have the Gateways {names}; choose one with --gateway"),
        }
    }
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
