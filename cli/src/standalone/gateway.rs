//! Does for one Gateway on a laptop what the operator does in a cluster.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use k8s_openapi::jiff::Timestamp;
use penstock_compiler::children::console_secret;
use penstock_compiler::manifest::Secret;
use penstock_compiler::{
    Issued, Observed, Problem, Resource, Secrets, State, Verdict, compile_live,
};
use penstock_crds::Kind;
use penstock_server::Proxy;
use penstock_snapshot::{LimitsReport, SecretKey};
use secrecy::SecretString;
use serde_json::json;

use super::data::DataDir;
use super::summary::Summary;
use super::workspace::{ConsoleChanges, LocalWorkspace};
use crate::files::Stamp;
use crate::manifests::{Group, Manifests};

pub struct Gateway {
    proxy: Arc<Proxy>,
    data: DataDir,
    workspace: Arc<LocalWorkspace>,
    address: SocketAddr,
    /// What `--gateway` names, and after the first update whichever is being served.
    wanted: Option<String>,
    /// The declared Gateway that is being served, and its state. An implied one's is not kept across restarts.
    declared: Option<String>,
    state: Arc<State>,
    /// Whether the manifests have ever been read without a document that could be a mistyped Gateway.
    understood: bool,
    /// The files of the issued tokens, as they were at the last update.
    token_files: Vec<(PathBuf, Stamp)>,
    /// When a deadline passes.
    pub due: Option<Instant>,
    /// What the proxy said of its limits at the last update.
    limits: LimitsReport,
}

impl Gateway {
    pub fn new(
        proxy: Arc<Proxy>,
        data: DataDir,
        workspace: Arc<LocalWorkspace>,
        address: SocketAddr,
        wanted: Option<String>,
    ) -> Self {
        Self {
            proxy,
            data,
            workspace,
            address,
            wanted,
            declared: None,
            state: Arc::default(),
            understood: false,
            token_files: Vec::new(),
            due: None,
            limits: LimitsReport::default(),
        }
    }

    /// The stamps of the token files that have changed since. Deleting one issues a new token.
    pub fn changed_tokens(&self) -> Vec<Stamp> {
        self.token_files
            .iter()
            .filter_map(|(path, known)| Some(stamp(path)).filter(|now| now != known))
            .collect()
    }

    /// Whether to update even though no file has changed.
    pub fn is_due(&self) -> bool {
        let has_news = || self.state.needs_limits_report() && self.proxy.report() != self.limits;
        self.due.is_some_and(|due| due <= Instant::now())
            || has_news()
            || self.workspace.has_unread_write()
    }

    /// Serves what the manifests say. On an error, what was served stays.
    pub fn update(&mut self, manifests: &Manifests) -> Result<Summary> {
        self.limits = self.proxy.report();
        self.workspace.mark_read();
        let (groups, mut errors) = manifests.groups();
        let mut group = self.select(groups)?;
        self.understood |= manifests.errors.is_empty();
        // Whoever wrote a key did not mean to serve without one.
        if group.implied
            && !self.understood
            && group
                .members
                .iter()
                .any(|member| member.id.kind == Kind::GatewayKey)
        {
            let guarded = json!({"metadata": {"name": group.gateway.name()}, "spec": {"releasePolicy": "Immediate"}});
            group.gateway = Resource::read(Kind::Gateway, &guarded).into();
        }
        let (origin, made) = (
            self.origin(),
            self.workspace
                .add_to(&mut group, self.understood, &mut errors),
        );
        let console_secret = console_secret(group.gateway.name());
        let secrets = LocalSecrets {
            manifests,
            namespace: &group.namespace,
            data: &self.data,
            console_secret,
            made: &made,
        };
        let observed = Observed {
            tally: self.proxy.tally().unwrap_or_default(),
            complete: true,
            limits: self.limits.clone(),
        };
        let run = || {
            compile_live(
                &group.gateway,
                &group.members,
                &secrets,
                &self.state,
                &observed,
                Timestamp::now(),
            )
        };

        let mut compiled = run();
        let (mut failed, mut wrote) = (Vec::new(), false);
        for issue in &compiled.issues {
            match self.data.issue(issue, &origin) {
                Ok(changed) => wrote |= changed,
                Err(error) => failed.push((issue.key.clone(), error)),
            }
        }
        if wrote {
            compiled = run();
        }
        for (key, error) in failed {
            compiled.verdicts.insert(
                key,
                Verdict::Stalled {
                    problems: vec![Problem::refused(format!("{error:#}"))],
                    last_good: false,
                },
            );
        }
        if let Some(name) = self
            .declared
            .as_ref()
            .filter(|_| compiled.state != *self.state)
        {
            errors.extend(
                self.data
                    .save(name, &compiled.state)
                    .err()
                    .map(|error| format!("{error:#}")),
            );
        }
        self.proxy
            .load(&compiled.state.snapshot(), &compiled.credentials);

        let summary = Summary::new(manifests, &group, &compiled, &self.data, origin, errors);
        let token_paths = compiled
            .issues
            .iter()
            .map(|issue| self.data.token_path(&issue.secret));
        self.token_files = token_paths
            .map(|path| (path.clone(), stamp(&path)))
            .collect();
        self.due = compiled.recheck_in.map(|wait| Instant::now() + wait);
        self.state = Arc::new(compiled.state);
        self.workspace.publish(
            &made,
            manifests,
            &group,
            &compiled.verdicts,
            self.state.clone(),
        );
        Ok(summary)
    }

