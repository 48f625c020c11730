//! The log's migrations. A released one never changes.

use penstock_sql::Schema;

use crate::statement::Dialect;

/// Any number will do that other users of the database are unlikely to lock.
const MIGRATION_LOCK: i64 = 0x7065_6e73_746f_636b;

/// Lists the file of each version in one store's folder.
macro_rules! migrations {
    ($store:literal) => {
        &[include_str!(concat!("../migrations/", $store, "/1.sql"))]
    };
}

pub(crate) fn schema(dialect: Dialect) -> Schema<'static> {
    Schema {
        description: "its tables",
        version_table: "penstock_schema",
        lock: MIGRATION_LOCK,
        migrations: match dialect {
            Dialect::Sqlite => migrations!("sqlite"),
            Dialect::Postgres => migrations!("postgres"),
            Dialect::ClickHouse => migrations!("clickhouse"),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::columns::{Codec, Projection};
    use crate::rollup::{KeyColumn, Measure};

    const DIALECTS: [Dialect; 3] = [Dialect::Sqlite, Dialect::Postgres, Dialect::ClickHouse];
    /// The words that may stand between a column's name and its type in ClickHouse.
    const TYPE_WRAPPERS: [&str; 5] = [
        "LowCardinality",
        "SimpleAggregateFunction",
        "sum",
        "min",
        "max",
    ];

    /// Returns the words of each statement of a store's migrations, without comments.
    fn statements(dialect: Dialect) -> Vec<Vec<String>> {
        let files = schema(dialect).migrations.join(";\n");
        let lines: Vec<_> = files
            .lines()
            .filter(|line| !line.starts_with("--"))
            .collect();
        let words = |statement: &str| {
            statement
                .split(|c: char| !c.is_alphanumeric() && c != '_')
                .filter(|word| !word.is_empty() && !TYPE_WRAPPERS.contains(word))
                .map(str::to_owned)
                .collect()
        };
        lines.join("\n").split(';').map(words).collect()
    }

    fn has(statement: &[String], word: &str) -> bool {
        statement.iter().any(|other| other == word)
    }

    fn assert_declared(dialect: Dialect, table: &str, column: &str, is_text: bool) {
        let sql_type = match (dialect, is_text) {
            (Dialect::Sqlite | Dialect::Postgres, true) => "TEXT",
            (Dialect::Sqlite, false) => "INTEGER",
            (Dialect::Postgres, false) => "BIGINT",
            (Dialect::ClickHouse, true) => "String",
            (Dialect::ClickHouse, false) => "Int64",
        };
        let is_declared = statements(dialect).iter().any(|statement| {
            has(statement, table) && statement.windows(2).any(|pair| pair == [column, sql_type])
        });
        assert!(
            is_declared,
            "no migration of {dialect:?} adds `{column} {sql_type}` to {table}"
        );
    }

    #[test]
    fn every_store_has_every_column_of_a_record() {
        for dialect in DIALECTS {
            for column in Projection::WithBodies.columns() {
                let is_text = !matches!(column.codec, Codec::Int { .. });
                assert_declared(dialect, "penstock_records", column.name, is_text);
            }
        }
    }

    #[test]
    fn every_store_has_every_column_of_a_rollup() {
        for dialect in DIALECTS {
            for column in KeyColumn::all() {
                let is_text = matches!(column, KeyColumn::Org | KeyColumn::Label(_));
                assert_declared(dialect, "penstock_rollups", column.name(), is_text);
            }
            for measure in Measure::all() {
                assert_declared(dialect, "penstock_rollups", measure.name(), false);
            }
        }
    }

    #[test]
    fn the_view_of_clickhouse_fills_every_column_of_a_rollup() {
        let statements = statements(Dialect::ClickHouse);
        let view = statements
            .iter()
            .rfind(|words| has(words, "penstock_roll_up"));
        let key = KeyColumn::all().into_iter().map(KeyColumn::name);
        for name in key.chain(Measure::all().map(Measure::name)) {
            assert!(
                has(view.unwrap(), name),
                "penstock_roll_up does not select {name}"
            );
        }
    }
}
