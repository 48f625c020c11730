//! The calls to the identity provider: discovery, and the exchange of a code for an ID token.

use std::time::Duration;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{Method, StatusCode};
use penstock_http::{Authorities, HttpClient, HttpError, HttpVersions, RequestBuilder};
use penstock_snapshot::Oidc;
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use sha2::{Digest, Sha256};
use url::Url;
use url::form_urlencoded::{Serializer, byte_serialize};

use super::claims::IdTokenClaims;
use super::{VerifiedIdentity, provider_error};
use crate::{Error, Result};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 1 << 20;

/// One sign-in.
pub struct SignInFlow<'a> {
    pub settings: &'a Oidc,
    /// The client's secret.
    pub secret: &'a SecretString,
    pub ca: Option<&'a SecretString>,
    pub redirect_uri: String,
    /// PKCE's random verifier, which the browser keeps in a cookie. The state and the nonce are
    /// derived from it.
    pub verifier: &'a str,
}

impl SignInFlow<'_> {
    /// Returns where to send the browser.
    pub async fn start(&self) -> Result<Url> {
        let metadata = self.discover(&self.client()?).await?;
        let mut url = endpoint(&metadata, "authorization_endpoint")?;
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("scope", "openid email profile"),
            ("client_id", &self.settings.client_id),
            ("redirect_uri", &self.redirect_uri),
            ("state", &self.derive("state")),
            ("nonce", &self.derive("nonce")),
            ("code_challenge", &self.derive("")),
            ("code_challenge_method", "S256"),
        ]);
        Ok(url)
    }

    /// Trades the code that the browser has brought back for the user's identity.
    pub async fn finish(&self, code: &str, state: &str, now: i64) -> Result<VerifiedIdentity> {
        if state != self.derive("state") {
            let why = "this sign-in was not started in this browser; start it again";
            return Err(Error::Denied(why));
        }
        let client = self.client()?;
        let metadata = self.discover(&client).await?;
        let tokens = fetch_json(&client, self.token_request(&client, &metadata, code)?).await?;

        let claims = tokens["id_token"].as_str().and_then(IdTokenClaims::decode);
        let claims = claims.ok_or(provider_error("gave no ID token"))?;
        claims.verify(self.settings, &self.derive("nonce"), now)
    }

    /// Derives a value from the verifier. With an empty purpose, that is PKCE's challenge.
    fn derive(&self, purpose: &str) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(format!("{purpose}{}", self.verifier)))
    }

    fn client(&self) -> Result<HttpClient> {
        let authorities = Authorities::private_or_system(self.ca.map(ExposeSecret::expose_secret))
            .map_err(|_| provider_error("has a caRef without a certificate"))?;
        Ok(HttpClient::new(authorities, HttpVersions::Negotiated))
    }

    /// Fetches the provider's metadata.
    async fn discover(&self, client: &HttpClient) -> Result<Value> {
        let issuer = &self.settings.issuer;
        let url = format!(
            "{}/.well-known/openid-configuration",
            issuer.trim_end_matches('/')
        );
        let url = url
            .parse()
            .map_err(|_| provider_error("has an issuer that is no URL"))?;
        let request = client.request(Method::GET, url).map_err(call_error)?;
        let metadata = fetch_json(client, request).await?;

        let own_name = metadata["issuer"].as_str().unwrap_or_default();
        if own_name != issuer {
            return Err(provider_error(format!(
                "calls itself {own_name:.200}; set console.oidc.issuer to exactly that"
            )));
        }
        Ok(metadata)
    }

    /// The client's secret goes only to a host that the Gateway names.
    fn token_url(&self, metadata: &Value) -> Result<Url> {
        if let Some(configured) = &self.settings.token_url {
            return Ok(configured.url().clone());
        }
        let url = endpoint(metadata, "token_endpoint")?;
        match self.settings.issuer.parse::<Url>() {
            Ok(issuer) if issuer.origin() == url.origin() => Ok(url),
            _ => Err(provider_error(format!(
                "has its token endpoint on another host; set console.oidc.tokenUrl to {url}"
            ))),
        }
    }

    fn token_request(
        &self,
        client: &HttpClient,
        metadata: &Value,
        code: &str,
    ) -> Result<RequestBuilder> {
        let url = self.token_url(metadata)?;
        let mut request = client.request(Method::POST, url).map_err(call_error)?;
        let mut form = Serializer::new(String::new());
        form.append_pair("grant_type", "authorization_code");
        form.append_pair("code", code);
        form.append_pair("code_verifier", self.verifier);
        form.append_pair("redirect_uri", &self.redirect_uri);

        let client_id = &self.settings.client_id;
        let secret = self.secret.expose_secret();
        if takes_basic_auth(metadata) {
            let login = format!("{}:{}", form_encode(client_id), form_encode(secret));
            request = request.header(
                AUTHORIZATION,
                format!("Basic {}", BASE64_STANDARD.encode(login)),
            );
        } else {
            form.append_pair("client_id", client_id);
            form.append_pair("client_secret", secret);
        }
        Ok(request
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .body(form.finish()))
    }
}

/// A provider that lists no methods takes this one, as the standard says.
fn takes_basic_auth(metadata: &Value) -> bool {
    match metadata["token_endpoint_auth_methods_supported"].as_array() {
        Some(methods) => methods.iter().any(|method| method == "client_secret_basic"),
        None => true,
    }
}

fn form_encode(text: &str) -> String {
    byte_serialize(text.as_bytes()).collect()
}

fn endpoint(metadata: &Value, name: &str) -> Result<Url> {
    match metadata[name].as_str().map(Url::parse) {
        Some(Ok(url)) if matches!(url.scheme(), "https" | "http") => Ok(url),
        _ => Err(provider_error(format!("names no {name}"))),
    }
}

async fn fetch_json(client: &HttpClient, request: RequestBuilder) -> Result<Value> {
    let call = client.send(request.header(ACCEPT, "application/json"), MAX_REPLY_BYTES);
    let Ok(reply) = tokio::time::timeout(CALL_TIMEOUT, call).await else {
        let seconds = CALL_TIMEOUT.as_secs();
        return Err(provider_error(format!("gave no answer within {seconds} s")));
    };
    let reply = reply.map_err(call_error)?;
    match serde_json::from_slice(&reply.body) {
        Ok(json) if reply.status.is_success() => Ok(json),
        _ => Err(unusable_reply(reply.status)),
    }
}

fn call_error(error: HttpError) -> Error {
    match error {
        HttpError::TooLarge { status, .. } => unusable_reply(status),
        other => provider_error(format!("cannot be used: {}", other.naming("the provider"))),
    }
}

fn unusable_reply(status: StatusCode) -> Error {
    provider_error(format!(
        "answered {status} without what was asked; check console.oidc"
    ))
}
