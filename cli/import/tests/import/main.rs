#![allow(clippy::unwrap_used)]

mod bad_input;
mod nothing_dropped;

use penstock_import::{Error, Import};

const LITELLM: &str = include_str!("fixtures/litellm.yaml");
/// Every credential in these has the word CREDENTIAL in it.
const FIXTURES: [&str; 4] = [
    LITELLM,
    include_str!("fixtures/ongoingai.yaml"),
    include_str!("fixtures/to11.toml"),
    include_str!("fixtures/unigateway.toml"),
];

fn import(bytes: impl AsRef<[u8]>) -> Result<Import, Error> {
    penstock_import::import(bytes.as_ref(), &|_| None)
}
