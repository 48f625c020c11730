//! The one way in which the API and the pages change resources, and the audit log of all that people do.

use penstock_accounts::AuditEvent;
use penstock_manage::config::{self, Deployment};
use penstock_manage::{Actor, Inventory, Plan, commit, settle};

use crate::Console;
use crate::failure::Failure;
use crate::identity::Identity;
use crate::origin::Client;

/// A change that has been written.
pub(crate) struct Done<T> {
    pub plan: Plan,
    pub value: T,
    /// The resources afterwards, if they could be read.
    pub inventory: Option<Inventory>,
}

impl<T> Done<T> {
    pub fn inventory(&self) -> Result<&Inventory, Failure> {
        let unread = || {
            Failure::new(
                503,
                "unavailable",
                "the change was made, but the resources cannot be read back",
            )
        };
        self.inventory.as_ref().ok_or_else(unread)
    }
}

impl Identity {
    pub async fn inventory(&self) -> Result<Inventory, Failure> {
        Ok(self.console.workspace.read().await?)
    }

    pub async fn change(
        &self,
        plan: impl FnOnce(&Inventory, &Actor) -> penstock_manage::Result<Plan> + Send,
    ) -> Result<Done<()>, Failure> {
        self.change_with(|inventory, actor| Ok((plan(inventory, actor)?, ())))
            .await
    }

    /// For an operation that gives something beside its plan.
    pub async fn change_with<T: Send>(
        &self,
        plan: impl FnOnce(&Inventory, &Actor) -> penstock_manage::Result<(Plan, T)> + Send,
    ) -> Result<Done<T>, Failure> {
        let (mut planner, mut value) = (Some(plan), None);
        let mut planner = |inventory: &Inventory| {
            let (plan, given) = planner
                .take()
                .ok_or(penstock_manage::Error::Missing("plan"))?(
                inventory, &self.actor
            )?;
            value = Some(given);
            Ok(plan)
        };
        let (plan, inventory) =
            carry_out(&self.console, &self.actor, self.client, &mut planner).await?;
        Ok(Done {
            plan,
            value: value.ok_or(Failure::missing("plan"))?,
            inventory,
        })
    }

    pub async fn deploy(
        &self,
        file: &[u8],
        prune: bool,
        is_dry: bool,
    ) -> Result<Deployment, Failure> {
        if !is_dry {
            return Ok(self
                .change_with(|inventory, actor| config::deploy(inventory, actor, file, prune))
                .await?
                .value);
        }
        let inventory = self.inventory().await?;
        let (plan, deployment) = config::deploy(&inventory, &self.actor, file, prune)?;
        Ok(plan.check(&inventory, &self.actor).map(|()| deployment)?)
    }

    pub async fn note(&self, action: &str, target: &str) {
        note(
            &self.console,
            &self.actor.org,
            &self.actor.name,
            self.client,
            [action, target],
        )
        .await
    }
}

pub(crate) type Planner<'a> =
    &'a mut (dyn FnMut(&Inventory) -> penstock_manage::Result<Plan> + Send);

pub(crate) async fn carry_out(
    console: &crate::Shared,
    actor: &Actor,
    client: Client,
    planner: Planner<'_>,
) -> Result<(Plan, Option<Inventory>), Failure> {
    let turn = console.turn.clone().lock_owned().await;
    // Without the database a change could not be audited, so none is made.
    let turns = (turn, console.accounts()?.lock_resources().await?);
    let inventory = console.workspace.read().await?;
    let (plan, actor, shared) = (planner(&inventory)?, actor.clone(), console.clone());
    // A task of its own, so that a caller who leaves cuts neither the writes nor their record short.
    let writing = tokio::spawn(async move {
        let _turns = turns;
        let written = commit(&*shared.workspace, &inventory, &actor, &plan).await;
        let suffix = match &written {
            Ok(()) => Some("").filter(|_| !plan.is_empty()),
            Err(penstock_manage::Error::Unavailable(_)) => Some(".unfinished"),
            Err(_) => None,
        };
        if let Some(suffix) = suffix {
            note(
                &shared,
                &actor.org,
                &actor.name,
                client,
                [&format!("{}{suffix}", plan.action), &plan.target],
            )
            .await;
        }
        written.map(|()| plan)
    });
    let plan = writing.await.map_err(|_| Failure::cut_short())??;
    let inventory = settle(&*console.workspace, &plan, || {
        console.proxy.config().map_or(0, |config| config.revision)
    })
    .await;
    Ok((plan, inventory))
}

/// It also goes to the process's log, which outlasts a database that is away.
pub(crate) async fn note(
    console: &Console,
    org: &str,
    actor: &str,
    client: Client,
    [action, target]: [&str; 2],
) {
    let address = client.address.to_string();
    tracing::info!(org, actor, address, action, resource = target, "audit");
    let event = AuditEvent {
        id: String::new(),
        at: penstock_record::now(),
        actor: actor.into(),
        address,
        action: action.into(),
        target: target.into(),
    };
    if let Ok(accounts) = console.accounts()
        && let Err(error) = accounts.record_event(org, &event).await
    {
        tracing::warn!(%error, "cannot write the audit log");
    }
}
