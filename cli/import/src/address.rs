//! Addresses as a Provider takes them.

use url::Url;

const OPERATIONS: [&str; 6] = [
    "/chat/completions",
    "/embeddings",
    "/responses",
    "/messages",
    "/api/chat",
    "/api/generate",
];

/// An address without the operation, and without anything that could be a credential.
pub struct ProviderUrl {
    pub origin: String,
    pub host: String,
    /// The path is empty, or has a slash first and none last.
    pub path: String,
    /// This is Azure's version, which people leave in the address.
    pub api_version: Option<String>,
}

impl ProviderUrl {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let url = Url::parse(text)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.filter(|_| !text.contains(['$', '{', '<']));
        let url =
            url.ok_or("is not an http or https URL; write it as in https://api.example.com/v1")?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(
                "holds a user or password, which a Provider's address cannot; remove that part",
            );
        }
        if url.fragment().is_some() || url.query_pairs().any(|(name, _)| name != "api-version") {
            return Err(
                "has a query, which may hold a credential; remove it, and add it to the \
                 Provider's queryParams",
            );
        }
        let path = url.path().trim_end_matches('/');
        Ok(Self {
            origin: url.origin().ascii_serialization(),
            host: url.host_str().unwrap_or_default().to_owned(),
            path: OPERATIONS
                .iter()
                .find_map(|operation| path.strip_suffix(operation))
                .unwrap_or(path)
                .to_owned(),
            api_version: url
                .query_pairs()
                .next()
                .map(|(_, version)| version.into_owned()),
        })
    }

    pub fn url(&self) -> String {
        format!("{}{}", self.origin, self.path)
    }

    /// Returns the URL as it was called by a gateway that puts `/v1` after any address.
    pub fn versioned(&self) -> String {
        format!("{}{}/v1", self.origin, self.path.trim_end_matches("/v1"))
    }

    /// Returns the Provider's `queryParams`.
    pub fn query(&self) -> Option<serde_json::Value> {
        self.api_version
            .as_ref()
            .map(|version| serde_json::json!({"api-version": version}))
    }
}
