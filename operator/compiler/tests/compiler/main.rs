//! The compiler's tests, in one program so that they are linked once.

#![allow(clippy::unwrap_used)]

mod bad_input;
mod canaries;
mod gate;
mod keys;
mod late_references;
mod pins;
mod projects;
mod reading;
mod released_children;
mod rotation;
mod serving;
mod stored;
mod workloads;
mod world;
