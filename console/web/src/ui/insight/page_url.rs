//! A page's own URL. Its links are made from this, so that they keep its filters.

use http::Uri;
use url::form_urlencoded::{Serializer, byte_serialize, parse};

/// The parameters that say where in a list a page is. A change to any other starts the list again.
const POSITION: [&str; 2] = ["cursor", "offset"];
/// The parameters that are kept from one page to another, besides the filters.
const SHARED: [&str; 4] = ["project", "range", "from", "to"];
const MAX_PARAMETERS: usize = 64;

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

/// A path with its query parameters, none of which is empty.
#[derive(Clone)]
pub struct PageUrl {
    pub path: String,
    pub pairs: Vec<(String, String)>,
}

impl PageUrl {
    /// Reads a request's URL, without the notice of the form that led to it.
    pub fn of(uri: &Uri) -> Self {
        let parameters = parse(uri.query().unwrap_or_default().as_bytes()).into_owned();
        let kept = parameters.filter(|(name, value)| !value.is_empty() && name != "done");
        Self {
            path: uri.path().into(),
            pairs: kept.take(MAX_PARAMETERS).collect(),
        }
    }

    /// Returns a parameter's value, which is empty if it is not given.
    pub fn get(&self, name: &str) -> &str {
        let pair = self.pairs.iter().find(|(given, _)| given == name);
        pair.map_or("", |(_, value)| value)
    }

    pub fn has(&self, name: &str) -> bool {
        !self.get(name).is_empty()
    }

    /// Links to this page with a parameter set, or removed if the value is empty.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut url = self.without(name);
        if !value.is_empty() {
            url.pairs.push((name.into(), value.into()));
        }
        url
    }

    /// Links to the start of this page's list, without a parameter.
    pub fn without(&self, name: &str) -> Self {
        self.keeping(&self.path, |given| {
            given != name && !POSITION.contains(&given)
        })
    }

    /// Links to another page about the same requests.
    pub fn with_same_filters(&self, path: &str) -> Self {
        self.keeping(path, |name| {
            SHARED.contains(&name) || FILTERS.iter().any(|(filter, _)| *filter == name)
        })
    }

    /// Links to another page, and keeps only the project.
    pub fn with_same_project(&self, path: &str) -> Self {
        self.keeping(path, |name| name == "project")
    }

    /// Links to a request's page.
    pub fn request(&self, id: &str) -> Self {
        self.with_same_project(&format!("/ui/requests/{id}"))
    }

    /// Links to a session's page.
    pub fn session(&self, id: &str) -> Self {
        // A browser takes these out of a path, however they are encoded.
        if matches!(id, "." | "..") {
            return self.with_same_project("/ui/sessions/-").with("id", id);
        }
        let encoded: String = byte_serialize(id.as_bytes()).collect();
        let segment = encoded.replace('+', "%20");
        self.with_same_project(&format!("/ui/sessions/{segment}"))
    }

    /// Links to a path, with the parameters whose names pass a test.
    pub fn keeping(&self, path: &str, keeps: impl Fn(&str) -> bool) -> Self {
        let kept = self.pairs.iter().filter(|(name, _)| keeps(name));
        Self {
            path: path.into(),
            pairs: kept.cloned().collect(),
        }
    }
}

impl std::fmt::Display for PageUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.pairs.is_empty() {
            return f.write_str(&self.path);
        }
        let query = Serializer::new(String::new())
            .extend_pairs(&self.pairs)
            .finish();
        write!(f, "{}?{query}", self.path)
    }
}
