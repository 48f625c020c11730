//! Admits a call under the limits of its key, project and environment.
//!
//! What the call may cost is held while it runs. The [`Permit`] then replaces that by what it did
//! cost.

mod history;
mod pricing;
mod refusal;

use std::sync::Arc;

use penstock_engine::{Error, Report};
use penstock_meter::{Allowance, Refusal, Spend, Ticket};
use penstock_snapshot::Limit;

pub(crate) use self::history::UsageHistories;
pub(crate) use self::pricing::Charge;
use self::pricing::Pricing;
use crate::calls::{Call, ForwardCall, ModelCall};
use crate::context::{Initiator, RequestContext};

/// What an admitted call has to settle. The default is that of a call which holds and uses nothing.
#[derive(Default)]
pub(crate) struct Permit {
    /// This is `None` for a call that uses no tokens, or that is forwarded unread.
    pricing: Option<Pricing>,
    /// This is `None` for a call without limits, and once it is settled.
    ticket: Option<Ticket>,
    spent: Spend,
}

/// What the limits of a principal count, besides requests.
#[derive(Clone, Copy)]
struct Counted {
    dollars: bool,
    tokens: bool,
}

pub(crate) async fn admit(cx: &mut RequestContext<'_>, call: &mut Call<'_>) -> Result<(), Error> {
    let allowances = match cx.initiator {
        Initiator::Caller => cx.principal.allowances(),
        // The request that it is made for has been admitted, and will be charged for it.
        Initiator::Gateway { .. } => Vec::new(),
    };
    let counted = Counted::by(&allowances);

    let mut permit = Permit::default();
    let hold = match call {
        Call::Model(call) => {
            let is_held = counted.dollars || counted.tokens;
            let history = is_held.then(|| cx.proxy.usage_histories.of(cx.principal));
            permit.pricing = Pricing::of(cx.config, call, history);
            estimate(permit.pricing.as_ref(), call, counted)?
        }
        Call::Forward(call) => {
            refuse_unmetered(call, counted)?;
            Spend::default()
        }
        Call::ListModels { .. } => return Ok(()),
    };

    if !allowances.is_empty() {
        permit.ticket = Some(reserve(cx, allowances, hold).await?);
        cx.recorder().end_stage("admit");
    }
    cx.completion.hold(permit);
    Ok(())
}

/// Returns what to hold for a call to a model.
fn estimate(
    pricing: Option<&Pricing>,
    call: &mut ModelCall<'_>,
    counted: Counted,
) -> Result<Spend, Error> {
    let Some(pricing) = pricing.filter(|_| counted.dollars || counted.tokens) else {
        return Ok(Spend::default());
    };
    if call.request.payload.runs_in_background(call.request.api) {
        let message = "a limit in tokens or dollars applies, and a response that is made in the \
                       background cannot be counted; remove `background`";
        return Err(Error::new(403, "unmetered_path", message));
    }
    let mut hold = Spend {
        tokens: pricing.held_usage().total(),
        ..Spend::default()
    };
    if counted.dollars {
        hold.cost = pricing.highest_cost(call)?;
    }
    Ok(hold)
}

/// Nothing is counted in a call that is forwarded unread, so it would be a way round a budget.
fn refuse_unmetered(call: &ForwardCall, counted: Counted) -> Result<(), Error> {
    let may_use_tokens = call.passage.reaches_models() && !call.head.method.is_safe();
    if may_use_tokens && (counted.dollars || counted.tokens) {
        let message = "a limit in tokens or dollars applies, and nothing is counted at this path; \
                       call an operation under /v1";
        return Err(Error::new(403, "unmetered_path", message));
    }
    Ok(())
}

/// Asks the meter for room, and tells the caller in headers how its rate limits stand.
async fn reserve(
    cx: &mut RequestContext<'_>,
    allowances: Vec<Arc<Allowance>>,
    hold: Spend,
) -> Result<Ticket, Error> {
    let meter = &cx.proxy.meter;
    match meter.admit(allowances, hold).await {
        Ok(ticket) => {
            refusal::add_rate_headers(&ticket.usage, meter.now(), cx.response_headers);
            Ok(ticket)
        }
        Err(Refusal::Exceeded(subject, usage)) => {
            let error = refusal::exceeded(&subject, &usage, meter.now());
            refusal::add_rate_headers(&[usage], meter.now(), cx.response_headers);
            Err(error)
        }
        Err(Refusal::Unavailable) => {
            let message = "limits cannot be checked, as Redis is down; call again shortly";
            Err(Error::new(503, "limits_unavailable", message))
        }
    }
}

impl Counted {
    fn by(allowances: &[Arc<Allowance>]) -> Self {
        let limits = || allowances.iter().flat_map(|allowance| allowance.limits());
        Self {
            dollars: limits().any(Limit::counts_usd),
            tokens: limits().any(Limit::counts_tokens),
        }
    }
}

impl Permit {
    /// Works out what the answer used, from the engine's report.
    pub fn charge_for_answer(&self, report: &Report) -> Option<Charge> {
        self.pricing.as_ref()?.charge_for_answer(report)
    }

    /// Works out what the attempts that failed used, if any of them did.
    pub fn charge_for_failures(&self, report: &Report) -> Option<Charge> {
        self.pricing.as_ref()?.charge_for_failures(report)
    }

    /// Adds a part of what is to be settled: the call's own use, or a subrequest's.
    pub fn add(&mut self, charge: Charge) {
        let cost = charge.cost.unwrap_or_default();
        self.spent.tokens = self.spent.tokens.saturating_add(charge.usage.total());
        self.spent.cost.0 = self.spent.cost.0.saturating_add(cost.0);
    }

    /// Replaces what is held by the parts that were added. Only the first call counts.
    pub fn settle(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            ticket.settle(self.spent);
        }
    }
}

#[cfg(test)]
mod tests;
