//! Bearer tokens from Google and Microsoft.

use std::time::{Duration, SystemTime};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use http::HeaderValue;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};

use super::token_service::{call, form_request, get_request};
use super::{CloudIdentity, Grant, IssuedGrant};
use crate::{HttpRequest, Transport};

/// A token whose reply does not say when it expires is taken to last this long.
const DEFAULT_TOKEN_LIFETIME: Duration = Duration::from_secs(300);
const ASSERTION_LIFETIME_SECONDS: u64 = 3600;

/// Gets a token with Google's key file, or without one from the metadata server.
pub(super) async fn google(
    identity: &CloudIdentity,
    transport: &dyn Transport,
) -> Result<IssuedGrant, String> {
    let request = match identity.get(penstock_snapshot::SignIn::GOOGLE_KEY) {
        Some(key_file) => key_file_request(key_file)?,
        None => metadata_request(identity)?,
    };
    fetch_token(request, transport).await
}

fn metadata_request(identity: &CloudIdentity) -> Result<HttpRequest, String> {
    let host = identity
        .get("GCE_METADATA_HOST")
        .unwrap_or("metadata.google.internal");
    let url = format!("http://{host}/computeMetadata/v1/instance/service-accounts/default/token");
    let mut request = get_request(&url)?;
    request
        .headers
        .insert("metadata-flavor", HeaderValue::from_static("Google"));
    Ok(request)
}

/// Builds the request for a key file, which holds a user's refresh token or a service account's
/// key.
fn key_file_request(key_file: &str) -> Result<HttpRequest, String> {
    let file: Value = serde_json::from_str(key_file).unwrap_or_default();
    let url = file["token_uri"]
        .as_str()
        .unwrap_or("https://oauth2.googleapis.com/token");

    if file["refresh_token"].is_string() {
        let from_file = |name: &'static str| (name, file[name].as_str().unwrap_or_default());
        let fields = [
            ("grant_type", "refresh_token"),
            from_file("client_id"),
            from_file("client_secret"),
            from_file("refresh_token"),
        ];
        return form_request(url, &fields);
    }

    let assertion =
        assertion(&file, url).ok_or("the key file's private_key is not an RSA key in PKCS #8")?;
    let fields = [
        ("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer"),
        ("assertion", &assertion),
    ];
    form_request(url, &fields)
}

/// Returns a JWT that the service account signs.
fn assertion(file: &Value, audience: &str) -> Option<String> {
    let now = SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs();
    let key_id = file["private_key_id"].as_str().unwrap_or_default();
    let header = json!({"alg": "RS256", "typ": "JWT", "kid": key_id});
    let claims = json!({
        "iss": file["client_email"],
        "scope": "https://www.googleapis.com/auth/cloud-platform",
        "aud": audience,
        "iat": now,
        "exp": now + ASSERTION_LIFETIME_SECONDS,
    });
    let signed = [header, claims]
        .map(|part| BASE64.encode(part.to_string()))
        .join(".");

    let der = PrivatePkcs8KeyDer::from_pem_slice(file["private_key"].as_str()?.as_bytes()).ok()?;
    let key = RsaKeyPair::from_pkcs8(der.secret_pkcs8_der()).ok()?;
    let mut signature = vec![0; key.public_modulus_len()];
    key.sign(
        &RSA_PKCS1_SHA256,
        &SystemRandom::new(),
        signed.as_bytes(),
        &mut signature,
    )
    .ok()?;
    Some(format!("{signed}.{}", BASE64.encode(signature)))
}

/// Gets a token from Microsoft Entra, with a client secret or else the workload's federated token.
pub(super) async fn azure(
    identity: &CloudIdentity,
    transport: &dyn Transport,
) -> Result<IssuedGrant, String> {
    let authority = identity
        .get("AZURE_AUTHORITY_HOST")
        .unwrap_or("https://login.microsoftonline.com");
    let url = format!(
        "{}/{}/oauth2/v2.0/token",
        authority.trim_end_matches('/'),
        identity.require("AZURE_TENANT_ID")?
    );
    let mut fields = vec![
        ("grant_type", "client_credentials"),
        ("client_id", identity.require("AZURE_CLIENT_ID")?),
        ("scope", "https://cognitiveservices.azure.com/.default"),
    ];
    let assertion;
    if let Some(secret) = identity.get("AZURE_CLIENT_SECRET") {
        fields.push(("client_secret", secret));
    } else {
        assertion = identity.token_file("AZURE_FEDERATED_TOKEN_FILE").await?;
        fields.push((
            "client_assertion_type",
            "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
        ));
        fields.push(("client_assertion", &assertion));
    }
    fetch_token(form_request(&url, &fields)?, transport).await
}

async fn fetch_token(
    request: HttpRequest,
    transport: &dyn Transport,
) -> Result<IssuedGrant, String> {
    let reply: Value = serde_json::from_slice(&call(request, transport).await?).unwrap_or_default();
    let token = reply["access_token"]
        .as_str()
        .ok_or("the reply has no access_token")?;
    let seconds = match &reply["expires_in"] {
        Value::String(text) => text.parse().ok(),
        number => number.as_u64(),
    };
    Ok(IssuedGrant {
        grant: Grant::Token(token.into()),
        lifetime: seconds.map_or(DEFAULT_TOKEN_LIFETIME, Duration::from_secs),
    })
}
