//! Has the linker keep together the functions that `startup.ld` lists. The kernel maps code in pieces of up to 2 MiB, so
//! a proxy that uses a little of every crate would otherwise hold most of the binary in memory.

use std::env::var;

fn main() {
    println!("cargo::rerun-if-changed=startup.ld");
    let [profile, target, flags, folder] = [
        "PROFILE",
        "TARGET",
        "CARGO_ENCODED_RUSTFLAGS",
        "CARGO_MANIFEST_DIR",
    ]
    .map(|name| var(name).unwrap_or_default());
    // Only there is lld the default. mold and gold read no such script, and GNU ld has not been tried.
    let has_own_linker = ["RUSTC_LINKER", "MOLD_PATH"]
        .iter()
        .any(|name| var(name).is_ok())
        || ["fuse-ld", "ld-path", "linker="]
            .iter()
            .any(|flag| flags.contains(flag));
    if profile == "release" && target == "x86_64-unknown-linux-gnu" && !has_own_linker {
        println!("cargo::rustc-link-arg-bins=-T{folder}/startup.ld");
    }
}
