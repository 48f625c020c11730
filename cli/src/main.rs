//! The one binary: the operator, the proxy, and the commands that work on manifest files.

mod cluster;
mod demo;
mod digest;
mod explain;
mod files;
mod import;
mod logging;
mod manifests;
mod process;
mod remote;
mod standalone;
mod validate;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// A request makes many small allocations, which cost a seventh of its time more with glibc.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An LLM gateway that is run from Kubernetes resources.
#[derive(Parser)]
#[command(name = "penstock", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve manifest files without a cluster, and reload them when they change
    Run(standalone::Arguments),
    /// Serve a gateway with mock providers and a week of generated traffic, to try the console
    Demo(standalone::Listeners),
    /// Check manifest files as the cluster would; exit 1 if anything is wrong
    Validate(validate::Arguments),
    /// Show where a request for a model would go, and why
    Explain(explain::Arguments),
    /// Print the digest of the configuration in manifest files, for a Release to pin
    Digest(digest::Arguments),
    /// Show what a Gateway in the current kube context serves, and each resource's status
    Status(remote::Target),
    /// List the configurations that a Gateway in the current kube context has served
    History(remote::Target),
    /// Compare manifests with what is served, or two configurations in history
    Diff(remote::diff::Arguments),
    /// Open, publish or roll back, by making the next Release
    Release(remote::release::Arguments),
    /// Print a Gateway's resources as manifests, without any Secret
    Export(remote::Target),
    /// Apply manifests if a Release admits them, and wait until they are served
    Deploy(remote::deploy::Arguments),
    /// Print a script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Print manifests for another gateway's configuration file, and list what has no equivalent
    Import(import::Arguments),
    /// Run the operator in a cluster
    Operator(cluster::OperatorArguments),
    /// Run one proxy of a Gateway in a cluster; the operator starts these
    Proxy(cluster::ProxyArguments),
}

fn main() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Run(arguments) => process::serve(standalone::run(arguments)),
        Command::Demo(listeners) => process::serve(demo::run(listeners)),
        Command::Validate(arguments) => validate::run(&arguments),
        Command::Explain(arguments) => explain::run(&arguments),
        Command::Digest(arguments) => digest::run(&arguments),
        Command::Status(target) => process::serve(remote::inspect::status(target)),
        Command::History(target) => process::serve(remote::inspect::history(target)),
        Command::Diff(arguments) => process::serve(remote::diff::run(arguments)),
        Command::Release(arguments) => process::serve(remote::release::run(arguments)),
        Command::Export(target) => process::serve(remote::inspect::export(target)),
        Command::Deploy(arguments) => process::serve(remote::deploy::run(arguments)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "penstock", &mut script);
            std::io::Write::write_all(&mut std::io::stdout(), &script).map_err(Into::into)
        }
        Command::Import(arguments) => import::run(&arguments),
        Command::Operator(arguments) => process::serve(cluster::operator(arguments)),
        Command::Proxy(arguments) => process::serve(cluster::proxy(arguments)),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("penstock: {}", process::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}
