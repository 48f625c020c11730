//! Makes tenants take turns at the store, so that one's reports cannot use every connection.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A store has four connections for reading. One organisation leaves one of them to the others.
const QUERIES_PER_ORG: usize = 3;
/// Likewise, one project leaves one of its organisation's turns to the rest of it.
const QUERIES_PER_PROJECT: usize = 2;

/// Whose records a query reads.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct QueryScope {
    pub org: String,
    /// This is `None` for a query across the organisation.
    pub project: Option<String>,
}

#[derive(Default)]
pub(super) struct QueryTurns(Mutex<HashMap<QueryScope, Weak<Semaphore>>>);

impl QueryTurns {
    /// Waits until a query of this scope may run. The turn ends when the result is dropped.
    pub async fn take(&self, scope: &QueryScope) -> Vec<OwnedSemaphorePermit> {
        let mut semaphores = Vec::new();
        if scope.project.is_some() {
            semaphores.push(self.semaphore(scope.clone(), QUERIES_PER_PROJECT));
        }
        let whole_org = QueryScope {
            org: scope.org.clone(),
            project: None,
        };
        semaphores.push(self.semaphore(whole_org, QUERIES_PER_ORG));

        let mut permits = Vec::new();
        for semaphore in semaphores {
            // Only a closed semaphore gives an error, and none is ever closed.
            if let Ok(permit) = semaphore.acquire_owned().await {
                permits.push(permit);
            }
        }
        permits
    }

    fn semaphore(&self, scope: QueryScope, permits: usize) -> Arc<Semaphore> {
        let mut semaphores = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(in_use) = semaphores.get(&scope).and_then(Weak::upgrade) {
            return in_use;
        }
        semaphores.retain(|_, semaphore| semaphore.strong_count() > 0);
        let semaphore = Arc::new(Semaphore::new(permits));
        semaphores.insert(scope, Arc::downgrade(&semaphore));
        semaphore
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    /// Takes a turn if there is no need to wait for it.
    fn try_turn(turns: &QueryTurns, org: &str, project: &str) -> Option<Vec<OwnedSemaphorePermit>> {
        let scope = QueryScope {
            org: org.into(),
            project: Some(project.into()),
        };
        match pin!(turns.take(&scope)).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(permits) => Some(permits),
            Poll::Pending => None,
        }
    }

    #[test]
    fn a_busy_project_or_organisation_leaves_a_turn_to_the_others() {
        let turns = QueryTurns::default();
        let busy: Vec<_> = std::iter::from_fn(|| try_turn(&turns, "acme", "shop")).collect();
        assert_eq!(busy.len(), QUERIES_PER_PROJECT);

        let _neighbour = try_turn(&turns, "acme", "search").unwrap();
        assert!(try_turn(&turns, "acme", "mail").is_none());
        assert!(try_turn(&turns, "other", "default").is_some());

        drop(busy);
        assert!(try_turn(&turns, "acme", "shop").is_some());
    }
}
