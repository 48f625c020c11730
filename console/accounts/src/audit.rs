//! Who changed what.

use penstock_ledger::DAY;

use crate::database::with;
use crate::{Accounts, Result};

const KEPT: i64 = 400 * DAY;

/// One thing that someone did.
pub struct Event {
    /// Sorts by time. It is given when the event is noted.
    pub id: String,
    pub at: i64,
    pub actor: String,
    pub address: String,
    /// Such as `key.create`.
    pub action: String,
    pub target: String,
}

impl Accounts {
    pub async fn note(
        &self,
        org: &str,
        Event {
            at,
            actor,
            address,
            action,
            target,
            ..
        }: &Event,
    ) -> Result<()> {
        let (database, id) = (
            self.database().await?,
            format!("{at:012x}{}", crate::random::<6>()?),
        );
        let insert = "INSERT INTO penstock_audit VALUES ($1, $2, $3, $4, $5, $6, $7)";
        database
            .run(insert, with![org, &id, *at, actor, address, action, target])
            .await?;
        let oldest = format!("{:012x}", (at - KEPT).max(0));
        database
            .run(
                "DELETE FROM penstock_audit WHERE org = $1 AND id < $2",
                with![org, &oldest],
            )
            .await
    }

    /// The newest first, from before the event with this id.
    pub async fn events(
        &self,
        org: &str,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Event>> {
        let text = "SELECT id, at_ms, actor, address, action, target FROM penstock_audit \
                    WHERE org = $1 AND id < $2 ORDER BY id DESC LIMIT $3";
        let rows = self
            .database()
            .await?
            .rows(text, with![org, before.unwrap_or("g"), limit as i64])
            .await?;
        let event = |[id, at, actor, address, action, target]: [String; 6]| Event {
            id,
            at: at.parse().unwrap_or(0),
            actor,
            address,
            action,
            target,
        };
        Ok(rows.into_iter().map(event).collect())
    }
}
