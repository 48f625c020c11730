//! The stages of a call to a model, in order: route, guard, admit, classify, look up, dispatch.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, Response};
use penstock_engine::router::{Query, endpoint_of};
use penstock_engine::{Api, Error, Reply, ReplyBody, Request};
use penstock_meter::Spend;
use penstock_snapshot::{Endpoint, Limit};

use crate::bill::Bill;
use crate::caching::Lookup;
use crate::guards::Origin;
use crate::journal::Journal;
use crate::keeper::{self, Keeper};
use crate::limits;
use crate::proxy::{Gateway, Proxy};
use crate::tenancy::Caller;

const CACHE: HeaderName = HeaderName::from_static("x-penstock-cache");
const COST: HeaderName = HeaderName::from_static("x-penstock-cost");
const ESTIMATED: HeaderName = HeaderName::from_static("x-penstock-estimated");
const SIMILARITY: HeaderName = HeaderName::from_static("x-penstock-cache-similarity");

pub(crate) struct Operation<'a> {
    pub proxy: &'a Proxy,
    pub gateway: &'a Gateway,
    pub caller: Caller<'a>,
    pub origin: Origin<'a>,
    pub journal: &'a Journal,
    pub bill: Arc<Bill>,
}

impl<'a> Operation<'a> {
    /// `addressed` is the Provider that the path names, and the one that the header does. The stages that may wait are
    /// boxed, so that they add nothing to the future of a request that has none of them.
    pub async fn run(
        (proxy, gateway, journal): (&'a Proxy, &'a Gateway, &'a Journal),
        (caller, origin): (Caller<'a>, Origin<'a>),
        mut request: Request,
        addressed: [Option<&str>; 2],
        told: &mut HeaderMap,
    ) -> Result<Response<ReplyBody>, Error> {
        let mut query = Query::new(request.api, request.payload.model());
        ([query.prefixed, query.header], query.key, query.tenant) =
            (addressed, caller.key(), caller.tenant());
        let resolution = gateway.router.resolve(&query)?;
        let semantic = gateway.semantics.of(resolution.rule);
        let pool = resolution.apply(&mut request)?;
        journal.stage("route");
        if !request.has_target(pool) {
            // The engine says why.
            let engine = proxy.engine.with_hooks(journal.hooks(Arc::default()));
            return Box::pin(engine.execute(pool, request))
                .await
                .map(Reply::into_response);
        }

        let mode = gateway.guards.mode_of(origin, &mut request, pool);
        journal.protect(&gateway.guards, mode);
        if gateway.guards.inspects(mode) {
            Box::pin(gateway.guards.inspect(&mut request, mode, origin, journal)).await?;
        }
        let this = Self {
            proxy,
            gateway,
            caller,
            origin,
            journal,
            bill: Arc::new(Bill::new(gateway, &request, pool)),
        };
        let (allowances, bill) = (caller.allowances(), &this.bill);
        if !allowances.is_empty() {
            let in_dollars = limits::any(&allowances, Limit::counts_usd);
            let is_weighed = in_dollars || limits::any(&allowances, Limit::counts_tokens);
            let hold = if is_weighed {
                bill.estimate(&mut request, pool, in_dollars)?
            } else {
                Spend::default()
            };
            Box::pin(limits::admit(&proxy.meter, allowances, hold, bill, told)).await?;
            journal.stage("admit");
        }
        let is_chat = endpoint_of(request.api) == Endpoint::Chat
            && !matches!(request.api, Api::CountTokens | Api::StoredResponse);
        if let Some(classifier) = gateway
            .policy
            .firewall
            .classifier
            .as_ref()
            .filter(|_| is_chat)
        {
            Box::pin(this.classify(&request, classifier)).await?;
        }

        let lookup = match &gateway.policy.cache {
            Some(settings) => Box::pin(this.look_up(&request, pool, settings, semantic)).await?,
            None => None,
        };
        let keeper = match lookup {
            Some(Lookup::Hit(entry, similarity)) => {
                journal.hit(&entry, similarity);
                proxy.metrics.hit(&entry);
                told.extend([(CACHE, HeaderValue::from_static("hit")), (COST, 0.into())]);
                told.extend(
                    similarity
                        .and_then(|it| format!("{it:.4}").parse().ok())
                        .map(|it| (SIMILARITY, it)),
                );
                return Ok(keeper::replay(&entry));
            }
            Some(Lookup::Miss(vacancy)) => {
                journal.miss();
                proxy.metrics.miss();
                told.insert(CACHE, HeaderValue::from_static("miss"));
                Some(Keeper::new(
                    proxy.cache.clone(),
                    vacancy,
                    bill.clone(),
                    journal.hooks(bill.clone()),
                ))
            }
            None => None,
        };
        let hooks: Arc<dyn penstock_engine::Hooks> = match &keeper {
            Some(keeper) => keeper.clone(),
            None => journal.hooks(bill.clone()),
        };
        let reply = proxy
            .engine
            .with_hooks(hooks)
            .execute(pool, request)
            .await?;
        keeper.inspect(|keeper| keeper.describe(&reply));
        if let Some(charge) = bill.charge() {
            told.extend(
                charge
                    .cost
                    .and_then(|cost| cost.to_string().parse().ok())
                    .map(|cost| (COST, cost)),
            );
            told.extend(
                charge
                    .estimated
                    .then(|| (ESTIMATED, HeaderValue::from_static("true"))),
            );
        }
        Ok(reply.into_response())
    }
}
