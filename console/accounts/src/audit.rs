//! The audit log, which says who changed what.

use serde::Deserialize;

use crate::database::params;
use crate::{Accounts, DAY, Result, random_hex};

const RETENTION: i64 = 400 * DAY;
/// Ids are in hex, so this sorts after all of them.
const AFTER_EVERY_ID: &str = "g";

/// One thing that someone did.
#[derive(Deserialize)]
pub struct AuditEvent {
    /// The id is given when the event is recorded, and sorts by time.
    pub id: String,
    #[serde(rename = "at_ms")]
    pub at: i64,
    pub actor: String,
    /// The actor's IP address.
    pub address: String,
    /// What was done, such as `key.create`.
    pub action: String,
    pub target: String,
}

impl Accounts {
    /// Records an event, and deletes those of the organisation that are too old.
    pub async fn record_event(&self, org: &str, event: &AuditEvent) -> Result<()> {
        let database = self.database().await?;
        let id = id_prefix(event.at) + &random_hex::<6>()?;
        let insert = "INSERT INTO penstock_audit (org, id, at_ms, actor, address, action, target) \
                      VALUES ($1, $2, $3, $4, $5, $6, $7)";
        let AuditEvent {
            at,
            actor,
            address,
            action,
            target,
            ..
        } = event;
        database
            .execute(
                insert,
                params![org, &id, *at, actor, address, action, target],
            )
            .await?;

        let first_kept = id_prefix((event.at - RETENTION).max(0));
        let delete = "DELETE FROM penstock_audit WHERE org = $1 AND id < $2";
        database.execute(delete, params![org, &first_kept]).await
    }

    /// Returns the newest events, or the newest before the event with the id in `before`.
    pub async fn events(
        &self,
        org: &str,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<AuditEvent>> {
        let select = "SELECT id, at_ms, actor, address, action, target FROM penstock_audit \
                      WHERE org = $1 AND id < $2 ORDER BY id DESC LIMIT $3";
        let before = before.unwrap_or(AFTER_EVERY_ID);
        let database = self.database().await?;
        database
            .fetch_all(select, params![org, before, limit as i64])
            .await
    }
}

fn id_prefix(time: i64) -> String {
    format!("{time:012x}")
}
