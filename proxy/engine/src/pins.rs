//! Keeps Responses API state with the account that issued it.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::Method;
use penstock_protocol::state;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use quick_cache::sync::Cache;

use crate::{Api, Attempt, Engine, Error, Request, Target};

const REMEMBERED: usize = 100_000;
const MAX_ASKED: usize = 64;
const ASK_TIMEOUT: Duration = Duration::from_secs(10);
const SEGMENT: &AsciiSet = &CONTROLS.add(b'/').add(b'?').add(b'#').add(b'%').add(b' ');

/// The account that issued each recent response id and encrypted item.
pub(crate) struct Pins {
    issuers: Cache<u64, u64>,
    hasher: RandomState,
}

impl Pins {
    pub fn new() -> Self {
        // Starts empty and grows, since most gateways never see this API.
        let issuers = Cache::with_weighter(1024, REMEMBERED as u64, quick_cache::UnitWeighter);
        Self {
            issuers,
            hasher: RandomState::new(),
        }
    }

    pub fn remember(&self, issued: Vec<String>, account: u64) {
        issued.iter().for_each(|state| {
            self.issuers
                .insert(self.hasher.hash_one(state.as_str()), account)
        });
    }

    fn issuer(&self, state: &str) -> Option<u64> {
        self.issuers.get(&self.hasher.hash_one(state))
    }

    /// The account that can read the request's newest encrypted item.
    pub fn preferred(&self, request: &Request) -> Option<u64> {
        let items =
            (request.api == Api::Responses).then(|| state::encrypted_inputs(&request.payload))?;
        items.iter().rev().find_map(|content| self.issuer(content))
    }

    /// The request's `input` without the encrypted items that this account would refuse, if there are any.
    /// An item that this process did not see issued is kept only when there is no other account that it could be from.
    pub fn input_for(
        &self,
        request: &Request,
        account: u64,
        only_account: impl Fn() -> bool,
    ) -> Option<String> {
        let issued_here = |content: &str| {
            self.issuer(content)
                .map_or_else(&only_account, |issuer| issuer == account)
        };
        // What translation has wrapped names its issuer itself.
        let keep = |content: &str| {
            content.starts_with(penstock_translate::STATE_PREFIX) || issued_here(content)
        };
        (request.api == Api::Responses).then(|| state::input_without(&request.payload, keep))?
    }
}

impl Engine {
    /// Leaves only the targets that hold the stored response that the request refers to, if it refers to one.
    pub(crate) async fn pin(
        &self,
        request: &Request,
        targets: &mut Vec<&Target>,
    ) -> Result<(), Error> {
        let id = match request.api {
            Api::Responses => request.payload.get::<String>("previous_response_id"),
            Api::StoredResponse => Api::stored_response_id(request.path()).map(str::to_owned),
            _ => None,
        };
        // With nothing but translation left, the refusal comes from there and names the field.
        let can_store = |target: &&Target| !self.translates(target, request.api);
        let Some(id) = id.filter(|_| targets.iter().any(can_store)) else {
            return Ok(());
        };
        targets.retain(can_store);
        let issuer = match self.pins().issuer(&id) {
            Some(issuer) => issuer,
            // Boxed, so that this rare path adds nothing to the size of every request's future.
            None => Box::pin(self.find_issuer(request, &id, targets)).await?,
        };
        targets.retain(|target| target.account() == issuer);
        if targets.is_empty() {
            let message = "the provider that stored this response is not a target of this request any more; \
                           send the whole conversation instead";
            return Err(Error::new(410, "issuer_gone", message));
        }
        Ok(())
    }

    /// Asks each account whether it has a response that another replica served.
    async fn find_issuer(
        &self,
        request: &Request,
        id: &str,
        targets: &[&Target],
    ) -> Result<u64, Error> {
        let mut seen = HashSet::new();
        let mut accounts: Vec<_> = targets
            .iter()
            .filter(|target| seen.insert(target.account()))
            .collect();
        if let [only] = accounts[..] {
            return Ok(only.account());
        }
        // A caller's credential is for one provider, and nothing says which.
        if accounts
            .iter()
            .filter(|target| target.credential.is_callers())
            .count()
            > 1
        {
            accounts.retain(|target| !target.credential.is_callers());
        }
        let path = format!("/responses/{}", utf8_percent_encode(id, SEGMENT));
        let question = Request::at(Method::GET, &path, request.headers.clone(), Bytes::new())?;
        let answers = join_all(
            accounts
                .iter()
                .take(MAX_ASKED)
                .map(|target| self.ask(&question, target)),
        )
        .await;

        if let Some((target, _)) = accounts
            .iter()
            .zip(&answers)
            .find(|(_, has)| **has == Some(true))
        {
            self.pins().remember(vec![id.to_owned()], target.account());
            return Ok(target.account());
        }
        Err(if answers.contains(&None) {
            Error::new(
                503,
                "issuer_unreachable",
                "a provider that may have stored this response did not answer",
            )
        } else {
            let message = "no target has this response; name its Provider in x-penstock-provider, \
                           or send the whole conversation instead";
            Error::new(404, "response_not_found", message)
        })
    }

    async fn ask(&self, question: &Request, target: &Target) -> Option<bool> {
        let Some(driver) = self.driver_for(target, question.api) else {
            return Some(false);
        };
        let attempt = Attempt::new(question, target);
        let reply = tokio::time::timeout(
            ASK_TIMEOUT,
            driver.send(&attempt, &self.transport_for(target)),
        )
        .await
        .ok()?
        .ok()?;
        (!reply.status().is_server_error() && reply.status() != 429)
            .then(|| reply.status().is_success())
    }
}
