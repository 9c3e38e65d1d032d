//! Outgoing calls, over one kept connection to each address.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quinn::{Connection, Endpoint};
use shardvol_format::{Call, Credentials, Network, Role, RpcError};
use tokio::task::JoinSet;

use crate::channel::unreachable;
use crate::endpoint::{bind, client_config, connection_error};
use crate::identity::SERVER_NAME;
use crate::rpc::within;
use crate::transport::Transport;
use crate::{Channel, IdentityError, Router};

/// The outcome of the last attempt to connect, and when it ended.
type Slot = tokio::sync::Mutex<Option<(Instant, Result<Kept, RpcError>)>>;

struct Kept {
    connection: Connection,
    /// How many packets had arrived when a call was first made with no more of them since.
    heard: (u64, Instant),
    /// It takes the calls that come the other way.
    _answering: JoinSet<()>,
}

impl Kept {
    /// QUIC probes a silent peer ever more rarely, and would be slow to find that it is back. So a
    /// connection is given up once a call has gone for `patience` with not even an acknowledgement.
    fn is_usable(&mut self, patience: Duration) -> bool {
        let packets = self.connection.stats().udp_rx.datagrams;
        if packets != self.heard.0 {
            self.heard = (packets, Instant::now());
        }
        self.connection.close_reason().is_none() && self.heard.1.elapsed() < patience
    }
}

/// Makes calls under one identity. Clones share their connections.
#[derive(Clone)]
pub struct Dialer(Way);

#[derive(Clone)]
enum Way {
    Quic(Arc<Quic>),
    /// Over a connection that the other side has made.
    Back(Connection),
    Simulated(Arc<dyn Transport>),
}

struct Quic {
    network: Network,
    config: Mutex<quinn::ClientConfig>,
    handshake: Duration,
    /// By the local address that they are bound to.
    endpoints: Mutex<HashMap<IpAddr, Endpoint>>,
    slots: Mutex<HashMap<String, Arc<Slot>>>,
    answerer: OnceLock<(Arc<Router>, Role)>,
}

impl Dialer {
    pub fn new(network: Network, credentials: &Credentials) -> Result<Self, IdentityError> {
        Ok(Self(Way::Quic(Arc::new(Quic {
            network,
            config: Mutex::new(client_config(network, credentials)?),
            handshake: Duration::from_secs(if network == Network::Site { 2 } else { 5 }),
            endpoints: Mutex::default(),
            slots: Mutex::default(),
            answerer: OnceLock::new(),
        }))))
    }

    /// Makes new calls with other credentials. Those under way finish on their old connections.
    pub fn present(&self, credentials: &Credentials) -> Result<(), IdentityError> {
        if let Way::Quic(quic) = &self.0 {
            *quic.config.lock() = client_config(quic.network, credentials)?;
            quic.slots.lock().clear();
        }
        Ok(())
    }

    pub fn simulated(transport: Arc<dyn Transport>) -> Self {
        Self(Way::Simulated(transport))
    }

    pub(crate) fn back(connection: Connection) -> Self {
        Self(Way::Back(connection))
    }

    /// Lets those that it dials call back over the same connection, in this role.
    pub fn answer_with(&self, router: Arc<Router>, role: Role) {
        if let Way::Quic(quic) = &self.0 {
            quic.answerer.get_or_init(|| (router, role));
        }
    }

    /// A dialer of the same process, for another port and identity.
    pub fn sibling(&self, network: Network, credentials: &Credentials) -> Result<Self, IdentityError> {
        match &self.0 {
            Way::Quic(_) | Way::Back(_) => Self::new(network, credentials),
            Way::Simulated(transport) => Ok(Self::simulated(transport.sibling(network, credentials.role()))),
        }
    }

    /// How far away an address is, as far as its connection has measured. The scale is coarse, so
    /// that noise orders no two neighbours: 0 is under half a millisecond, and each step doubles.
    pub fn distance(&self, address: &str) -> u8 {
        let Way::Quic(quic) = &self.0 else { return 0 };
        let slot = quic.slots.lock().get(address).cloned();
        match slot.as_ref().and_then(|slot| slot.try_lock().ok()).as_deref() {
            Some(Some((_, Ok(Kept { connection, .. })))) => {
                (u128::BITS - (connection.stats().path.min_rtt.as_micros() / 500).leading_zeros()) as u8
            }
            _ => 0,
        }
    }

