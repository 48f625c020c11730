//! `penstock run`: the compiler and the proxy in one process, fed by files.

mod data;
mod gateway;
mod reload;
mod secrets;
mod spend;
mod summary;
mod workspace;

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use penstock_jobs::Job;
use penstock_server::{Drain, LocalStorage, Proxy, TrafficPorts, admin_routes, listen};

use crate::files::Paths;
use crate::process::{self, Serving, say};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub paths: Paths,
    #[command(flatten)]
    pub listeners: Listeners,
    /// Where tokens, spend, the request log and what was last served are kept
    /// [default: under ~/.local/state/penstock]
    #[arg(long, value_name = "FOLDER")]
    pub data_dir: Option<PathBuf>,
    /// The Gateway to serve, if the manifests have several
    #[arg(long, value_name = "NAME")]
    pub gateway: Option<String>,
}

#[derive(clap::Args)]
pub struct Listeners {
    /// The address for LLM traffic
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:4000", value_parser = address)]
    listen: SocketAddr,
    /// An address for the same traffic over TLS, with the certificate that the Gateway's spec.tls
    /// names
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    tls_listen: Option<SocketAddr>,
    /// The address for the console, /ui, and its API, /api
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:4001", value_parser = address)]
    console_listen: SocketAddr,
    /// The address for /metrics, /healthz, /readyz and /status
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:4002", value_parser = address)]
    metrics_listen: SocketAddr,
    #[command(flatten)]
    serving: Serving,
}

/// Reads a listener's address. `:4000` means loopback, and IPv4 is preferred for a name.
fn address(text: &str) -> Result<SocketAddr, &'static str> {
    const ADVICE: &str = "write a host and a port, such as 127.0.0.1:4000";

    let with_host = if text.starts_with(':') {
        format!("127.0.0.1{text}")
    } else {
        text.to_owned()
    };
    let addresses = with_host.to_socket_addrs().map_err(|_| ADVICE)?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or(ADVICE)
}

pub async fn run(arguments: Arguments) -> Result<()> {
    serve(arguments, async |_| Ok(())).await
}

/// Serves until a signal says to stop. `prepare` runs before the first request is accepted.
pub async fn serve(
    arguments: Arguments,
    prepare: impl AsyncFnOnce(&Proxy) -> Result<()>,
) -> Result<()> {
    let stop = process::stop_signal()?;
    let files = reload::Files::open(arguments.paths.clone())?;

    let listeners = arguments.listeners;
    let traffic = process::bind(listeners.listen, "--listen")?;
    let tls = match listeners.tls_listen {
        Some(address) => Some(process::bind(address, "--tls-listen")?),
        None => None,
    };
    let console = process::bind(listeners.console_listen, "--console-listen")?;
    let metrics = process::bind(listeners.metrics_listen, "--metrics-listen")?;

    let data = data::DataDir::new(arguments.data_dir, &arguments.paths);
    let _lock = data.lock()?;
    let proxy = Proxy::new(LocalStorage {
        path: data.folder(),
        always_logs: true,
    })?;
    let spend = spend::SpendWriter::start(proxy.meter.clone(), data.spend_path())?;
    let workspace = workspace::LocalWorkspace::open(data.console_path())?;
    let mut gateway = gateway::LocalGateway::new(
        proxy.clone(),
        data,
        workspace.clone(),
        traffic.local_addr()?,
        arguments.gateway,
    );

    let summary = gateway.update(&files.manifests())?;
    summary.print();
    if let Some(tls) = &tls {
        ensure!(
            proxy.has_certificate(),
            "--tls-listen needs a certificate; set the Gateway's spec.tls.secretName to a Secret \
             document with tls.crt and tls.key"
        );
        let tls_address = tls.local_addr()?;
        say(format_args!("\nWith TLS at https://{tls_address}/v1"));
    }
    prepare(&proxy).await?;
    let console_address = console.local_addr()?;
    let metrics_address = metrics.local_addr()?;
    say(format_args!(
        "\nConsole at http://{console_address}/ui\n\
         Metrics at http://{metrics_address}/metrics, health at http://{console_address}/api/health"
    ));
    summary.print_sample_command();

    Job::essential("reload").spawn_blocking(move || reload_forever(files, gateway, summary));
    process::serve_in_background(metrics, admin_routes(proxy.clone()));
    let idle_timeout = listeners.serving.idle_timeout();
    penstock_console::serve(proxy.clone(), workspace, console, idle_timeout)?;

    let ports = TrafficPorts {
        plain: traffic,
        tls,
        idle_timeout,
    };
    let drain = Drain {
        shutdown_delay: Duration::ZERO,
        timeout: listeners.serving.drain_timeout,
    };
    let resource_limits = listeners.serving.resource_limits();
    let served = listen(proxy, ports, resource_limits, drain, stop).await;
    spend.save()?;
    Ok(served?)
}

/// Serves each change to the files, and prints what differs from the last summary.
fn reload_forever(
    mut files: reload::Files,
    mut gateway: gateway::LocalGateway,
    mut last: summary::Summary,
) -> ! {
    loop {
        if let Err(error) = reload_once(&mut files, &mut gateway, &mut last) {
            say(format_args!("Not reloaded: {error:#}"));
        }
    }
}

fn reload_once(
    files: &mut reload::Files,
    gateway: &mut gateway::LocalGateway,
    last: &mut summary::Summary,
) -> Result<()> {
    let trigger = files.wait_for_change(|| gateway.changed_tokens(), || gateway.is_due())?;
    let summary = gateway.update(&files.manifests())?;
    if trigger == reload::ReloadTrigger::FilesChanged || summary != *last {
        summary.print_changes_since(last);
        *last = summary;
    }
    Ok(())
}
