//! libFuzzer's way in. `e2e/fuzz/run` builds it, and names the check in `CHECK`.

#![no_main]

use std::sync::LazyLock;

use penstock_fuzz::{CHECKS, Check};

static CHECK: LazyLock<Check> = LazyLock::new(|| {
    let wanted = std::env::var("CHECK").unwrap_or_default();
    CHECKS
        .into_iter()
        .find(|(name, _)| *name == wanted)
        .expect("CHECK names a folder of e2e/fuzz/corpus")
        .1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| CHECK(bytes));