    /// Makes one call. If it is cancelled, the server may still carry it out.
    pub async fn call<C: Call>(&self, address: &str, call: &C) -> Result<C::Reply, C::Error> {
        within(C::DEADLINE, address, async { Ok(self.channel(address).await?.call(call).await) }).await?
    }

    /// Sends `call` and leaves the stream open, for an exchange of several messages.
    pub async fn open<C: Call>(&self, address: &str, call: &C) -> Result<Channel, RpcError> {
        within(C::DEADLINE, address, async {
            let mut channel = self.channel(address).await?;
            channel.request(call).await?;
            Ok(channel)
        })
        .await
    }

    /// A stream on which nothing has been said yet.
    pub async fn channel(&self, address: &str) -> Result<Channel, RpcError> {
        let connection = match &self.0 {
            Way::Quic(quic) => quic.connection(address).await?,
            Way::Back(connection) => connection.clone(),
            Way::Simulated(transport) => return Ok(Channel::simulated(transport.open(address), address)),
        };
        let streams = connection.open_bi().await.map_err(|cause| connection_error(address, &cause))?;
        Ok(Channel::new(&connection, streams, address.into()))
    }
}

impl Quic {
    async fn connection(&self, address: &str) -> Result<Connection, RpcError> {
        let asked = Instant::now();
        let slot = self.slots.lock().entry(address.to_owned()).or_default().clone();
        let mut slot = slot.lock().await;
        let is_usable =
            slot.as_mut().is_some_and(|(_, kept)| kept.as_mut().is_ok_and(|kept| kept.is_usable(self.handshake / 2)));
        match &*slot {
            Some((_, Ok(kept))) if is_usable => return Ok(kept.connection.clone()),
            // Calls that waited for a failing attempt share its result.
            Some((ended, Err(error))) if *ended > asked => return Err(error.clone()),
            _ => {}
        }
        let outcome = tokio::time::timeout(self.handshake, self.connect(address))
            .await
            .unwrap_or_else(|_| Err(RpcError::no_answer(address)));
        let kept = outcome.clone().map(|connection| {
            let answer = |(router, role): &(Arc<Router>, Role)| {
                router.clone().serve_streams((*role).into(), connection.clone(), false)
            };
            Kept {
                _answering: self.answerer.get().map(answer).into_iter().collect(),
                connection,
                heard: (0, Instant::now()),
            }
        });
        *slot = Some((Instant::now(), kept));
        outcome
    }

    async fn connect(&self, address: &str) -> Result<Connection, RpcError> {
        let remote = resolve(address).await.map_err(|cause| unreachable(address, &cause))?;
        let endpoint = self.endpoint(remote).map_err(|cause| unreachable(address, &cause))?;
        let config = self.config.lock().clone();
        let connecting =
            endpoint.connect_with(config, remote, SERVER_NAME).map_err(|cause| unreachable(address, &cause))?;
        connecting.await.map_err(|cause| connection_error(address, &cause))
    }

    fn endpoint(&self, remote: SocketAddr) -> std::io::Result<Endpoint> {
        let local = match remote {
            SocketAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
            SocketAddr::V6(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
        };
        let mut endpoints = self.endpoints.lock();
        if let Some(endpoint) = endpoints.get(&local) {
            return Ok(endpoint.clone());
        }
        let endpoint = bind(SocketAddr::new(local, 0), quinn::EndpointConfig::default(), None)?;
        endpoints.insert(local, endpoint.clone());
        Ok(endpoint)
    }
}

/// The socket address of `host:port`. IPv4 comes first, so that both ends choose alike.
pub async fn resolve(address: &str) -> std::io::Result<std::net::SocketAddr> {
    let found = tokio::net::lookup_host(address).await?.min_by_key(std::net::SocketAddr::is_ipv6);
    found.ok_or_else(|| std::io::Error::other("the name has no address"))
}
