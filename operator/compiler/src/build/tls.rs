//! The Gateway's `tls`.

use penstock_crds as crds;
use penstock_snapshot::{Credentials, SecretKey, Tls, store};
use secrecy::{ExposeSecret, SecretString};

use crate::problem::Findings;
use crate::{Problem, Secrets, secrets};

pub(super) const FIELD: &str = "spec.tls.secretName";

pub(super) fn build(spec: &crds::Tls, values: &dyn Secrets, findings: &mut Findings) -> Tls {
    let in_secret = |key: &str| SecretKey {
        name: spec.secret_name.clone(),
        key: key.to_owned(),
    };
    let tls = Tls {
        certificate: in_secret("tls.crt"),
        key: in_secret("tls.key"),
    };
    if let Err(problem) = read(&tls, values) {
        findings.add(problem);
    }
    tls
}

/// Returns the certificate and key to give the proxies.
///
/// While the Secret is missing or unusable, these are the ones that the proxies were given last.
/// Otherwise a proxy that starts during a failed renewal would be ready without a certificate.
pub(crate) fn credentials(tls: &Tls, gateway: &str, values: &dyn Secrets) -> Credentials {
    let published = |original: &SecretKey| SecretKey {
        name: store::credentials_name(gateway),
        key: original.id(),
    };
    let last_good = Tls {
        certificate: published(&tls.certificate),
        key: published(&tls.key),
    };
    match read(tls, values).or_else(|_| read(&last_good, values)) {
        Ok((certificate, key)) => {
            Credentials::from([(tls.certificate.id(), certificate), (tls.key.id(), key)])
        }
        Err(_) => Credentials::new(),
    }
}

fn read(tls: &Tls, values: &dyn Secrets) -> Result<(SecretString, SecretString), Problem> {
    let value = |key| secrets::trimmed(values, key).map_err(|why| Problem::missing(FIELD, why));
    let certificate = value(&tls.certificate)?;
    let key = value(&tls.key)?;
    if !secrets::is_placeholder(&certificate) {
        penstock_tls::certified_key(certificate.expose_secret(), key.expose_secret()).map_err(
            |why| Problem::invalid(FIELD, format!("in Secret {}, {why}", tls.certificate.name)),
        )?;
    }
    Ok((certificate, key))
}
