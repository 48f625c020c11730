//! Brings a set of tables up to date.
//!
//! sqlx's own migrator does not fit. It holds a session's advisory lock, which PgBouncer cannot
//! carry from one transaction to the next, and a proxy of an earlier release would not read its
//! table of versions.

use crate::{Error, SqlPool, SqlValue};

/// A set of tables with a version of its own. Several can share one database.
pub struct Schema<'a> {
    /// How an error names the tables, as in "the accounts".
    pub description: &'static str,
    /// The table that has a row for each migration that was applied.
    pub version_table: &'static str,
    /// The advisory lock that keeps other proxies waiting during a migration.
    pub lock: i64,
    /// The statements of each migration, starting with that of version 1.
    pub migrations: &'a [&'static str],
}

impl Schema<'_> {
    /// Applies the migrations that the database lacks, all or none.
    pub async fn migrate(&self, pool: &SqlPool) -> Result<(), Error> {
        let table = self.version_table;
        let mut transaction = pool.begin_exclusive(self.lock).await?;

        let create = format!("CREATE TABLE IF NOT EXISTS {table} (version BIGINT PRIMARY KEY)");
        transaction.run_script(&create).await?;
        let select = format!("SELECT COALESCE(MAX(version), 0) AS latest FROM {table}");
        let rows = transaction.fetch(&select, &[]).await?;
        let latest = rows.first().and_then(|row| row.get("latest"));

        for (version, statements) in self.pending(latest.map_or(0, SqlValue::as_int))? {
            let script = format!("{statements}; INSERT INTO {table} VALUES ({version})");
            transaction.run_script(&script).await?;
        }
        transaction.commit().await
    }

    /// Returns the migrations after this version, each with its own. A later version is an error.
    pub fn pending(&self, applied: i64) -> Result<Vec<(i64, &'static str)>, Error> {
        let known = self.migrations.len();
        if applied > known as i64 {
            return Err(Error::Unavailable(format!(
                "{} have version {applied}, and this Penstock knows {known}; upgrade it",
                self.description
            )));
        }
        let numbered = (1..).zip(self.migrations.iter().copied());
        Ok(numbered.filter(|(version, _)| *version > applied).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: &str = "CREATE TABLE things (a BIGINT); INSERT INTO things VALUES (7)";
    const SECOND: &str = "ALTER TABLE things ADD COLUMN b TEXT NOT NULL DEFAULT 'new'";

    async fn migrate(pool: &SqlPool, migrations: &[&'static str]) -> Result<(), Error> {
        let schema = Schema {
            description: "the things",
            version_table: "things_schema",
            lock: 1,
            migrations,
        };
        schema.migrate(pool).await
    }

    #[tokio::test]
    async fn each_migration_runs_once() {
        let pool = SqlPool::in_memory();
        migrate(&pool, &[FIRST]).await.unwrap();
        migrate(&pool, &[FIRST, SECOND]).await.unwrap();
        migrate(&pool, &[FIRST, SECOND]).await.unwrap();

        let rows = pool.fetch("SELECT a, b FROM things", &[]).await.unwrap();
        assert_eq!(rows.len(), 1);
        assert_eq!(rows[0].get("b"), Some(&"new".into()));
    }

    #[tokio::test]
    async fn a_migration_that_fails_leaves_nothing_behind() {
        let pool = SqlPool::in_memory();
        migrate(&pool, &[FIRST, "NONSENSE"]).await.unwrap_err();
        assert!(pool.fetch("SELECT a FROM things", &[]).await.is_err());
    }

    #[tokio::test]
    async fn tables_of_a_later_release_are_refused() {
        let pool = SqlPool::in_memory();
        migrate(&pool, &[FIRST, SECOND]).await.unwrap();
        assert_eq!(
            migrate(&pool, &[FIRST]).await.unwrap_err().to_string(),
            "the things have version 2, and this Penstock knows 1; upgrade it"
        );
    }
}
