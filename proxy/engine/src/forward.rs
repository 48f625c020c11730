//! Forwards a request unread, streaming both ways, with placeholders replaced by credentials.

use std::sync::Arc;

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, Method};
use memchr::memmem;
use percent_encoding::utf8_percent_encode;
use url::Url;

use crate::redact::{RESERVED, Redactor};
use crate::reply::{Answer, Content};
use crate::source::{Deadline, Source};
use crate::{
    Body, Credential, Engine, Error, Header, HttpRequest, Pool, Reply, RequestId, Target,
    Transport, headers,
};

const PLACEHOLDER: &str = "PLACEHOLDER_";

/// Where a request may be forwarded, and with which secrets. A [`Router`](crate::router::Router) hands these out.
#[derive(Debug)]
pub struct Passage {
    pub(crate) target: Target,
    pub(crate) url: Url,
    /// For its timeouts.
    pub(crate) pool: Arc<Pool>,
    /// The Providers whose placeholders are replaced, with their credentials.
    pub(crate) secrets: Vec<(Arc<str>, Credential)>,
    /// Whether the caller chose the host, so that its headers are meant for it.
    pub(crate) any_header: bool,
    pub(crate) reaches_models: bool,
}

impl Passage {
    /// The Provider's name, or the host for one that is only allowed.
    pub fn name(&self) -> &str {
        self.target.provider.name()
    }

    /// Whether it leads to a Provider of models, where a request could use tokens that nobody counts.
    pub fn reaches_models(&self) -> bool {
        self.reaches_models
    }

    fn placeholders(&self) -> impl Iterator<Item = (String, &str)> {
        self.secrets.iter().filter_map(|(provider, credential)| {
            let name = provider
                .to_ascii_uppercase()
                .replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            Some((format!("{PLACEHOLDER}{name}"), credential.secret()?))
        })
    }

    /// Replaces each whole placeholder that is this passage's. Any other stays as it is.
    fn inject(&self, text: &[u8], spell: impl Fn(&str) -> String) -> Option<Vec<u8>> {
        let (mut out, mut used) = (Vec::new(), 0);
        for at in memmem::find_iter(text, PLACEHOLDER) {
            let in_name =
                |byte: &&u8| byte.is_ascii_uppercase() || byte.is_ascii_digit() || **byte == b'_';
            let word = &text[at..at + text[at..].iter().take_while(in_name).count()];
            if let Some((_, secret)) = self
                .placeholders()
                .find(|(name, _)| at >= used && name.as_bytes() == word)
            {
                out.extend_from_slice(&text[used..at]);
                out.extend_from_slice(spell(secret).as_bytes());
                used = at + word.len();
            }
        }
        (used > 0).then(|| [&out, &text[used..]].concat())
    }

    fn outgoing(&self, request: http::Request<Body>) -> Result<HttpRequest, Error> {
        let (head, body) = request.into_parts();
        headers::require_credential(&self.target, &head.headers)?;
        let mut outgoing = HttpRequest::new(head.method, self.url.clone(), body);

        let query = head.uri.query().unwrap_or_default();
        let injected = self.inject(query.as_bytes(), |secret| {
            utf8_percent_encode(secret, RESERVED).to_string()
        });
        let query = String::from_utf8_lossy(injected.as_deref().unwrap_or(query.as_bytes()));
        match self.target.provider.upstream().query.is_empty()
            && self.target.credential.secret().is_none()
        {
            true => outgoing
                .url
                .set_query((!query.is_empty()).then_some(&query)),
            false => headers::copy_query(
                Some(&query),
                &self.target.provider,
                |_| true,
                &mut outgoing.url,
            ),
        }

        if self.any_header {
            let managed = self.target.credential.secret().is_some();
            let replaced = |name| {
                managed
                    && Header::CREDENTIALS
                        .iter()
                        .any(|header| header.name() == name)
            };
            for (name, value) in head
                .headers
                .iter()
                .filter(|(name, _)| crosses(name, &head.headers) && !replaced(*name))
            {
                let injected = self.inject(value.as_bytes(), str::to_owned);
                outgoing.headers.append(
                    name,
                    injected.map_or_else(|| Ok(value.clone()), headers::sensitive)?,
                );
            }
        } else {
            headers::copy_allowed(&head.headers, &self.target, &mut outgoing.headers);
        }
        // The body goes as it came.
        for name in [CONTENT_LENGTH, CONTENT_ENCODING] {
            head.headers
                .get(&name)
                .and_then(|value| outgoing.headers.insert(name, value.clone()));
        }
        headers::complete(&mut outgoing, &self.target, &head.headers, false)?;
        Ok(outgoing)
    }

