//! Connects to a Redis Cluster through any of its nodes.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use futures_util::future::join_all;
use redis::cluster::{ClusterClientBuilder, NodeAddress};
use redis::cluster_async::ClusterConnection;
use redis::{RedisResult, Value, cmd, from_redis_value_ref};
use tokio::time::timeout;

use crate::endpoint::{Endpoint, Redirects, VerifiedAs};
use crate::{describe, probe, with_timeout};

/// How long a node that is down may hold up the connection to the others.
const NODE_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) async fn connect(
    endpoint: &Endpoint,
    prefix: &str,
) -> Result<ClusterConnection, String> {
    let nodes = with_timeout(announced_nodes(endpoint)).await?;
    let checks = join_all(nodes.iter().map(|node| check(endpoint, node))).await;
    let verified_as_url_host = nodes
        .iter()
        .zip(&checks)
        .filter(|(_, check)| **check == Ok(VerifiedAs::UrlHost));

    // The client verifies the host that it dials. So these nodes get the URL's host, each with a
    // port of its own that stands for the real address and is never dialled.
    let is_taken = |port: &u16| {
        nodes
            .iter()
            .chain([&endpoint.address])
            .any(|node| node.port() == *port)
    };
    let spare_ports = (1..=u16::MAX).filter(|port| !is_taken(port));
    let aliases: HashMap<_, _> = verified_as_url_host
        .zip(spare_ports)
        .map(|((node, _), port)| {
            (
                node.clone(),
                NodeAddress::new(endpoint.address.host(), port),
            )
        })
        .collect();
    let redirects = Redirects(
        aliases
            .iter()
            .map(|(node, alias)| (alias.clone(), node.clone()))
            .collect(),
    );

    let mut builder = ClusterClientBuilder::new([endpoint.info.clone()])
        .node_address_map(aliases)
        .async_dns_resolver(redirects);
    if let Some(certificates) = endpoint.certificates.clone() {
        builder = builder.certs(certificates);
    }
    let connected = with_timeout(async {
        let mut connection = builder.build()?.get_async_connection().await?;
        probe(&mut connection, prefix).await?;
        Ok(connection)
    });
    // The client's own error does not say what was wrong with a node.
    connected
        .await
        .map_err(|why| checks.into_iter().find_map(Result::err).unwrap_or(why))
}

/// The masters and replicas, as the node in the URL announces them.
async fn announced_nodes(endpoint: &Endpoint) -> RedisResult<BTreeSet<NodeAddress>> {
    let mut connection = endpoint.open().await?;
    let ranges: Vec<Vec<Value>> = cmd("CLUSTER")
        .arg("SLOTS")
        .query_async(&mut connection)
        .await?;
    // Each range has its first slot, its last, and then its nodes.
    let nodes = ranges.iter().flat_map(|range| range.iter().skip(2));
    Ok(nodes.filter_map(address_of).collect())
}

/// `None` for a node that announces no host, which the client then reaches at the URL's.
fn address_of(node: &Value) -> Option<NodeAddress> {
    let [host, port, ..] = node.as_sequence()? else {
        return None;
    };
    let host: String = from_redis_value_ref(host).ok()?;
    let port = from_redis_value_ref(port).ok()?;
    (!host.is_empty() && host != "?").then(|| NodeAddress::new(host, port))
}

async fn check(endpoint: &Endpoint, node: &NodeAddress) -> Result<VerifiedAs, String> {
    let why = match timeout(NODE_TIMEOUT, endpoint.open_announced(node)).await {
        Ok(Ok((_, verified_as))) => return Ok(verified_as),
        Ok(Err(error)) => describe(error),
        Err(_) => format!("no answer within {NODE_TIMEOUT:?}"),
    };
    Err(format!(
        "the Cluster announces a node at {node}, which cannot be used: {why}"
    ))
}
