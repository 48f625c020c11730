//! `penstock import`: prints manifests for another gateway's configuration file.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use penstock_manage::yaml;

use crate::files;
use crate::process::printable;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration of LiteLLM, UniGateway, to11 or OngoingAI, or - for standard input
    file: PathBuf,
}

pub fn run(Arguments { file }: &Arguments) -> Result<()> {
    let bytes = files::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    let import = penstock_import::import(&bytes, &|name| std::env::var(name).ok())
        .with_context(|| file.display().to_string())?;

    print_note(format_args!(
        "Read {} as {}'s configuration",
        file.display(),
        import.format
    ));
    for note in &import.notes {
        print_note(note);
    }
    ensure!(
        !import.manifests.is_empty(),
        "{}: it has no provider that can be imported",
        file.display()
    );
    for (secret, keys) in import.needed {
        let keys = Vec::from_iter(keys).join(", ");
        print_note(format_args!(
            "needs: {keys} in the Secret {secret}, or in the environment of penstock run"
        ));
    }
    let text: String = import
        .manifests
        .iter()
        .map(|manifest| yaml::document(manifest) + "\n")
        .collect();
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the manifests"),
    }
}

fn print_note(line: impl std::fmt::Display) {
    let _closed = writeln!(io::stderr(), "{}", printable(&line.to_string()));
}
