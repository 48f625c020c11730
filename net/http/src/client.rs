//! Sends a request and reads its whole reply.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use http_body_util::BodyExt;
use reqwest::{RequestBuilder, Url};
use rustls::ClientConfig;
use thread_local::ThreadLocal;

use crate::error::root_cause;
use crate::{Authorities, HttpError, HttpVersions};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// This is below the 60 s after which common load balancers drop a connection.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(50);
/// Many requests share an HTTP/2 connection, so a dead one must be noticed.
const HTTP2_PING_INTERVAL: Duration = Duration::from_secs(30);

/// A client with one pool of connections for each thread.
///
/// Each of Penstock's threads has its own runtime, and a connection is driven by the runtime that
/// opened it. With a shared pool, a busy thread would stall the calls of the others.
pub struct HttpClient {
    tls: ClientConfig,
    versions: HttpVersions,
    pools: ThreadLocal<reqwest::Client>,
}

/// A reply that has been read to its end, whatever its status.
#[derive(Debug)]
pub struct HttpReply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: Option<HeaderMap>,
}

impl HttpClient {
    pub fn new(authorities: Authorities, versions: HttpVersions) -> Self {
        Self {
            tls: authorities.into_tls_config(versions),
            versions,
            pools: ThreadLocal::new(),
        }
    }

    /// Returns this thread's reqwest client, for a caller that streams. Its errors contain the URL.
    pub fn pool(&self) -> reqwest::Result<&reqwest::Client> {
        self.pools.get_or_try(|| {
            let mut builder = reqwest::Client::builder()
                .tls_backend_preconfigured(self.tls.clone())
                .redirect(reqwest::redirect::Policy::none())
                .connect_timeout(CONNECT_TIMEOUT)
                .pool_idle_timeout(POOL_IDLE_TIMEOUT)
                .http2_keep_alive_interval(HTTP2_PING_INTERVAL);
            if self.versions == HttpVersions::Http2Only {
                builder = builder.http2_prior_knowledge();
            }
            builder.build()
        })
    }

    /// Starts a request, which [`Self::send`] completes.
    pub fn request(&self, method: Method, url: Url) -> Result<RequestBuilder, HttpError> {
        let pool = self.pool().map_err(unreachable)?;
        Ok(pool.request(method, url))
    }

    /// Sends a request once, and reads a reply of at most `max_bytes`.
    pub async fn send(
        &self,
        request: RequestBuilder,
        max_bytes: usize,
    ) -> Result<HttpReply, HttpError> {
        let response = request.send().await.map_err(unreachable)?;
        let (head, mut frames) = http::Response::from(response).into_parts();

        let mut body = Vec::new();
        let mut trailers = None;
        while let Some(frame) = frames.frame().await {
            let frame = frame.map_err(|error| HttpError::Interrupted(root_cause(error)))?;
            match frame.into_data() {
                Ok(data) if data.len() > max_bytes - body.len() => {
                    return Err(HttpError::TooLarge {
                        status: head.status,
                        limit: max_bytes,
                    });
                }
                Ok(data) => body.extend_from_slice(&data),
                Err(frame) => trailers = frame.into_trailers().ok(),
            }
        }

        Ok(HttpReply {
            status: head.status,
            headers: head.headers,
            body: body.into(),
            trailers,
        })
    }
}

fn unreachable(error: reqwest::Error) -> HttpError {
    HttpError::Unreachable(root_cause(error))
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;

    use super::*;

    /// Calls a server that answers with these bytes and hangs up.
    async fn call(answer: &'static str) -> Result<HttpReply, HttpError> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/?key=hunter2", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            let mut lines = BufReader::new(&stream).lines();
            while !lines.next().unwrap().unwrap().is_empty() {}
            stream.write_all(answer.as_bytes()).unwrap();
        });

        let client = HttpClient::new(Authorities::none(), HttpVersions::Negotiated);
        let request = client.request(Method::GET, url.parse().unwrap())?;
        client.send(request, 4).await
    }

    #[tokio::test]
    async fn a_redirect_is_returned_and_not_followed() {
        let answer = "HTTP/1.1 302 Found\r\nlocation: /other\r\ncontent-length: 4\r\n\r\ngone";
        let reply = call(answer).await.unwrap();
        assert_eq!(reply.status, StatusCode::FOUND);
        assert_eq!(reply.body, "gone");
    }

    #[tokio::test]
    async fn a_reply_beyond_the_limit_is_refused() {
        let result = call("HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\nlarge").await;
        assert!(matches!(result, Err(HttpError::TooLarge { limit: 4, .. })));
    }

    #[tokio::test]
    async fn errors_do_not_quote_the_url() {
        let unanswered = call("").await.unwrap_err();
        let cut = call("HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\na").await;
        let cut = cut.unwrap_err();

        assert!(matches!(unanswered, HttpError::Unreachable(_)));
        assert!(matches!(cut, HttpError::Interrupted(_)));
        assert!(!format!("{unanswered:?} {cut:?}").contains("hunter2"));
    }
}
