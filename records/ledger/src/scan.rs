//! Bounds the work of a query that no rollup answers, by reading only the newest records.

use crate::statement::Dialect;
use crate::{Dimension, Error, Filter, LogStore};

impl LogStore {
    /// Returns how many records the store can add up in about a tenth of a second.
    pub fn scan_limit(&self) -> u64 {
        match self.dialect() {
            Dialect::Sqlite | Dialect::Postgres => 25_000,
            Dialect::ClickHouse => 100_000,
        }
    }

    /// Returns the time from which the filter has [`Self::scan_limit`] records to read.
    ///
    /// It is `None` if the filter has no more than that in all.
    pub async fn scan_start(&self, filter: &Filter) -> Result<Option<i64>, Error> {
        let mut scanned = filter.indexed_part();
        // ClickHouse reads all of a tenant's records in order, however few of them pass.
        if self.dialect() == Dialect::ClickHouse {
            scanned
                .equal
                .retain(|(dimension, _)| *dimension == Dimension::Project);
            scanned.only_failed = false;
            scanned.only_scored = false;
        }

        let mut builder = self.statement();
        let conditions = builder.record_conditions(&scanned);
        let limit = self.scan_limit();
        let sql = format!(
            "SELECT at_ms AS result FROM penstock_records WHERE {conditions} \
             ORDER BY id DESC LIMIT 1 OFFSET {limit}"
        );
        self.query_number(builder, &sql).await
    }
}
