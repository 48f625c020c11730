//! The `semanticCache` of Routes and Functions, and the embedding of a question.

use std::collections::HashMap;
use std::time::Duration;

use penstock_cache::{Fingerprint, Question, SemanticKey, fingerprint};
use penstock_engine::Api;
use penstock_engine::router::Rule;
use penstock_snapshot::{self as snapshot, Routing};
use serde_json::json;

use crate::calls::Subrequest;
use crate::config::fingerprint_of_models;
use crate::context::RequestContext;

/// A request that has no embedding by then goes on without one.
const EMBEDDING_TIMEOUT: Duration = Duration::from_secs(2);

/// The semantic caches of one configuration, by the name of their Route or Function.
pub(crate) struct SemanticCaches {
    of_routes: HashMap<String, SemanticCache>,
    of_functions: HashMap<String, SemanticCache>,
}

pub(crate) struct SemanticCache {
    /// The Route that gives embeddings, and the model that it is asked for.
    embedding_route: String,
    embedding_model: String,
    /// A hash of where embeddings come from, since two models' vectors cannot be compared.
    embedder: Fingerprint,
    pub(super) threshold: f32,
}

impl SemanticCaches {
    pub fn new(routing: &Routing) -> Self {
        let entry = |name: &String, settings: &Option<snapshot::SemanticCache>| {
            let cache = SemanticCache::new(routing, settings.as_ref()?)?;
            Some((name.clone(), cache))
        };
        let routes = routing.routes.iter();
        let functions = routing.functions.iter();
        Self {
            of_routes: routes
                .filter_map(|(name, route)| entry(name, &route.semantic))
                .collect(),
            of_functions: functions
                .filter_map(|(name, function)| entry(name, &function.semantic))
                .collect(),
        }
    }

    /// Returns the cache of the Route or Function that this rule chose.
    pub fn for_rule(&self, rule: Rule<'_>) -> Option<&SemanticCache> {
        match rule {
            Rule::Route(name) | Rule::KeyRoute(name) => self.of_routes.get(name),
            Rule::Function(name) => self.of_functions.get(name),
            _ => None,
        }
    }
}

impl SemanticCache {
    fn new(routing: &Routing, settings: &snapshot::SemanticCache) -> Option<Self> {
        let route = routing.routes.get(&settings.route)?;
        let model = route.models.first()?.to_string();
        let models = fingerprint_of_models(routing, &route.steps);
        Some(Self {
            embedding_route: settings.route.clone(),
            embedder: fingerprint(&[&models, model.as_bytes()]),
            embedding_model: model,
            threshold: settings.threshold as f32 / 1e6,
        })
    }

    /// Returns `None` if the embedding fails. `scope` is a hash of the tenant and the destination.
    pub(super) async fn embed(
        &self,
        cx: &RequestContext<'_>,
        question: &Question,
        scope: &Fingerprint,
    ) -> Option<SemanticKey> {
        let subrequest = Subrequest {
            api: Api::Embeddings,
            body: json!({"model": self.embedding_model, "input": question.text}),
            route: Some(&self.embedding_route),
            timeout: EMBEDDING_TIMEOUT,
        };
        let mut reply = subrequest.send(cx).await.ok()?;
        let embedding = reply.pointer_mut("/data/0/embedding")?.take();
        Some(SemanticKey {
            context: fingerprint(&[scope, &self.embedder, &question.context]),
            wording: question.wording,
            embedding: serde_json::from_value(embedding).ok()?,
        })
    }
}
