//! Builds the Gateway's `telemetry`.

use penstock_crds::{self as crds, OtlpProtocol, SecretRef};
use penstock_snapshot::{BaseUrl, GenAi, SecretKey, Sink, Telemetry, TokenExchange};
use secrecy::ExposeSecret;

use super::units;
use crate::problem::Findings;
use crate::{Problem, Secrets, secrets};

const OTLP_HTTP_PORT: u16 = 4318;
/// The shares of requests that are traced by default, in millionths.
const DEFAULT_APPLICATION_RATIO: u32 = 100_000;
const DEFAULT_GENAI_RATIO: u32 = 1_000_000;

pub(super) fn build(
    spec: Option<&crds::Telemetry>,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> Telemetry {
    let Some(spec) = spec else {
        return Telemetry::default();
    };
    let mut telemetry = Telemetry::default();
    if let Some(otlp) = &spec.otlp {
        let field = "spec.telemetry.otlp";
        let sink = sink(otlp, field, DEFAULT_APPLICATION_RATIO, values, findings);
        telemetry.application = Some(sink);
    }
    if let Some(genai) = &spec.genai {
        let field = "spec.telemetry.genai";
        let exchange = genai.token_exchange.as_ref();
        telemetry.genai = Some(GenAi {
            exchange: exchange.map(|spec| token_exchange(spec, values, findings)),
            sink: sink(&genai.sink, field, DEFAULT_GENAI_RATIO, values, findings),
            capture_content: genai.capture_content == Some(true),
            metrics: genai.metrics != Some(false),
        });
    }
    telemetry
}

fn token_exchange(
    spec: &crds::TokenExchange,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> TokenExchange {
    let field = |name| format!("spec.telemetry.genai.tokenExchange.{name}");
    findings.check(&field("url"), spec.url.parse::<BaseUrl>());
    let token_field = field("tokenRef");
    TokenExchange {
        url: spec.url.clone(),
        token: token(
            &spec.token_ref,
            "PLATFORM_TOKEN",
            &token_field,
            values,
            findings,
        ),
        project: spec.project_id.clone(),
    }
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
