//! Writes filters and dimensions as SQL. Whatever a user wrote is a parameter, never SQL.

use penstock_record::Record;

use crate::row::replace_nul;
use crate::store::QueryScope;
use crate::{Dimension, Filter, GuardOutcome};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Dialect {
    Sqlite,
    Postgres,
    ClickHouse,
}

/// Collects the parameters of one statement while its parts are written.
pub(crate) struct StatementBuilder {
    pub dialect: Dialect,
    pub parameters: Vec<String>,
    /// Whose records the statement reads, if it has a filter.
    pub scope: Option<QueryScope>,
}

impl StatementBuilder {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            parameters: Vec::new(),
            scope: None,
        }
    }

    /// Adds a parameter, and returns its placeholder.
    pub fn bind(&mut self, text: &str) -> String {
        self.parameters.push(replace_nul(text).into_owned());
        let number = self.parameters.len();
        match self.dialect {
            Dialect::Sqlite | Dialect::Postgres => format!("${number}"),
            Dialect::ClickHouse => format!("{{p{number}:String}}"),
        }
    }

    /// Adds a parameter for each text, and returns their placeholders with commas between them.
    pub fn bind_list(&mut self, texts: &[&str]) -> String {
        let placeholders: Vec<_> = texts.iter().map(|text| self.bind(text)).collect();
        placeholders.join(", ")
    }

    /// Returns the table of records, with only the last version of each.
    pub fn records_table(&self) -> &'static str {
        match self.dialect {
            Dialect::Sqlite | Dialect::Postgres => "penstock_records",
            Dialect::ClickHouse => "penstock_records FINAL",
        }
    }

    /// Returns the expression for a dimension's value, which is text.
    pub fn value_of(&mut self, dimension: &Dimension) -> String {
        match dimension {
            Dimension::Status => "CAST(status AS TEXT)".into(),
            Dimension::Composite(parts) => {
                let parts: Vec<_> = parts.iter().map(|part| self.value_of(part)).collect();
                let joint = format!(" || '{}' || ", Dimension::JOINT);
                format!("({})", parts.join(&joint))
            }
            Dimension::Property(name) => self.property(name),
            Dimension::GuardOutcome => GuardOutcome::gravest_sql(self.dialect),
            // `Dimension::label` is exhaustive, so all the rest are labels.
            label => {
                let label = label.label().expect("every other dimension is a label");
                label.column.name.into()
            }
        }
    }

    fn property(&mut self, name: &str) -> String {
        let name = self.bind(name);
        match self.dialect {
            Dialect::Sqlite => {
                format!(
                    "COALESCE((SELECT value FROM json_each(properties) WHERE key = {name}), '')"
                )
            }
            Dialect::Postgres => format!("COALESCE(CAST(properties AS JSON) ->> {name}, '')"),
            Dialect::ClickHouse => format!("JSONExtractString(properties, {name})"),
        }
    }

    /// Returns all of a filter's conditions, for the table of records.
    pub fn record_conditions(&mut self, filter: &Filter) -> String {
        let mut conditions = vec![self.conditions_without_time(filter)];
        conditions.extend(id_bounds(filter.from, filter.until));
        conditions.join(" AND ")
    }

    /// Returns a filter's conditions apart from its times, for the records or the rollups.
    ///
    /// Some look redundant. They repeat the condition of a partial index, so that it can be used.
    pub fn conditions_without_time(&mut self, filter: &Filter) -> String {
        self.scope = Some(filter.scope());
        let uses_partial_index = filter.uses_partial_index();
        let mut conditions = vec![format!("org = {}", self.bind(&filter.org))];
        if filter.org != "default" && !uses_partial_index {
            conditions.push("org <> 'default'".into());
        }

        for (dimension, value) in &filter.equal {
            let column = self.value_of(dimension);
            let value = self.bind(value);
            conditions.push(if dimension.has_sparse_index() {
                format!("{column} = {value} AND {column} <> ''")
            } else if uses_partial_index && self.dialect == Dialect::Sqlite {
                // SQLite has no statistics. The plus keeps it from preferring the project's index.
                format!("+{column} = {value}")
            } else {
                format!("{column} = {value}")
            });
        }

        if let Some(status) = filter.status {
            conditions.push(format!("status = {status}"));
        }
        if let Some(least) = filter.min_tokens {
            conditions.push(format!("input_tokens + output_tokens >= {least}"));
        }
        if let Some(most) = filter.max_tokens {
            conditions.push(format!("input_tokens + output_tokens <= {most}"));
        }
        if filter.only_failed {
            conditions.push("failed = 1".into());
        }
        if filter.only_scored {
            conditions.push("scores > 0".into());
        }
        if filter.only_variants {
            conditions.push("variant <> ''".into());
        }
        for condition in &filter.details {
            conditions.push(condition.to_sql(self.dialect));
        }
        conditions.join(" AND ")
    }
}

/// Returns the lowest id that a record of this time can have.
pub(crate) fn first_id_at(time: i64) -> String {
    Record::id_at(time, Default::default())
}

/// Returns the conditions for a span of time. They are on the id, by which records are sorted.
pub(crate) fn id_bounds(from: Option<i64>, until: Option<i64>) -> Vec<String> {
    let mut bounds = Vec::new();
    if let Some(from) = from {
        bounds.push(format!("id >= '{}'", first_id_at(from)));
    }
    if let Some(until) = until {
        bounds.push(format!("id < '{}'", first_id_at(until)));
    }
    bounds
}
