//! Trades a platform's credential for the short-lived token that its collector takes.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Limited};
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

const TIMEOUT: Duration = Duration::from_secs(2);
/// A token is replaced this long before it ends.
const SKEW: Duration = Duration::from_secs(60);
/// How long a refusal is remembered.
const PAUSE: Duration = Duration::from_secs(10);
const REMEMBERED: usize = 1024;

pub(crate) struct Exchange {
    pub url: String,
    /// For requests that bring none of their own.
    pub token: Option<SecretString>,
    pub project: Option<String>,
}

/// The URL, the platform's credential and its project.
pub(crate) type Account = (String, String, String);

#[derive(Default)]
pub(crate) struct Tokens {
    client: Option<reqwest::Client>,
    known: HashMap<Account, (Result<SecretString, String>, Instant)>,
}

impl Exchange {
    /// `own` is a request's credential, with its project; `project` stands in where the Gateway names none.
    pub fn account(&self, own: Option<&SecretString>, project: &str) -> Option<Account> {
        let project = self
            .project
            .as_deref()
            .filter(|_| own.is_none() || project == penstock_snapshot::DEFAULT_NAME)
            .unwrap_or(project);
        Some((
            self.url.clone(),
            own.or(self.token.as_ref())?.expose_secret().to_owned(),
            project.to_owned(),
        ))
    }
}

impl Tokens {
    pub async fn of(&mut self, account: &Account) -> Result<SecretString, String> {
        self.known.retain(|_, (_, until)| Instant::now() < *until);
        if let Some((result, _)) = self.known.get(account) {
            return result.clone();
        } else if self.known.len() >= REMEMBERED {
            return Err("more than 1,024 credentials are being exchanged".into());
        }
        let result = self.fetch(account).await;
        let lasts = result
            .as_ref()
            .map_or(PAUSE, |(_, lasts)| lasts.saturating_sub(SKEW));
        let result = result
            .map(|(token, _)| token)
            .map_err(|why| format!("the token exchange {why}"));
        self.known
            .insert(account.clone(), (result.clone(), Instant::now() + lasts));
        result
    }

    async fn fetch(
        &mut self,
        (url, credential, project): &Account,
    ) -> Result<(SecretString, Duration), String> {
        self.client = self
            .client
            .take()
            .or_else(|| crate::collector::client(None, false));
        let request = self
            .client
            .as_ref()
            .ok_or("has no client")?
            .post(url)
            .bearer_auth(credential)
            .timeout(TIMEOUT);
        let request = request
            .header("content-type", "application/json")
            .body(json!({"project_id": project}).to_string());
        let (head, body) =
            http::Response::from(request.send().await.map_err(|_| "could not be reached")?)
                .into_parts();
        let body = Limited::new(body, 64 << 10)
            .collect()
            .await
            .map_err(|_| "broke off")?
            .to_bytes();
        let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        let token = reply["access_token"]
            .as_str()
            .or(reply["token"].as_str())
            .filter(|_| head.status.is_success());
        let token =
            token.ok_or_else(|| format!("answered {} without a token", head.status.as_u16()))?;
        Ok((
            token.into(),
            Duration::from_secs(reply["expires_in"].as_u64().unwrap_or(300).min(86_400)),
        ))
    }
}
