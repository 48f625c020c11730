//! Signs in to clouds. Each sign-in has a task of its own that renews it at half its life, so that requests find a
//! fresh one waiting and one cloud's trouble never delays another's.

mod aws;
mod oauth;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::attempt::MAX_ERROR;
use crate::credential::fingerprint;
use crate::redact::Redactor;
use crate::source::Source;
use crate::{BoxFuture, Cloud, Error, HttpRequest, HttpResponse, Transport, headers};

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(30);
const LONGEST_LIFE: Duration = Duration::from_secs(86_400);

/// What it takes to sign in.
#[derive(Debug)]
pub(crate) struct SignIn {
    pub id: u64,
    source: Arc<Identity>,
    session: OnceLock<Arc<Session>>,
}

#[derive(Debug)]
struct Identity {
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

/// The newest grant and when it runs out, or why there is none. `None` until the first try has ended.
type Latest = Option<Result<(Arc<Grant>, Instant), String>>;

/// Its task ends when it is dropped.
#[derive(Debug)]
pub(crate) struct Session(watch::Receiver<Latest>);

/// The sessions in use, so that a new configuration goes on with the old one's.
#[derive(Default)]
pub(crate) struct Sessions(Mutex<HashMap<u64, Weak<Session>>>);

impl SignIn {
    pub fn new(cloud: Cloud, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        let (required, optional) = cloud.secret_keys();
        let known = [required, optional, cloud.identity_variables()].concat();
        let variables: BTreeMap<_, _> = variables
            .into_iter()
            .filter(|(name, _)| known.contains(&name.as_str()))
            .collect();
        let id = fingerprint((&cloud, &variables));
        let variables = variables
            .into_iter()
            .map(|(name, value)| (name, value.into()))
            .collect();
        Self {
            id,
            source: Arc::new(Identity { cloud, variables }),
            session: OnceLock::new(),
        }
    }
}

impl Identity {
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

    /// A token that the kubelet keeps fresh.
    async fn token_file(&self, name: &str) -> Result<String, String> {
        let token = tokio::fs::read_to_string(self.require(name)?).await;
        token
            .map(|token| token.trim().to_owned())
            .map_err(|error| format!("cannot read {name}: {error}"))
    }
}

impl Sessions {
    pub fn of<'a>(&self, sign_in: &'a SignIn, transport: &Arc<dyn Transport>) -> &'a Session {
        sign_in.session.get_or_init(|| {
            let mut sessions = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            sessions.retain(|_, session| session.strong_count() > 0);
            sessions.get(&sign_in.id).and_then(Weak::upgrade).unwrap_or_else(|| {
                let (latest, session) = watch::channel(None);
                let (source, transport) = (sign_in.source.clone(), transport.clone());
                tokio::spawn(async move {
                    tokio::select! { () = renew(&source, &*transport, &latest) => {}, () = latest.closed() => {} }
                });
                let session = Arc::new(Session(session));
                sessions.insert(sign_in.id, Arc::downgrade(&session));
                session
            })
        })
    }
}

async fn renew(identity: &Identity, transport: &dyn Transport, latest: &watch::Sender<Latest>) {
    let mut retry = FIRST_RETRY;
    loop {
        let fetch = async {
            match &identity.cloud {
                Cloud::Aws { region } => aws::fetch(identity, region, transport).await,
                Cloud::Google => oauth::google(identity, transport).await,
                _ => oauth::azure(identity, transport).await,
            }
        };
        match timeout(FETCH_TIMEOUT, fetch)
            .await
            .unwrap_or_else(|_| Err("it did not answer within 10s".into()))
        {
            Ok((grant, life)) => {
                let life = life.min(LONGEST_LIFE);
                latest.send_replace(Some(Ok((Arc::new(grant), Instant::now() + life))));
                retry = FIRST_RETRY;
                sleep((life / 2).max(FIRST_RETRY)).await;
            }
            Err(why) => {
                let still_valid =
                    matches!(&*latest.borrow(), Some(Ok((_, until))) if *until > Instant::now());
                if !still_valid {
                    latest.send_replace(Some(Err(why)));
                }
                sleep(retry).await;
                retry = (retry * 2).min(LAST_RETRY);
            }
        }
    }
}

/// A transport that signs each request, if there is a session.
pub(crate) struct Signing<'a> {
    pub transport: &'a dyn Transport,
    pub session: Option<&'a Session>,
}

impl Transport for Signing<'_> {
    fn send(&self, mut request: HttpRequest) -> BoxFuture<'_, Result<HttpResponse, Error>> {
        let Some(Session(latest)) = self.session else {
            return self.transport.send(request);
        };
        Box::pin(async move {
            let latest = latest
                .clone()
                .wait_for(Option::is_some)
                .await
                .ok()
                .and_then(|latest| latest.clone());
            let failed = |why: &str| {
                Error::new(
                    502,
                    "sign_in_failed",
                    format!("cannot sign in to the provider's cloud: {why}"),
                )
            };
            let grant = match latest {
                Some(Ok((grant, until))) if until > Instant::now() => grant,
                Some(Err(why)) => return Err(failed(&why)),
                _ => return Err(failed("the last token has run out")),
            };
            let secret = match &*grant {
                Grant::Token(token) => {
                    request.headers.insert(
                        AUTHORIZATION,
                        headers::sensitive(format!("Bearer {}", token.expose_secret()))?,
                    );
                    Some(token.expose_secret())
                }
                Grant::Aws { keys, region } => {
                    aws::sign(&mut request, keys, region).map(|()| keys.session_token())?
                }
            };
            let reply = self.transport.send(request).await?;
            if reply.status().is_success() {
                return Ok(reply);
            }
            // AWS answers a bad signature with the whole request, its token included.
            let (head, body) = reply.into_parts();
            let body = Source::read_all(body, MAX_ERROR).await.unwrap_or_default();
            Ok(HttpResponse::from_parts(
                head,
                Redactor::hide(secret, &body).into(),
            ))
        })
    }
}

fn get(url: &str) -> Result<HttpRequest, String> {
    Ok(HttpRequest::new(
        Method::GET,
        url.parse()
            .map_err(|_| "the address of the token service is not a URL")?,
        Bytes::new(),
    ))
}

fn form(url: &str, fields: &[(&str, &str)]) -> Result<HttpRequest, String> {
    let body = url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields)
        .finish();
    let mut request = HttpRequest {
        method: Method::POST,
        body: body.into(),
        ..get(url)?
    };
    request.headers.insert(
        CONTENT_TYPE,
        HeaderValue::from_static("application/x-www-form-urlencoded"),
    );
    Ok(request)
}

/// The body of a token service's reply. Of a refusal only the code is kept, as its text may quote what was sent.
async fn ask(request: HttpRequest, transport: &dyn Transport) -> Result<Bytes, String> {
    let (head, body) = transport
        .send(request)
        .await
        .map_err(|error| error.message().to_owned())?
        .into_parts();
    let body = Source::read_all(body, MAX_ERROR)
        .await
        .map_err(|error| error.message().to_owned())?;
    if head.status.is_success() {
        return Ok(body);
    }
    let json = serde_json::from_slice::<Value>(&body).unwrap_or_default();
    let code = json["error"].as_str().or(aws::element(&body, "Code"));
    let code = code.filter(|code| {
        code.len() <= 32 && code.chars().all(|c| c.is_ascii_alphabetic() || c == '_')
    });
    Err(format!(
        "the token service answered {} {}",
        head.status.as_u16(),
        code.unwrap_or_default()
    ))
}
