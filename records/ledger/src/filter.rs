//! Which records a query is about, and that as SQL. Whatever a user wrote is a parameter, never part of the text.

use crate::row::Cell;
use crate::store::Dialect;
use crate::{Note, Record, Verdict};

/// Something to filter or group by.
#[derive(Clone, Debug, PartialEq)]
pub enum Dimension {
    Project,
    Environment,
    Key,
    Provider,
    Model,
    Route,
    Variant,
    Release,
    Status,
    /// The values of several of those above, with [`Self::JOINT`] between them.
    Several(&'static [Self]),
    // The rest are in no rollup.
    User,
    Session,
    Group,
    Thread,
    Run,
    Span,
    Property(String),
    /// The gravest thing that a guard did.
    Verdict,
}

/// There is no way to ask about more than one organisation.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    org: String,
    pub(crate) equal: Vec<(Dimension, String)>,
    /// From this time, and before that one.
    pub from: Option<i64>,
    pub until: Option<i64>,
    pub status: Option<u16>,
    pub min_tokens: Option<u64>,
    pub max_tokens: Option<u64>,
    pub only_failed: bool,
    pub only_scored: bool,
    /// Only the requests of experiments.
    pub only_variants: bool,
    pub notes: Vec<Note>,
}

/// A statement under construction.
pub(crate) struct Sql {
    pub dialect: Dialect,
    pub parameters: Vec<String>,
}

impl Dimension {
    pub const JOINT: char = '\u{1f}';

    pub(crate) fn is_rolled_up(&self) -> bool {
        !self.is_sparse() && !matches!(self, Self::Property(_) | Self::Verdict)
    }

    /// Whether it has an index of the records that have a value for it.
    fn is_sparse(&self) -> bool {
        matches!(
            self,
            Self::User | Self::Session | Self::Group | Self::Thread | Self::Run | Self::Span
        )
    }
}

impl Filter {
    pub fn org(org: &str) -> Self {
        let (from, until, status, min_tokens, max_tokens, only_failed, only_scored) =
            Default::default();
        Self {
            org: org.to_owned(),
            equal: Vec::new(),
            from,
            until,
            status,
            min_tokens,
            max_tokens,
            only_failed,
            only_scored,
            only_variants: false,
            notes: Vec::new(),
        }
    }

    /// Narrows it to this value, if there is one.
    pub fn with(mut self, dimension: Dimension, value: Option<&str>) -> Self {
        self.equal.extend(
            value
                .filter(|value| !value.is_empty())
                .map(|value| (dimension, value.to_owned())),
        );
        self
    }

    /// For every value of this. The caller must see to it that nobody is shown more than they may see.
    pub fn without(mut self, dimension: &Dimension) -> Self {
        self.equal.retain(|(it, _)| it != dimension);
        self
    }

    /// The part of it that an index serves.
    pub(crate) fn indexed(&self) -> Self {
        let equal = self
            .equal
            .iter()
            .filter(|(it, _)| it.is_sparse() || *it == Dimension::Project)
            .cloned()
            .collect();
        let Self {
            from,
            until,
            only_failed,
            only_scored,
            ..
        } = *self;
        Self {
            equal,
            from,
            until,
            only_failed,
            only_scored,
            ..Self::org(&self.org)
        }
    }

    /// Whether its records are found without reading many others.
    pub fn is_indexed(&self) -> bool {
        *self == self.indexed()
    }

    /// Whether sums over it need no records.
    pub fn is_rolled_up(&self) -> bool {
        let of_records = self.min_tokens.is_some()
            || self.max_tokens.is_some()
            || self.only_failed
            || self.only_scored;
        !of_records
            && self.notes.is_empty()
            && self
                .equal
                .iter()
                .all(|(dimension, _)| dimension.is_rolled_up())
    }
}

