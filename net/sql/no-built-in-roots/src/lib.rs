//! Takes the place of the crate `webpki-roots`, through `[patch.crates-io]` in the workspace's
//! manifest.
//!
//! sqlx always adds a list of public authorities to those that it is given, and has no setting
//! against it. Under `sslmode=verify-ca` no name is checked, so anyone with a public certificate
//! could then pose as the database. With this empty list, sqlx trusts exactly what
//! `penstock-sql` gives it. A build without the patch checks the name as well.

use rustls_pki_types::TrustAnchor;

pub const TLS_SERVER_ROOTS: &[TrustAnchor<'static>] = &[];
