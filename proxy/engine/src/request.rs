//! A request in its wire format, and its id.

use std::fmt;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method};
use penstock_snapshot::check_path;

use crate::{Api, Error, Metadata, Payload, Pool, Provider, Scopes, Target};

/// An id has this many random bits below its time.
const RANDOM_BITS: u32 = 80;

/// Identifies one request in its report and its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestId(u128);

impl RequestId {
    /// Creates an id. It starts with the time, so that ids sort by age.
    pub fn random() -> Self {
        let now = std::time::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_millis();
        Self(now << RANDOM_BITS | fastrand::u128(..1 << RANDOM_BITS))
    }

    /// Returns when it was made, in milliseconds since 1970.
    pub fn time(self) -> i64 {
        (self.0 >> RANDOM_BITS) as i64
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Padding with `{:032x}` takes several times as long.
        let mut text = *b"req_00000000000000000000000000000000";
        for (place, digit) in text[4..].iter_mut().rev().enumerate() {
            *digit = b"0123456789abcdef"[(self.0 >> (4 * place)) as usize & 0xF];
        }
        f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

/// A call in its wire format. Make one with [`Request::new`] or [`Request::from_http`], then set
/// what differs.
#[non_exhaustive]
pub struct Request {
    /// The id, which is random unless it is set.
    pub id: RequestId,
    /// The operation.
    pub api: Api,
    /// The body.
    pub payload: Payload,
    /// The model that a target without one of its own asks for. It starts as the body's.
    pub model: Option<String>,
    /// The caller's headers. Only those on the format's allow-list go upstream.
    pub headers: HeaderMap,
    /// The caller's query, still encoded.
    pub query: Option<String>,
    /// Confines the request to some targets.
    pub scopes: Option<Scopes>,
    /// Tags for the report. They override the pool's and the provider's.
    pub metadata: Metadata,
    /// Tells apart callers who must not shut each other out. When every target has asked for a
    /// pause, only the tenants that were told so are refused unsent.
    pub tenant: Option<u64>,
    pub(crate) stored: Option<StoredResponseCall>,
    /// The [`Target::address`] of each target that is left out.
    pub(crate) excluded: Vec<usize>,
}

/// The method and the path of an [`Api::StoredResponse`], which the operation does not fix.
pub(crate) struct StoredResponseCall {
    pub method: Method,
    pub path: String,
}

impl Request {
    /// Creates a call with this body and no headers.
    pub fn new(api: Api, payload: Payload) -> Self {
        let model = payload.model().map(str::to_owned);
        Self {
            id: RequestId::random(),
            api,
            payload,
            model,
            headers: HeaderMap::new(),
            query: None,
            scopes: None,
            metadata: Metadata::new(),
            tenant: None,
            stored: None,
            excluded: Vec::new(),
        }
    }

    /// Reads an SDK's request, such as a `POST` to `/v1/chat/completions`.
    pub fn from_http(request: http::Request<Bytes>) -> Result<Self, Error> {
        let (parts, body) = request.into_parts();
        let path = parts.uri.path();
        let mut request = Self::at(
            parts.method,
            path.strip_prefix("/v1").unwrap_or(path),
            parts.headers,
            body,
        )?;
        request.query = parts.uri.query().map(str::to_owned);
        Ok(request)
    }

    /// Reads a request for a path that has no version segment, such as `/chat/completions`.
    pub fn at(method: Method, path: &str, headers: HeaderMap, body: Bytes) -> Result<Self, Error> {
        let Some(api) = Api::at(path) else {
            return Err(Error::new(
                404,
                "not_found",
                "there is no operation at this path",
            ));
        };

        let mut stored = None;
        if api == Api::StoredResponse {
            check_path(path)
                .map_err(|why| Error::new(400, "invalid_path", format!("the path {why}")))?;
            stored = Some(StoredResponseCall {
                method,
                path: path.to_owned(),
            });
        } else if method != Method::POST {
            let message = format!("{} takes POST", api.path());
            return Err(Error::new(405, "method_not_allowed", message));
        }

        let content_type = headers
            .get(CONTENT_TYPE)
            .and_then(|value| value.to_str().ok());
        let payload = Payload::read(api, content_type, body)?;
        Ok(Self {
            headers,
            stored,
            ..Self::new(api, payload)
        })
    }

    /// Asks `keep` about each target that this request may try, with the provider's name for the
    /// model, and leaves out those that it refuses. This holds for that very pool.
    pub fn narrow(&mut self, pool: &Pool, mut keep: impl FnMut(&Provider, Option<&str>) -> bool) {
        for target in pool.targets() {
            if !self.admits(target) {
                continue;
            }
            let model = target.model_names(self.model.as_deref()).mapped;
            if !keep(&target.provider, model) {
                self.excluded.push(target.address());
            }
        }
    }

    /// Returns whether it may try any target of this pool. If not, the engine refuses it unsent.
    pub fn has_target(&self, pool: &Pool) -> bool {
        pool.targets().any(|target| self.admits(target))
    }

    pub(crate) fn admits(&self, target: &Target) -> bool {
        target.is_admitted(self.scopes.as_ref(), self.model.as_deref())
            && !self.excluded.contains(&target.address())
    }

    pub(crate) fn path(&self) -> &str {
        self.stored
            .as_ref()
            .map_or(self.api.path(), |stored| &stored.path)
    }

    /// Returns who keeps their variant in an experiment.
    pub(crate) fn user(&self) -> Option<String> {
        let header =
            |name| Some(String::from_utf8_lossy(self.headers.get(name)?.as_bytes()).into_owned());
        let ids = [
            header("x-penstock-user-id"),
            self.payload.user(),
            header("x-penstock-session-id"),
        ];
        ids.into_iter().flatten().find(|id| !id.is_empty())
    }
}

/// Leaves out the headers and the body, which hold credentials and prompts.
impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut request = f.debug_struct("Request");
        request
            .field("id", &self.id)
            .field("api", &self.api)
            .field("model", &self.model)
            .finish_non_exhaustive()
    }
}
