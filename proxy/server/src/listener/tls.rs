//! The certificate that the listeners present. A new one serves the next handshake, and open
//! connections are left alone.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use penstock_snapshot::{Credentials, Tls};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::sign::SingleCertAndKey;
use secrecy::ExposeSecret;
use tokio_rustls::TlsAcceptor;

/// The name of HTTP/2 in a TLS handshake.
pub(crate) const HTTP2: &[u8] = b"h2";
const HTTP1: &[u8] = b"http/1.1";

#[derive(Default)]
pub(crate) struct Certificate(ArcSwapOption<Loaded>);

struct Loaded {
    /// The chain as it was read. A snapshot that brings the same one keeps the configuration, and
    /// so its TLS sessions.
    pem: String,
    config: Arc<ServerConfig>,
}

impl Certificate {
    /// The last good certificate stays for as long as the Gateway has `tls` and no usable one.
    pub fn configure(&self, tls: Option<&Tls>, credentials: &Credentials) {
        let Some(tls) = tls else {
            return self.0.store(None);
        };
        let Some((pem, key)) = credentials
            .get(&tls.certificate.id())
            .zip(credentials.get(&tls.key.id()))
        else {
            return;
        };
        let pem = pem.expose_secret();
        if self
            .0
            .load()
            .as_ref()
            .is_some_and(|loaded| loaded.pem == pem)
        {
            return;
        }
        match server_config(pem, key.expose_secret()) {
            Ok(config) => self.0.store(Some(Arc::new(Loaded {
                pem: pem.to_owned(),
                config: Arc::new(config),
            }))),
            Err(error) => {
                tracing::warn!(%error, "cannot use the new certificate; keeping the last one")
            }
        }
    }

    /// Returns `None` while there is no certificate.
    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        self.0
            .load()
            .as_ref()
            .map(|loaded| TlsAcceptor::from(loaded.config.clone()))
    }
}

fn server_config(
    certificates: &str,
    key: &str,
) -> Result<ServerConfig, Box<dyn std::error::Error>> {
    let certified = penstock_tls::certified_key(certificates, key)?;
    let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(certified)));
    config.alpn_protocols = vec![HTTP2.to_vec(), HTTP1.to_vec()];
    Ok(config)
}
