//! What a caller's headers ask of the cache.

use http::HeaderMap;
use http::header::CACHE_CONTROL;
use penstock_engine::Error;

const TTL_HEADER: &str = "x-penstock-cache-ttl";

#[derive(Default)]
pub(super) struct CacheControl {
    /// The cache is to be left out altogether.
    pub no_store: bool,
    /// A reply must be younger than this many seconds. `no-cache` makes that zero.
    pub max_age: Option<u64>,
    /// The reply is to be kept for this many seconds.
    pub ttl: Option<u64>,
}

impl CacheControl {
    pub fn read(headers: &HeaderMap) -> Result<Self, Error> {
        let mut control = Self::default();
        if let Some(value) = headers.get(TTL_HEADER) {
            let Ok(seconds) = value.to_str().unwrap_or_default().trim().parse() else {
                let message = format!("the header {TTL_HEADER} must be a whole number of seconds");
                return Err(Error::new(400, "invalid_header", message));
            };
            control.ttl = Some(seconds);
        }

        for value in headers.get_all(CACHE_CONTROL) {
            for directive in value.to_str().unwrap_or_default().split(',') {
                control.apply(&directive.trim().to_ascii_lowercase());
            }
        }
        Ok(control)
    }

    fn apply(&mut self, directive: &str) {
        if directive == "no-store" {
            self.no_store = true;
        } else if directive == "no-cache" {
            self.max_age = Some(0);
        } else if let Some(Ok(seconds)) = directive.strip_prefix("max-age=").map(str::parse::<u64>)
        {
            self.max_age = Some(seconds.min(self.max_age.unwrap_or(u64::MAX)));
        }
    }
}
