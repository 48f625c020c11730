//! Starts, wakes and stops the two tasks of each namespace.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use crate::index::Trigger;
use crate::{Operator, reconcile, report};

/// Wakes the two tasks of a namespace. [`Trigger`] says what each is for.
#[derive(Default)]
pub(crate) struct ReconcileTriggers {
    pub input: Notify,
    pub child: Notify,
    pub status: Notify,
}

impl ReconcileTriggers {
    fn notify(&self, trigger: Trigger) {
        match trigger {
            Trigger::Input => self.input.notify_one(),
            Trigger::Child => self.child.notify_one(),
            Trigger::Status => self.status.notify_one(),
            Trigger::Pod => {
                self.status.notify_one();
                self.child.notify_one();
            }
        }
    }
}

/// The tasks of every namespace that has resources.
pub(crate) struct NamespaceTasks {
    operator: Arc<Operator>,
    running: HashMap<String, RunningTasks>,
}

/// The tasks of one namespace. Dropping this stops them, and frees all that they remember.
struct RunningTasks {
    triggers: Arc<ReconcileTriggers>,
    tasks: JoinSet<()>,
}

impl NamespaceTasks {
    pub fn new(operator: Arc<Operator>) -> Self {
        Self {
            operator,
            running: HashMap::new(),
        }
    }

    /// Wakes a namespace's tasks. They are started if need be, and stopped if it has no resources.
    pub fn wake(&mut self, namespace: &str, trigger: Trigger) {
        if !self.operator.index.has_resources(namespace) {
            self.running.remove(namespace);
            return;
        }
        // A task that has ended has panicked, and both start afresh.
        if let Some(running) = self.running.get_mut(namespace)
            && running.tasks.try_join_next().is_some()
        {
            self.running.remove(namespace);
        }
        let running = self.running.entry(namespace.to_owned());
        let running = running.or_insert_with(|| RunningTasks::start(&self.operator, namespace));
        running.triggers.notify(trigger);
    }
}

impl RunningTasks {
    fn start(operator: &Arc<Operator>, namespace: &str) -> Self {
        let triggers = Arc::new(ReconcileTriggers::default());
        let (sender, receiver) = watch::channel(Arc::default());
        let mut tasks = JoinSet::new();
        tasks.spawn(reconcile::run(
            operator.clone(),
            namespace.to_owned(),
            triggers.clone(),
            sender,
        ));
        tasks.spawn(report::run(
            operator.clone(),
            namespace.to_owned(),
            triggers.clone(),
            receiver,
        ));
        Self { triggers, tasks }
    }
}

#[cfg(test)]
mod tests {
    use penstock_crds::Kind;
    use serde_json::json;

    use super::*;
    use crate::testing::{FakeCluster, NAMESPACE};

    #[tokio::test]
    async fn a_namespace_has_tasks_only_while_it_has_resources() {
        let cluster = FakeCluster::new();
        let mut tasks = NamespaceTasks::new(cluster.operator.clone());
        tasks.wake(NAMESPACE, Trigger::Child);
        assert!(tasks.running.is_empty());

        cluster.apply(Kind::Gateway, "penstock", json!({}));
        tasks.wake(NAMESPACE, Trigger::Input);
        assert_eq!(tasks.running.len(), 1);

        cluster.delete(Kind::Gateway, "penstock");
        tasks.wake(NAMESPACE, Trigger::Input);
        assert!(tasks.running.is_empty());
    }
}
