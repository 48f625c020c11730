//! The query parameters that choose records. Every list and every sum takes all of them.

use std::fmt;
use std::ops::RangeInclusive;

use penstock_ledger::{Dimension, Filter};
use serde::de::{self, IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use utoipa::openapi::Required;
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::{IntoParams, PartialSchema};

use crate::access::Reader;
use crate::failure::Failure;
use crate::input::{self, in_range};

const HTTP_STATUSES: RangeInclusive<i64> = 100..=599;
const MAX_TOKENS: i64 = 10_000_000;
/// No key can have this name, so a filter by it finds nothing.
const UNKNOWN_KEY: &str = "?";

/// The parameters below, and one for each label column that the log lets callers filter by.
#[derive(Deserialize)]
#[serde(transparent)]
pub(crate) struct Selection(SelectionParams);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct SelectionParams {
    /// The earliest time, in RFC 3339, or a date.
    from: Option<String>,
    /// The latest. A date counts to its end, in UTC.
    to: Option<String>,
    /// Another name for `from`.
    since: Option<String>,
    /// Another name for `to`.
    until: Option<String>,
    /// The SHA-256 of a current token, in hex.
    api_key_hash: Option<String>,
    /// `NAME:VALUE`.
    property: Option<String>,
    #[param(minimum = 100, maximum = 599)]
    status: Option<i64>,
    /// Only requests that were refused, or whose reply broke.
    failed: Option<bool>,
    #[param(minimum = 0, maximum = 10_000_000)]
    min_tokens: Option<i64>,
    #[param(minimum = 0, maximum = 10_000_000)]
    max_tokens: Option<i64>,
    #[serde(flatten)]
    #[param(ignore, value_type = String)]
    labels: LabelParams,
}

/// The value that each of some labels must have.
struct LabelParams(Vec<(Dimension, String)>);

/// A parameter that names a time or a date, and the milliseconds that it covers.
struct TimeParam {
    name: &'static str,
    start: i64,
    end: i64,
}

impl Selection {
    /// Returns the filter, which stays within the reader's tenant.
    ///
    /// Without a start it reaches back `default_length` from its end, or else all the way.
    pub fn filter(&self, reader: &Reader, default_length: Option<i64>) -> Result<Filter, Failure> {
        let params = &self.0;
        let mut filter = reader.scope();
        for (dimension, value) in &params.labels.0 {
            filter = filter.with(dimension.clone(), Some(value));
        }
        if let Some(hash) = &params.api_key_hash {
            let key = reader.caller.key_with_hash(hash).unwrap_or(UNKNOWN_KEY);
            filter = filter.with(Dimension::Key, Some(key));
        }
        if let Some(property) = &params.property {
            filter = match property.split_once(':') {
                Some((name, value)) if !name.is_empty() && !value.is_empty() => {
                    filter.with(Dimension::Property(name.into()), Some(value))
                }
                _ => return Err(Failure::invalid("property", "must be NAME:VALUE")),
            };
        }

        filter.status =
            in_range("status", params.status, HTTP_STATUSES)?.map(|status| status as u16);
        filter.only_failed = params.failed == Some(true);
        filter.min_tokens = in_range("min_tokens", params.min_tokens, 0..=MAX_TOKENS)?;
        let least = params.min_tokens.unwrap_or(0);
        filter.max_tokens = in_range("max_tokens", params.max_tokens, least..=MAX_TOKENS)?;

        params.set_times(&mut filter)?;
        if let (None, Some(length)) = (filter.from, default_length) {
            filter.from = Some(filter.until.unwrap_or_else(penstock_record::now) - length);
        }
        Ok(filter)
    }
}

impl SelectionParams {
    fn set_times(&self, filter: &mut Filter) -> Result<(), Failure> {
        let earliest = match (&self.from, &self.since) {
            (Some(text), _) => Some(TimeParam::parse("from", text)?),
            (None, Some(text)) => Some(TimeParam::parse("since", text)?),
            (None, None) => None,
        };
        let latest = match (&self.to, &self.until) {
            (Some(text), _) => Some(TimeParam::parse("to", text)?),
            (None, Some(text)) => Some(TimeParam::parse("until", text)?),
            (None, None) => None,
        };
        if let (Some(earliest), Some(latest)) = (&earliest, &latest)
            && latest.end <= earliest.start
        {
            let why = format!("must not be before {}", earliest.name);
            return Err(Failure::invalid(latest.name, why));
        }

        filter.from = earliest.map(|param| param.start);
        filter.until = latest.map(|param| param.end);
        Ok(())
    }
}

impl TimeParam {
    fn parse(name: &'static str, text: &str) -> Result<Self, Failure> {
        let std::ops::Range { start, end } = input::time_span(name, text)?;
        Ok(Self { name, start, end })
    }
}

impl IntoParams for Selection {
    fn into_params(location: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        let mut parameters = SelectionParams::into_params(location);
        // Generated clients may take parameters by position, so each keeps its released place.
        let hash_position = parameters
            .iter()
            .position(|parameter| parameter.name == "api_key_hash");
        let mut last_parameters = parameters.split_off(hash_position.unwrap_or(parameters.len()));
        for label in Dimension::LABELS.iter().filter_map(Dimension::label) {
            let Some(name) = label.filter_as else {
                continue;
            };
            let parameter = ParameterBuilder::new()
                .name(name)
                .parameter_in(ParameterIn::Query)
                .description(Some(label.description))
                .required(Required::False)
                .schema(Some(String::schema()));
            parameters.push(parameter.build());
            if name == "key" && hash_position.is_some() {
                parameters.push(last_parameters.remove(0));
            }
        }
        parameters.extend(last_parameters);
        parameters
    }
}

impl<'de> Deserialize<'de> for LabelParams {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

/// Collects the parameters that name a label. The others belong to other extractors.
impl<'de> Visitor<'de> for LabelParams {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("query parameters")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(name) = map.next_key::<String>()? {
            let is_named = |dimension: &&Dimension| {
                dimension.label().and_then(|label| label.filter_as) == Some(&name)
            };
            let Some(dimension) = Dimension::LABELS.iter().find(is_named) else {
                map.next_value::<IgnoredAny>()?;
                continue;
            };
            if self.0.iter().any(|(earlier, _)| earlier == dimension) {
                return Err(de::Error::custom(format_args!("duplicate field `{name}`")));
            }
            self.0.push((dimension.clone(), map.next_value()?));
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_read_beside_numbers_and_other_parameters() {
        let query = "user_id=007&status=404&limit=5&span_id=1&trace_group_id=g";
        let Selection(params) = serde_urlencoded::from_str(query).unwrap();
        assert_eq!(params.status, Some(404));
        let expected = [
            (Dimension::User, "007".into()),
            (Dimension::Group, "g".into()),
        ];
        assert_eq!(params.labels.0, expected);
    }

    #[test]
    fn a_label_cannot_be_given_twice() {
        let error = serde_urlencoded::from_str::<Selection>("model=a&model=b").err();
        assert_eq!(error.unwrap().to_string(), "duplicate field `model`");
    }

    #[test]
    fn the_reference_lists_the_labels_by_their_own_names() {
        let parameters = Selection::into_params(|| None);
        let is_listed = |name| parameters.iter().any(|parameter| parameter.name == name);
        assert!(is_listed("from") && is_listed("session_id"));
        assert!(!is_listed("labels"));
    }
}
