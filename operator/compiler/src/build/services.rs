//! The Gateway's storage, Redis, webhook, collectors, console and certificate. Like its `deployment`, they pass no gate.

use std::time::Duration;

use penstock_crds::{GatewaySpec, SecretRef};
use penstock_snapshot::{
    BaseUrl, Console, Database, Redis, SecretKey, Services, Storage, Store, Webhook,
};

use super::{console, telemetry, tls, units};
use crate::problem::Findings;
use crate::{Observed, Resource, Secrets, Spec, Verdict, Verdicts, secrets};

/// After a bad edit, or while a Secret is missing, the previous ones stay.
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
    findings
        .warnings
        .iter()
        .for_each(|warning| verdict.warn(&warning.field, &warning.message));
    if let Some(why) = observed
        .limits
        .redis_error
        .as_ref()
        .filter(|_| services.redis.is_some())
    {
        verdict.warn(
            "spec.redis",
            format!("a proxy cannot use it, so limits are not shared: {why:.200}"),
        );
    }
    if let Some(why) = observed
        .limits
        .log_error
        .as_ref()
        .filter(|_| services.storage.is_some())
    {
        verdict.warn(
            "spec.storage",
            format!("a proxy cannot write to it, and is spooling its records: {why:.300}"),
        );
    }
    if let Some(why) = observed
        .limits
        .log_warning
        .as_ref()
        .filter(|_| services.storage.is_some())
    {
        verdict.warn("spec.storage", format!("{why:.300}"));
    }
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
    // Limits that are meant to be shared must not pass for ones that are not, and records wait for their store.
    Services {
        redis: previous.redis.clone().or(services.redis),
        storage: previous.storage.clone().or(services.storage),
        // The Service gains its TLS port whatever else is wrong, so a usable certificate does not wait.
        tls: services
            .tls
            .filter(|_| is_tls_usable)
            .or(previous.tls.clone()),
        ..previous.clone()
    }
}

fn build(
    spec: &GatewaySpec,
    full_name: String,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> Services {
    if let Some(url) = &spec.url {
        findings.check("spec.url", url.parse::<BaseUrl>());
    }
    let key = |reference: &SecretRef, default: &str| {
        secrets::secret_key(reference, || default.to_owned())
    };
    let redis = spec.redis.as_ref().map(|spec| {
        let (url, ca) = (
            key(&spec.url_ref, "REDIS_URL"),
            spec.ca_ref.as_ref().map(|it| key(it, "ca.crt")),
        );
        let schemes = if ca.is_some() {
            &["rediss", "valkeys"][..]
        } else {
            &["redis", "rediss", "valkey", "valkeys"]
        };
        findings
            .problems
            .extend(secrets::url(values, &url, schemes, "spec.redis.urlRef").err());
        findings.problems.extend(
            ca.as_ref()
                .and_then(|ca| secrets::authority(values, ca, "spec.redis.caRef").err()),
        );
        Redis {
            url,
            ca,
            cluster: spec.cluster,
            fail_closed: spec.fail_closed,
            prefix: full_name.clone(),
        }
    });
    let webhook = spec.alerts.as_ref().map(|spec| {
        let url = key(&spec.url_ref, "WEBHOOK_URL");
        let signing_key = spec
            .signing_key_ref
            .as_ref()
            .map(|it| key(it, "WEBHOOK_SECRET"));
        findings
            .problems
            .extend(secrets::url(values, &url, &["https", "http"], "spec.alerts.urlRef").err());
        let unusable = |key| secrets::credential(values, key, "spec.alerts.signingKeyRef").err();
        findings
            .problems
            .extend(signing_key.as_ref().and_then(unusable));
        Webhook {
            url,
            signing_key,
            sender: full_name,
        }
    });
    let storage = spec.storage.as_ref().map(|spec| {
        let mut database = |url: SecretKey,
                            ca: &Option<SecretRef>,
                            schemes: &[&str],
                            [of_url, of_ca]: [&str; 2]| {
            let ca = ca.as_ref().map(|it| key(it, "ca.crt"));
            findings
                .problems
                .extend(secrets::url(values, &url, schemes, of_url).err());
            findings.problems.extend(
                ca.as_ref()
                    .and_then(|ca| secrets::authority(values, ca, of_ca).err()),
            );
            Database { url, ca }
        };
        let store = match (&spec.clickhouse, &spec.postgres) {
            (Some(it), _) => {
                let fields = [
                    "spec.storage.clickhouse.urlRef",
                    "spec.storage.clickhouse.caRef",
                ];
                Store::ClickHouse(database(
                    key(&it.url_ref, "CLICKHOUSE_URL"),
                    &it.ca_ref,
                    &["https", "http"],
                    fields,
                ))
            }
            (_, Some(it)) => {
                let fields = [
                    "spec.storage.postgres.dsnRef",
                    "spec.storage.postgres.caRef",
                ];
                Store::Postgres(database(
                    key(&it.dsn_ref, "DSN"),
                    &it.ca_ref,
                    &["postgres", "postgresql"],
                    fields,
                ))
            }
            _ => Store::Sqlite,
        };
        let retention = spec.retention.as_ref().and_then(|text| {
            let positive = |kept: Duration| {
                if kept.is_zero() {
                    Err("must be above zero; policy.logging turns the log off")
                } else {
                    Ok(kept)
                }
            };
            findings.check(
                "spec.storage.retention",
                units::long_duration(text).and_then(positive),
            )
        });
        Storage {
            store,
            retention: retention.unwrap_or(Storage::default().retention),
        }
    });
    let database = spec
        .storage
        .as_ref()
        .and_then(|spec| accounts_database(spec, values, findings));
    let console = Console {
        database,
        ..console::build(spec.console.as_ref(), values, findings)
    };
    Services {
        redis,
        webhook,
        storage,
        console,
        tls: spec
            .tls
            .as_ref()
            .map(|spec| tls::build(spec, values, findings)),
        telemetry: telemetry::build(spec.telemetry.as_ref(), values, findings),
    }
}

/// The Postgres beside a ClickHouse. Traffic does not need it, so a fault is only a warning.
fn accounts_database(
    spec: &penstock_crds::Storage,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> Option<Database> {
    let postgres = spec.clickhouse.as_ref().and(spec.postgres.as_ref())?;
    let url = secrets::secret_key(&postgres.dsn_ref, || "DSN".into());
    let ca = postgres
        .ca_ref
        .as_ref()
        .map(|it| secrets::secret_key(it, || "ca.crt".into()));
    findings.warnings.extend(
        secrets::url(
            values,
            &url,
            &["postgres", "postgresql"],
            "spec.storage.postgres.dsnRef",
        )
        .err(),
    );
    findings.warnings.extend(
        ca.as_ref()
            .and_then(|ca| secrets::authority(values, ca, "spec.storage.postgres.caRef").err()),
    );
    Some(Database { url, ca })
}
