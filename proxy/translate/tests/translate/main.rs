#![allow(clippy::unwrap_used)]

mod estimates;
mod pairs;
mod replies;
mod requests;
