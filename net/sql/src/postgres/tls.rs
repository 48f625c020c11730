//! Which `sslmode` applies to a Postgres URL, and which authorities are trusted under it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::{CertificateError, RootCertStore};
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use crate::Error;

/// The names that sqlx takes for psql's `sslrootcert`.
const ROOT_PARAMETERS: [&str; 3] = ["sslrootcert", "ssl-root-cert", "ssl-ca"];
const FORCED_NAME_CHECK: &str = "its certificate does not have the URL's host name. This binary \
    was built from packages, so it also trusts public authorities and must check the name. Use a \
    host name that the certificate has, or a binary that was built from Penstock's repository";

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

/// Whether sqlx adds public authorities of its own to those that it is given.
///
/// The workspace patches that list to be empty. A binary that is built from the published packages
/// has no patch, and so has the whole list.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum BuiltInRoots {
    Empty,
    Public,
}

impl BuiltInRoots {
    pub fn detect() -> Self {
        match webpki_roots::TLS_SERVER_ROOTS {
            [] => Self::Empty,
            _ => Self::Public,
        }
    }
}

/// What is checked of a server's certificate.
#[derive(Debug)]
pub(super) struct TlsPolicy {
    mode: PgSslMode,
    trusted_pem: String,
    /// Whether the server's name is checked although the URL does not ask for that.
    forces_name_check: bool,
}

impl TlsPolicy {
    /// `requested` is the URL's `sslmode`, and `ca` is the value of the Gateway's `caRef`.
    pub fn new(
        requested: PgSslMode,
        url: &str,
        ca: Option<&str>,
        built_in: BuiltInRoots,
    ) -> Result<Self, Error> {
        let authority = match ca {
            Some(pem) => Authority::Secret(pem.to_owned()),
            None => authority_in(url, requested)?,
        };
        let mut mode = effective_mode(requested, &authority);
        let trusted_pem = match (mode, authority) {
            // No name is checked, so a public authority would vouch for anyone.
            (PgSslMode::VerifyCa, Authority::Secret(pem) | Authority::File(pem)) => pem,
            (PgSslMode::VerifyFull, Authority::Secret(pem) | Authority::File(pem)) => {
                system_authorities() + &pem
            }
            (PgSslMode::VerifyCa | PgSslMode::VerifyFull, _) => system_authorities(),
            _ => String::new(),
        };

        // Where public authorities cannot be kept out, only the name keeps their customers out.
        let forces_name_check =
            matches!(mode, PgSslMode::VerifyCa) && built_in == BuiltInRoots::Public;
        if forces_name_check {
            mode = PgSslMode::VerifyFull;
        }
        Ok(Self {
            mode,
            trusted_pem,
            forces_name_check,
        })
    }

    pub fn apply(&self, options: PgConnectOptions) -> PgConnectOptions {
        options
            .ssl_mode(self.mode)
            .ssl_root_cert_from_pem(self.trusted_pem.clone().into_bytes())
    }

    /// Converts a failure to connect. If the forced check is to blame, it says why and what to do.
    pub fn explain(&self, error: sqlx::Error) -> Error {
        if self.forces_name_check && is_wrong_name(&error) {
            return Error::Unavailable(FORCED_NAME_CHECK.into());
        }
        error.into()
    }
}

fn is_wrong_name(error: &sqlx::Error) -> bool {
    let sqlx::Error::Io(error) = error else {
        return false;
    };
    matches!(
        error.get_ref().and_then(|cause| cause.downcast_ref()),
        Some(rustls::Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. }
        ))
    )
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

/// Returns the authority that the URL or `PGSSLROOTCERT` names.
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
                "the file that sslrootcert names cannot be read: {error}; \
                 give the certificates in caRef"
            )))
        }
        // psql goes on without the file too.
        Err(_) => Ok(Authority::Unnamed),
    }
}

/// Returns the machine's authorities in PEM, without those that rustls would refuse.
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
mod tests {
    use super::*;

    fn policy(query: &str, ca: Option<&str>, built_in: BuiltInRoots) -> Result<TlsPolicy, Error> {
        let url = format!("postgres://user@db/log?{query}");
        let options: PgConnectOptions = url.parse().unwrap();
        TlsPolicy::new(options.get_ssl_mode(), &url, ca, built_in)
    }

    fn mode(query: &str, ca: Option<&str>) -> String {
        format!("{:?}", policy(query, ca, BuiltInRoots::Empty).unwrap().mode)
    }

    #[test]
    fn with_ca_ref_the_server_is_always_verified() {
        for requested in ["disable", "allow", "prefer", "verify-full"] {
            let query = format!("sslmode={requested}");
            assert_eq!(mode(&query, Some("pem")), "VerifyFull", "{query}");
        }
        assert_eq!(mode("", Some("pem")), "VerifyFull");
        for query in ["sslmode=require", "sslmode=verify-ca"] {
            assert_eq!(mode(query, Some("pem")), "VerifyCa", "{query}");
        }
    }

    #[test]
    fn public_authorities_are_never_trusted_without_the_name() {
        for query in ["sslmode=require", "sslmode=verify-ca"] {
            let policy = policy(query, Some("pem"), BuiltInRoots::Public).unwrap();
            assert!(matches!(policy.mode, PgSslMode::VerifyFull), "{query}");
        }
    }

    #[test]
    fn only_a_forced_name_check_is_explained() {
        let explain = |query, cause: CertificateError| {
            let policy = policy(query, Some("pem"), BuiltInRoots::Public).unwrap();
            let error = std::io::Error::other(rustls::Error::from(cause));
            policy.explain(error.into()).to_string()
        };
        let forced = explain("sslmode=verify-ca", CertificateError::NotValidForName);
        assert_eq!(forced, FORCED_NAME_CHECK);

        let requested = explain("sslmode=verify-full", CertificateError::NotValidForName);
        assert_ne!(requested, FORCED_NAME_CHECK);
        let expired = explain("sslmode=verify-ca", CertificateError::Expired);
        assert_ne!(expired, FORCED_NAME_CHECK);
    }

    /// With a second version in the build, `BuiltInRoots::detect` might not see the list of sqlx.
    #[test]
    fn sqlx_and_this_crate_see_the_same_list_of_authorities() {
        let folders = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
        let mut locks = folders.map(|folder| std::fs::read_to_string(folder.join("Cargo.lock")));
        let lock = locks.find_map(Result::ok).unwrap();
        assert_eq!(lock.matches(r#"name = "webpki-roots""#).count(), 1);

        let mut packages = lock.split("[[package]]");
        let sqlx = packages.find(|package| package.contains(r#"name = "sqlx-core""#));
        assert!(sqlx.unwrap().contains(r#""webpki-roots""#));
    }

    #[test]
    fn a_root_certificate_in_the_url_counts_as_in_psql() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let present = format!("sslrootcert={}", file.path().display());
        let missing = format!("{present}.gone");
        assert_eq!(
            mode(&format!("sslmode=require&{present}"), None),
            "VerifyCa"
        );
        assert_eq!(mode(&format!("sslmode=require&{missing}"), None), "Require");
        assert_eq!(mode("sslrootcert=system", None), "VerifyFull");

        let query = format!("sslmode=verify-ca&{missing}");
        let error = policy(&query, None, BuiltInRoots::Empty).unwrap_err();
        assert!(error.to_string().contains("sslrootcert"), "{error}");
    }
}
