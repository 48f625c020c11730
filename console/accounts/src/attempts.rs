//! Bounds how fast one address can guess.

use std::net::{IpAddr, Ipv6Addr};

use crate::database::with;
use crate::{Accounts, Error, Result};

const MOST: usize = 10;
const WINDOW: i64 = 15 * 60_000;

impl Accounts {
    /// Counts an attempt to sign in or up, unless there have been too many. Times are in milliseconds since 1970.
    pub async fn attempt(&self, address: IpAddr, now: i64) -> Result<()> {
        let (mut transaction, address) = (
            self.database().await?.begin().await?,
            subscriber(address).to_string(),
        );
        transaction
            .run(
                "DELETE FROM penstock_attempts WHERE at_ms <= $1",
                with![now - WINDOW],
            )
            .await?;
        let earlier = "SELECT at_ms FROM penstock_attempts WHERE address = $1 ORDER BY at_ms DESC";
        if let Some([oldest]) = transaction
            .rows(earlier, with![&address])
            .await?
            .get(MOST - 1)
        {
            let wait = oldest.parse().unwrap_or(now) + WINDOW - now;
            return Err(Error::TooManyAttempts {
                seconds: wait.unsigned_abs().div_ceil(1000),
            });
        }
        transaction
            .run(
                "INSERT INTO penstock_attempts VALUES ($1, $2)",
                with![&address, now],
            )
            .await?;
        transaction.commit().await
    }
}

/// Whoever has one IPv6 address has its whole /64.
fn subscriber(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}
