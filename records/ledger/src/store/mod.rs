//! The three stores, behind one way to write and one way to query.

mod clickhouse;
mod clickhouse_http;
mod relational;
mod turns;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use penstock_record::{DAY, Record};
use penstock_sql::{DatabaseAddress, Error, Row, SqlValue};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::sync::OnceCell;

use self::clickhouse::ClickHouseBackend;
use self::relational::RelationalBackend;
pub(crate) use self::turns::QueryScope;
use self::turns::QueryTurns;
use crate::statement::{Dialect, StatementBuilder};

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(30);
/// How many ids one statement looks up.
const IDS_PER_LOOKUP: usize = 2000;
const SPLIT_WARNING: &str = "its URL leads to several ClickHouse servers whose tables are not \
    replicated, so each has only some of the records; give the URL of one server";

/// The database of the request log. It connects and migrates when it is first used.
pub struct LogStore {
    address: DatabaseAddress,
    backend: OnceCell<Backend>,
    warning: ArcSwapOption<String>,
    turns: QueryTurns,
}

enum Backend {
    Relational(RelationalBackend),
    ClickHouse(Box<ClickHouseBackend>),
}

impl Backend {
    async fn open(address: &DatabaseAddress) -> Result<Self, Error> {
        let backend = match address {
            DatabaseAddress::Sqlite(path) => Self::Relational(RelationalBackend::sqlite(path)?),
            DatabaseAddress::Postgres(url, ca) => {
                Self::Relational(RelationalBackend::postgres(url, ca.as_ref()).await?)
            }
            DatabaseAddress::ClickHouse(url, ca) => {
                Self::ClickHouse(Box::new(ClickHouseBackend::new(url, ca.as_ref())?))
            }
        };
        backend.migrate().await?;
        Ok(backend)
    }

    async fn migrate(&self) -> Result<(), Error> {
        match self {
            Self::Relational(database) => database.migrate().await,
            Self::ClickHouse(server) => server.migrate().await,
        }
    }
}

impl LogStore {
    pub fn new(address: DatabaseAddress) -> Self {
        Self {
            address,
            backend: OnceCell::new(),
            warning: ArcSwapOption::empty(),
            turns: QueryTurns::default(),
        }
    }

    pub(crate) fn dialect(&self) -> Dialect {
        match self.address {
            DatabaseAddress::Sqlite(_) => Dialect::Sqlite,
            DatabaseAddress::Postgres(..) => Dialect::Postgres,
            DatabaseAddress::ClickHouse(..) => Dialect::ClickHouse,
        }
    }

