//! Why a reconcile fails, and what that means for a resource's status.

use penstock_compiler::{Problem, Verdict};
use penstock_snapshot::store;
use penstock_snapshot_client::ApiError;

/// Why a Gateway's children are not as they should be.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error("{0} exists and is not Penstock's; delete it, or give the Gateway another name")]
    NameTaken(String),
    #[error(transparent)]
    ReadSnapshot(#[from] penstock_snapshot_client::Error),
    #[error(transparent)]
    PackSnapshot(#[from] store::Error),
    #[error("what was served before cannot be read ({0}); apply an Active Release to start afresh")]
    StateLost(penstock_snapshot_client::Error),
    #[error("nothing can be published, so key revocations are waiting: {0}")]
    Unpublished(Box<Error>),
    #[error("cannot start: {0}")]
    Setup(String),
}

impl Error {
    /// Returns a function for `map_err` that describes a failed call about this object.
    pub(crate) fn api(what: impl ToString) -> impl FnOnce(kube::Error) -> Self {
        move |error| ApiError::new(what, error).into()
    }

    pub(crate) fn setup(cause: impl ToString) -> Self {
        Self::Setup(cause.to_string())
    }

    /// Adds what it means for keys that this error has stopped a Gateway from publishing.
    pub(crate) fn unpublished(self) -> Self {
        match self {
            // Recovery still publishes the keys.
            Self::StateLost(_) => self,
            error if error.is_transient() => error,
            error => Self::Unpublished(error.into()),
        }
    }

    /// Returns whether the error is likely to go away without anybody's help.
    pub(crate) fn is_transient(&self) -> bool {
        match self {
            Self::Api(error) => error.is_transient(),
            Self::ReadSnapshot(error) => error.is_transient(),
            Self::NameTaken(_)
            | Self::PackSnapshot(_)
            | Self::StateLost(_)
            | Self::Unpublished(_)
            | Self::Setup(_) => false,
        }
    }

    /// Returns the verdict on the resource that has met this error. A transient one has none,
    /// since a hiccup of the API server is not worth a change of status.
    pub(crate) fn verdict(&self) -> Option<Verdict> {
        (!self.is_transient()).then(|| Verdict::stalled(Problem::refused(self)))
    }
}
