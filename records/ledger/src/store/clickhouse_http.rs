//! Sends statements to ClickHouse's HTTP interface, and reads its answers.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONNECTION};
use http::{HeaderMap, HeaderValue, Method};
use penstock_http::{Authorities, HttpClient, HttpError, HttpReply, HttpVersions};
use penstock_sql::{Error, Row};
use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::STATEMENT_TIMEOUT;

/// ClickHouse's codes for input that cannot be parsed or held.
const BAD_DATA_CODES: [&str; 9] = ["6", "25", "26", "27", "53", "70", "117", "131", "469"];
/// Shorter words in capitals are not taken for the name of an error.
const MIN_ERROR_NAME_LENGTH: usize = 4;

pub(super) struct ClickHouseClient {
    http: HttpClient,
    /// The URL without the user and the password.
    url: Url,
    headers: HeaderMap,
}

impl ClickHouseClient {
    /// The URL's path, or its `database` parameter, names the database.
    pub fn new(url: &SecretString, ca: Option<&SecretString>) -> Result<Self, Error> {
        let unusable = || Error::Unavailable("its URL or its certificates cannot be used".into());
        let mut url: Url = url.expose_secret().parse().map_err(|_| unusable())?;

        let mut headers = HeaderMap::new();
        if let Some(authorization) = basic_authorization(&url) {
            headers.insert(AUTHORIZATION, authorization);
        }
        url.set_username("").map_err(|()| unusable())?;
        url.set_password(None).map_err(|()| unusable())?;

        let database = percent_decode_str(url.path().trim_matches('/'));
        let database = database.decode_utf8_lossy().into_owned();
        url.set_path("/");
        if !database.is_empty() {
            url.query_pairs_mut().append_pair("database", &database);
        }
        // Otherwise a failure half way would follow the status 200.
        url.query_pairs_mut().append_pair("wait_end_of_query", "1");

        let ca = ca.map(ExposeSecret::expose_secret);
        let authorities = Authorities::private_or_system(ca).map_err(|_| unusable())?;
        Ok(Self {
            http: HttpClient::new(authorities, HttpVersions::Negotiated),
            url,
            headers,
        })
    }

    /// Runs a statement that returns nothing.
    pub async fn execute(&self, statement: impl Into<Bytes>) -> Result<(), Error> {
        self.execute_with(statement, &[]).await
    }

    /// Runs a statement that returns nothing, with these settings by name.
    pub async fn execute_with(
        &self,
        statement: impl Into<Bytes>,
        settings: &[(&str, &str)],
    ) -> Result<(), Error> {
        let mut url = self.url.clone();
        url.query_pairs_mut().extend_pairs(settings);
        self.post(url, self.headers.clone(), statement.into())
            .await?;
        Ok(())
    }

    /// Runs a query whose placeholders are `{p1:String}`, `{p2:String}`, and so on.
    pub async fn query(&self, sql: &str, parameters: &[String]) -> Result<Vec<Row>, Error> {
        let mut url = self.url.clone();
        for (number, parameter) in (1..).zip(parameters) {
            let name = format!("param_p{number}");
            url.query_pairs_mut().append_pair(&name, &escape(parameter));
        }
        let statement = format!(
            "{sql} FORMAT JSONCompactEachRowWithNames \
             SETTINGS output_format_json_quote_64bit_integers = 0, \
             do_not_merge_across_partitions_select_final = 1, max_execution_time = {}",
            STATEMENT_TIMEOUT.as_secs()
        );

        let answer = self
            .post(url, self.headers.clone(), statement.into())
            .await?;
        parse_rows(&answer).map_err(|_| {
            let why = "the answer is not ClickHouse's; the URL must be that of its HTTP port";
            Error::Unavailable(why.into())
        })
    }

    /// Returns a query's answer as text, and closes the connection.
    ///
    /// A Service chooses a server for each connection, so the next call may reach another one.
    pub async fn query_and_disconnect(&self, statement: &'static str) -> Result<String, Error> {
        let mut headers = self.headers.clone();
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
        let answer = self
            .post(self.url.clone(), headers, statement.into())
            .await?;
        Ok(String::from_utf8_lossy(&answer).into_owned())
    }

    async fn post(&self, url: Url, headers: HeaderMap, body: Bytes) -> Result<Bytes, Error> {
        let unavailable = |error: HttpError| Error::Unavailable(error.naming("ClickHouse"));
        let request = self.http.request(Method::POST, url).map_err(unavailable)?;
        let request = request.headers(headers).body(body);
        let reply = self
            .http
            .send(request, usize::MAX)
            .await
            .map_err(unavailable)?;
        if reply.status.is_success() {
            Ok(reply.body)
        } else {
            Err(refusal(&reply))
        }
    }
}

fn basic_authorization(url: &Url) -> Option<HeaderValue> {
    let user = url.username();
    let password = url.password().unwrap_or_default();
    if user.is_empty() && password.is_empty() {
        return None;
    }
    let login: Vec<u8> = percent_decode_str(&format!("{user}:{password}")).collect();
    let mut value =
        HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(login))).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// ClickHouse reads a parameter as a field of tab-separated text.
fn escape(parameter: &str) -> String {
    parameter
        .replace('\\', r"\\")
        .replace('\t', r"\t")
        .replace('\n', r"\n")
        .replace('\r', r"\r")
}

/// Reads an array with the names of the columns, and then an array for each row.
fn parse_rows(answer: &[u8]) -> serde_json::Result<Vec<Row>> {
    let mut lines = serde_json::Deserializer::from_slice(answer).into_iter::<Vec<String>>();
    let Some(names) = lines.next() else {
        return Ok(Vec::new());
    };
    let names: Arc<[String]> = names?.into();

    let mut rows = Vec::new();
    for values in serde_json::Deserializer::from_slice(&answer[lines.byte_offset()..]).into_iter() {
        rows.push(Row::new(names.clone(), values?));
    }
    Ok(rows)
}

/// ClickHouse's message may quote a record, so only the name of the error is kept.
fn refusal(reply: &HttpReply) -> Error {
    let is_error_name = |word: &&str| {
        let is_capital = |byte: u8| byte.is_ascii_uppercase() || byte == b'_';
        word.len() >= MIN_ERROR_NAME_LENGTH && word.bytes().all(is_capital)
    };
    let message = String::from_utf8_lossy(&reply.body);
    let name = message
        .rsplit(['(', ')'])
        .find(is_error_name)
        .unwrap_or_default();
    let why = format!("ClickHouse answered {} {name}", reply.status.as_u16());

    match reply.headers.get("x-clickhouse-exception-code") {
        Some(code) if BAD_DATA_CODES.iter().any(|bad| code == bad) => Error::Rejected(why),
        _ => Error::Unavailable(why),
    }
}