    /// Returns `sqlite`, `postgres` or `clickhouse`.
    pub fn driver(&self) -> &'static str {
        match self.dialect() {
            Dialect::Sqlite => "sqlite",
            Dialect::Postgres => "postgres",
            Dialect::ClickHouse => "clickhouse",
        }
    }

    /// ClickHouse writes a part for each insert, and asks for no more than one a second.
    pub(crate) fn wants_few_inserts(&self) -> bool {
        self.dialect() == Dialect::ClickHouse
    }

    /// Returns the size of SQLite's file, or `None` for another store.
    pub fn file_size(&self) -> Option<u64> {
        let DatabaseAddress::Sqlite(path) = &self.address else {
            return None;
        };
        Some(path.metadata().ok()?.len())
    }

    async fn backend(&self) -> Result<&Backend, Error> {
        let open = || with_timeout(Box::pin(Backend::open(&self.address)));
        // Whatever stops the store from opening, no record is to blame.
        let opened = self.backend.get_or_try_init(open).await;
        opened.map_err(|error| Error::Unavailable(error.to_string()))
    }

    pub(crate) fn statement(&self) -> StatementBuilder {
        StatementBuilder::new(self.dialect())
    }

    /// Runs a query whose parameters `builder` has collected.
    pub(crate) async fn query(
        &self,
        builder: StatementBuilder,
        sql: &str,
    ) -> Result<Vec<Row>, Error> {
        with_timeout(async {
            let _turn = match &builder.scope {
                Some(scope) => self.turns.take(scope).await,
                None => Vec::new(),
            };
            match self.backend().await? {
                Backend::Relational(database) => database.query(sql, &builder.parameters).await,
                Backend::ClickHouse(server) => server.query(sql, &builder.parameters).await,
            }
        })
        .await
    }

    /// Runs a query, and reads each row into a struct whose fields are named as the columns are.
    pub(crate) async fn query_as<T: DeserializeOwned>(
        &self,
        builder: StatementBuilder,
        sql: &str,
    ) -> Result<Vec<T>, Error> {
        let rows = self.query(builder, sql).await?;
        rows.into_iter().map(Row::parse).collect()
    }

    /// Runs a query, and returns the column `result` of its first row.
    pub(crate) async fn query_number(
        &self,
        builder: StatementBuilder,
        sql: &str,
    ) -> Result<Option<i64>, Error> {
        let rows = self.query(builder, sql).await?;
        let result = rows.first().and_then(|row| row.get("result"));
        Ok(result.map(SqlValue::as_int))
    }

    /// Checks that the store answers and has its tables. It may have come back without them.
    pub async fn check(&self) -> Result<(), Error> {
        if let Some(backend) = self.backend.get() {
            return with_timeout(backend.migrate()).await;
        }
        self.backend().await?;
        Ok(())
    }

    /// Adds records that are known to be new, with their rollups, all or none.
    pub async fn insert(&self, records: &[&Record]) -> Result<(), Error> {
        with_timeout(async {
            match self.backend().await? {
                _ if records.is_empty() => Ok(()),
                Backend::Relational(database) => database.insert(records).await,
                Backend::ClickHouse(server) => server.insert(records).await,
            }
        })
        .await
    }

    /// Returns those of the records that the store does not have yet, each once.
    pub async fn missing<'a>(&self, records: &'a [Record]) -> Result<Vec<&'a Record>, Error> {
        #[derive(Deserialize)]
        struct IdRow {
            id: String,
        }

        let mut seen = HashSet::new();
        for chunk in records.chunks(IDS_PER_LOOKUP) {
            // There are too many for parameters. A valid id has nothing to escape.
            let mut ids = String::from("''");
            for record in chunk.iter().filter(|record| Record::is_id(&record.id)) {
                ids += &format!(", '{}'", record.id);
            }
            let sql = format!("SELECT id FROM penstock_records WHERE id IN ({ids})");
            let stored: Vec<IdRow> = self.query_as(self.statement(), &sql).await?;
            seen.extend(stored.into_iter().map(|row| row.id));
        }

        let mut missing = Vec::new();
        for record in records {
            if seen.insert(record.id.clone()) {
                missing.push(record);
            }
        }
        Ok(missing)
    }

    /// Writes a record's next version. It returns false if another was written meanwhile.
    pub(crate) async fn replace(&self, record: &Record) -> Result<bool, Error> {
        with_timeout(async {
            match self.backend().await? {
                Backend::Relational(database) => database.replace(record).await,
                Backend::ClickHouse(server) => server.replace(record).await,
            }
        })
        .await
    }

    /// Returns true to exactly one of the proxies that call it with this name.
    pub async fn claim(&self, name: &str) -> Result<bool, Error> {
        with_timeout(async {
            match self.backend().await? {
                Backend::Relational(database) => database.claim(name).await,
                Backend::ClickHouse(server) => server.claim(name).await,
            }
        })
        .await
    }

    /// Returns why the store gives wrong answers although it takes every record.
    pub(crate) fn warning(&self) -> Option<Arc<String>> {
        self.warning.load_full()
    }

    /// Brings [`Self::warning`] up to date. While the store is away, the warning stays as it is.
    pub(crate) async fn refresh_warning(&self) {
        let Some(Backend::ClickHouse(server)) = self.backend.get() else {
            return;
        };
        let Ok(is_split) = with_timeout(server.is_split()).await else {
            return;
        };
        let warning = is_split.then(|| Arc::new(SPLIT_WARNING.to_owned()));
        let previous = self.warning.swap(warning);
        if is_split && previous.is_none() {
            tracing::warn!(
                cause = SPLIT_WARNING,
                "the request log's answers are incomplete"
            );
        }
    }

    /// Moves all that was written into SQLite's main file, so that a copy of that file is whole.
    pub(crate) async fn checkpoint(&self) -> Result<(), Error> {
        match self.backend.get() {
            Some(Backend::Relational(database)) => database.checkpoint().await,
            Some(Backend::ClickHouse(_)) | None => Ok(()),
        }
    }

    /// Deletes the days that ended before this time. Several proxies may do so at once.
    pub async fn expire(&self, before: i64) -> Result<(), Error> {
        let midnight = before - before.rem_euclid(DAY);
        match self.backend().await? {
            Backend::Relational(database) => database.expire(midnight).await,
            Backend::ClickHouse(server) => server.expire(midnight).await,
        }
    }
}

async fn with_timeout<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    penstock_sql::with_timeout("the store", STATEMENT_TIMEOUT, work).await
}
