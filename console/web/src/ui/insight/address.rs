//! A page's own address, from which its links are made, so that they keep its filters.

use http::Uri;
use url::form_urlencoded::{Serializer, byte_serialize, parse};

/// What says where in a list a page is. A change to anything else starts again.
const POSITION: [&str; 2] = ["cursor", "offset"];
/// What is kept from one page to another, besides the filters.
const SHARED: [&str; 4] = ["project", "range", "from", "to"];

/// The parameters that choose records, with their labels.
pub const FILTERS: [(&str, &str); 20] = [
    ("failed", "Failed"),
    ("status", "Status"),
    ("provider", "Provider"),
    ("model", "Model"),
    ("route", "Route"),
    ("environment", "Environment"),
    ("key", "Key"),
    ("user_id", "User"),
    ("session_id", "Session"),
    ("property", "Property"),
    ("cache", "Cache"),
    ("variant", "Variant"),
    ("release", "Release"),
    ("min_tokens", "Tokens from"),
    ("max_tokens", "Tokens up to"),
    ("trace_group_id", "Trace group"),
    ("thread_id", "Thread"),
    ("run_id", "Run"),
    ("api_key_hash", "Key's hash"),
    ("guard", "Guard"),
];

#[derive(Clone)]
pub struct Address {
    pub path: String,
    pub pairs: Vec<(String, String)>,
}

impl Address {
    pub fn of(uri: &Uri) -> Self {
        let pairs = parse(uri.query().unwrap_or_default().as_bytes()).into_owned();
        Self {
            path: uri.path().into(),
            pairs: pairs
                .filter(|(name, value)| !value.is_empty() && name != "done")
                .take(64)
                .collect(),
        }
    }

    /// Empty if it is not given.
    pub fn get(&self, name: &str) -> &str {
        self.pairs
            .iter()
            .find(|(given, _)| given == name)
            .map_or("", |(_, value)| value)
    }

    /// With this parameter, or without it if the value is empty.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut new = self.keeping(&self.path, |given| {
            given != name && !POSITION.contains(&given)
        });
        new.pairs
            .extend((!value.is_empty()).then(|| (name.into(), value.into())));
        new
    }

    /// Another page, about the same requests.
    pub fn on(&self, path: &str) -> Self {
        self.keeping(path, |name| {
            SHARED.contains(&name) || FILTERS.iter().any(|(filter, _)| *filter == name)
        })
    }

    /// Another page, of which only the project is the same.
    pub fn to(&self, path: &str) -> Self {
        self.keeping(path, |name| name == "project")
    }

    pub fn request(&self, id: &str) -> Self {
        self.to(&format!("/ui/requests/{id}"))
    }

    pub fn session(&self, id: &str) -> Self {
        match id {
            // A browser takes these out of a path, however they are written.
            "." | ".." => self.to("/ui/sessions/-").with("id", id),
            _ => {
                let segment = byte_serialize(id.as_bytes())
                    .collect::<String>()
                    .replace('+', "%20");
                self.to(&format!("/ui/sessions/{segment}"))
            }
        }
    }

    pub fn keeping(&self, path: &str, keeps: impl Fn(&str) -> bool) -> Self {
        Self {
            path: path.into(),
            pairs: self
                .pairs
                .iter()
                .filter(|(name, _)| keeps(name))
                .cloned()
                .collect(),
        }
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let query = Serializer::new(String::new())
            .extend_pairs(&self.pairs)
            .finish();
        write!(
            f,
            "{}{}{query}",
            self.path,
            if query.is_empty() { "" } else { "?" }
        )
    }
}
