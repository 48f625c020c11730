//! ClickHouse, through its HTTP interface.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures_util::TryStreamExt;
use http::header::{AUTHORIZATION, CONNECTION};
use http::{HeaderValue, Method};
use penstock_engine::{HttpRequest, ReqwestTransport, Transport, Trust};
use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};
use url::Url;

use super::{Error, Rows, TIMEOUT, pending};
use crate::row::{self, COLUMNS, WIDTH};
use crate::{DAY, Record};

/// Its codes for input that cannot be parsed or held.
const BAD_DATA: [&str; 9] = ["6", "25", "26", "27", "53", "70", "117", "131", "469"];
/// How many connections look for a second server. Two that are chosen at random are missed once in 512 times.
const REPLICA_PROBES: usize = 10;
/// How the names of the engines begin whose tables have the same rows on every server.
const SHARED_ENGINES: [&str; 3] = ["Replicated", "Shared", "Distributed"];

pub(super) struct ClickHouse {
    transport: ReqwestTransport,
    /// Without the user and the password.
    url: Url,
    authorization: Option<HeaderValue>,
    trust: Option<Trust>,
}

impl ClickHouse {
    /// The URL's path, or its `database` parameter, names the database.
    pub fn open(url: &SecretString, ca: Option<&SecretString>) -> Result<Self, Error> {
        let unusable = || Error::Unavailable("its URL or its certificates cannot be used".into());
        let mut url: Url = url.expose_secret().parse().map_err(|_| unusable())?;
        let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let login = (login != ":")
            .then(|| BASE64_STANDARD.encode(percent_decode_str(&login).collect::<Vec<_>>()));
        let authorization =
            login.and_then(|login| HeaderValue::try_from(format!("Basic {login}")).ok());
        url.set_username("")
            .and(url.set_password(None))
            .map_err(|()| unusable())?;
        let database = percent_decode_str(url.path().trim_matches('/'))
            .decode_utf8_lossy()
            .into_owned();
        url.set_path("/");
        url.query_pairs_mut()
            .extend_pairs((!database.is_empty()).then_some(("database", database)));
        let trust = ca
            .map(|pem| Trust::pem(pem.expose_secret()).map_err(|_| unusable()))
            .transpose()?;

        Ok(Self {
            transport: ReqwestTransport::default(),
            url,
            authorization,
            trust,
        })
    }

    /// It has no locks, so each statement is one that may be run twice.
    pub async fn migrate(&self) -> Result<(), Error> {
        self.post(
            "CREATE TABLE IF NOT EXISTS penstock_schema (version Int64) ENGINE = ReplacingMergeTree ORDER BY version",
            [],
        )
        .await?;
        let version = self
            .query("SELECT max(version) FROM penstock_schema", &[])
            .await?
            .concat()
            .first()
            .map_or(0, |it| it.int());
        for (number, statements) in
            pending(version, [include_str!("../../migrations/clickhouse/1.sql")])?
        {
            for statement in statements.split_terminator(";\n") {
                self.post(statement.to_owned(), []).await?;
            }
            self.post(format!("INSERT INTO penstock_schema SELECT {number}"), [])
                .await?;
        }
        Ok(())
    }

