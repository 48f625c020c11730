//! Which `sslmode` applies to a Postgres URL, and which authorities are trusted under it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::RootCertStore;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use crate::Error;

/// The names that sqlx takes for psql's `sslrootcert`.
const ROOT_PARAMETERS: [&str; 3] = ["sslrootcert", "ssl-root-cert", "ssl-ca"];

/// Who is meant to have signed the server's certificate.
#[derive(Debug)]
enum Authority {
    /// Nobody was named.
    Unnamed,
    /// The URL says `sslrootcert=system`.
    System,
    /// PEM certificates from the Gateway's `caRef`.
    Secret(String),
    /// PEM certificates from the file that the URL's `sslrootcert` names.
    File(String),
}

/// Sets the mode and the trusted authorities. `ca` is the value of the Gateway's `caRef`.
pub(super) fn configure(
    options: PgConnectOptions,
    url: &str,
    ca: Option<&str>,
) -> Result<PgConnectOptions, Error> {
    let requested = options.get_ssl_mode();
    let authority = match ca {
        Some(pem) => Authority::Secret(pem.to_owned()),
        None => authority_in(url, requested)?,
    };
    let mode = effective_mode(requested, &authority);
    let trusted = match (mode, authority) {
        // No name is checked, so a public authority would vouch for anyone.
        (PgSslMode::VerifyCa, Authority::Secret(pem) | Authority::File(pem)) => pem,
        (PgSslMode::VerifyFull, Authority::Secret(pem) | Authority::File(pem)) => {
            system_authorities() + &pem
        }
        (PgSslMode::VerifyCa | PgSslMode::VerifyFull, _) => system_authorities(),
        _ => String::new(),
    };
    Ok(options
        .ssl_mode(mode)
        .ssl_root_cert_from_pem(trusted.into_bytes()))
}

fn effective_mode(requested: PgSslMode, authority: &Authority) -> PgSslMode {
    match (requested, authority) {
        // As in psql, `require` checks the chain once there is an authority to check it against.
        (PgSslMode::Require | PgSslMode::VerifyCa, Authority::Secret(_) | Authority::File(_)) => {
            PgSslMode::VerifyCa
        }
        // Whoever sets `caRef` never means to go without TLS.
        (_, Authority::Secret(_) | Authority::System) => PgSslMode::VerifyFull,
        // sqlx would never try TLS under `allow`, and so fail on a server that requires it.
        (PgSslMode::Allow, _) => PgSslMode::Prefer,
        _ => requested,
    }
}

fn authority_in(url: &str, requested: PgSslMode) -> Result<Authority, Error> {
    let in_url = Url::parse(url).ok().and_then(|url| {
        let named = url
            .query_pairs()
            .filter(|(name, _)| ROOT_PARAMETERS.contains(&name.as_ref()));
        named.last().map(|(_, value)| value.into_owned())
    });
    let Some(location) = in_url.or_else(|| std::env::var("PGSSLROOTCERT").ok()) else {
        return Ok(Authority::Unnamed);
    };
    if location == "system" {
        return Ok(Authority::System);
    }
    // sqlx lets the variable hold the certificates themselves.
    if location.trim_start().starts_with("-----BEGIN") {
        return Ok(Authority::File(location));
    }
    match std::fs::read_to_string(location) {
        Ok(pem) => Ok(Authority::File(pem)),
        Err(error) if matches!(requested, PgSslMode::VerifyCa | PgSslMode::VerifyFull) => {
            Err(Error::Unavailable(format!(
                "the file that sslrootcert names cannot be read: {error}; give the certificates in caRef"
            )))
        }
        // psql goes on without the file too.
        Err(_) => Ok(Authority::Unnamed),
    }
}

/// The machine's authorities in PEM, without those that rustls would refuse.
fn system_authorities() -> String {
    let mut usable = RootCertStore::empty();
    let mut pem = String::new();
    for certificate in rustls_native_certs::load_native_certs().certs {
        let encoded = BASE64_STANDARD.encode(&certificate);
        if usable.add(certificate).is_ok() {
            pem.push_str(&format!(
                "-----BEGIN CERTIFICATE-----\n{encoded}\n-----END CERTIFICATE-----\n"
            ));
        }
    }
    pem
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use super::*;

    fn mode(query: &str, ca: Option<&str>) -> Result<String, Error> {
        let url = format!("postgres://user@db/log?{query}");
        let options = configure(url.parse().unwrap(), &url, ca)?;
        Ok(format!("{:?}", options.get_ssl_mode()))
    }

    #[test]
    fn with_ca_ref_the_server_is_always_verified() {
        for query in [
            "",
            "sslmode=disable",
            "sslmode=allow",
            "sslmode=prefer",
            "sslmode=verify-full",
        ] {
            assert_eq!(mode(query, Some("pem")).unwrap(), "VerifyFull", "{query}");
        }
        for query in ["sslmode=require", "sslmode=verify-ca"] {
            assert_eq!(mode(query, Some("pem")).unwrap(), "VerifyCa", "{query}");
        }
    }

    /// An update of sqlx that got past the patch would make `verify-ca` trust every public authority again.
    #[test]
    fn the_only_built_in_list_of_authorities_is_the_empty_one() {
        let lock =
            std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../Cargo.lock"))
                .unwrap();
        let lists: Vec<_> = lock
            .split("[[package]]")
            .filter(|it| it.contains(r#"name = "webpki-roots""#))
            .collect();
        assert_eq!(lists.len(), 1);
        assert!(!lists[0].contains("source = "), "{}", lists[0]);
    }

    #[test]
    fn a_root_certificate_in_the_url_counts_as_in_psql() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let path = file.path().display();
        assert_eq!(
            mode(&format!("sslmode=require&sslrootcert={path}"), None).unwrap(),
            "VerifyCa"
        );
        assert_eq!(
            mode(&format!("sslmode=require&sslrootcert={path}.gone"), None).unwrap(),
            "Require"
        );
        assert_eq!(mode("sslrootcert=system", None).unwrap(), "VerifyFull");

        let error = mode(&format!("sslmode=verify-ca&sslrootcert={path}.gone"), None).unwrap_err();
        assert!(error.to_string().contains("sslrootcert"), "{error}");
    }
}
