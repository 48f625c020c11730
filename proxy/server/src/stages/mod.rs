//! What happens to a call, one module for each stage. `pipeline.rs` runs them in order.
//!
//! A stage is a plain function of the [`RequestContext`](crate::context::RequestContext) and the
//! [`Call`](crate::calls::Call). It refuses the call by returning an error. Whatever it needs done
//! at the end of the request, it hands to the [`Completion`](crate::completion::Completion).

pub(crate) mod authorize;
pub(crate) mod cache;
mod dispatch;
pub(crate) mod guards;
pub(crate) mod limits;
pub(crate) mod route;
