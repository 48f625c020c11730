//! Reads a certificate chain and its private key. The compiler and the proxies both use this, so
//! the operator never publishes a certificate that a proxy would refuse.

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

/// The most that `tls.crt` or `tls.key` may hold.
const MAX_PEM: usize = 64 << 10;

/// Why a certificate cannot be served. No message repeats any part of the input.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error(
        "tls.crt and tls.key may each hold at most 64 KiB; leave root certificates out of the chain"
    )]
    TooLarge,
    #[error("tls.crt must hold PEM certificates of X.509 version 3, with the server's own first")]
    Certificate,
    #[error("tls.key must hold a PEM private key that has no passphrase")]
    Key,
    #[error(
        "tls.key must be an RSA key of at least 2048 bits, an ECDSA key on P-256, P-384 or P-521, \
         or an Ed25519 key"
    )]
    UnsupportedKey,
    #[error(
        "the certificate in tls.crt does not match the key in tls.key; store the pair that was \
         issued together"
    )]
    Mismatch,
}

/// Parses both from PEM, and checks that the key is the first certificate's.
pub fn certified_key(certificates: &str, key: &str) -> Result<CertifiedKey, Error> {
    if certificates.len() > MAX_PEM || key.len() > MAX_PEM {
        return Err(Error::TooLarge);
    }
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(certificates.as_bytes()).collect();
    let chain = chain.map_err(|_| Error::Certificate)?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| Error::Key)?;
    let key = default_provider()
        .key_provider
        .load_private_key(key)
        .map_err(|_| Error::UnsupportedKey)?;

    let certified = CertifiedKey::new(chain, key);
    match certified.keys_match() {
        Ok(()) => Ok(certified),
        Err(rustls::Error::InconsistentKeys(_)) => Err(Error::Mismatch),
        Err(_) => Err(Error::Certificate),
    }
}
