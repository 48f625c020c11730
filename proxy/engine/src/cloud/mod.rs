//! Signs in to clouds. Each sign-in has a task of its own that renews it at half its life, so that
//! requests find a fresh one waiting and one cloud's failure never delays another's.

mod aws;
mod oauth;
mod token_service;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};
use std::time::Duration;

use http::header::AUTHORIZATION;
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::attempt::MAX_ERROR_BYTES;
use crate::body_reader::BodyReader;
use crate::credential::fingerprint;
use crate::redact::SecretRedactor;
use crate::{BoxFuture, Cloud, Error, HttpRequest, HttpResponse, Transport, headers};

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const MIN_RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);
const MAX_LIFETIME: Duration = Duration::from_secs(86_400);

/// What it takes to sign in.
#[derive(Debug)]
pub(crate) struct SignIn {
    /// A fingerprint of the identity.
    pub id: u64,
    identity: Arc<CloudIdentity>,
    session: OnceLock<Arc<SignInSession>>,
}

/// A cloud, and the variables that its own tools would read.
#[derive(Debug)]
struct CloudIdentity {
    cloud: Cloud,
    variables: BTreeMap<String, SecretString>,
}

/// What a cloud has granted.
#[derive(Debug)]
enum Grant {
    Token(SecretString),
    Aws {
        keys: aws_credential_types::Credentials,
        region: String,
    },
}

/// A grant as it comes from the token service.
struct IssuedGrant {
    grant: Grant,
    lifetime: Duration,
}

/// What a session knows about its sign-in.
#[derive(Clone, Debug)]
enum SignInState {
    /// The first try has not ended yet.
    Pending,
    Granted {
        grant: Arc<Grant>,
        expires_at: Instant,
    },
    /// There is no valid grant, for this reason.
    Failed(String),
}

/// Follows the task that renews a sign-in. The task ends when this is dropped.
#[derive(Debug)]
pub(crate) struct SignInSession(watch::Receiver<SignInState>);

/// The sessions in use, so that a new configuration goes on with the old one's.
#[derive(Default)]
pub(crate) struct SignInSessions(Mutex<HashMap<u64, Weak<SignInSession>>>);

impl SignIn {
    pub fn new(cloud: Cloud, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        let (required, optional) = cloud.secret_keys();
        let known = [required, optional, cloud.identity_variables()].concat();
        let mut variables: BTreeMap<_, _> = variables.into_iter().collect();
        variables.retain(|name, _| known.contains(&name.as_str()));

        let id = fingerprint((&cloud, &variables));
        let variables = variables
            .into_iter()
            .map(|(name, value)| (name, value.into()))
            .collect();
        Self {
            id,
            identity: Arc::new(CloudIdentity { cloud, variables }),
            session: OnceLock::new(),
        }
    }
}

impl CloudIdentity {
    fn get(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(ExposeSecret::expose_secret)
    }

    fn require(&self, name: &str) -> Result<&str, String> {
        self.get(name).ok_or_else(|| {
            format!(
                "{name} is not set; is workload identity set up for the proxy's ServiceAccount?"
            )
        })
    }

    /// Reads the file that a variable names. The kubelet keeps the token in it fresh.
    async fn token_file(&self, name: &str) -> Result<String, String> {
        match tokio::fs::read_to_string(self.require(name)?).await {
            Ok(token) => Ok(token.trim().to_owned()),
            Err(error) => Err(format!("cannot read {name}: {error}")),
        }
    }

    async fn fetch_grant(&self, transport: &dyn Transport) -> Result<IssuedGrant, String> {
        match &self.cloud {
            Cloud::Aws { region } => aws::fetch(self, region, transport).await,
            Cloud::Google => oauth::google(self, transport).await,
            _ => oauth::azure(self, transport).await,
        }
    }
}

impl SignInSessions {
    /// Returns the session of a sign-in, and starts one if no equal sign-in has one.
    pub fn get_or_start<'a>(
        &self,
        sign_in: &'a SignIn,
        transport: &Arc<dyn Transport>,
    ) -> &'a SignInSession {
        sign_in.session.get_or_init(|| {
            let mut sessions = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            sessions.retain(|_, session| session.strong_count() > 0);
            if let Some(session) = sessions.get(&sign_in.id).and_then(Weak::upgrade) {
                return session;
            }

            let session = Arc::new(SignInSession::start(
                sign_in.identity.clone(),
                transport.clone(),
            ));
            sessions.insert(sign_in.id, Arc::downgrade(&session));
            session
        })
    }
}

