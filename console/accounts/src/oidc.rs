//! OpenID Connect's authorization code flow, with PKCE.
//!
//! The ID token comes straight from the token endpoint, over TLS and in return for the client's secret. That stands in
//! for its signature (OpenID Connect Core, 3.1.3.7).

use std::time::Duration;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use futures_util::TryStreamExt;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method};
use penstock_engine::{HttpRequest, ReqwestTransport, Transport, Trust};
use penstock_snapshot::{DEFAULT_NAME, Oidc, Role};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use sha2::{Digest, Sha256};
use url::Url;
use url::form_urlencoded::{Serializer, byte_serialize};

use crate::database::with;
use crate::invitations::{KeyCheck, still_invites};
use crate::{Accounts, Email, Error, Result, User};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 1 << 20;

/// One sign-in.
pub struct Flow<'a> {
    pub settings: &'a Oidc,
    pub secret: &'a SecretString,
    pub ca: Option<&'a SecretString>,
    pub redirect_uri: String,
    /// Random, and kept in the browser's cookie meanwhile. The state and the nonce are derived from it.
    pub verifier: &'a str,
}

/// Whom the provider vouches for.
pub struct Vouched {
    login: String,
    email: Email,
    name: String,
}

fn fault(why: impl Into<String>) -> Error {
    Error::IdentityProvider(why.into())
}

impl Flow<'_> {
    /// Where to send the browser.
    pub async fn start(&self) -> Result<Url> {
        let mut url = endpoint(&self.discover().await?, "authorization_endpoint")?;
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

    /// With what the browser has brought back.
    pub async fn finish(&self, code: &str, state: &str, now: i64) -> Result<Vouched> {
        if state != self.derive("state") {
            return Err(Error::Denied(
                "this sign-in was not started in this browser; start it again",
            ));
        }
        let tokens = self
            .send(self.token_request(&self.discover().await?, code)?)
            .await?;
        let payload = tokens["id_token"]
            .as_str()
            .and_then(|token| token.split('.').nth(1));
        let claims = payload
            .and_then(|it| serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(it).ok()?).ok());
        self.check(&claims.ok_or(fault("gave no ID token"))?, now)
    }

    fn derive(&self, purpose: &str) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(format!("{purpose}{}", self.verifier)))
    }

    async fn discover(&self) -> Result<Value> {
        let url = format!(
            "{}/.well-known/openid-configuration",
            self.settings.issuer.trim_end_matches('/')
        );
        let url = url
            .parse()
            .map_err(|_| fault("has an issuer that is no URL"))?;
        let metadata = self.send(HttpRequest::new(Method::GET, url, "")).await?;
        match metadata["issuer"].as_str().unwrap_or_default() {
            issuer if issuer == self.settings.issuer => Ok(metadata),
            issuer => Err(fault(format!(
                "calls itself {issuer:.200}; set console.oidc.issuer to exactly that"
            ))),
        }
    }

    fn token_request(&self, metadata: &Value, code: &str) -> Result<HttpRequest> {
        let Oidc {
            issuer,
            client_id,
            token_url,
            ..
        } = self.settings;
        let url = token_url.as_ref().map_or_else(
            || endpoint(metadata, "token_endpoint"),
            |url| Ok(url.url().clone()),
        )?;
        if token_url.is_none()
            && !issuer
                .parse::<Url>()
                .is_ok_and(|issuer| issuer.origin() == url.origin())
        {
            return Err(fault(format!(
                "has its token endpoint on another host; set console.oidc.tokenUrl to {url}"
            )));
        }
        let methods = metadata["token_endpoint_auth_methods_supported"].as_array();
        let is_basic =
            methods.is_none_or(|methods| methods.iter().any(|it| it == "client_secret_basic"));
        let login = [
            ("client_id", client_id.as_str()),
            ("client_secret", self.secret.expose_secret()),
        ];
        let body = Serializer::new(String::new())
            .extend_pairs([
                ("grant_type", "authorization_code"),
                ("code", code),
                ("code_verifier", self.verifier),
            ])
            .append_pair("redirect_uri", &self.redirect_uri)
            .extend_pairs(login.iter().filter(|_| !is_basic))
            .finish();
        let mut request = HttpRequest::new(Method::POST, url, body);
        request.headers.insert(
            CONTENT_TYPE,
            HeaderValue::from_static("application/x-www-form-urlencoded"),
        );
        let login = login
            .map(|(_, text)| byte_serialize(text.as_bytes()).collect::<String>())
            .join(":");
        let basic = format!("Basic {}", BASE64_STANDARD.encode(login))
            .parse()
            .ok()
            .filter(|_| is_basic);
        request
            .headers
            .extend(basic.map(|value| (AUTHORIZATION, value)));
        Ok(request)
    }

    async fn send(&self, mut request: HttpRequest) -> Result<Value> {
        request
            .headers
            .insert(ACCEPT, HeaderValue::from_static("application/json"));
        let trust = self
            .ca
            .map(|pem| Trust::pem(pem.expose_secret()))
            .transpose();
        request.trust = trust.map_err(|_| fault("has a caRef without a certificate"))?;
        let unreachable =
            |error: penstock_engine::Error| fault(format!("cannot be used: {}", error.message()));
        let exchange = async {
            let (head, body) = ReqwestTransport::default()
                .send(request)
                .await
                .map_err(unreachable)?
                .into_parts();
            let (mut pieces, mut bytes) = (body.into_stream(), Vec::new());
            while let Some(piece) = pieces
                .try_next()
                .await
                .map_err(unreachable)?
                .filter(|_| bytes.len() < MAX_REPLY)
            {
                bytes.extend_from_slice(&piece);
            }
            let json = serde_json::from_slice(&bytes)
                .ok()
                .filter(|_| head.status.is_success());
            json.ok_or(fault(format!(
                "answered {} without what was asked; check console.oidc",
                head.status
            )))
        };
        tokio::time::timeout(TIMEOUT, exchange)
            .await
            .map_err(|_| fault("gave no answer within 10 s"))?
    }

    fn check(&self, claims: &Value, now: i64) -> Result<Vouched> {
        let Oidc {
            issuer,
            client_id,
            trust_email,
            ..
        } = self.settings;
        let text = |name: &str| claims[name].as_str().unwrap_or_default();
        let audiences = claims["aud"]
            .as_array()
            .map_or(std::slice::from_ref(&claims["aud"]), Vec::as_slice);
        let is_for_us = audiences.iter().any(|it| it == client_id)
            && claims.get("azp").is_none_or(|it| it == client_id);
        for (holds, claim) in [
            (text("iss") == issuer, "iss"),
            (is_for_us, "aud"),
            (
                claims["exp"]
                    .as_f64()
                    .is_some_and(|at| at * 1000.0 > now as f64),
                "exp",
            ),
            (text("nonce") == self.derive("nonce"), "nonce"),
            ((1..=255).contains(&text("sub").len()), "sub"),
        ] {
            holds
                .then_some(())
                .ok_or_else(|| fault(format!("gave an ID token with a wrong {claim}")))?;
        }
        if !trust_email && claims["email_verified"] != true && claims["email_verified"] != "true" {
            return Err(Error::Denied(
                "the identity provider has not verified this email address",
            ));
        }
        let email = text("email")
            .parse()
            .map_err(|_| fault("gave no email address; put it in the ID token"))?;
        let name = text("name")
            .chars()
            .filter(|c| !c.is_control())
            .take(100)
            .collect();
        // No email address has a space, so nobody can sign up with this login.
        Ok(Vouched {
            login: format!("{issuer} {}", text("sub")),
            email,
            name,
        })
    }
}

