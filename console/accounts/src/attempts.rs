//! Bounds how fast one address can guess passwords and tokens.

use std::net::{IpAddr, Ipv6Addr};

use serde::Deserialize;

use crate::database::params;
use crate::{Accounts, Error, MINUTE, Result};

const MAX_ATTEMPTS: i64 = 10;
const WINDOW: i64 = 15 * MINUTE;
/// The part of an IPv6 address that names its /64 network.
const IPV6_NETWORK_MASK: u128 = u128::MAX << 64;

#[derive(Deserialize)]
struct AttemptRow {
    at_ms: i64,
}

impl Accounts {
    /// Counts an attempt to sign in or up, or refuses it if there have been too many.
    pub async fn count_attempt(&self, address: IpAddr, now: i64) -> Result<()> {
        let address = subscriber(address).to_string();
        let mut transaction = self.database().await?.begin().await?;

        let forget_old = "DELETE FROM penstock_attempts WHERE at_ms <= $1";
        transaction
            .execute(forget_old, params![now - WINDOW])
            .await?;

        // If this finds an attempt, the limit is reached until that one leaves the window.
        let select = "SELECT at_ms FROM penstock_attempts WHERE address = $1 \
                      ORDER BY at_ms DESC LIMIT 1 OFFSET $2";
        let blocking: Option<AttemptRow> = transaction
            .fetch_optional(select, params![&address, MAX_ATTEMPTS - 1])
            .await?;
        if let Some(attempt) = blocking {
            let wait_millis = attempt.at_ms + WINDOW - now;
            let seconds = wait_millis.unsigned_abs().div_ceil(1000);
            return Err(Error::TooManyAttempts { seconds });
        }

        let insert = "INSERT INTO penstock_attempts (address, at_ms) VALUES ($1, $2)";
        transaction.execute(insert, params![&address, now]).await?;
        transaction.commit().await
    }
}

/// Returns the address that attempts count against. Whoever has one IPv6 address has its /64.
fn subscriber(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & IPV6_NETWORK_MASK).into(),
        IpAddr::V4(address) => address.into(),
    }
}