impl SignInSession {
    fn start(identity: Arc<CloudIdentity>, transport: Arc<dyn Transport>) -> Self {
        let (sender, receiver) = watch::channel(SignInState::Pending);
        tokio::spawn(async move {
            tokio::select! {
                () = renew_forever(&identity, &*transport, &sender) => {}
                () = sender.closed() => {}
            }
        });
        Self(receiver)
    }

    /// Returns the grant, after waiting for the first try to end.
    async fn grant(&self) -> Result<Arc<Grant>, Error> {
        let mut receiver = self.0.clone();
        let state = receiver
            .wait_for(|state| !matches!(state, SignInState::Pending))
            .await;
        let reason = match state.as_deref() {
            Ok(SignInState::Granted { grant, expires_at }) if *expires_at > Instant::now() => {
                return Ok(grant.clone());
            }
            Ok(SignInState::Failed(reason)) => reason,
            _ => "the last token has run out",
        };
        let message = format!("cannot sign in to the provider's cloud: {reason}");
        Err(Error::new(502, "sign_in_failed", message))
    }
}

async fn renew_forever(
    identity: &CloudIdentity,
    transport: &dyn Transport,
    state: &watch::Sender<SignInState>,
) {
    let mut retry_delay = MIN_RETRY_DELAY;
    loop {
        let fetched = timeout(FETCH_TIMEOUT, identity.fetch_grant(transport)).await;
        match fetched.unwrap_or_else(|_| Err("it did not answer within 10s".into())) {
            Ok(issued) => {
                let lifetime = issued.lifetime.min(MAX_LIFETIME);
                state.send_replace(SignInState::Granted {
                    grant: Arc::new(issued.grant),
                    expires_at: Instant::now() + lifetime,
                });
                retry_delay = MIN_RETRY_DELAY;
                sleep((lifetime / 2).max(MIN_RETRY_DELAY)).await;
            }
            Err(reason) => {
                let has_valid_grant = match &*state.borrow() {
                    SignInState::Granted { expires_at, .. } => *expires_at > Instant::now(),
                    SignInState::Pending | SignInState::Failed(_) => false,
                };
                if !has_valid_grant {
                    state.send_replace(SignInState::Failed(reason));
                }
                sleep(retry_delay).await;
                retry_delay = (retry_delay * 2).min(MAX_RETRY_DELAY);
            }
        }
    }
}

impl Grant {
    /// Authorizes a request, and returns the token that this put into it, if any.
    fn sign(&self, request: &mut HttpRequest) -> Result<Option<&str>, Error> {
        match self {
            Self::Token(token) => {
                let token = token.expose_secret();
                let value = headers::sensitive(format!("Bearer {token}"))?;
                request.headers.insert(AUTHORIZATION, value);
                Ok(Some(token))
            }
            Self::Aws { keys, region } => {
                aws::sign(request, keys, region)?;
                Ok(keys.session_token())
            }
        }
    }
}

/// A transport that signs each request, if there is a session.
pub(crate) struct SigningTransport<'a> {
    pub transport: &'a dyn Transport,
    pub session: Option<&'a SignInSession>,
}

impl Transport for SigningTransport<'_> {
    fn send(&self, mut request: HttpRequest) -> BoxFuture<'_, Result<HttpResponse, Error>> {
        let Some(session) = self.session else {
            return self.transport.send(request);
        };
        Box::pin(async move {
            let grant = session.grant().await?;
            let token = grant.sign(&mut request)?;
            let reply = self.transport.send(request).await?;
            if reply.status().is_success() {
                return Ok(reply);
            }

            // AWS answers a bad signature with the whole request, its token included.
            let (head, body) = reply.into_parts();
            let body = BodyReader::read_all(body, MAX_ERROR_BYTES)
                .await
                .unwrap_or_default();
            let body = SecretRedactor::hide(token, &body);
            Ok(HttpResponse::from_parts(head, body.into()))
        })
    }
}
