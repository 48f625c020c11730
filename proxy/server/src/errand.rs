//! A call that the gateway makes on a request's behalf: to the classifier, or for an embedding.

use std::sync::Arc;
use std::time::Duration;

use penstock_engine::router::{Query, Tenant};
use penstock_engine::{Api, Error, Payload, Pool, Request};
use penstock_snapshot::{Key, PiiMode};
use serde_json::Value;

use crate::bill::Bill;
use crate::operation::Operation;

impl Operation<'_> {
    /// The call, where it goes, and the mode there, which may be stricter than the request's own.
    pub fn plan_errand(
        &self,
        api: Api,
        body: &Value,
        route: Option<&str>,
    ) -> Result<(Request, &Pool, PiiMode), Error> {
        let mut request = Request::new(api, Payload::json(body.to_string().into())?);
        let key = Key {
            route: route.map(str::to_owned),
            ..Key::default()
        };
        // The policy asks for this call, so the caller's scopes do not bind it.
        let (mut query, mut tenant) = (Query::new(api, request.payload.model()), Tenant::default());
        tenant.project = self.caller.tenant().project;
        (query.key, query.tenant) = (Some(&key), tenant);
        let pool = self.gateway.router.resolve(&query)?.apply(&mut request)?;
        let mode = self.gateway.guards.mode_of(self.origin, &mut request, pool);
        Ok((request, pool, mode))
    }

    /// It has a record of its own, and its cost counts against the request's budgets. `route` overrides the model's.
    pub async fn errand(
        &self,
        api: Api,
        body: &Value,
        route: Option<&str>,
        patience: Duration,
    ) -> Result<Value, Error> {
        let Self {
            proxy,
            gateway,
            origin,
            ..
        } = self;
        let (mut request, pool, mode) = self.plan_errand(api, body, route)?;
        if let Some(json) = gateway.guards.redacted(&request.payload, mode, *origin)? {
            request.payload = Payload::json(json.into())?;
        }
        let (bill, journal) = (
            Arc::new(Bill::new(gateway, &request, pool)),
            self.journal.errand(&request),
        );
        journal.protect(&gateway.guards, mode);
        self.bill.include(bill.clone());
        let engine = proxy.engine.with_hooks(journal.hooks(bill));
        let call = async {
            let mut reply = engine
                .execute(pool, request)
                .await
                .inspect_err(|error| journal.refuse(error))?;
            journal.answer(reply.status(), reply.headers());
            reply.bytes().await
        };
        let late = |_| {
            Error::new(
                504,
                "upstream_timeout",
                format!("there was no answer within {patience:?}"),
            )
        };
        let reply = tokio::time::timeout(patience, call).await.map_err(late)??;
        serde_json::from_slice(&reply)
            .map_err(|_| Error::new(502, "upstream_bad_reply", "the answer is not JSON"))
    }
}
