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

use super::{Grant, Identity, ask, form, get};
use crate::{HttpRequest, Transport};

pub(super) async fn google(
    identity: &Identity,
    transport: &dyn Transport,
) -> Result<(Grant, Duration), String> {
    let Some(file) = identity.get(penstock_snapshot::SignIn::GOOGLE_KEY) else {
        let host = identity
            .get("GCE_METADATA_HOST")
            .unwrap_or("metadata.google.internal");
        let mut request = get(&format!(
            "http://{host}/computeMetadata/v1/instance/service-accounts/default/token"
        ))?;
        request
            .headers
            .insert("metadata-flavor", HeaderValue::from_static("Google"));
        return token(request, transport).await;
    };
    let file: Value = serde_json::from_str(file).unwrap_or_default();
    let url = file["token_uri"]
        .as_str()
        .unwrap_or("https://oauth2.googleapis.com/token");
    let request = if file["refresh_token"].is_string() {
        let [id, secret, token] = ["client_id", "client_secret", "refresh_token"]
            .map(|name| (name, file[name].as_str().unwrap_or_default()));
        form(url, &[("grant_type", "refresh_token"), id, secret, token])
    } else {
        let assertion = assertion(&file, url)
            .ok_or("the key file's private_key is not an RSA key in PKCS #8")?;
        form(
            url,
            &[
                ("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer"),
                ("assertion", &assertion),
            ],
        )
    };
    token(request?, transport).await
}

/// A JWT that the service account signs.
fn assertion(file: &Value, audience: &str) -> Option<String> {
    let now = SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs();
    let header = json!({"alg": "RS256", "typ": "JWT", "kid": file["private_key_id"].as_str().unwrap_or_default()});
    let scope = "https://www.googleapis.com/auth/cloud-platform";
    let claims = json!({"iss": file["client_email"], "scope": scope, "aud": audience, "iat": now, "exp": now + 3600});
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

pub(super) async fn azure(
    identity: &Identity,
    transport: &dyn Transport,
) -> Result<(Grant, Duration), String> {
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
    token(form(&url, &fields)?, transport).await
}

async fn token(
    request: HttpRequest,
    transport: &dyn Transport,
) -> Result<(Grant, Duration), String> {
    let reply: Value = serde_json::from_slice(&ask(request, transport).await?).unwrap_or_default();
    let token = reply["access_token"]
        .as_str()
        .ok_or("the reply has no access_token")?;
    let life = reply["expires_in"]
        .as_u64()
        .or_else(|| reply["expires_in"].as_str()?.parse().ok());
    Ok((
        Grant::Token(token.into()),
        Duration::from_secs(life.unwrap_or(300)),
    ))
}
