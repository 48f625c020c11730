//! Lists everything that has limits, with how much of them is used.

use std::collections::BTreeMap;
use std::sync::Arc;

use penstock_meter::{Allowance, Standing};
use penstock_snapshot::{DEFAULT_NAME, Subject};

use super::Directory;
use crate::Proxy;

/// A key, a project or an environment that has limits.
pub struct Account {
    pub subject: Subject,
    /// `None` for an environment, which the keys of all organisations share.
    pub org: Option<String>,
    /// The project that it is, or that a key is locked to.
    pub project: Option<String>,
    pub standings: Vec<Standing>,
}

impl Proxy {
    /// Those of every organisation, in the order of their subjects.
    pub fn accounts(&self) -> Vec<Account> {
        self.gateway()
            .map(|gateway| gateway.directory.accounts(self.meter.now()))
            .unwrap_or_default()
    }
}

impl Directory {
    fn accounts(&self, now: i64) -> Vec<Account> {
        let mut all = BTreeMap::new();
        let mut add =
            |allowance: &Option<Arc<Allowance>>, org: Option<&str>, project: Option<&str>| {
                let Some(allowance) = allowance else { return };
                all.entry(allowance.subject().clone())
                    .or_insert_with_key(|subject| Account {
                        subject: subject.clone(),
                        org: org.map(Into::into),
                        project: project.map(Into::into),
                        standings: allowance.standings(now),
                    });
            };
        for team in self.projects.values().chain(self.defaults.values()) {
            add(&team.allowance, Some(&team.org), Some(&team.name));
        }
        for (holder, _) in self.tokens.values() {
            let (key, team) = (
                &holder.key,
                holder
                    .key
                    .project
                    .as_ref()
                    .map(|name| self.projects.get(name)),
            );
            // Whose key it is cannot be told while its Project is not served.
            if team.is_none_or(|team| team.is_some()) {
                let org = key
                    .org
                    .as_deref()
                    .or(team.flatten().map(|team| &*team.org))
                    .unwrap_or(DEFAULT_NAME);
                add(
                    &holder.own,
                    Some(org),
                    key.project.as_deref().filter(|_| key.locked),
                );
            }
            add(&holder.environment, None, None);
        }
        all.into_values().collect()
    }
}