    fn select(&mut self, groups: Vec<Group>) -> Result<Group> {
        // A second Gateway in the files does not unseat the one that is being served.
        let serving = self.declared.as_deref().filter(|_| groups.len() > 1);
        let group = Group::choose(groups, self.wanted.as_deref().or(serving))?;
        if group.implied {
            ensure!(
                self.declared.is_none(),
                "the Gateway document is gone; put it back, or restart to serve without a key"
            );
            ensure!(
                self.address.ip().is_loopback(),
                "without a Gateway document no key is needed, so the gateway listens on loopback only; \
                 add a Gateway and a GatewayKey, or use --listen 127.0.0.1:{}",
                self.address.port()
            );
        } else if self.declared != Some(group.full_name()) {
            self.state = self.data.state(&group.full_name())?.into();
            self.declared = Some(group.full_name());
        }
        Ok(group)
    }

    fn origin(&self) -> String {
        let ip = if self.address.ip().is_unspecified() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            self.address.ip()
        };
        format!("http://{}", SocketAddr::new(ip, self.address.port()))
    }
}

fn stamp(path: &Path) -> Stamp {
    path.metadata()
        .map(|metadata| Stamp::of(&metadata))
        .unwrap_or_default()
}

/// Secret documents, then what the console was given, then the environment.
struct LocalSecrets<'a> {
    manifests: &'a Manifests,
    namespace: &'a str,
    data: &'a DataDir,
    console_secret: String,
    made: &'a ConsoleChanges,
}

impl LocalSecrets<'_> {
    fn document(&self, name: &str) -> Option<&Secret> {
        let (namespace, name) = name.split_once('/').unwrap_or((self.namespace, name));
        self.manifests.secret(namespace, name)
    }
}

impl Secrets for LocalSecrets<'_> {
    fn value(&self, SecretKey { name, key }: &SecretKey) -> Result<SecretString, String> {
        let in_document = self
            .document(name)
            .and_then(|secret| secret.values.get(key).cloned());
        let in_environment = || {
            std::env::var(key)
                .ok()
                .filter(|value| !value.is_empty())
                .map(SecretString::from)
        };
        in_document
            .or_else(|| {
                self.made
                    .credential(key)
                    .filter(|_| *name == self.console_secret)
            })
            .or_else(in_environment)
            .ok_or_else(|| {
                let (namespace, name) = name.split_once('/').unwrap_or((self.namespace, name));
                self.manifests.explain_missing_value(namespace, name, key)
            })
    }

    fn issued(&self, secret: &str, _: &Resource) -> Issued {
        match self.document(secret) {
            Some(_) => Issued::Foreign,
            None => self
                .data
                .tokens(secret)
                .map_or(Issued::Absent, Issued::Token),
        }
    }
}
