//! Writes a snapshot: credentials and chunks first, and last the head that makes it current.

use std::sync::Arc;

use k8s_openapi::jiff::Timestamp;
use penstock_compiler::{Compiled, Resource, State, children};
use penstock_snapshot::store::{self, Chunk, Head};
use penstock_snapshot::{Credentials, Key};

use crate::apply::Applier;
use crate::fleet::Tallies;
use crate::{Error, snapshots};

/// What is in a Gateway's ConfigMaps.
#[derive(Default)]
pub(crate) struct Published {
    pub state: Arc<State>,
    packed: Option<Packed>,
    pub tallies: Tallies,
    /// When the first attempt was compiled, for as long as publishing fails. The revision follows the clock, so with a
    /// later time each retry would leave new chunks behind, and their arrival would set off the next retry.
    pub failing_since: Option<Timestamp>,
}

struct Packed {
    head: Head,
    chunks: Vec<Chunk>,
}

impl Published {
    pub fn recalled(state: State) -> Self {
        Self {
            state: state.into(),
            ..Self::default()
        }
    }

    /// Writes what has changed, or has been tampered with. If this fails, the previous snapshot is still whole.
    pub async fn update(
        &mut self,
        applier: &mut Applier<'_>,
        gateway: &Resource,
        compiled: Compiled,
        compiled_at: Timestamp,
    ) -> Result<(), Error> {
        let Compiled {
            state, credentials, ..
        } = compiled;
        let (changed, mut fresh) = (state.revision() != self.state.revision(), None);
        let packed = match &self.packed {
            Some(packed) if !changed => packed,
            _ => fresh.insert(pack(gateway.name(), &state)?),
        };
        self.failing_since = Some(compiled_at);
        for chunk in &packed.chunks {
            applier.ensure(children::chunk(gateway, chunk)).await?;
        }
        // A proxy that starts needs every credential that the head names, so one is dropped only after the head has moved.
        let outgoing = self
            .outgoing_credentials(applier, gateway, &credentials)
            .await?;
        let during_switch: Credentials = outgoing
            .clone()
            .into_iter()
            .chain(credentials.clone())
            .collect();
        applier
            .ensure(children::credentials(gateway, &during_switch))
            .await?;
        applier
            .ensure(children::head(gateway, &packed.head))
            .await?;
        if !outgoing.is_empty() {
            applier
                .ensure(children::credentials(gateway, &credentials))
                .await?;
        }
        self.failing_since = None;

        let Some(fresh) = fresh else { return Ok(()) };
        let before = self.packed.replace(fresh);
        self.state = state.into();
        if changed {
            tracing::info!(
                namespace = gateway.namespace,
                gateway = gateway.name(),
                revision = self.state.revision(),
                "published"
            );
            // A proxy may still be fetching the snapshot before this one.
            let needed = self
                .packed
                .iter()
                .chain(&before)
                .flat_map(|packed| packed.head.chunks());
            let needed: Vec<_> = needed
                .cloned()
                .chain([store::head_name(gateway.name())])
                .collect();
            applier.delete_config_maps(gateway.name(), &needed).await?;
        }
        Ok(())
    }

    /// The published values of the credentials that the current snapshot has and the next one lacks.
    async fn outgoing_credentials(
        &self,
        applier: &Applier<'_>,
        gateway: &Resource,
        next: &Credentials,
    ) -> Result<Credentials, Error> {
        let is_outgoing =
            |id: &String| self.state.credential_ids().contains(id) && !next.contains_key(id);
        if !self.state.credential_ids().iter().any(is_outgoing) {
            return Ok(Credentials::new());
        }
        let secret = applier
            .read_secret(&store::credentials_name(gateway.name()))
            .await?;
        let mut published = secret.map(snapshots::credentials).unwrap_or_default();
        published.retain(|id, _| is_outgoing(id));
        Ok(published)
    }
}

/// Gives a head other keys, and leaves the rest of its snapshot as it is.
pub(crate) async fn replace_keys(
    applier: &mut Applier<'_>,
    gateway: &Resource,
    head: Head,
    keys: &[Key],
) -> Result<(), Error> {
    let chunks = store::pack(&format!("{}-keys", gateway.name()), &keys)?;
    for chunk in &chunks {
        applier.ensure(children::chunk(gateway, chunk)).await?;
    }
    let keys: Vec<_> = chunks.into_iter().map(|chunk| chunk.name).collect();
    let revision = head.revision + u64::from(keys != head.keys);
    applier
        .ensure(children::head(
            gateway,
            &Head {
                revision,
                keys,
                ..head
            },
        ))
        .await
}

fn pack(gateway: &str, state: &State) -> Result<Packed, store::Error> {
    let snapshot = state.snapshot();
    let parts = [
        store::pack(&format!("{gateway}-routing"), &snapshot.routing)?,
        store::pack(&format!("{gateway}-keys"), &snapshot.keys)?,
        store::pack(&format!("{gateway}-state"), state)?,
    ];
    let [routing, keys, state] = parts
        .each_ref()
        .map(|part| part.iter().map(|chunk| chunk.name.clone()).collect());
    Ok(Packed {
        head: Head {
            format: store::FORMAT,
            revision: snapshot.revision,
            routing,
            keys,
            state,
        },
        chunks: parts.concat(),
    })
}