    async fn post(
        &self,
        body: impl Into<Bytes>,
        settings: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Vec<u8>, Error> {
        self.send(self.request(body, settings)).await
    }

    fn request(
        &self,
        body: impl Into<Bytes>,
        settings: impl IntoIterator<Item = (String, String)>,
    ) -> HttpRequest {
        let mut request = HttpRequest::new(Method::POST, self.url.clone(), body.into());
        request
            .url
            .query_pairs_mut()
            .append_pair("wait_end_of_query", "1")
            .extend_pairs(settings);
        request.headers.extend(
            self.authorization
                .clone()
                .map(|value| (AUTHORIZATION, value)),
        );
        request.trust.clone_from(&self.trust);
        request
    }

    async fn send(&self, request: HttpRequest) -> Result<Vec<u8>, Error> {
        let unreachable = |error: penstock_engine::Error| {
            Error::Unavailable(error.message().replace("the provider", "ClickHouse"))
        };
        let (head, body) = self
            .transport
            .send(request)
            .await
            .map_err(unreachable)?
            .into_parts();
        let body = body
            .into_stream()
            .map_ok(Vec::from)
            .try_concat()
            .await
            .map_err(unreachable)?;
        if head.status.is_success() {
            return Ok(body);
        }
        // Its message may quote a record, so only the name of the error is kept.
        let text = String::from_utf8_lossy(&body);
        let is_name = |word: &&str| {
            word.len() > 3
                && word
                    .bytes()
                    .all(|byte| byte.is_ascii_uppercase() || byte == b'_')
        };
        let name = text.rsplit(['(', ')']).find(is_name).unwrap_or_default();
        let code = head
            .headers
            .get("x-clickhouse-exception-code")
            .and_then(|code| code.to_str().ok())
            .unwrap_or_default();
        let why = format!("ClickHouse answered {} {name}", head.status.as_u16());
        Err(if BAD_DATA.contains(&code) {
            Error::Rejected(why)
        } else {
            Error::Unavailable(why)
        })
    }

    pub async fn query(&self, text: &str, parameters: &[String]) -> Result<Rows, Error> {
        let escaped = |text: &str| {
            text.replace('\\', r"\\")
                .replace('\t', r"\t")
                .replace('\n', r"\n")
                .replace('\r', r"\r")
        };
        let parameters: Vec<_> = (1..)
            .zip(parameters)
            .map(|(number, text)| (format!("param_p{number}"), escaped(text)))
            .collect();
        let settings = format!(
            "output_format_json_quote_64bit_integers = 0, do_not_merge_across_partitions_select_final = 1, max_execution_time = {}",
            TIMEOUT.as_secs()
        );
        let body = self
            .post(
                format!("{text} FORMAT JSONCompactEachRow SETTINGS {settings}"),
                parameters,
            )
            .await?;
        let rows = serde_json::Deserializer::from_slice(&body)
            .into_iter()
            .collect::<Result<_, _>>();
        rows.map_err(|_| {
            Error::Unavailable(
                "the answer is not ClickHouse's; the URL must be that of its HTTP port".into(),
            )
        })
    }

    pub async fn insert(&self, records: &[&Record]) -> Result<(), Error> {
        let mut body =
            format!("INSERT INTO penstock_records ({COLUMNS}) FORMAT JSONCompactEachRow\n")
                .into_bytes();
        let mut token = Sha256::new();
        for record in records {
            let row: Vec<_> = row::write(record).collect();
            serde_json::to_writer(&mut body, &row)
                .map_err(|error| Error::Rejected(error.to_string()))?;
            body.push(b'\n');
            token.update(&record.id);
            token.update(record.version.to_be_bytes());
        }
        // A batch that arrives late, after it was given up and sent again, is counted once.
        let settings = [
            ("insert_deduplication_token", hex::encode(token.finalize())),
            (
                "deduplicate_blocks_in_dependent_materialized_views",
                "1".into(),
            ),
            ("async_insert", "0".into()),
            ("max_partitions_per_insert_block", "0".into()),
        ];
        self.post(body, settings.map(|(name, value)| (name.to_owned(), value)))
            .await
            .map(drop)
    }

    pub async fn claim(&self, name: &str) -> Result<bool, Error> {
        let (name, owner) = (
            hex::encode(Sha256::digest(name)),
            format!("{:x}", fastrand::u128(..)),
        );
        self.post(
            format!("INSERT INTO penstock_claims (name, owner) SELECT '{name}', '{owner}'"),
            [],
        )
        .await?;
        // For an earlier offer that is still being written.
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        let first = self
            .query(
                &format!("SELECT owner FROM penstock_claims WHERE name = '{name}' ORDER BY offered, owner LIMIT 1"),
                &[],
            )
            .await?;
        Ok(first.concat() == [row::Cell::text(&owner)])
    }

    /// Of two inserts of one version, the token lets the first in. Reading it back tells which that was.
    pub async fn replace(&self, record: &Record) -> Result<bool, Error> {
        self.insert(&[record]).await?;
        let columns = COLUMNS.trim_end_matches(", bodies");
        let text = format!(
            "SELECT {columns} FROM penstock_records WHERE id = {{p1:String}} ORDER BY version DESC LIMIT 1"
        );
        let stored = self
            .query(&text, std::slice::from_ref(&record.id))
            .await?
            .concat();
        Ok(row::write(record).take(WIDTH - 1).eq(stored))
    }

    /// Whether the URL leads to several servers that each keep their own records, as a Service of replicas does.
    pub async fn is_split(&self) -> Result<bool, Error> {
        let first = self.describe_tables().await?;
        for _ in 1..REPLICA_PROBES {
            let other = self.describe_tables().await?;
            if other != first && !(are_shared(&first) && are_shared(&other)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A line for each of the log's tables on the server that answers: its engine, and what tells it from another's.
    async fn describe_tables(&self) -> Result<String, Error> {
        let statement = "SELECT engine, uuid, hostName() FROM system.tables WHERE database = currentDatabase() \
            AND name IN ('penstock_records', 'penstock_rollups') ORDER BY name FORMAT TabSeparated";
        let mut request = self.request(statement, []);
        // A Service chooses a server for each connection, not for each request.
        request
            .headers
            .insert(CONNECTION, HeaderValue::from_static("close"));
        Ok(String::from_utf8_lossy(&self.send(request).await?).into_owned())
    }

    /// A day that cannot be dropped does not keep the others.
    pub async fn expire(&self, before: i64) -> Result<(), Error> {
        let mut outcome = Ok(());
        for table in ["penstock_rollups", "penstock_records"] {
            let days =
                format!("SELECT DISTINCT intDiv(at_ms, {DAY}) FROM {table} WHERE at_ms < {before}");
            for day in self.query(&days, &[]).await?.concat() {
                outcome = outcome.and(self.drop_partition(table, day.int()).await);
            }
        }
        outcome
    }

    async fn drop_partition(&self, table: &str, day: i64) -> Result<(), Error> {
        let statement = format!("ALTER TABLE {table} DROP PARTITION {day}");
        // By default ClickHouse refuses to drop more than 50 GB.
        let Err(error) = self
            .post(
                format!("{statement} SETTINGS max_partition_size_to_drop = 0"),
                [],
            )
            .await
        else {
            return Ok(());
        };
        // An older server lacks that setting, and a user may be forbidden to change it.
        self.post(statement, []).await.map(drop).map_err(|_| error)
    }
}

/// Whether the tables in an answer of [`ClickHouse::describe_tables`] exist, and have the same rows on every server.
fn are_shared(tables: &str) -> bool {
    !tables.is_empty()
        && tables
            .lines()
            .all(|line| SHARED_ENGINES.iter().any(|engine| line.starts_with(engine)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_are_shared_only_if_each_is_replicated() {
        assert!(are_shared(
            "ReplicatedReplacingMergeTree\tid\ta\nReplicatedAggregatingMergeTree\tid\ta\n"
        ));
        assert!(are_shared(
            "SharedReplacingMergeTree\tid\ta\nSharedAggregatingMergeTree\tid\ta\n"
        ));
        assert!(!are_shared(
            "ReplicatedReplacingMergeTree\tid\ta\nAggregatingMergeTree\tid\ta\n"
        ));
        assert!(!are_shared(""));
    }
}
