//! The Gateway's storage, Redis, webhook, collectors, console and certificate. Like its
//! `deployment`, they pass no gate.

use std::time::Duration;

use penstock_crds::{self as crds, GatewaySpec};
use penstock_snapshot::{
    BaseUrl, Console, Database, LimitsReport, Redis, Services, Storage, Store, Webhook,
};

use super::{console, telemetry, tls, units};
use crate::problem::Findings;
use crate::{Observed, Resource, Secrets, Spec, Verdict, Verdicts, secrets};

/// Builds the services. After a bad edit, or while a Secret is missing, the previous ones stay.
pub(crate) fn services(
    gateway: &Resource,
    secrets: &dyn Secrets,
    previous: &Services,
    observed: &Observed,
    verdicts: &mut Verdicts,
) -> Services {
    let (Ok(Spec::Gateway(spec)), Some(verdict)) = (&gateway.spec, verdicts.get_mut(&gateway.id))
    else {
        return previous.clone();
    };
    let mut findings = Findings::default();
    let full_name = format!(
        "{}/{}",
        gateway.namespace.as_deref().unwrap_or("default"),
        gateway.name()
    );
    let services = build(spec, full_name, secrets, &mut findings);
    let is_tls_usable = !findings
        .problems
        .iter()
        .any(|problem| problem.field == tls::FIELD);
    for warning in &findings.warnings {
        verdict.warn(&warning.field, &warning.message);
    }
    warn_about_reports(&services, &observed.limits, verdict);

    match verdict {
        _ if findings.problems.is_empty() => return services,
        Verdict::Stalled { problems, .. } => problems.append(&mut findings.problems),
        _ => {
            *verdict = Verdict::Stalled {
                problems: findings.problems,
                last_good: false,
            }
        }
    }
    // Limits that are meant to be shared must not pass for ones that are not, and records wait for
    // their store.
    Services {
        redis: previous.redis.clone().or(services.redis),
        storage: previous.storage.clone().or(services.storage),
        // The Service gains its TLS port whatever else is wrong, so a usable certificate does not
        // wait.
        tls: services
            .tls
            .filter(|_| is_tls_usable)
            .or(previous.tls.clone()),
        ..previous.clone()
    }
}

const POSTGRES_SCHEMES: &[&str] = &["postgres", "postgresql"];
const HTTP_SCHEMES: &[&str] = &["https", "http"];

/// Adds a warning for each trouble that a proxy reports with Redis or the request log.
fn warn_about_reports(services: &Services, report: &LimitsReport, verdict: &mut Verdict) {
    if services.redis.is_some()
        && let Some(why) = &report.redis_error
    {
        verdict.warn(
            "spec.redis",
            format!("a proxy cannot use it, so limits are not shared: {why:.200}"),
        );
    }
    if services.storage.is_none() {
        return;
    }
    if let Some(why) = &report.log_error {
        verdict.warn(
            "spec.storage",
            format!("a proxy cannot write to it, and is spooling its records: {why:.300}"),
        );
    }
    if let Some(why) = &report.log_warning {
        verdict.warn("spec.storage", format!("{why:.300}"));
    }
}

