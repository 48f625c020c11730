use penstock_snapshot::store;

/// Why a Gateway's children are not as they should be.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the API server refused {what}: {message}")]
    Refused { what: String, message: String },
    #[error("cannot reach the API server for {what}: {message}")]
    Unavailable { what: String, message: String },
    #[error("{0} exists and is not Penstock's; delete it, or give the Gateway another name")]
    Foreign(String),
    #[error("ConfigMap {0} of the snapshot is missing")]
    MissingChunk(String),
    #[error(transparent)]
    Snapshot(#[from] store::Error),
    #[error("what was served before cannot be read ({0}); apply an Active Release to start afresh")]
    Forgotten(Box<Error>),
    #[error("nothing can be published, so key revocations are waiting: {0}")]
    Unpublished(Box<Error>),
    #[error("cannot start: {0}")]
    Setup(String),
}

impl Error {
    /// Describes a failed call about this object.
    pub(crate) fn api(what: impl ToString) -> impl FnOnce(kube::Error) -> Self {
        move |error| match error {
            kube::Error::Api(status) if is_refusal(status.code, &status.message) => Self::Refused {
                what: what.to_string(),
                message: status.message,
            },
            kube::Error::Api(status) => Self::Unavailable {
                what: what.to_string(),
                message: status.message,
            },
            error => Self::Unavailable {
                what: what.to_string(),
                message: error.to_string(),
            },
        }
    }

    /// Adds what it means for keys that this has stopped a Gateway from publishing.
    pub(crate) fn unpublished(self) -> Self {
        if self.is_passing() {
            self
        } else {
            Self::Unpublished(self.into())
        }
    }

    /// Whether it is likely to pass without anybody's help.
    pub(crate) fn is_passing(&self) -> bool {
        matches!(self, Self::Unavailable { .. })
    }
}

/// Whether the API server will go on giving this answer until someone changes something.
fn is_refusal(code: u16, message: &str) -> bool {
    // Server-side apply answers 500 to a field that this version of Kubernetes lacks, as a patch may have.
    matches!(code, 400 | 403 | 413 | 422)
        || (code == 500 && message.contains("failed to create typed patch object"))
}
