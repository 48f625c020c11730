//! PII rules, blocklists and caches.

use serde_json::{Value, json};

use crate::Result;
use crate::output::Output;
use crate::secrets::Credential;
use crate::source::Field;

const PII_MODES: [(&str, &str); 4] = [
    ("off", "Disabled"),
    ("redact_storage", "RedactStorage"),
    ("redact_upstream", "RedactUpstream"),
    ("block", "Block"),
];
const DETECTORS: [(&str, &str); 4] = [
    ("email", "Email"),
    ("phone", "Phone"),
    ("ssn", "SSN"),
    ("token_like", "Token"),
];
const STAGES: [(&str, &str); 4] = [
    ("request_headers", "RequestHeaders"),
    ("request_body", "RequestBody"),
    ("response_headers", "ResponseHeaders"),
    ("response_body", "ResponseBody"),
];
const CACHE_MODES: [(&str, &str); 3] = [("auto", "Auto"), ("always", "Always"), ("never", "Never")];
const MIN_CACHE_KEY_LENGTH: usize = 32;
const WEEK_IN_SECONDS: u64 = 604_800;
const OFF: &str = "has no effect, as enabled is not true";

/// Reads OngoingAI's `pii`.
///
/// `matches` gives what a scope's `match` becomes: one for each Project that it stands for.
pub fn pii(
    pii: &Field<'_>,
    matches: impl Fn(&Field<'_>) -> Result<Vec<Value>>,
    output: &mut Output,
) -> Result<()> {
    let mut scopes = Vec::new();
    for scope in pii.get("scopes").items()? {
        let mode = scope.get("mode").choice(&PII_MODES)?;
        let matches = matches(&scope.section("match")?)?;
        if mode.is_none() {
            scope.leave_out("has no mode, which is all that a scope can change");
        } else if matches.is_empty() {
            scope.leave_out("matches nothing that is imported");
        } else {
            scopes.extend(
                matches
                    .iter()
                    .map(|fields| json!({"match": fields, "mode": mode})),
            );
        }
    }

    let replacement = pii.section("replacement")?;
    let salt = replacement.get("hash_salt");
    let salt = salt
        .text()?
        .map(|text| Credential::written(text, &salt))
        .transpose()?;
    output.gateway["policy"]["pii"] = json!({
        "mode": pii.get("mode").choice(&PII_MODES)?,
        "detectors": switched_on(&pii.section("detectors")?, &DETECTORS)?,
        "stages": switched_on(&pii.section("stages")?, &STAGES)?,
        "headerDenylist": words(&pii.section("headers")?.get("denylist"))?,
        "fieldDenylist": words(&pii.section("body")?.get("key_denylist"))?,
        "placeholder": replacement.get("format").text()?,
        "saltRef": salt.map(|salt| output.secrets.reference("pii", "PII_SALT", salt)),
        "scopes": scopes,
    });
    Ok(())
}

/// Reads to11's `[security]`.
pub fn security(security: &Field<'_>, output: &mut Output) -> Result<()> {
    if security.get("enabled").flag()? != Some(true) {
        security.leave_out(OFF);
        return Ok(());
    }
    security.get("enabled").note_difference(
        "refuses a request with personal data; RedactUpstream would let it through redacted",
    );
    output.gateway["policy"]["pii"]["mode"] = "Block".into();
    output.gateway["policy"]["firewall"]["blocklist"] = words(&security.get("blocklist"))?.into();
    Ok(())
}

/// Reads to11's `[cache]`.
pub fn cache(cache: &Field<'_>, output: &mut Output) -> Result<()> {
    if cache.get("enabled").flag()? != Some(true) {
        cache.leave_out(OFF);
        return Ok(());
    }
    let max_ttl = cache
        .get("max_ttl_seconds")
        .count()?
        .unwrap_or(WEEK_IN_SECONDS);
    let ttl = cache.get("ttl_seconds").count()?.unwrap_or(WEEK_IN_SECONDS);
    let mut spec = json!({
        "mode": cache.get("default_mode").choice(&CACHE_MODES)?.unwrap_or("Auto"),
        "ttl": format!("{}s", ttl.min(max_ttl)),
        "maxTtl": format!("{max_ttl}s"),
        "maxEntrySize": cache.get("max_entry_size_bytes").count()?,
    });
    let encrypt = cache.get("encrypt");
    if encrypt.flag()? == Some(false) {
        encrypt.leave_out("has no equivalent: entries in Redis are always encrypted");
    }

    let url = cache.get("url");
    let salt = cache.get("encrypt_salt");
    if let Some(text) = salt
        .text()?
        .filter(|text| text.len() >= MIN_CACHE_KEY_LENGTH)
    {
        let address = url.text()?.unwrap_or("redis://localhost:6379".into());
        let address = Credential::written(address, &url)?;
        output.gateway["redis"]["urlRef"] = output.secrets.reference("redis", "REDIS_URL", address);
        let key = Credential::written(text, &salt)?;
        spec["encryptionKeyRef"] = output.secrets.reference("cache", "CACHE_KEY", key);
    } else {
        let why = "each proxy keeps its own cache, as one in Redis needs an encrypt_salt of \
                   32 characters or more";
        url.leave_out(why);
        salt.leave_out(why);
    }
    output.gateway["policy"]["cache"] = spec;
    Ok(())
}

/// Lists our names for all that is not switched off. It returns `None` if the section is not there.
fn switched_on(
    section: &Field<'_>,
    names: &[(&str, &'static str)],
) -> Result<Option<Vec<&'static str>>> {
    let mut enabled = Vec::new();
    for (theirs, ours) in names {
        if section.get(theirs).flag()? != Some(false) {
            enabled.push(*ours);
        }
    }
    Ok(section.is_set().then_some(enabled))
}

fn words(list: &Field<'_>) -> Result<Vec<String>> {
    list.items()?.iter().map(Field::required).collect()
}
