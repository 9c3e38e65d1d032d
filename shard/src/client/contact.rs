//! The client's way to the catalog: under which id it calls, and whether it is known to be attached.
//!
//! Only `Upkeep` changes the tenure. All others read it here.

use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{CatalogError, GetVolume, Operation};
use shardvol_format::{Call, ClientId, VolumeId};
use shardvol_site::CatalogClient;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::machines::attachment::{InForce, Tenure};
use crate::error::{ClientError, Outcome};
use crate::replicas::Replicas;

pub(super) struct Contact {
    volume: VolumeId,
    site: CatalogClient,
    /// They have the volume's layout and options, as of the last poll.
    replicas: Arc<Replicas>,
    tenure: watch::Sender<Tenure>,
}

impl Contact {
    pub fn new(site: CatalogClient, replicas: Arc<Replicas>, tenure: Tenure) -> Self {
        Self { volume: replicas.volume().id, site, replicas, tenure: watch::Sender::new(tenure) }
    }

    pub fn volume(&self) -> VolumeId {
        self.volume
    }

    pub fn replicas(&self) -> &Arc<Replicas> {
        &self.replicas
    }

    /// The catalog as it was given, for calls that begin or end an attachment.
    pub fn site(&self) -> &CatalogClient {
        &self.site
    }

    /// The catalog for calls that must not be repeated.
    pub fn one_try(&self) -> CatalogClient {
        self.site.with_patience(Duration::ZERO)
    }

    /// The catalog for all other calls. It tries for `network.ping-timeout`, on this client's behalf.
    pub fn catalog(&self) -> CatalogClient {
        self.site.with_patience(self.replicas.options().ping_timeout).on_behalf_of(self.client())
    }

    pub async fn ask<C: Call<Error = CatalogError>>(&self, call: C) -> Outcome<C::Reply> {
        Ok(self.catalog().call(&call).await?)
    }

    pub async fn propose<O: Operation>(&self, operation: O) -> Outcome<O::Reply> {
        Ok(self.catalog().propose(operation).await?)
    }

    /// The catalog has the last word on a refusal, since the volume may have been promoted a moment ago.
    pub async fn is_read_only(&self) -> Outcome<bool> {
        if !self.replicas.volume().is_read_only() {
            return Ok(false);
        }
        let volume = self.ask(GetVolume { volume: self.volume }).await?;
        let is_read_only = volume.is_read_only();
        self.replicas.update(volume);
        Ok(is_read_only)
    }

    /// The latest, which may have run out.
    pub fn tenure(&self) -> Tenure {
        *self.tenure.borrow()
    }

    pub fn client(&self) -> ClientId {
        self.tenure().client()
    }

    /// Waits until the client is known to be attached at this instant.
    pub async fn tenure_in_force(&self) -> Outcome<InForce> {
        if let Some(in_force) = self.tenure().at(Instant::now()) {
            return Ok(in_force);
        }
        let patience = self.replicas.options().ping_timeout;
        let mut changes = self.tenure.subscribe();
        let mut in_force = None;
        let renewed = changes.wait_for(|tenure| {
            in_force = tenure.at(Instant::now());
            in_force.is_some()
        });
        drop(timeout(patience, renewed).await);
        in_force.ok_or(ClientError::OutOfTouch { seconds: patience.as_secs() })
    }

    pub fn publish(&self, tenure: Tenure) {
        self.tenure.send_replace(tenure);
    }
}
