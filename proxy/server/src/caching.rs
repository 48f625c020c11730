//! Decides whether a request may be answered from the cache, and whether its answer may be kept.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::CACHE_CONTROL;
use penstock_cache::{Entry, Flight, Id, Likeness, Question, Turn, id_of, now};
use penstock_engine::router::{Rule, endpoint_of};
use penstock_engine::{Api, Error, Pool, Request};
use penstock_snapshot::{Cache, Endpoint, Routing, SemanticCache};
use serde_json::json;

use crate::operation::Operation;

const TTL: &str = "x-penstock-cache-ttl";
/// How long a request waits for an identical one, and for an embedding.
const FOLLOW_FOR: Duration = Duration::from_secs(120);
const EMBED_WITHIN: Duration = Duration::from_secs(2);

/// A Route's or Function's `semanticCache`.
pub(crate) struct Semantic {
    route: String,
    model: String,
    threshold: f32,
    /// Stands for where embeddings come from, since two models' vectors cannot be compared.
    embedder: Id,
}

/// Those of one configuration, by the name of the pool.
pub(crate) struct Semantics(std::collections::HashMap<String, Semantic>);

pub(crate) enum Lookup {
    /// With the similarity, if it was found by that.
    Hit(Arc<Entry>, Option<f32>),
    Miss(Vacancy),
}

/// Where an answer is to be kept.
pub(crate) struct Vacancy {
    pub id: Id,
    /// In seconds.
    pub ttl: u64,
    pub max_size: usize,
    pub likeness: Option<Likeness>,
    pub flight: Option<Flight>,
}

/// What the caller's headers ask for, in seconds.
#[derive(Default)]
struct Wishes {
    no_store: bool,
    max_age: Option<u64>,
    ttl: Option<u64>,
}

impl Semantics {
    pub fn new(routing: &Routing) -> Self {
        let routes = routing
            .routes
            .iter()
            .map(|(name, it)| (name.clone(), &it.semantic));
        let functions = routing
            .functions
            .iter()
            .map(|(name, it)| (format!("function::{name}"), &it.semantic));
        let built = routes.chain(functions).filter_map(|(name, semantic)| {
            let SemanticCache { route, threshold } = semantic.as_ref()?;
            let embeddings = routing.routes.get(route)?;
            let (model, embedder) = (
                embeddings.models.first()?.to_string(),
                crate::proxy::id_of_steps(routing, &embeddings.steps),
            );
            let embedder = id_of(&[&embedder, model.as_bytes()]);
            Some((
                name,
                Semantic {
                    route: route.clone(),
                    model,
                    threshold: *threshold as f32 / 1e6,
                    embedder,
                },
            ))
        });
        Self(built.collect())
    }

    pub fn of(&self, rule: Rule<'_>) -> Option<&Semantic> {
        match rule {
            _ if self.0.is_empty() => None,
            Rule::Route(name) | Rule::KeyRoute(name) => self.0.get(name),
            Rule::Function(name) => self.0.get(&format!("function::{name}")),
            _ => None,
        }
    }
}

impl Wishes {
    fn read(headers: &HeaderMap) -> Result<Self, Error> {
        let invalid = || {
            Error::new(
                400,
                "invalid_header",
                format!("the header {TTL} must be a whole number of seconds"),
            )
        };
        let ttl = headers.get(TTL).map(|it| {
            it.to_str()
                .ok()
                .and_then(|it| it.trim().parse().ok())
                .ok_or_else(invalid)
        });
        let mut wishes = Self {
            ttl: ttl.transpose()?,
            ..Self::default()
        };
        let directives = headers
            .get_all(CACHE_CONTROL)
            .iter()
            .filter_map(|it| it.to_str().ok())
            .flat_map(|it| it.split(','));
        for directive in directives.map(|it| it.trim().to_ascii_lowercase()) {
            wishes.no_store |= directive == "no-store";
            let age = if directive == "no-cache" {
                Some(0)
            } else {
                directive
                    .strip_prefix("max-age=")
                    .and_then(|it| it.parse().ok())
            };
            wishes.max_age = wishes.max_age.into_iter().chain(age).min();
        }
        Ok(wishes)
    }
}