impl Sql {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            parameters: Vec::new(),
        }
    }

    pub fn bind(&mut self, text: &str) -> String {
        self.parameters.push(Cell::text(text).into_text());
        match self.dialect {
            Dialect::ClickHouse => format!("{{p{}:String}}", self.parameters.len()),
            _ => format!("${}", self.parameters.len()),
        }
    }

    /// The table of records, with only the last version of each.
    pub fn records(&self) -> &'static str {
        if self.dialect == Dialect::ClickHouse {
            "penstock_records FINAL"
        } else {
            "penstock_records"
        }
    }

    pub fn value_of(&mut self, dimension: &Dimension) -> String {
        let column = match dimension {
            Dimension::Project => "project",
            Dimension::Environment => "environment",
            Dimension::Key => "key_name",
            Dimension::Provider => "provider",
            Dimension::Model => "model",
            Dimension::Route => "route",
            Dimension::Variant => "variant",
            Dimension::Release => "release_name",
            Dimension::Status => "CAST(status AS TEXT)",
            Dimension::Several(parts) => {
                let parts: Vec<_> = parts.iter().map(|part| self.value_of(part)).collect();
                return format!(
                    "({})",
                    parts.join(&format!(" || '{}' || ", Dimension::JOINT))
                );
            }
            Dimension::Verdict => return Verdict::gravest(),
            Dimension::User => "user_id",
            Dimension::Session => "session_id",
            Dimension::Group => "group_id",
            Dimension::Thread => "thread_id",
            Dimension::Run => "run_id",
            Dimension::Span => "span_id",
            Dimension::Property(name) => {
                let name = self.bind(name);
                return match self.dialect {
                    Dialect::Sqlite => {
                        format!(
                            "COALESCE((SELECT value FROM json_each(properties) WHERE key = {name}), '')"
                        )
                    }
                    Dialect::Postgres => {
                        format!("COALESCE(CAST(properties AS JSON) ->> {name}, '')")
                    }
                    Dialect::ClickHouse => format!("JSONExtractString(properties, {name})"),
                };
            }
        };
        column.to_owned()
    }

    /// Everything but the times, for either table. The literals let a store use its partial indexes.
    pub fn conditions(&mut self, filter: &Filter) -> String {
        let mut all = vec![format!("org = {}", self.bind(&filter.org))];
        // SQLite has no statistics, and must be kept from choosing the project's index over a narrower one.
        let is_narrow = filter.only_failed
            || filter.only_scored
            || filter.equal.iter().any(|(it, _)| it.is_sparse());
        let unindexed = if is_narrow && self.dialect == Dialect::Sqlite {
            "+"
        } else {
            ""
        };
        all.extend((filter.org != "default" && !is_narrow).then(|| "org <> 'default'".into()));
        for (dimension, value) in &filter.equal {
            let (column, value) = (self.value_of(dimension), self.bind(value));
            all.push(match dimension.is_sparse() {
                true => format!("{column} = {value} AND {column} <> ''"),
                false => format!("{unindexed}{column} = {value}"),
            });
        }
        all.extend(filter.status.map(|status| format!("status = {status}")));
        all.extend(
            filter
                .min_tokens
                .map(|least| format!("input_tokens + output_tokens >= {least}")),
        );
        all.extend(
            filter
                .max_tokens
                .map(|most| format!("input_tokens + output_tokens <= {most}")),
        );
        all.extend(filter.only_failed.then(|| "failed = 1".into()));
        all.extend(filter.only_scored.then(|| "scores > 0".into()));
        all.extend(filter.only_variants.then(|| "variant <> ''".into()));
        all.extend(filter.notes.iter().map(Note::condition));
        all.join(" AND ")
    }
}

/// The records of this span of time, by their ids.
pub(crate) fn between(from: Option<i64>, until: Option<i64>) -> String {
    let bound = |operator, time| format!(" AND id {operator} '{}'", Record::id_at(time, [0; 10]));
    from.map(|time| bound(">=", time))
        .into_iter()
        .chain(until.map(|time| bound("<", time)))
        .collect()
}
