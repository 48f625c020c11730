//! Writes the audit log, which says who did what at the console.

use penstock_accounts::AuditEvent;

use crate::Console;
use crate::identity::Identity;
use crate::origin::Client;

/// Whoever an audit event is about.
pub(crate) struct Author<'a> {
    pub org: &'a str,
    pub name: &'a str,
    pub client: Client,
}

impl Console {
    /// Records an action, such as `key.create`, and what it was done to. The event also goes to
    /// the process's log, which works while the database is away.
    pub async fn audit(&self, author: Author<'_>, action: &str, target: &str) {
        let org = author.org;
        let actor = author.name;
        let address = author.client.address.to_string();
        tracing::info!(org, actor, address, action, resource = target, "audit");

        let event = AuditEvent {
            id: String::new(),
            at: penstock_record::now(),
            actor: actor.into(),
            address,
            action: action.into(),
            target: target.into(),
        };
        if let Ok(accounts) = self.accounts()
            && let Err(error) = accounts.record_event(org, &event).await
        {
            tracing::warn!(%error, "cannot write the audit log");
        }
    }
}

impl Identity {
    /// Records an action of this request's actor.
    pub async fn audit(&self, action: &str, target: &str) {
        let author = Author {
            org: &self.actor.org,
            name: &self.actor.name,
            client: self.client,
        };
        self.console.audit(author, action, target).await;
    }
}
