//! An API server in memory for tests. Each write reaches the index at once, as through a watch.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::{Method, Request, Response, StatusCode};
use kube::api::ApiResource;
use kube::client::Body;
use kube::runtime::watcher::Event;
use penstock_compiler::children::PodDefaults;
use penstock_crds::Kind;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::Operator;
use crate::child_kind::ChildKind;
use crate::index::lock;

pub const NAMESPACE: &str = "llm";

/// An operator, and the one namespace that its client reaches.
pub struct FakeCluster {
    pub operator: Arc<Operator>,
    server: FakeApiServer,
}

#[derive(Clone, Default)]
struct FakeApiServer(Arc<Mutex<Storage>>);

#[derive(Default)]
struct Storage {
    /// The objects by their path, such as `secrets/vendor`.
    objects: BTreeMap<String, Value>,
    version: u64,
    /// The operator's writes, such as `PATCH secrets/vendor`.
    writes: Vec<String>,
    /// The status with which writes to a path fail.
    failures: BTreeMap<String, StatusCode>,
    /// The operator whose index is fed, unless its watches are behind.
    watcher: std::sync::Weak<Operator>,
}

impl FakeCluster {
    pub fn new() -> Self {
        Self::connect(FakeApiServer::default())
    }

    fn connect(server: FakeApiServer) -> Self {
        let client = kube::Client::new(server.clone(), NAMESPACE);
        let defaults = PodDefaults {
            image: "penstock:1".into(),
            ..PodDefaults::default()
        };
        let operator = Operator::new(client, defaults, None, None).unwrap();
        lock(&server.0).watcher = Arc::downgrade(&operator);
        Self { operator, server }
    }

    /// Returns the same cluster with a new operator, which has listed everything.
    pub fn restart(&self) -> Self {
        let restarted = Self::connect(self.server.clone());
        let storage = lock(&self.server.0);
        for (path, object) in &storage.objects {
            storage.notify(path, object, false);
        }
        restarted
    }

    pub fn apply(&self, kind: Kind, name: &str, spec: Value) {
        let path = path_of(&kind.api_resource(), name);
        self.put(&path, json!({"metadata": {"name": name}, "spec": spec}));
    }

    /// Applies a resource whose watch is behind, so that only a fresh read finds it.
    pub fn apply_unseen(&self, kind: Kind, name: &str, spec: Value) {
        let watcher = std::mem::take(&mut lock(&self.server.0).watcher);
        self.apply(kind, name, spec);
        lock(&self.server.0).watcher = watcher;
    }

    pub fn delete(&self, kind: Kind, name: &str) {
        self.remove(&path_of(&kind.api_resource(), name));
    }

    pub fn put(&self, path: &str, object: Value) {
        lock(&self.server.0).put(path, object);
    }

    pub fn get(&self, path: &str) -> Option<Value> {
        lock(&self.server.0).objects.get(path).cloned()
    }

    /// Removes every object whose path starts like this.
    pub fn remove(&self, prefix: &str) {
        let mut storage = lock(&self.server.0);
        let paths: Vec<_> = storage.objects.keys().cloned().collect();
        for path in paths.iter().filter(|path| path.starts_with(prefix)) {
            storage.remove(path);
        }
    }

    pub fn fail_writes_to(&self, path: &str, status: StatusCode) {
        lock(&self.server.0).failures.insert(path.into(), status);
    }

    /// Returns the operator's writes since the last call.
    pub fn take_writes(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.server.0).writes)
    }
}

fn path_of(resource: &ApiResource, name: &str) -> String {
    format!("{}/{name}", resource.plural)
}

impl Storage {
    fn put(&mut self, path: &str, mut object: Value) -> Value {
        self.version += 1;
        let metadata = &mut object["metadata"];
        metadata["namespace"] = NAMESPACE.into();
        metadata["uid"] = path.into();
        metadata["resourceVersion"] = self.version.to_string().into();
        if object.get("spec").is_some() {
            object["metadata"]["generation"] = self.version.into();
        }
        self.objects.insert(path.into(), object.clone());
        self.notify(path, &object, false);
        object
    }

    fn remove(&mut self, path: &str) -> Option<Value> {
        let object = self.objects.remove(path)?;
        self.notify(path, &object, true);
        Some(object)
    }

    fn notify(&self, path: &str, object: &Value, is_deleted: bool) {
        let Some(operator) = self.watcher.upgrade() else {
            return;
        };
        let is_of = |resource: ApiResource| path.starts_with(&path_of(&resource, ""));
        if let Some(kind) = Kind::ALL
            .into_iter()
            .find(|kind| is_of(kind.api_resource()))
        {
            operator
                .index
                .feed_resource(kind, &event(object, is_deleted));
        }
        if let Some(kind) = ChildKind::ALL
            .iter()
            .find(|kind| is_of(kind.api_resource()))
        {
            operator.index.feed_child(*kind, &event(object, is_deleted));
        }
    }

    /// Answers a request. A patch replaces the object, since the operator always sends all of it.
    fn answer(&mut self, method: &Method, path: &str, body: Value) -> Result<Value, StatusCode> {
        if method == Method::GET && !path.contains('/') {
            let objects = self.objects.iter();
            let listed = objects.filter(|(key, _)| key.starts_with(&format!("{path}/")));
            let items: Vec<_> = listed.map(|(_, object)| object).collect();
            return Ok(json!({"metadata": {}, "items": items}));
        }
        if method == Method::GET {
            return self.objects.get(path).cloned().ok_or(StatusCode::NOT_FOUND);
        }

        let path = match body["metadata"]["name"].as_str() {
            Some(name) if method == Method::POST => format!("{path}/{name}"),
            _ => path.to_owned(),
        };
        if let Some(status) = self.failures.get(&path) {
            return Err(*status);
        }
        self.writes.push(format!("{method} {path}"));
        if method == Method::DELETE {
            return self.remove(&path).ok_or(StatusCode::NOT_FOUND);
        }
        Ok(self.put(&path, body))
    }
}

fn event<K: DeserializeOwned>(object: &Value, is_deleted: bool) -> Event<K> {
    let object = serde_json::from_value(object.clone()).unwrap();
    if is_deleted {
        Event::Delete(object)
    } else {
        Event::Apply(object)
    }
}

impl tower_service::Service<Request<Body>> for FakeApiServer {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let storage = self.0.clone();
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let body = body.collect_bytes().await.unwrap();
            let body = serde_json::from_slice(&body).unwrap_or_default();
            let (_, path) = head
                .uri
                .path()
                .split_once(&format!("/{NAMESPACE}/"))
                .unwrap();

            let answer = lock(&storage).answer(&head.method, path, body);
            let status = answer.as_ref().err().copied().unwrap_or(StatusCode::OK);
            let object = answer.unwrap_or_else(|status| {
                let reason = status.canonical_reason().unwrap().replace(' ', "");
                let code = status.as_u16();
                json!({"status": "Failure", "code": code, "reason": reason, "message": reason})
            });
            let body = Body::from(object.to_string().into_bytes());
            Ok(Response::builder().status(status).body(body).unwrap())
        })
    }
}
