//! Outgoing calls, over one kept connection to each address.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quinn::{Connection, Endpoint};

use crate::channel::unreachable;
use crate::endpoint::{bind, client_config, connection_error};
use crate::identity::SERVER_NAME;
use crate::rpc::within;
use crate::{Call, Channel, Credentials, IdentityError, Network, RpcError};

/// The outcome of the last attempt to connect, and when it ended.
type Slot = tokio::sync::Mutex<Option<(Instant, Result<Connection, RpcError>)>>;

/// Makes calls under one identity. Clones share their connections.
#[derive(Clone)]
pub struct Dialer(Arc<Shared>);

struct Shared {
    config: quinn::ClientConfig,
    handshake: Duration,
    /// By the local address that they are bound to.
    endpoints: Mutex<HashMap<IpAddr, Endpoint>>,
    slots: Mutex<HashMap<String, Arc<Slot>>>,
}

impl Dialer {
    pub fn new(network: Network, credentials: &Credentials) -> Result<Self, IdentityError> {
        Ok(Self(Arc::new(Shared {
            config: client_config(network, credentials)?,
            handshake: Duration::from_secs(if network == Network::Site { 2 } else { 5 }),
            endpoints: Mutex::default(),
            slots: Mutex::default(),
        })))
    }

    /// Makes one call. If it is cancelled, the server may still carry it out.
    pub async fn call<C: Call>(&self, address: &str, call: &C) -> Result<C::Reply, C::Error> {
        within(C::DEADLINE, address, async {
            let mut channel = self.open(address, call).await?;
            channel.finish();
            let reply: Result<C::Reply, C::Error> = channel.receive().await?;
            channel.drain().await;
            Ok(reply)
        })
        .await?
    }

    /// Sends `call` and leaves the stream open, for an exchange of several messages.
    pub async fn open<C: Call>(&self, address: &str, call: &C) -> Result<Channel, RpcError> {
        within(C::DEADLINE, address, async {
            let connection = self.connection(address).await?;
            let streams = connection.open_bi().await.map_err(|cause| connection_error(address, &cause))?;
            let mut channel = Channel::new(streams, address.into());
            channel.send_after(&C::METHOD.to_le_bytes(), call).await?;
            Ok(channel)
        })
        .await
    }

    pub(crate) async fn connection(&self, address: &str) -> Result<Connection, RpcError> {
        let asked = Instant::now();
        let slot = self.0.slots.lock().entry(address.to_owned()).or_default().clone();
        let mut slot = slot.lock().await;
        match &*slot {
            Some((_, Ok(connection))) if connection.close_reason().is_none() => return Ok(connection.clone()),
            // Calls that waited for a failing attempt share its result.
            Some((ended, Err(error))) if *ended > asked => return Err(error.clone()),
            _ => {}
        }
        let outcome = tokio::time::timeout(self.0.handshake, self.connect(address)).await.unwrap_or_else(|_| {
            Err(unreachable(address, &"no answer; check that the node runs and that its UDP port is open"))
        });
        *slot = Some((Instant::now(), outcome.clone()));
        outcome
    }

    async fn connect(&self, address: &str) -> Result<Connection, RpcError> {
        let remote = crate::config::resolve(address).await.map_err(|cause| unreachable(address, &cause))?;
        let endpoint = self.endpoint(remote).map_err(|cause| unreachable(address, &cause))?;
        let connecting = endpoint
            .connect_with(self.0.config.clone(), remote, SERVER_NAME)
            .map_err(|cause| unreachable(address, &cause))?;
        connecting.await.map_err(|cause| connection_error(address, &cause))
    }

    fn endpoint(&self, remote: SocketAddr) -> std::io::Result<Endpoint> {
        let local = match remote {
            SocketAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
            SocketAddr::V6(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
        };
        let mut endpoints = self.0.endpoints.lock();
        if let Some(endpoint) = endpoints.get(&local) {
            return Ok(endpoint.clone());
        }
        let endpoint = bind(SocketAddr::new(local, 0), quinn::EndpointConfig::default(), None)?;
        endpoints.insert(local, endpoint.clone());
        Ok(endpoint)
    }
}
