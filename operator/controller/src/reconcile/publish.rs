//! Writes a snapshot: chunks and credentials first, and last the head that makes it current.

use std::collections::BTreeSet;
use std::sync::Arc;

use k8s_openapi::jiff::Timestamp;
use penstock_compiler::{Compiled, Resource, State, children};
use penstock_snapshot::store::{self, Chunk, Head};
use penstock_snapshot::{Credentials, Key};

use super::apply::Applier;
use crate::Error;
use crate::child_kind::ChildKind::{ConfigMap, Secret};

/// What is in a Gateway's ConfigMaps.
#[derive(Default)]
pub(super) struct Published {
    /// The state, once it has been read back or published.
    state: Option<Arc<State>>,
    /// The snapshot, once this process has published one.
    snapshot: Option<Arc<PackedSnapshot>>,
    failing_since: Option<Timestamp>,
}

/// A snapshot as it is stored.
pub(super) struct PackedSnapshot {
    head: Head,
    chunks: Vec<Chunk>,
}

impl Published {
    pub fn state(&self) -> Option<Arc<State>> {
        self.state.clone()
    }

    /// Takes the state that was read back from the ConfigMaps.
    pub fn restore(&mut self, state: State) -> Arc<State> {
        self.state.insert(state.into()).clone()
    }

    /// Returns when the first attempt was compiled, for as long as publishing fails.
    ///
    /// A retry must use that time. The revision follows the clock, so with a later one each retry
    /// would leave new chunks behind, and their arrival would set off the next retry.
    pub fn failing_since(&self) -> Option<Timestamp> {
        self.failing_since
    }

    /// Returns the snapshot for a state. It is compressed only if it is not the published one.
    pub fn pack(&self, gateway: &str, state: &State) -> Result<Arc<PackedSnapshot>, store::Error> {
        match &self.snapshot {
            Some(snapshot) if snapshot.head.revision == state.revision() => Ok(snapshot.clone()),
            Some(_) | None => PackedSnapshot::new(gateway, state).map(Arc::new),
        }
    }

    /// Writes what has changed, or has been tampered with. If this fails, the previous snapshot is
    /// still whole.
    pub async fn publish(
        &mut self,
        applier: &mut Applier<'_>,
        gateway: &Resource,
        compiled: &Compiled,
        snapshot: Arc<PackedSnapshot>,
        compiled_at: Timestamp,
    ) -> Result<(), Error> {
        let previous = self.state().unwrap_or_default();
        self.failing_since = Some(compiled_at);
        write(
            applier,
            gateway,
            &snapshot,
            &compiled.credentials,
            &previous,
        )
        .await?;
        self.failing_since = None;

        let earlier_snapshot = self.snapshot.replace(snapshot.clone());
        let revision = compiled.state.revision();
        if revision == previous.revision() {
            return Ok(());
        }
        self.state = Some(compiled.state.clone().into());
        tracing::info!(
            namespace = gateway.namespace,
            gateway = gateway.name(),
            revision,
            "published"
        );

        let head_name = store::head_name(gateway.name());
        let mut needed: BTreeSet<_> = snapshot.head.chunks().map(String::as_str).collect();
        needed.insert(&head_name);
        // A proxy may still be fetching the snapshot before this one.
        if let Some(earlier) = &earlier_snapshot {
            needed.extend(earlier.head.chunks().map(String::as_str));
        }
        applier
            .delete_config_maps_except(gateway.name(), &needed)
            .await
    }
}

async fn write(
    applier: &mut Applier<'_>,
    gateway: &Resource,
    snapshot: &PackedSnapshot,
    credentials: &Credentials,
    previous: &State,
) -> Result<(), Error> {
    for chunk in &snapshot.chunks {
        applier
            .ensure(ConfigMap, children::chunk(gateway, chunk))
            .await?;
    }

    // A proxy that starts needs every credential that the head names, so one is dropped only after
    // the head has moved.
    let mut during_switch = outgoing_credentials(applier, gateway, previous, credentials).await?;
    let has_outgoing = !during_switch.is_empty();
    during_switch.extend(credentials.clone());

    applier
        .ensure(Secret, children::credentials(gateway, &during_switch))
        .await?;
    applier
        .ensure(ConfigMap, children::head(gateway, &snapshot.head))
        .await?;
    if has_outgoing {
        applier
            .ensure(Secret, children::credentials(gateway, credentials))
            .await?;
    }
    Ok(())
}

/// Returns the published values of the credentials that the previous snapshot has and the next
/// lacks.
async fn outgoing_credentials(
    applier: &Applier<'_>,
    gateway: &Resource,
    previous: &State,
    next: &Credentials,
) -> Result<Credentials, Error> {
    let previous_ids = previous.credential_ids();
    let is_outgoing = |id: &String| previous_ids.contains(id) && !next.contains_key(id);
    if !previous_ids.iter().any(is_outgoing) {
        return Ok(Credentials::new());
    }
    let secret = applier
        .read_secret(&store::credentials_name(gateway.name()))
        .await?;
    let mut published = secret
        .map(penstock_snapshot_client::credentials)
        .unwrap_or_default();
    published.retain(|id, _| is_outgoing(id));
    Ok(published)
}

/// Gives a head other keys, and leaves the rest of its snapshot as it is.
pub(super) async fn replace_keys(
    applier: &mut Applier<'_>,
    gateway: &Resource,
    mut head: Head,
    keys: &[Key],
) -> Result<(), Error> {
    let chunks = pack_keys(gateway.name(), keys)?;
    for chunk in &chunks {
        applier
            .ensure(ConfigMap, children::chunk(gateway, chunk))
            .await?;
    }
    if head.keys != names(&chunks) {
        head.keys = names(&chunks);
        head.revision += 1;
    }
    applier
        .ensure(ConfigMap, children::head(gateway, &head))
        .await
}

impl PackedSnapshot {
    fn new(gateway: &str, state: &State) -> Result<Self, store::Error> {
        let snapshot = state.snapshot();
        let routing = store::pack(&format!("{gateway}-routing"), &snapshot.routing)?;
        let keys = pack_keys(gateway, &snapshot.keys)?;
        let state = store::pack(&format!("{gateway}-state"), state)?;
        let head = Head {
            format: store::FORMAT,
            revision: snapshot.revision,
            routing: names(&routing),
            keys: names(&keys),
            state: names(&state),
        };
        let chunks = routing.into_iter().chain(keys).chain(state).collect();
        Ok(Self { head, chunks })
    }
}

fn pack_keys(gateway: &str, keys: &[Key]) -> Result<Vec<Chunk>, store::Error> {
    store::pack(&format!("{gateway}-keys"), &keys)
}

fn names(chunks: &[Chunk]) -> Vec<String> {
    chunks.iter().map(|chunk| chunk.name.clone()).collect()
}