fn endpoint(metadata: &Value, name: &str) -> Result<Url> {
    let url = metadata[name]
        .as_str()
        .and_then(|text| text.parse::<Url>().ok());
    url.filter(|url| matches!(url.scheme(), "https" | "http"))
        .ok_or_else(|| fault(format!("names no {name}")))
}

impl Accounts {
    /// Finds or makes the user, who joins where their address is invited or its domain is listed. An account with a
    /// password stays another one, since anyone may have signed up with that address.
    pub async fn admit(
        &self,
        Vouched { login, email, name }: Vouched,
        settings: &Oidc,
        works: KeyCheck<'_>,
        now: i64,
    ) -> Result<User> {
        let mut transaction = self.lasting().await?.begin().await?;
        let update = "UPDATE penstock_users SET email = $2, name = $3 WHERE login = $1 RETURNING id, email, name";
        let user = match transaction
            .rows(update, with![&login, &email, &name])
            .await?
            .pop()
        {
            Some(row) => User::read(row),
            None => {
                let user = User::new(&email, &name)?;
                transaction
                    .add_user(&user, &login, "")
                    .await
                    .map(|()| user)?
            }
        };
        // Only the Gateway's own organisation has chosen this provider, so no other's invitation may draw people in.
        let take = "DELETE FROM penstock_invitations WHERE org = $1 AND email = $2 AND until_ms > $3 RETURNING role, inviter";
        let invited = transaction
            .rows(take, with![DEFAULT_NAME, &email, now])
            .await?
            .pop();
        if let Some(role) = invited.and_then(|[role, inviter]| {
            Role::named(&role).filter(|_| still_invites(&inviter, works))
        }) {
            transaction
                .add_member(&user.id, DEFAULT_NAME, role, now)
                .await?;
        }
        if email
            .0
            .rsplit_once('@')
            .is_some_and(|(_, domain)| settings.domains.iter().any(|it| it == domain))
        {
            let join =
                "INSERT INTO penstock_members VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING";
            transaction
                .run(
                    join,
                    with![&user.id, DEFAULT_NAME, settings.role.name(), now],
                )
                .await?;
        }
        if !transaction
            .any(
                "SELECT org FROM penstock_members WHERE user_id = $1 AND role <> ''",
                with![&user.id],
            )
            .await?
        {
            return Err(Error::Denied(
                "this email address is not invited; ask an Admin for an invitation",
            ));
        }
        transaction.commit().await.map(|()| user)
    }
}
