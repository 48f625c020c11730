//! Trades a platform's credential for the short-lived token that its collector takes.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use http::Method;
use http::header::CONTENT_TYPE;
use penstock_http::{Authorities, HttpClient, HttpError, HttpVersions};
use penstock_snapshot::DEFAULT_NAME;
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

use crate::collector::ExportError;

const CALL_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REPLY_BYTES: usize = 64 << 10;
const DEFAULT_LIFETIME: Duration = Duration::from_secs(300);
const MAX_LIFETIME: Duration = Duration::from_secs(86_400);
/// A token is replaced this long before it ends.
const REFRESH_MARGIN: Duration = Duration::from_secs(60);
/// How long a refusal is remembered.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(10);
const MAX_CACHED: usize = 1024;

/// The Gateway's token exchange.
pub(crate) struct ExchangeSettings {
    pub url: String,
    /// The credential for requests that bring none of their own.
    pub credential: Option<SecretString>,
    pub project: Option<String>,
}

/// What a token is asked for with. It holds a credential, so it has no `Debug`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ExchangeAccount {
    url: String,
    pub credential: String,
    pub project: String,
}

/// The answers of the exchange, for as long as they hold.
#[derive(Default)]
pub(crate) struct TokenCache {
    client: Option<HttpClient>,
    answers: HashMap<ExchangeAccount, CachedAnswer>,
}

struct CachedAnswer {
    token: Result<SecretString, ExportError>,
    expires: Instant,
}

struct ExchangedToken {
    token: SecretString,
    lifetime: Duration,
}

impl ExchangeSettings {
    /// Returns the account for a request, if the request or the Gateway has a credential.
    ///
    /// A request with its own credential counts for its own project, unless that is the default
    /// one. Otherwise the Gateway's project is used, if it names one.
    pub fn account(
        &self,
        own_credential: Option<&SecretString>,
        own_project: &str,
    ) -> Option<ExchangeAccount> {
        let credential = own_credential.or(self.credential.as_ref())?;
        let project = match &self.project {
            Some(project) if own_credential.is_none() || own_project == DEFAULT_NAME => project,
            _ => own_project,
        };
        Some(ExchangeAccount {
            url: self.url.clone(),
            credential: credential.expose_secret().to_owned(),
            project: project.to_owned(),
        })
    }
}

impl TokenCache {
    /// Returns the account's token. Without an account no token is needed.
    pub async fn token_for(
        &mut self,
        account: Option<ExchangeAccount>,
    ) -> Result<Option<SecretString>, ExportError> {
        let Some(account) = account else {
            return Ok(None);
        };
        self.answers
            .retain(|_, answer| Instant::now() < answer.expires);
        if let Some(answer) = self.answers.get(&account) {
            return answer.token.clone().map(Some);
        }
        if self.answers.len() >= MAX_CACHED {
            return Err(ExportError::TooManyCredentials);
        }

        let answer = match self.fetch(&account).await {
            Ok(ExchangedToken { token, lifetime }) => CachedAnswer {
                token: Ok(token),
                expires: Instant::now() + lifetime.saturating_sub(REFRESH_MARGIN),
            },
            Err(error) => CachedAnswer {
                token: Err(error),
                expires: Instant::now() + REFUSAL_LIFETIME,
            },
        };
        let token = answer.token.clone();
        self.answers.insert(account, answer);
        token.map(Some)
    }

    async fn fetch(&mut self, account: &ExchangeAccount) -> Result<ExchangedToken, ExportError> {
        let unreachable = || ExportError::TokenExchange("could not be reached".into());
        let client = self
            .client
            .get_or_insert_with(|| HttpClient::new(Authorities::system(), HttpVersions::Http1Only));
        let url = account.url.parse().map_err(|_| unreachable())?;
        let request = client
            .request(Method::POST, url)
            .map_err(|_| unreachable())?
            .bearer_auth(&account.credential)
            .header(CONTENT_TYPE, "application/json")
            .body(json!({"project_id": account.project}).to_string())
            .timeout(CALL_TIMEOUT);
        let reply = match client.send(request, MAX_REPLY_BYTES).await {
            Ok(reply) => reply,
            Err(HttpError::NoCertificate | HttpError::Unreachable(_)) => return Err(unreachable()),
            Err(HttpError::Interrupted(_) | HttpError::TooLarge { .. }) => {
                return Err(ExportError::TokenExchange("broke off".into()));
            }
        };

        let answer: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let lifetime = answer["expires_in"].as_u64().map(Duration::from_secs);
        match answer["access_token"].as_str().or(answer["token"].as_str()) {
            Some(token) if reply.status.is_success() => Ok(ExchangedToken {
                token: token.into(),
                lifetime: lifetime.unwrap_or(DEFAULT_LIFETIME).min(MAX_LIFETIME),
            }),
            _ => {
                let why = format!("answered {} without a token", reply.status.as_u16());
                Err(ExportError::TokenExchange(why))
            }
        }
    }
}
