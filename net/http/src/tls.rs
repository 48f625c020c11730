//! Whom a client trusts, and which versions of HTTP it offers.

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::HttpError;

/// The certificate authorities that a client trusts.
#[derive(Clone, Debug)]
pub struct Authorities(RootCertStore);

/// The versions of HTTP that a client speaks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HttpVersions {
    /// HTTP/2 where the server offers it over TLS, and otherwise HTTP/1.1.
    Negotiated,
    Http1Only,
    /// HTTP/2 with or without TLS, as gRPC needs.
    Http2Only,
}

impl Authorities {
    /// Reads the machine's authorities from disk.
    pub fn system() -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Self(roots)
    }

    /// Trusts these PEM certificates and no others.
    pub fn private(pem: &str) -> Result<Self, HttpError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        if roots.is_empty() {
            return Err(HttpError::NoCertificate);
        }
        Ok(Self(roots))
    }

    /// Trusts the value of a `caRef` if there is one, and otherwise the machine's authorities.
    pub fn private_or_system(pem: Option<&str>) -> Result<Self, HttpError> {
        match pem {
            Some(pem) => Self::private(pem),
            None => Ok(Self::system()),
        }
    }

    /// Trusts nobody, so that only plain HTTP works.
    pub fn none() -> Self {
        Self(RootCertStore::empty())
    }

    /// Returns the TLS settings of a client that trusts these authorities.
    pub fn into_tls_config(self, versions: HttpVersions) -> ClientConfig {
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let mut config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .expect("aws-lc-rs supports the default versions")
            .with_root_certificates(self.0)
            .with_no_client_auth();
        config.alpn_protocols = match versions {
            HttpVersions::Negotiated => vec![b"h2".to_vec(), b"http/1.1".to_vec()],
            HttpVersions::Http1Only => vec![b"http/1.1".to_vec()],
            HttpVersions::Http2Only => vec![b"h2".to_vec()],
        };
        config
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_without_a_certificate_is_no_authority() {
        let result = Authorities::private_or_system(Some("not a certificate"));
        assert!(matches!(result, Err(HttpError::NoCertificate)));
    }
}
