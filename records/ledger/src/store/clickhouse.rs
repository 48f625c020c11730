//! The log in ClickHouse, which has no transactions, locks or updates.

use std::time::Duration;

use penstock_record::{DAY, Record};
use penstock_sql::{Error, Row, SqlValue};
use secrecy::SecretString;
use sha2::{Digest, Sha256};

use super::clickhouse_http::ClickHouseClient;
use crate::columns::Projection;
use crate::row;
use crate::schema::schema;
use crate::statement::Dialect;

/// How many connections look for a second server. One of two is missed once in 512 times.
const REPLICA_PROBES: usize = 10;
/// An engine whose name starts with one of these has the same rows on every server.
const SHARED_ENGINES: [&str; 3] = ["Replicated", "Shared", "Distributed"];
/// How long a claim waits for an earlier offer that is still being written.
const CLAIM_DELAY: Duration = Duration::from_millis(500);

pub(super) struct ClickHouseBackend {
    client: ClickHouseClient,
}

impl ClickHouseBackend {
    pub fn new(url: &SecretString, ca: Option<&SecretString>) -> Result<Self, Error> {
        let client = ClickHouseClient::new(url, ca)?;
        Ok(Self { client })
    }

    /// Two proxies may migrate at once, so each statement must be one that can run twice.
    pub async fn migrate(&self) -> Result<(), Error> {
        let schema = schema(Dialect::ClickHouse);
        let table = schema.version_table;
        let create = format!(
            "CREATE TABLE IF NOT EXISTS {table} (version Int64) \
             ENGINE = ReplacingMergeTree ORDER BY version"
        );
        self.client.execute(create).await?;

        let select = format!("SELECT max(version) AS latest FROM {table}");
        let rows = self.query(&select, &[]).await?;
        let latest = rows.first().and_then(|row| row.get("latest"));
        for (version, statements) in schema.pending(latest.map_or(0, SqlValue::as_int))? {
            for statement in statements.split_terminator(";\n") {
                self.client.execute(statement).await?;
            }
            self.client
                .execute(format!("INSERT INTO {table} SELECT {version}"))
                .await?;
        }
        Ok(())
    }

    pub async fn query(&self, sql: &str, parameters: &[String]) -> Result<Vec<Row>, Error> {
        self.client.query(sql, parameters).await
    }

    pub async fn insert(&self, records: &[&Record]) -> Result<(), Error> {
        let columns = Projection::WithBodies.column_list();
        let statement =
            format!("INSERT INTO penstock_records ({columns}) FORMAT JSONCompactEachRow\n");
        let mut body = statement.into_bytes();
        let mut digest = Sha256::new();
        for record in records {
            serde_json::to_writer(&mut body, &row::encode(record))
                .map_err(|error| Error::Rejected(error.to_string()))?;
            body.push(b'\n');
            digest.update(&record.id);
            digest.update(record.version.to_be_bytes());
        }

        // With the token, a batch that was given up and sent again is counted once.
        let token = hex::encode(digest.finalize());
        let settings = [
            ("insert_deduplication_token", token.as_str()),
            ("deduplicate_blocks_in_dependent_materialized_views", "1"),
            ("async_insert", "0"),
            ("max_partitions_per_insert_block", "0"),
        ];
        self.client.execute_with(body, &settings).await
    }

    /// Every proxy inserts an offer, and the first offer wins.
    pub async fn claim(&self, name: &str) -> Result<bool, Error> {
        let name = hex::encode(Sha256::digest(name));
        let owner = format!("{:x}", fastrand::u128(..));
        let offer = format!("INSERT INTO penstock_claims (name, owner) SELECT '{name}', '{owner}'");
        self.client.execute(offer).await?;

        tokio::time::sleep(CLAIM_DELAY).await;
        let first_offer = format!(
            "SELECT owner FROM penstock_claims WHERE name = '{name}' \
             ORDER BY offered, owner LIMIT 1"
        );
        let rows = self.query(&first_offer, &[]).await?;
        let winner = rows.first().and_then(|row| row.get("owner"));
        Ok(winner.is_some_and(|winner| winner.as_text() == owner))
    }

    /// Of two inserts of one version, the token lets the first in. Reading back tells which it was.
    pub async fn replace(&self, record: &Record) -> Result<bool, Error> {
        self.insert(&[record]).await?;

        let compared = Projection::WithoutBodies;
        let sql = format!(
            "SELECT {} FROM penstock_records WHERE id = {{p1:String}} \
             ORDER BY version DESC LIMIT 1",
            compared.column_list()
        );
        let rows = self.query(&sql, std::slice::from_ref(&record.id)).await?;
        let Some(stored) = rows.first() else {
            return Ok(false);
        };
        let mut columns = compared.columns();
        Ok(columns.all(|column| stored.get(column.name) == Some(&column.value(record))))
    }

    /// Returns whether the URL leads to several servers that each keep their own records.
    pub async fn is_split(&self) -> Result<bool, Error> {
        let first = self.describe_tables().await?;
        for _ in 1..REPLICA_PROBES {
            let other = self.describe_tables().await?;
            if other != first && !(are_shared(&first) && are_shared(&other)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns a line for each of the log's tables: its engine, and what identifies its server.
    async fn describe_tables(&self) -> Result<String, Error> {
        let statement = "SELECT engine, uuid, hostName() FROM system.tables \
            WHERE database = currentDatabase() \
            AND name IN ('penstock_records', 'penstock_rollups') \
            ORDER BY name FORMAT TabSeparated";
        self.client.query_and_disconnect(statement).await
    }

    /// Drops each old day. If one cannot be dropped, the others still are.
    pub async fn expire(&self, before: i64) -> Result<(), Error> {
        let mut first_error = None;
        for table in ["penstock_rollups", "penstock_records"] {
            let old_days = format!(
                "SELECT DISTINCT intDiv(at_ms, {DAY}) AS old_day FROM {table} \
                 WHERE at_ms < {before}"
            );
            for row in self.query(&old_days, &[]).await? {
                if let Some(day) = row.get("old_day")
                    && let Err(error) = self.drop_partition(table, day.as_int()).await
                {
                    first_error.get_or_insert(error);
                }
            }
        }
        first_error.map_or(Ok(()), Err)
    }

    async fn drop_partition(&self, table: &str, day: i64) -> Result<(), Error> {
        let statement = format!("ALTER TABLE {table} DROP PARTITION {day}");
        // By default ClickHouse refuses to drop more than 50 GB.
        let unlimited = format!("{statement} SETTINGS max_partition_size_to_drop = 0");
        let Err(error) = self.client.execute(unlimited).await else {
            return Ok(());
        };
        // An older server lacks that setting, and a user may be forbidden to change it.
        self.client.execute(statement).await.map_err(|_| error)
    }
}

/// Returns whether the described tables exist, and have the same rows on every server.
fn are_shared(tables: &str) -> bool {
    let is_shared = |line: &str| SHARED_ENGINES.iter().any(|engine| line.starts_with(engine));
    !tables.is_empty() && tables.lines().all(is_shared)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_are_shared_only_if_each_is_replicated() {
        assert!(are_shared(
            "ReplicatedReplacingMergeTree\tid\ta\nReplicatedAggregatingMergeTree\tid\ta\n"
        ));
        assert!(are_shared(
            "SharedReplacingMergeTree\tid\ta\nSharedAggregatingMergeTree\tid\ta\n"
        ));
        assert!(!are_shared(
            "ReplicatedReplacingMergeTree\tid\ta\nAggregatingMergeTree\tid\ta\n"
        ));
        assert!(!are_shared(""));
    }
}
