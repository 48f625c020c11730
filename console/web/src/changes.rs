//! The one way in which the API and the pages change resources: lock, plan, write and audit.

use penstock_accounts::ResourceLock;
use penstock_manage::config::{self, Deployment};
use penstock_manage::{self as manage, Actor, Inventory, Plan};
use tokio::sync::OwnedMutexGuard;

use crate::SharedConsole;
use crate::audit::Author;
use crate::failure::Failure;
use crate::identity::Identity;
use crate::origin::Client;

/// A change that has been written.
pub(crate) struct AppliedChange<T> {
    pub plan: Plan,
    /// What the operation returned beside its plan, such as a new key's token.
    pub value: T,
    inventory: Option<Inventory>,
}

impl<T> AppliedChange<T> {
    /// Returns the resources as they are after the change, if they could be read.
    pub fn inventory(&self) -> Result<&Inventory, Failure> {
        let message = "the change was made, but the resources cannot be read back";
        self.inventory
            .as_ref()
            .ok_or_else(|| Failure::new(503, "unavailable", message))
    }
}

/// How a file of manifests is deployed.
pub(crate) struct DeployOptions {
    /// Whether to delete the resources that the file lacks.
    pub prune: bool,
    /// Whether to check the file only, and write nothing.
    pub dry_run: bool,
}

impl Identity {
    /// Reads the Gateway's resources.
    pub async fn inventory(&self) -> Result<Inventory, Failure> {
        Ok(self.console.workspace.read().await?)
    }

    /// Plans an operation against the current resources, and carries it out.
    pub async fn change(
        &self,
        operation: impl FnOnce(&Inventory, &Actor) -> manage::Result<Plan> + Send,
    ) -> Result<AppliedChange<()>, Failure> {
        self.change_with(|inventory, actor| Ok((operation(inventory, actor)?, ())))
            .await
    }

    /// Does as [`Self::change`], for an operation that returns a value beside its plan.
    pub async fn change_with<T: Send>(
        &self,
        operation: impl FnOnce(&Inventory, &Actor) -> manage::Result<(Plan, T)> + Send,
    ) -> Result<AppliedChange<T>, Failure> {
        apply(&self.console, &self.actor, self.client, operation).await
    }

    /// Deploys a file of manifests.
    pub async fn deploy(&self, file: &[u8], options: DeployOptions) -> Result<Deployment, Failure> {
        let operation = |inventory: &Inventory, actor: &Actor| {
            config::deploy(inventory, actor, file, options.prune)
        };
        if options.dry_run {
            let inventory = self.inventory().await?;
            let (plan, deployment) = operation(&inventory, &self.actor)?;
            plan.check(&inventory, &self.actor)?;
            return Ok(deployment);
        }
        Ok(self.change_with(operation).await?.value)
    }
}

/// Carries an operation out on behalf of an actor, and waits until the proxy serves the result.
pub(crate) async fn apply<T: Send>(
    console: &SharedConsole,
    actor: &Actor,
    client: Client,
    operation: impl FnOnce(&Inventory, &Actor) -> manage::Result<(Plan, T)> + Send,
) -> Result<AppliedChange<T>, Failure> {
    let transaction = Transaction::begin(console, actor, client).await?;
    let (plan, value) = operation(&transaction.inventory, actor)?;
    let plan = transaction.commit(plan).await?;

    let served_revision = || console.proxy.config().map_or(0, |config| config.revision);
    let inventory = manage::settle(&*console.workspace, &plan, served_revision).await;
    Ok(AppliedChange {
        plan,
        value,
        inventory,
    })
}

/// The resources as they were read, with the locks that keep other changes out until this ends.
struct Transaction {
    console: SharedConsole,
    actor: Actor,
    client: Client,
    inventory: Inventory,
    _process_lock: OwnedMutexGuard<()>,
    _database_lock: ResourceLock,
}

impl Transaction {
    async fn begin(
        console: &SharedConsole,
        actor: &Actor,
        client: Client,
    ) -> Result<Self, Failure> {
        let process_lock = console.change_lock.clone().lock_owned().await;
        // Without the database a change could not be audited, so none is made.
        let database_lock = console.accounts()?.lock_resources().await?;
        Ok(Self {
            console: console.clone(),
            actor: actor.clone(),
            client,
            inventory: console.workspace.read().await?,
            _process_lock: process_lock,
            _database_lock: database_lock,
        })
    }

    /// Writes a plan in a task of its own, so that a caller who disconnects cuts neither the
    /// writes nor their audit event short.
    async fn commit(self, plan: Plan) -> Result<Plan, Failure> {
        let task = tokio::spawn(self.write_and_audit(plan));
        Ok(task.await.map_err(|_| Failure::cut_short())??)
    }

    async fn write_and_audit(self, plan: Plan) -> manage::Result<Plan> {
        let workspace = &*self.console.workspace;
        let outcome = manage::commit(workspace, &self.inventory, &self.actor, &plan).await;
        let action = match &outcome {
            Ok(()) if plan.is_empty() => None,
            Ok(()) => Some(plan.action.to_string()),
            // Some of the writes may have happened.
            Err(manage::Error::Unavailable(_)) => Some(format!("{}.unfinished", plan.action)),
            Err(_) => None,
        };
        if let Some(action) = action {
            let author = Author {
                org: &self.actor.org,
                name: &self.actor.name,
                client: self.client,
            };
            self.console.audit(author, &action, &plan.target).await;
        }
        outcome?;
        Ok(plan)
    }
}
