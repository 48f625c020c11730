//! Why a snapshot cannot be read, and whether trying again will help.

use penstock_snapshot::store;

/// Why a snapshot cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error("ConfigMap {0} of the snapshot is missing")]
    MissingConfigMap(String),
    #[error(transparent)]
    Unreadable(#[from] store::Error),
}

impl Error {
    /// Returns whether the error is likely to go away without anybody's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Api(error) => error.is_transient(),
            Self::MissingConfigMap(_) | Self::Unreadable(_) => false,
        }
    }
}

/// A failed call to the API server. `what` names the object that the call was about.
#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    /// The API server will go on giving this answer until someone changes something.
    #[error("the API server refused {what}: {message}")]
    Refused { what: String, message: String },
    /// The same call may well succeed later.
    #[error("cannot reach the API server for {what}: {message}")]
    Unavailable { what: String, message: String },
}

impl ApiError {
    /// Classifies the error of a call about this object.
    pub fn new(what: impl ToString, error: kube::Error) -> Self {
        let what = what.to_string();
        match error {
            kube::Error::Api(status) if is_refusal(status.code, &status.message) => Self::Refused {
                what,
                message: status.message,
            },
            kube::Error::Api(status) => Self::Unavailable {
                what,
                message: status.message,
            },
            error => Self::Unavailable {
                what,
                message: error.to_string(),
            },
        }
    }

    /// Returns whether the error is likely to go away without anybody's help.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unavailable { .. } => true,
            Self::Refused { .. } => false,
        }
    }
}

fn is_refusal(code: u16, message: &str) -> bool {
    match code {
        400 | 403 | 413 | 422 => true,
        // This is how server-side apply answers a field that this version of Kubernetes lacks,
        // as a user's patch may have.
        500 => message.contains("failed to create typed patch object"),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_answer_that_will_not_change_is_a_refusal() {
        assert!(is_refusal(403, "forbidden"));
        assert!(is_refusal(500, "failed to create typed patch object (x)"));
        assert!(!is_refusal(500, "etcdserver: leader changed"));
        assert!(!is_refusal(409, "the object has been modified"));
        assert!(!is_refusal(429, "too many requests"));
    }
}