    async fn call(&self, engine: &Engine, request: http::Request<Body>) -> Result<Answer, Error> {
        let bodiless = request.method() == Method::HEAD;
        let deadline = Deadline::after(self.target.own_timeout(None).unwrap_or(self.pool.timeout));
        let transport = engine.transport_for(&self.target);
        let (head, body) = deadline
            .bound(transport.send(self.outgoing(request)?))
            .await?
            .into_parts();

        let mut redactor = Redactor::default();
        self.placeholders()
            .for_each(|(placeholder, secret)| redactor.add(secret, &placeholder));
        redactor.add_key(self.target.credential.secret());
        if !redactor.is_empty()
            && head
                .headers
                .get(CONTENT_ENCODING)
                .is_some_and(|encoding| encoding != "identity")
        {
            return Err(Error::bad_reply(
                "it is compressed in a way that cannot be checked for credentials",
            ));
        }
        let mut headers = if self.any_header {
            HeaderMap::new()
        } else {
            headers::for_caller(&head.headers)
        };
        for (name, value) in head
            .headers
            .iter()
            .filter(|(name, _)| self.any_header && crosses(name, &head.headers))
        {
            headers.append(name, value.clone());
        }
        for value in headers.values_mut().filter(|_| !redactor.is_empty()) {
            *value = headers::sensitive(&redactor.whole(value.as_bytes())[..])?;
        }
        let content = if bodiless || matches!(head.status.as_u16(), 204 | 304) {
            headers.extend(
                head.headers
                    .get(CONTENT_LENGTH)
                    .map(|length| (CONTENT_LENGTH, length.clone())),
            );
            Content::Whole(bytes::Bytes::new(), None)
        } else {
            Content::Raw(
                Source::new(body, self.pool.idle_timeout),
                (!redactor.is_empty()).then_some(redactor),
            )
        };
        Ok(Answer {
            status: head.status,
            headers,
            content,
        })
    }
}

/// Whether a header is the message's own, rather than the connection's, the gateway's or an ingress's.
fn crosses(name: &HeaderName, all: &HeaderMap) -> bool {
    let listed = all
        .get_all("connection")
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|v| v.split(','));
    !Header::is_hop_by_hop(name)
        && !matches!(
            name.as_str(),
            "cookie" | "set-cookie" | "forwarded" | "x-real-ip" | "via" | "alt-svc"
        )
        && !["x-penstock-", "x-forwarded-"]
            .iter()
            .any(|start| name.as_str().starts_with(start))
        && listed
            .into_iter()
            .all(|listed| !listed.trim().eq_ignore_ascii_case(name.as_str()))
}

impl Engine {
    /// Forwards a request once, with its method, query, headers and body. The reply is passed on whatever its status.
    pub async fn forward(
        &self,
        passage: &Passage,
        id: RequestId,
        request: http::Request<Body>,
    ) -> Result<Reply, Error> {
        let mut recorder = self.recorder(id, None, &passage.pool);
        recorder.start_attempt(&passage.target, None);
        let result = passage.call(self, request).await;
        recorder.finish_attempt(result.as_ref().map(|answer| answer.status.as_u16()));
        match result {
            Ok(answer) => Ok(Reply::new(answer, recorder)),
            Err(error) => Err(recorder.fail(error)),
        }
    }
}
