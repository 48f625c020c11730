//! Does for one Gateway on a laptop what the operator does in a cluster.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use k8s_openapi::jiff::Timestamp;
use penstock_compiler::children::console_secret;
use penstock_compiler::{Compiled, Observed, Problem, State, Verdict, compile_live};
use penstock_server::Proxy;
use penstock_snapshot::LimitsReport;
use serde_json::json;

use super::data::DataDir;
use super::secrets::LocalSecrets;
use super::summary::Summary;
use super::workspace::LocalWorkspace;
use crate::files::Stamp;
use crate::manifests::{Group, Manifests};

pub struct LocalGateway {
    proxy: Arc<Proxy>,
    data: DataDir,
    workspace: Arc<LocalWorkspace>,
    address: SocketAddr,
    /// The Gateway that `--gateway` names.
    wanted: Option<String>,
    /// The full name of the Gateway that is being served, if a document declares it. An implied
    /// Gateway has none, and its state is not kept across restarts.
    declared: Option<String>,
    state: Arc<State>,
    /// Whether the manifests have ever been read without a damaged document. Until then, one of
    /// those could be a mistyped Gateway that asks for keys.
    was_read_cleanly: bool,
    /// The files of the issued tokens, as they were at the last update.
    token_files: Vec<(PathBuf, Stamp)>,
    /// When the compiler next has something to do, such as ending a canary or a key.
    next_deadline: Option<Instant>,
    /// What the proxy reported of its limits at the last update.
    limits: LimitsReport,
}

impl LocalGateway {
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
            was_read_cleanly: false,
            token_files: Vec::new(),
            next_deadline: None,
            limits: LimitsReport::default(),
        }
    }

    /// Returns the stamps of the token files that have changed since the last update. A user
    /// deletes such a file to get a new token.
    pub fn changed_tokens(&self) -> Vec<Stamp> {
        let mut changed = Vec::new();
        for (path, known) in &self.token_files {
            let current = stamp(path);
            if current != *known {
                changed.push(current);
            }
        }
        changed
    }

    /// Returns whether to update even though no file has changed.
    pub fn is_due(&self) -> bool {
        let now = Instant::now();
        self.next_deadline.is_some_and(|deadline| deadline <= now)
            || self.workspace.has_unread_write()
            || (self.state.needs_limits_report() && self.proxy.report() != self.limits)
    }

    /// Serves what the manifests say. On an error, what was served stays.
    pub fn update(&mut self, manifests: &Manifests) -> Result<Summary> {
        self.next_deadline = None;
        self.limits = self.proxy.report();
        self.workspace.mark_read();
        let (groups, mut errors) = manifests.groups();
        let mut group = self.select(groups)?;

        self.was_read_cleanly |= manifests.errors.is_empty();
        // Whoever wrote a key did not mean to serve without one.
        if group.implied && !self.was_read_cleanly && group.has_keys() {
            group.replace_gateway_spec(json!({"releasePolicy": "Immediate"}));
        }
        let console_changes = self
            .workspace
            .add_to(&mut group, self.was_read_cleanly, &mut errors);

        let secrets = LocalSecrets {
            manifests,
            namespace: &group.namespace,
            data: &self.data,
            console_secret: console_secret(group.gateway.name()),
            console_changes: &console_changes,
        };
        let compiled = self.compile_and_issue_tokens(&group, &secrets);
        if let Err(error) = self.save(&compiled.state) {
            errors.push(format!("{error:#}"));
        }
        self.proxy
            .load(&compiled.state.snapshot(), &compiled.credentials);

        let origin = self.origin();
        let summary = Summary::new(manifests, &group, &compiled, &self.data, &origin, &errors);
        self.token_files.clear();
        for issue in &compiled.issues {
            let path = self.data.token_path(&issue.secret);
            self.token_files.push((path.clone(), stamp(&path)));
        }
        self.next_deadline = compiled.recheck_in.map(|wait| Instant::now() + wait);
        self.state = Arc::new(compiled.state);
        self.workspace.publish(
            &console_changes,
            manifests,
            &group,
            &compiled.verdicts,
            self.state.clone(),
        );
        Ok(summary)
    }

    /// Compiles, writes the tokens that keys need, and compiles again if any was written.
    fn compile_and_issue_tokens(&self, group: &Group, secrets: &LocalSecrets<'_>) -> Compiled {
        let observed = Observed {
            tally: self.proxy.tally().unwrap_or_default(),
            complete: true,
            limits: self.limits.clone(),
        };
        let compile = || {
            compile_live(
                &group.gateway,
                &group.members,
                secrets,
                &self.state,
                &observed,
                Timestamp::now(),
            )
        };

        let mut compiled = compile();
        let origin = self.origin();
        let mut failures = Vec::new();
        let mut wrote_a_token = false;
        for issue in &compiled.issues {
            match self.data.issue(issue, &origin) {
                Ok(changed) => wrote_a_token |= changed,
                Err(error) => failures.push((issue.key.clone(), error)),
            }
        }
        if wrote_a_token {
            compiled = compile();
        }
        for (key, error) in failures {
            let verdict = Verdict::Stalled {
                problems: vec![Problem::refused(format!("{error:#}"))],
                last_good: false,
            };
            compiled.verdicts.insert(key, verdict);
        }
        compiled
    }

    /// Writes a declared Gateway's state to the data directory, if it has changed.
    fn save(&self, state: &State) -> Result<()> {
        match &self.declared {
            Some(name) if *state != *self.state => self.data.save(name, state),
            _ => Ok(()),
        }
    }

    /// Chooses the Gateway to serve, and reads its stored state when it is first chosen.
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
                "without a Gateway document no key is needed, so the gateway listens on loopback \
                 only; add a Gateway and a GatewayKey, or use --listen 127.0.0.1:{}",
                self.address.port()
            );
        } else if self.declared != Some(group.full_name()) {
            self.state = self.data.state(&group.full_name())?.into();
            self.declared = Some(group.full_name());
        }
        Ok(group)
    }

    /// Returns the URL at which a program on this machine reaches the gateway.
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