impl Operation<'_> {
    /// `None` if the cache has nothing to do with this request.
    pub async fn look_up(
        &self,
        request: &Request,
        pool: &Pool,
        settings: &Cache,
        semantic: Option<&Semantic>,
    ) -> Result<Option<Lookup>, Error> {
        let (Request { api, payload, .. }, wishes, cache) =
            (request, Wishes::read(&request.headers)?, &self.proxy.cache);
        let is_wanted = match endpoint_of(*api) {
            _ if matches!(api, Api::CountTokens | Api::StoredResponse)
                || wishes.no_store
                || wishes.ttl == Some(0) =>
            {
                false
            }
            // These change something at the provider.
            _ if payload.get("background") == Some(true)
                || payload.raw("conversation").is_some_and(|it| it != b"null") =>
            {
                false
            }
            Endpoint::Chat => {
                let in_options =
                    || payload.get::<serde_json::Value>("options")?["temperature"].as_f64();
                settings.always
                    || semantic.is_some()
                    || wishes.ttl.is_some()
                    || payload.get("temperature").or_else(in_options) == Some(0.0)
            }
            endpoint => endpoint == Endpoint::Embeddings,
        };
        if !is_wanted {
            return Ok(None);
        }
        let whose = id_of(&[
            self.origin.org.as_bytes(),
            self.origin.project.as_bytes(),
            &request.destination(pool),
        ]);
        let (id, most) = (
            id_of(&[&whose, payload.bytes()]),
            settings.max_ttl.as_secs(),
        );
        let ttl = wishes.ttl.unwrap_or(settings.ttl.as_secs()).min(most);
        let mut vacancy = Vacancy {
            id,
            ttl,
            max_size: settings.max_entry_size,
            likeness: None,
            flight: None,
        };
        let oldest = wishes.max_age.unwrap_or(most).min(most);
        let is_fresh = |entry: &Arc<Entry>| now().saturating_sub(entry.about.stored) < oldest;

        if oldest > 0 {
            if let Some(entry) = cache.at_hand(&id).filter(is_fresh) {
                return Ok(Some(Lookup::Hit(entry, None)));
            }
            let found = match tokio::time::timeout(FOLLOW_FOR, cache.join(id)).await {
                Ok(Turn::Lead(flight)) => {
                    let flight = vacancy.flight.insert(flight);
                    cache
                        .get(&id)
                        .await
                        .filter(is_fresh)
                        .inspect(|entry| flight.share(entry))
                }
                Ok(Turn::Followed(entry)) => entry.filter(is_fresh),
                Err(_) => None,
            };
            if let Some(entry) = found {
                return Ok(Some(Lookup::Hit(entry, None)));
            }
        }
        if let Some((semantic, question)) =
            semantic.and_then(|it| Some((it, Question::of(*api, payload)?)))
        {
            vacancy.likeness = self.embed(semantic, &question, &whose).await;
            if let Some(likeness) = vacancy.likeness.clone().filter(|_| oldest > 0)
                && let Some((entry, similarity)) = cache
                    .similar(likeness, semantic.threshold)
                    .await
                    .filter(|(entry, _)| is_fresh(entry))
            {
                vacancy.flight.inspect(|flight| flight.share(&entry));
                return Ok(Some(Lookup::Hit(entry, Some(similarity))));
            }
        }
        Ok(Some(Lookup::Miss(vacancy)))
    }

    async fn embed(
        &self,
        semantic: &Semantic,
        question: &Question,
        whose: &Id,
    ) -> Option<Likeness> {
        let body = json!({"model": semantic.model, "input": question.text});
        let mut reply = self
            .errand(Api::Embeddings, &body, Some(&semantic.route), EMBED_WITHIN)
            .await
            .ok()?;
        let vector = serde_json::from_value(reply.pointer_mut("/data/0/embedding")?.take()).ok()?;
        Some(Likeness {
            circumstances: id_of(&[whose, &semantic.embedder, &question.rest]),
            wording: question.wording,
            vector,
        })
    }
}