/// Builds the services. `full_name` is the Gateway's `NAMESPACE/NAME`.
fn build(
    spec: &GatewaySpec,
    full_name: String,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> Services {
    if let Some(url) = &spec.url {
        findings.check("spec.url", url.parse::<BaseUrl>());
    }
    let mut services = Services::default();
    if let Some(spec) = &spec.redis {
        services.redis = Some(redis(spec, &full_name, values, findings));
    }
    if let Some(spec) = &spec.alerts {
        let url = secrets::secret_key(&spec.url_ref, || "WEBHOOK_URL".into());
        findings.accept(secrets::url(
            values,
            &url,
            HTTP_SCHEMES,
            "spec.alerts.urlRef",
        ));
        let signing_key = spec
            .signing_key_ref
            .as_ref()
            .map(|reference| secrets::secret_key(reference, || "WEBHOOK_SECRET".into()));
        if let Some(key) = &signing_key {
            findings.accept(secrets::credential(
                values,
                key,
                "spec.alerts.signingKeyRef",
            ));
        }
        services.webhook = Some(Webhook {
            url,
            signing_key,
            sender: full_name,
        });
    }
    let mut database = None;
    if let Some(spec) = &spec.storage {
        services.storage = Some(storage(spec, values, findings));
        database = accounts_database(spec, values, findings);
    }
    services.console = Console {
        database,
        ..console::build(spec.console.as_ref(), values, findings)
    };
    if let Some(spec) = &spec.tls {
        services.tls = Some(tls::build(spec, values, findings));
    }
    services.telemetry = telemetry::build(spec.telemetry.as_ref(), values, findings);
    services
}

fn redis(spec: &crds::Redis, prefix: &str, values: &dyn Secrets, findings: &mut Findings) -> Redis {
    let schemes: &[&str] = if spec.ca_ref.is_some() {
        &["rediss", "valkeys"]
    } else {
        &["redis", "rediss", "valkey", "valkeys"]
    };
    let url = secrets::secret_key(&spec.url_ref, || "REDIS_URL".into());
    findings.accept(secrets::url(values, &url, schemes, "spec.redis.urlRef"));
    Redis {
        url,
        ca: secrets::checked_authority(spec.ca_ref.as_ref(), "spec.redis.caRef", values, findings),
        cluster: spec.cluster,
        fail_closed: spec.fail_closed,
        prefix: prefix.to_owned(),
    }
}

fn storage(spec: &crds::Storage, values: &dyn Secrets, findings: &mut Findings) -> Storage {
    let store = if let Some(clickhouse) = &spec.clickhouse {
        let url = secrets::secret_key(&clickhouse.url_ref, || "CLICKHOUSE_URL".into());
        findings.accept(secrets::url(
            values,
            &url,
            HTTP_SCHEMES,
            "spec.storage.clickhouse.urlRef",
        ));
        let ca = secrets::checked_authority(
            clickhouse.ca_ref.as_ref(),
            "spec.storage.clickhouse.caRef",
            values,
            findings,
        );
        Store::ClickHouse(Database { url, ca })
    } else if let Some(spec) = &spec.postgres {
        Store::Postgres(postgres(spec, values, findings))
    } else {
        Store::Sqlite
    };

    let retention = spec
        .retention
        .as_ref()
        .and_then(|text| findings.check("spec.storage.retention", retention(text)));
    Storage {
        store,
        retention: retention.unwrap_or(Storage::default().retention),
    }
}

fn retention(text: &crds::Duration) -> Result<Duration, &'static str> {
    let retention = units::long_duration(text)?;
    if retention.is_zero() {
        return Err("must be above zero; policy.logging turns the log off");
    }
    Ok(retention)
}

fn postgres(spec: &crds::Postgres, values: &dyn Secrets, findings: &mut Findings) -> Database {
    let url = secrets::secret_key(&spec.dsn_ref, || "DSN".into());
    findings.accept(secrets::url(
        values,
        &url,
        POSTGRES_SCHEMES,
        "spec.storage.postgres.dsnRef",
    ));
    let ca = secrets::checked_authority(
        spec.ca_ref.as_ref(),
        "spec.storage.postgres.caRef",
        values,
        findings,
    );
    Database { url, ca }
}

/// Returns the Postgres beside a ClickHouse. Traffic does not need it, so a fault is only a
/// warning.
fn accounts_database(
    spec: &crds::Storage,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> Option<Database> {
    let spec = spec.clickhouse.as_ref().and(spec.postgres.as_ref())?;
    let mut own_findings = Findings::default();
    let database = postgres(spec, values, &mut own_findings);
    findings.warnings.extend(own_findings.problems);
    Some(database)
}
