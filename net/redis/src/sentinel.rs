//! Connects to the master that Sentinel names.
//!
//! The URL is a Sentinel's, as in
//! `redis://:password@sentinel:26379/0?master_name=main&addr=other:26379`. Its login and its
//! database are the master's.

use futures_util::future::select_ok;
use redis::aio::MultiplexedConnection;
use redis::cluster::NodeAddress;
use redis::{RedisConnectionInfo, RedisResult, cmd};
use url::Url;

use crate::endpoint::Endpoint;
use crate::{probe, with_timeout};

/// What a URL's parameters say about Sentinel.
pub(crate) struct Sentinels {
    master_name: String,
    /// Those beside the URL's own host.
    others: Vec<NodeAddress>,
    username: Option<String>,
    password: Option<String>,
}

impl Sentinels {
    /// `None` for a URL without `master_name`.
    pub fn in_url(url: &str) -> Result<Option<Self>, String> {
        let url = Url::parse(url).map_err(|error| format!("the URL cannot be read: {error}"))?;
        let values = |wanted: &'static str| {
            url.query_pairs()
                .filter(move |(name, _)| name == wanted)
                .map(|(_, value)| value.into_owned())
        };
        let Some(master_name) = values("master_name").next() else {
            return Ok(None);
        };
        let others = values("addr")
            .map(|address| address.parse())
            .collect::<Result<_, _>>();
        Ok(Some(Self {
            master_name,
            others: others.map_err(
                |_| "each addr in the URL must be a host and a port, as in addr=sentinel-1:26379",
            )?,
            username: values("sentinel_username").next(),
            password: values("sentinel_password").next(),
        }))
    }

    /// Asks all Sentinels at once, and takes the first master that accepts a write.
    pub async fn connect(
        &self,
        endpoint: &Endpoint,
        prefix: &str,
    ) -> Result<MultiplexedConnection, String> {
        let sentinels = [&endpoint.address].into_iter().chain(&self.others);
        let attempts =
            sentinels.map(|sentinel| Box::pin(self.connect_through(sentinel, endpoint, prefix)));
        let (connection, _slower) = select_ok(attempts).await?;
        Ok(connection)
    }

    async fn connect_through(
        &self,
        sentinel: &NodeAddress,
        endpoint: &Endpoint,
        prefix: &str,
    ) -> Result<MultiplexedConnection, String> {
        let master = with_timeout(self.find_master(sentinel, endpoint))
            .await
            .map_err(|why| format!("the Sentinel at {sentinel} cannot be asked: {why}"))?
            .ok_or_else(|| {
                format!("the Sentinel at {sentinel} knows no master of the URL's master_name")
            })?;
        let connected = with_timeout(async {
            let (mut connection, _) = endpoint.open_announced(&master).await?;
            probe(&mut connection, prefix).await?;
            Ok(connection)
        });
        connected.await.map_err(|why| {
            format!("Sentinel names the master {master}, which cannot be used: {why}")
        })
    }

    async fn find_master(
        &self,
        sentinel: &NodeAddress,
        endpoint: &Endpoint,
    ) -> RedisResult<Option<NodeAddress>> {
        let own_login = login(self.username.as_deref(), self.password.as_deref());
        match self.ask(sentinel, &endpoint.with_login(own_login)).await {
            // A Sentinel that wants a password usually has the master's.
            Err(error) if error.code() == Some("NOAUTH") => {
                let masters = endpoint.info.redis_settings();
                self.ask(
                    sentinel,
                    &endpoint.with_login(login(masters.username(), masters.password())),
                )
                .await
            }
            answer => answer,
        }
    }

    async fn ask(
        &self,
        sentinel: &NodeAddress,
        endpoint: &Endpoint,
    ) -> RedisResult<Option<NodeAddress>> {
        let (mut connection, _) = endpoint.open_announced(sentinel).await?;
        let mut question = cmd("SENTINEL");
        question
            .arg("GET-MASTER-ADDR-BY-NAME")
            .arg(&self.master_name);
        let master: Option<(String, u16)> = question.query_async(&mut connection).await?;
        Ok(master.map(|(host, port)| NodeAddress::new(host, port)))
    }
}

/// It selects no database, since a Sentinel has none.
fn login(username: Option<&str>, password: Option<&str>) -> RedisConnectionInfo {
    let mut login = RedisConnectionInfo::default();
    if let Some(username) = username {
        login = login.set_username(username);
    }
    if let Some(password) = password {
        login = login.set_password(password);
    }
    login
}
