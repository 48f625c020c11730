//! `penstock digest`: prints the hash that a Release pins a configuration by.

use anyhow::{Result, ensure};
use penstock_compiler::Specs;

use crate::files::Paths;
use crate::manifests::{Group, Manifests};
use crate::process::say;
use crate::validate;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    paths: Paths,
    /// The Gateway, if the manifests have several
    #[arg(long, value_name = "NAME")]
    gateway: Option<String>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (_, group) = whole_gateway(&arguments.paths, arguments.gateway.as_deref())?;
    say(Specs::written(&group.gateway, &group.members).digest());
    Ok(())
}

/// Loads valid manifests that declare their Gateway, since its policy is part of the configuration.
pub fn whole_gateway(paths: &Paths, gateway: Option<&str>) -> Result<(Manifests, Group)> {
    let manifests = Manifests::load(paths)?;
    let errors = validate::check(&manifests).errors;
    ensure!(
        errors.is_empty(),
        "the manifests have errors:\n{}",
        errors.join("\n")
    );
    let group = Group::choose(manifests.groups().0, gateway)?;
    ensure!(
        !group.implied,
        "the manifests declare no Gateway; add the file that does with -f"
    );
    Ok((manifests, group))
}
