//! Lists everything that has limits, with how much of them is used.

use std::collections::BTreeMap;
use std::sync::Arc;

use penstock_meter::{Allowance, LimitUsage};
use penstock_snapshot::{DEFAULT_NAME, LimitSubject};

use super::{Directory, KeyEntry, Subject};
use crate::Proxy;

/// The use of a key, a project or an environment that has limits.
pub struct AccountUsage {
    pub subject: LimitSubject,
    /// An environment has no organisation, since the keys of all of them share it.
    pub org: Option<String>,
    /// The project that the account is, or that its key is locked to.
    pub project: Option<String>,
    pub limits: Vec<LimitUsage>,
}

impl Proxy {
    /// Lists the accounts of every organisation, in the order of their subjects.
    pub fn accounts(&self) -> Vec<AccountUsage> {
        match self.try_config() {
            Some(config) => config.directory.accounts(self.meter.now()),
            None => Vec::new(),
        }
    }
}

impl Directory {
    fn accounts(&self, now: i64) -> Vec<AccountUsage> {
        let mut accounts = BTreeMap::new();
        let mut add = |allowance: &Option<Arc<Allowance>>, org: Option<&str>, project| {
            let Some(allowance) = allowance else { return };
            let entry = accounts.entry(allowance.subject().clone());
            entry.or_insert_with_key(|subject| AccountUsage {
                subject: subject.clone(),
                org: org.map(str::to_owned),
                project,
                limits: allowance.usage(now),
            });
        };

        for tenant in self.projects.values().chain(self.default_projects.values()) {
            add(
                &tenant.allowance,
                Some(&tenant.org),
                Some(tenant.project.clone()),
            );
        }
        for token in self.tokens.values() {
            let Subject::Key(entry) = &token.subject else {
                continue;
            };
            if let Some(org) = self.org_of(entry) {
                let locked_to = entry.key.project.clone().filter(|_| entry.key.locked);
                add(&entry.grant.own, Some(org), locked_to);
            }
            add(&entry.grant.environment, None, None);
        }
        accounts.into_values().collect()
    }

    /// Returns `None` while the key's Project is not served, since nothing then says whose it is.
    fn org_of<'a>(&'a self, entry: &'a KeyEntry) -> Option<&'a str> {
        let of_project = match &entry.key.project {
            Some(name) => self.projects.get(name)?.org.as_str(),
            None => DEFAULT_NAME,
        };
        Some(entry.key.org.as_deref().unwrap_or(of_project))
    }
}
