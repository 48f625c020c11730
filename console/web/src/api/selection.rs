//! The parameters that choose records. Every list and every sum takes all of them.

use penstock_ledger::{Dimension, Filter};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::access::Reader;
use crate::failure::Failure;
use crate::input::{time, within};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Selection {
    /// The earliest time, in RFC 3339, or a date.
    from: Option<String>,
    /// The latest. A date counts to its end, in UTC.
    to: Option<String>,
    /// Another name for `from`.
    since: Option<String>,
    /// Another name for `to`.
    until: Option<String>,
    project: Option<String>,
    environment: Option<String>,
    /// A GatewayKey's name.
    key: Option<String>,
    /// The SHA-256 of a current token, in hex.
    api_key_hash: Option<String>,
    provider: Option<String>,
    /// The model that was sent.
    model: Option<String>,
    route: Option<String>,
    variant: Option<String>,
    release: Option<String>,
    user_id: Option<String>,
    session_id: Option<String>,
    trace_group_id: Option<String>,
    thread_id: Option<String>,
    run_id: Option<String>,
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
}

impl Selection {
    /// Within the reader's tenant. Without a start, it reaches back by `usual` from its end, or else all the way.
    pub fn filter(&self, reader: &Reader, usual: Option<i64>) -> Result<Filter, Failure> {
        let named = [
            (Dimension::Project, &self.project),
            (Dimension::Environment, &self.environment),
            (Dimension::Key, &self.key),
            (Dimension::Provider, &self.provider),
            (Dimension::Model, &self.model),
            (Dimension::Route, &self.route),
            (Dimension::Variant, &self.variant),
            (Dimension::Release, &self.release),
            (Dimension::User, &self.user_id),
            (Dimension::Session, &self.session_id),
            (Dimension::Group, &self.trace_group_id),
            (Dimension::Thread, &self.thread_id),
            (Dimension::Run, &self.run_id),
        ];
        let mut filter = named
            .into_iter()
            .fold(reader.scope(), |filter, (it, value)| {
                filter.with(it, value.as_deref())
            });
        // No key has the name that stands in for an unknown hash.
        let hashed = self
            .api_key_hash
            .as_ref()
            .map(|hash| reader.caller.key_with_hash(hash).unwrap_or("?"));
        filter = filter.with(Dimension::Key, hashed);
        if let Some(property) = &self.property {
            let pair = property
                .split_once(':')
                .filter(|(name, value)| !name.is_empty() && !value.is_empty());
            let (name, value) =
                pair.ok_or_else(|| Failure::invalid("property", "must be NAME:VALUE"))?;
            filter = filter.with(Dimension::Property(name.into()), Some(value));
        }
        filter.status = within("status", self.status, 100..=599)?.map(|status| status as u16);
        filter.only_failed = self.failed == Some(true);
        filter.min_tokens = within("min_tokens", self.min_tokens, 0..=10_000_000)?;
        filter.max_tokens = within(
            "max_tokens",
            self.max_tokens,
            self.min_tokens.unwrap_or(0)..=10_000_000,
        )?;

        let read = |names: [(&'static str, &Option<String>); 2]| {
            let given = names
                .into_iter()
                .find_map(|(name, text)| Some((name, text.as_ref()?)));
            given
                .map(|(name, text)| time(name, text).map(|span| (name, span)))
                .transpose()
        };
        let (start, end) = (
            read([("from", &self.from), ("since", &self.since)])?,
            read([("to", &self.to), ("until", &self.until)])?,
        );
        if let Some(((start, _), (end, _))) = start
            .zip(end)
            .filter(|((_, (from, _)), (_, (_, until)))| until <= from)
        {
            return Err(Failure::invalid(
                end,
                format_args!("must not be before {start}"),
            ));
        }
        filter.until = end.map(|(_, (_, until))| until);
        let usual = usual.map(|length| filter.until.unwrap_or_else(penstock_ledger::now) - length);
        filter.from = start.map(|(_, (from, _))| from).or(usual);
        Ok(filter)
    }
}
