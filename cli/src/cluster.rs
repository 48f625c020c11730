//! The two commands that run in pods.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use penstock_compiler::children::{
    CONSOLE_PORT, DATA_PATH, METRICS_PORT, PodDefaults, TLS_PORT, TRAFFIC_PORT,
};
use penstock_controller::{Election, Operator};
use penstock_jobs::Job;
use penstock_server::{
    Drain, LocalStorage, Proxy, TrafficPorts, admin_routes, listen, metrics_reply,
};
use penstock_snapshot_client::follow;
use tokio::net::TcpListener;

use crate::process::{self, Serving};

#[derive(clap::Args)]
pub struct OperatorArguments {
    /// The image for Gateways that name none
    #[arg(long, value_name = "IMAGE")]
    proxy_image: String,
    /// The pull policy of the proxies' image [default: Kubernetes' own]
    #[arg(long, value_name = "POLICY", value_parser = ["Always", "IfNotPresent", "Never"])]
    proxy_image_pull_policy: Option<String>,
    /// A Secret in each Gateway's namespace for pulling the image, for Gateways that name none;
    /// may be repeated
    #[arg(long, value_name = "NAME")]
    proxy_image_pull_secret: Vec<String>,
    /// Leave the proxies' user and group ids to the platform, as OpenShift requires
    #[arg(long)]
    omit_user_ids: bool,
    /// Serve the Gateways of this namespace alone [default: all]
    #[arg(long, value_name = "NAME")]
    namespace: Option<String>,
    /// Take turns with other operators, through the Lease penstock-operator in this pod's
    /// namespace
    #[arg(long, requires = "pod_name")]
    leader_election: bool,
    /// This operator's name in Events and the Lease
    #[arg(long, env = "POD_NAME", value_name = "NAME")]
    pod_name: Option<String>,
    #[command(flatten)]
    pod: Pod,
}

#[derive(clap::Args)]
pub struct ProxyArguments {
    /// The Gateway to serve, in this pod's namespace
    #[arg(long, value_name = "NAME")]
    gateway: String,
    /// Where the request log's spool, and its SQLite file, are kept
    #[arg(long, env = "PENSTOCK_DATA_DIR", value_name = "FOLDER", default_value = DATA_PATH)]
    data_dir: std::path::PathBuf,
    /// How long to go on accepting connections when told to stop, while load balancers learn of
    /// it
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = process::duration)]
    shutdown_delay: Duration,
    #[command(flatten)]
    pod: Pod,
    #[command(flatten)]
    serving: Serving,
}

#[derive(clap::Args)]
struct Pod {
    /// The IP address to listen on [default: all]
    #[arg(long, env = "PENSTOCK_BIND", value_name = "IP")]
    bind: Option<IpAddr>,
}

impl Pod {
    fn listen(&self, port: u16) -> Result<TcpListener> {
        let on = |ip: IpAddr| process::bind((ip, port).into(), "--bind");
        match self.bind {
            Some(ip) => on(ip),
            // On Linux the first takes both families, and fails only where there is no IPv6.
            None => on(Ipv6Addr::UNSPECIFIED.into()).or_else(|_| on(Ipv4Addr::UNSPECIFIED.into())),
        }
    }
}

pub async fn operator(arguments: OperatorArguments) -> Result<()> {
    let stop = process::stop_signal()?;
    let client = pod_client().await?;
    let pod_defaults = PodDefaults {
        image: arguments.proxy_image,
        image_pull_policy: arguments.proxy_image_pull_policy,
        image_pull_secrets: arguments.proxy_image_pull_secret,
        omit_user_ids: arguments.omit_user_ids,
    };
    let operator = Operator::new(
        client.clone(),
        pod_defaults,
        arguments.namespace,
        arguments.pod_name.clone(),
    )?;
    let metrics = arguments.pod.listen(METRICS_PORT)?;
    process::serve_in_background(metrics, operator_routes(operator.clone()));

    let candidate_name = arguments.pod_name.filter(|_| arguments.leader_election);
    let Some(candidate_name) = candidate_name else {
        let leads_at_once = std::future::ready(());
        tokio::select! {
            () = operator.run(Box::pin(leads_at_once)) => {}
            () = stop => {}
        }
        return Ok(());
    };
    let election = Election::join(client, candidate_name).await?;
    tokio::select! {
        () = operator.run(Box::pin(election.won())) => {}
        // Its memory of what is published may be out of date, so it starts afresh.
        () = election.lost() => anyhow::bail!("the Lease is no longer this operator's"),
        () = stop => {}
    }
    election.leave().await;
    Ok(())
}

/// Returns the operator's probes and metrics.
fn operator_routes(operator: Arc<Operator>) -> axum::Router {
    async fn readiness(State(operator): State<Arc<Operator>>) -> StatusCode {
        if operator.is_ready() {
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        }
    }

    async fn metrics(State(operator): State<Arc<Operator>>) -> Response {
        metrics_reply(operator.registry()).into_response()
    }

    axum::Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .with_state(operator)
}

pub async fn proxy(arguments: ProxyArguments) -> Result<()> {
    let ProxyArguments {
        gateway,
        data_dir,
        shutdown_delay,
        pod,
        serving,
    } = arguments;
    let stop = process::stop_signal()?;
    let client = pod_client().await?;
    let proxy = Proxy::new(LocalStorage {
        path: data_dir,
        always_logs: false,
    })?;
    let workspace = Arc::new(crate::remote::workspace::Cluster::new(
        client.clone(),
        &gateway,
    ));
    penstock_console::serve(
        proxy.clone(),
        workspace,
        pod.listen(CONSOLE_PORT)?,
        serving.idle_timeout(),
    )?;
    process::serve_in_background(pod.listen(METRICS_PORT)?, admin_routes(proxy.clone()));
    let ports = TrafficPorts {
        plain: pod.listen(TRAFFIC_PORT)?,
        // It is open even without a certificate, so that adding one restarts no pod.
        tls: Some(pod.listen(TLS_PORT)?),
        idle_timeout: serving.idle_timeout(),
    };
    let drain = Drain {
        shutdown_delay,
        timeout: serving.drain_timeout,
    };
    follow_snapshots(proxy.clone(), client, gateway);
    listen(proxy, ports, serving.resource_limits(), drain, stop).await?;
    Ok(())
}

/// Snapshots are read and indexed on a thread of their own. A large one takes a second, in which
/// the main thread goes on accepting connections and answering probes.
fn follow_snapshots(proxy: Arc<Proxy>, client: kube::Client, gateway: String) {
    Job::essential("snapshots").spawn(async move || {
        let load = Box::new(|snapshot: &_, credentials: &_| proxy.load(snapshot, credentials));
        let report = Box::new(|behind| proxy.set_behind(behind));
        follow(client, &gateway, load, report).await;
        Err(std::io::Error::other("its watch has ended"))
    });
}

pub async fn config() -> Result<kube::Config> {
    kube::Config::infer()
        .await
        .context("cannot find a cluster; set KUBECONFIG, or use `penstock run` without one")
}

async fn pod_client() -> Result<kube::Client> {
    let mut config = config().await?;
    // In a pod, HTTPS_PROXY is for providers.
    config.proxy_url = None;
    Ok(config.try_into()?)
}
