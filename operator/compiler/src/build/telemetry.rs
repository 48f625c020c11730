//! Builds the Gateway's `telemetry`.

use penstock_crds::{self as crds, OtlpProtocol, SecretRef};
use penstock_snapshot::{BaseUrl, GenAi, SecretKey, Sink, Telemetry, TokenExchange};
use secrecy::ExposeSecret;

use super::units;
use crate::problem::Findings;
use crate::{Problem, Secrets, secrets};

const OTLP_HTTP_PORT: u16 = 4318;

pub(super) fn build(
    spec: Option<&crds::Telemetry>,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> Telemetry {
    let Some(spec) = spec else {
        return Telemetry::default();
    };
    let application = spec
        .otlp
        .as_ref()
        .map(|otlp| sink(otlp, "spec.telemetry.otlp", 100_000, values, findings));
    let genai = spec.genai.as_ref().map(|spec| {
        let exchange = spec.token_exchange.as_ref().map(|exchange| {
            findings.check(
                "spec.telemetry.genai.tokenExchange.url",
                exchange.url.parse::<BaseUrl>(),
            );
            let token = token(
                &exchange.token_ref,
                "PLATFORM_TOKEN",
                "spec.telemetry.genai.tokenExchange.tokenRef",
                values,
                findings,
            );
            TokenExchange {
                url: exchange.url.clone(),
                token,
                project: exchange.project_id.clone(),
            }
        });
        let sink = sink(
            &spec.sink,
            "spec.telemetry.genai",
            1_000_000,
            values,
            findings,
        );
        GenAi {
            sink,
            capture_content: spec.capture_content == Some(true),
            metrics: spec.metrics != Some(false),
            exchange,
        }
    });
    Telemetry { application, genai }
}

fn sink(
    spec: &crds::Sink,
    field: &str,
    default_ratio: u32,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> Sink {
    let url = findings.check(
        &format!("{field}.endpoint"),
        spec.endpoint.parse::<BaseUrl>(),
    );
    let ca = secrets::checked_authority(
        spec.ca_ref.as_ref(),
        &format!("{field}.caRef"),
        values,
        findings,
    );
    Sink {
        endpoint: spec.endpoint.clone(),
        grpc: spec
            .protocol
            .unwrap_or_else(|| default_protocol(url.as_ref()))
            == OtlpProtocol::Grpc,
        ratio: spec
            .sample_ratio
            .as_ref()
            .map_or(default_ratio, units::millionths),
        service_name: spec.service_name.clone(),
        environment: spec.environment.clone(),
        bearer_token: token(
            &spec.bearer_token_ref,
            "OTLP_TOKEN",
            &format!("{field}.bearerTokenRef"),
            values,
            findings,
        ),
        headers: headers(spec, &format!("{field}.headersRef"), values, findings),
        ca,
    }
}

fn default_protocol(url: Option<&BaseUrl>) -> OtlpProtocol {
    match url {
        Some(url) if url.url().port() == Some(OTLP_HTTP_PORT) => OtlpProtocol::Http,
        Some(url) if Sink::strip_signal_path(url.path()).is_some() => OtlpProtocol::Http,
        _ => OtlpProtocol::Grpc,
    }
}

fn headers(
    spec: &crds::Sink,
    field: &str,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> Option<SecretKey> {
    let key = secrets::secret_key(spec.headers_ref.as_ref()?, || "OTLP_HEADERS".into());
    findings.accept(check_headers(spec, &key, field, values));
    Some(key)
}

fn check_headers(
    spec: &crds::Sink,
    key: &SecretKey,
    field: &str,
    values: &dyn Secrets,
) -> Result<(), Problem> {
    let list = secrets::credential(values, key, field)?;
    if secrets::is_placeholder(&list) {
        return Ok(());
    }
    let invalid =
        |why: &str| Problem::invalid(field, format!("{} in Secret {} {why}", key.key, key.name));
    let headers = Sink::parse_headers(list.expose_secret()).map_err(|why| {
        invalid(&format!(
            "must be a list such as name=value,name=value, but {why}"
        ))
    })?;
    if spec.bearer_token_ref.is_some() && headers.contains_key("authorization") {
        return Err(invalid(
            "sets Authorization, as bearerTokenRef does; remove one of the two",
        ));
    }
    Ok(())
}

fn token(
    reference: &Option<SecretRef>,
    default: &str,
    field: &str,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> Option<SecretKey> {
    let key = secrets::secret_key(reference.as_ref()?, || default.into());
    findings.accept(secrets::credential(values, &key, field));
    Some(key)
}
