//! The server that a URL names, and the others that it tells of.
//!
//! A Cluster's nodes and a Sentinel's master are usually announced by IP address, while their
//! certificates have only the name in the URL. Such a server is reached at its address, and
//! verified under that name.

use std::collections::HashMap;
use std::net::SocketAddr;

use redis::aio::MultiplexedConnection;
use redis::cluster::NodeAddress;
use redis::io::AsyncDNSResolver;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    RedisConnectionInfo, RedisFuture, RedisResult, TlsCertificates,
};
use secrecy::{ExposeSecret, SecretString};

/// An address, with the login and the authority that also hold for the servers that it announces.
#[derive(Clone)]
pub(crate) struct Endpoint {
    pub address: NodeAddress,
    pub info: ConnectionInfo,
    pub certificates: Option<TlsCertificates>,
}

/// The name that an announced server's certificate was valid for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum VerifiedAs {
    /// The one that was announced. It is also the answer without TLS.
    AnnouncedHost,
    UrlHost,
}

impl Endpoint {
    pub fn new(url: &str, ca: Option<&SecretString>) -> RedisResult<Self> {
        let info = url.into_connection_info()?;
        let address = NodeAddress::try_from(info.addr())?;
        let certificates = ca.map(|pem| TlsCertificates {
            client_tls: None,
            root_cert: Some(pem.expose_secret().into()),
        });
        Ok(Self {
            address,
            info,
            certificates,
        })
    }

    pub fn with_login(&self, login: RedisConnectionInfo) -> Self {
        Self {
            info: self.info.clone().set_redis_settings(login),
            ..self.clone()
        }
    }

    pub async fn open(&self) -> RedisResult<MultiplexedConnection> {
        self.open_at(&self.address, Redirects::default()).await
    }

    /// Connects to another server of the same deployment.
    pub async fn open_announced(
        &self,
        announced: &NodeAddress,
    ) -> RedisResult<(MultiplexedConnection, VerifiedAs)> {
        let error = match self.open_at(announced, Redirects::default()).await {
            Ok(connection) => return Ok((connection, VerifiedAs::AnnouncedHost)),
            Err(error) => error,
        };
        // The client passes on only the text of a TLS error.
        if !error.to_string().contains("certificate") || announced.host() == self.address.host() {
            return Err(error);
        }
        let redirects = Redirects(HashMap::from([(self.address.clone(), announced.clone())]));
        let connection = self.open_at(&self.address, redirects).await?;
        Ok((connection, VerifiedAs::UrlHost))
    }

    async fn open_at(
        &self,
        address: &NodeAddress,
        redirects: Redirects,
    ) -> RedisResult<MultiplexedConnection> {
        let mut target = self.info.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut target
        {
            address.host().clone_into(host);
            *port = address.port();
        }
        let info = self.info.clone().set_addr(target);
        let client = match self.certificates.clone() {
            Some(certificates) => Client::build_with_tls(info, certificates)?,
            None => Client::open(info)?,
        };
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_connection_timeout(None)
            .set_dns_resolver(redirects);
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await
    }
}

/// A resolver that leads from the address that TLS verifies to the one where the server is.
#[derive(Default)]
pub(crate) struct Redirects(pub HashMap<NodeAddress, NodeAddress>);

impl AsyncDNSResolver for Redirects {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        let redirected = self.0.get(&NodeAddress::new(host, port));
        let target = redirected.map_or((host, port), |address| (address.host(), address.port()));
        Box::pin(async move {
            let addresses = tokio::net::lookup_host(target).await?;
            Ok(Box::new(addresses) as Box<dyn Iterator<Item = SocketAddr> + Send>)
        })
    }
}
