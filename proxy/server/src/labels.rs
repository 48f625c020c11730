//! What callers say about a request in its headers, and other small parts of a record.

use http::HeaderMap;
use penstock_engine::{Api, Error, Format, Usage};
use penstock_ledger::{MAX_ID, MAX_PROPERTIES, MAX_PROPERTY_NAME, Record};
use penstock_snapshot::{TOKEN_PREFIX, Usd};

/// The length of an issued token after its prefix.
const TOKEN_DIGITS: usize = 64;

pub(crate) fn read(headers: &HeaderMap, record: &mut Record) -> Result<(), Error> {
    for (header, value) in headers {
        let invalid = |why: &str| {
            Error::new(
                400,
                "invalid_header",
                format!("the header {:.100} {why}", header.as_str()),
            )
        };
        let text = || String::from_utf8_lossy(value.as_bytes()).into_owned();
        let checked = || {
            Some(text())
                .filter(|it| it.chars().count() <= MAX_ID)
                .ok_or_else(|| invalid("is longer than 256 characters"))
        };
        let field = match header.as_str().strip_prefix("x-penstock-") {
            Some("user-id") => &mut record.user,
            Some("session-id") => &mut record.session,
            Some("session-name") => &mut record.detail.session_name,
            Some("session-path") => &mut record.detail.session_path,
            Some("trace-group-id") => &mut record.group,
            Some("thread-id") => &mut record.thread,
            Some("run-id") => &mut record.run,
            Some("parent-checkpoint-id") => &mut record.detail.parent_checkpoint,
            Some("checkpoint-seq") => {
                record.detail.checkpoint_seq = text()
                    .parse::<u32>()
                    .map_err(|_| invalid("must be a whole number"))?
                    .into();
                continue;
            }
            Some(rest) => {
                let Some(name) = rest.strip_prefix("property-") else {
                    continue;
                };
                if !(1..=MAX_PROPERTY_NAME).contains(&name.len())
                    || record.properties.len() >= MAX_PROPERTIES
                {
                    return Err(invalid(
                        "is too much: a request may have 32 properties, with names of 1 to 64 characters",
                    ));
                }
                record.properties.entry(name.to_owned()).or_default()
            }
            None if header == "traceparent" => {
                record.span = penstock_telemetry::Context::ids_in(&text())
                    .unwrap_or_default()
                    .to_owned();
                continue;
            }
            // Claude Code's and Codex's own.
            None if record.session.is_empty()
                && ["x-claude-code-session-id", "session-id"].contains(&header.as_str()) =>
            {
                record.session = checked().unwrap_or_default();
                continue;
            }
            None => continue,
        };
        *field = checked()?;
    }
    Ok(())
}

pub(crate) fn path(api: Api) -> String {
    [
        if api.format() == Format::Ollama {
            ""
        } else {
            "/v1"
        },
        api.path(),
    ]
    .concat()
}

/// Notes what a call used. `cost` is `None` for a model without a price.
pub fn charge(record: &mut Record, usage: &Usage, cost: Option<Usd>) {
    (
        record.input_tokens,
        record.cached_tokens,
        record.output_tokens,
    ) = (usage.prompt(), usage.cache_read, usage.output);
    (
        record.detail.cache_write_tokens,
        record.detail.reasoning_tokens,
    ) = (usage.cache_write, usage.reasoning);
    (record.cost, record.detail.unpriced) = (
        cost.unwrap_or_default().0,
        cost.is_none() && usage.total() > 0,
    );
}

/// In what comes from a request's body even when that is not captured.
pub(crate) fn blank_tokens(
    Record {
        user,
        model,
        detail,
        ..
    }: &mut Record,
) {
    let models = detail.attempts.iter_mut().map(|attempt| &mut attempt.model);
    let texts = models.chain([user, model, &mut detail.requested_model, &mut detail.error]);
    texts
        .filter(|text| text.contains(TOKEN_PREFIX))
        .for_each(|text| *text = without_tokens(text));
}

/// Agents put whole files into prompts, their own `.env` among them.
pub fn without_tokens(text: &str) -> String {
    let mut pieces = text.split(TOKEN_PREFIX);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |all, piece| {
        let digits = piece
            .bytes()
            .take(TOKEN_DIGITS)
            .take_while(u8::is_ascii_hexdigit)
            .count();
        all + TOKEN_PREFIX + if digits > 0 { "[REDACTED]" } else { "" } + &piece[digits..]
    })
}
