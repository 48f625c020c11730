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

const MAX_REMEMBERED: usize = 100_000;
const MAX_ACCOUNTS_ASKED: usize = 64;
const ASK_TIMEOUT: Duration = Duration::from_secs(10);
const PATH_SEGMENT: &AsciiSet = &CONTROLS.add(b'/').add(b'?').add(b'#').add(b'%').add(b' ');

/// The account that issued each recent response id and encrypted item.
pub(crate) struct IssuerTable {
    issuers: Cache<u64, u64>,
    hasher: RandomState,
}

impl IssuerTable {
    pub fn new() -> Self {
        // Starts empty and grows, since most gateways never see this API.
        let issuers = Cache::with_weighter(1024, MAX_REMEMBERED as u64, quick_cache::UnitWeighter);
        Self {
            issuers,
            hasher: RandomState::new(),
        }
    }

    /// Records that this account issued these response ids and encrypted items.
    pub fn remember(&self, issued: Vec<String>, account: u64) {
        for state in &issued {
            self.issuers
                .insert(self.hasher.hash_one(state.as_str()), account);
        }
    }

    fn issuer(&self, state: &str) -> Option<u64> {
        self.issuers.get(&self.hasher.hash_one(state))
    }

    /// Returns the account that can read the request's newest encrypted item.
    pub fn preferred_account(&self, request: &Request) -> Option<u64> {
        if request.api != Api::Responses {
            return None;
        }
        let items = state::encrypted_inputs(&request.payload);
        items.iter().rev().find_map(|content| self.issuer(content))
    }

    /// Returns the request's `input` without the encrypted items that this account would refuse, if
    /// there are any.
    ///
    /// An item that this process did not see issued is kept only when there is no other account
    /// that it could be from.
    pub fn input_for(
        &self,
        request: &Request,
        account: u64,
        is_only_account: impl Fn() -> bool,
    ) -> Option<String> {
        if request.api != Api::Responses {
            return None;
        }
        state::input_without(&request.payload, |content| {
            // State that translation has wrapped names its issuer itself.
            if content.starts_with(penstock_translate::STATE_PREFIX) {
                return true;
            }
            match self.issuer(content) {
                Some(issuer) => issuer == account,
                None => is_only_account(),
            }
        })
    }
}

impl Engine {
    /// Leaves only the targets that hold the stored response that the request refers to, if it
    /// refers to one.
    pub(crate) async fn keep_issuer_targets(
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
        let issuer = match self.issuers().issuer(&id) {
            Some(issuer) => issuer,
            // Boxed, so that this rare path adds nothing to the size of every request's future.
            None => Box::pin(self.find_issuer(request, &id, targets)).await?,
        };
        targets.retain(|target| target.account() == issuer);
        if targets.is_empty() {
            let message = "the provider that stored this response is not a target of this request \
                           any more; send the whole conversation instead";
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
        let mut accounts = targets.to_vec();
        accounts.retain(|target| seen.insert(target.account()));
        if let [only] = accounts[..] {
            return Ok(only.account());
        }

        // A caller's credential is for one provider, and nothing says which.
        let passthrough = accounts
            .iter()
            .filter(|target| target.credential.is_callers());
        if passthrough.count() > 1 {
            accounts.retain(|target| !target.credential.is_callers());
        }
        accounts.truncate(MAX_ACCOUNTS_ASKED);

        let path = format!("/responses/{}", utf8_percent_encode(id, PATH_SEGMENT));
        let lookup = Request::at(Method::GET, &path, request.headers.clone(), Bytes::new())?;
        let answers = join_all(
            accounts
                .iter()
                .map(|target| self.has_response(&lookup, target)),
        )
        .await;

        if let Some(index) = answers.iter().position(|answer| *answer == Some(true)) {
            let issuer = accounts[index].account();
            self.issuers().remember(vec![id.to_owned()], issuer);
            return Ok(issuer);
        }
        if answers.contains(&None) {
            let message = "a provider that may have stored this response did not answer";
            return Err(Error::new(503, "issuer_unreachable", message));
        }
        let message = "no target has this response; name its Provider in x-penstock-provider, \
                       or send the whole conversation instead";
        Err(Error::new(404, "response_not_found", message))
    }

    /// Returns whether the target has the stored response, or `None` if it could not say.
    async fn has_response(&self, lookup: &Request, target: &Target) -> Option<bool> {
        let Some(driver) = self.driver_for(target, lookup.api) else {
            return Some(false);
        };
        let attempt = Attempt::new(lookup, target);
        let transport = self.transport_for(target);
        let call = driver.send(&attempt, &transport);
        let Ok(Ok(reply)) = tokio::time::timeout(ASK_TIMEOUT, call).await else {
            return None;
        };

        let status = reply.status();
        if status.is_server_error() || status == 429 {
            return None;
        }
        Some(status.is_success())
    }
}
