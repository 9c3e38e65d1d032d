//! Incoming calls: each goes to its handler, if the caller's certificate has a role that may ask.
//!
//! A handler runs to its end even when the caller gives up, so it need not be safe to cancel.

use std::collections::{BTreeMap, HashMap};
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::{Connection, Endpoint, Incoming};
use rustls::pki_types::CertificateDer;
use shardvol_format::{Call, Caller, Role, RpcError, SessionId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::Instrument;

use crate::channel::{DENIED, OVERLOADED, UNKNOWN_METHOD};
use crate::endpoint::{CROWDED, REFUSED, VERSION, check_version};
use crate::gate::{Limits, Room};
use crate::timing::{Stopwatch, name_of};
use crate::{Channel, Dialer, Gate};

/// With this many handshakes under way, a caller must first show that its address is its own.
const BUSY_HANDSHAKES: usize = 256;
const MAX_HANDSHAKES: usize = 2048;

type Served = Pin<Box<dyn Future<Output = Result<(), RpcError>> + Send>>;

struct Route {
    name: &'static str,
    allows: fn(Role) -> bool,
    handler: Box<Handler>,
}

/// It is given the length of the call's message, which it reads.
type Handler = dyn Fn(Arc<Caller>, Result<usize, RpcError>, Channel) -> Served + Send + Sync;

/// The calls that one port serves.
#[derive(Default)]
pub struct Router {
    routes: HashMap<u16, Route>,
    /// The newest connection from each node of another site.
    callers: parking_lot::Mutex<BTreeMap<(SessionId, String), Connection>>,
    observer: Option<Box<Observer>>,
    pub gate: Arc<Gate>,
}

type Observer = dyn Fn(&'static str, Duration) + Send + Sync;

impl Router {
    /// Serves a call with one reply. The handler gets its own clone of `state`.
    pub fn on<C, S, F>(
        &mut self,
        allows: fn(Role) -> bool,
        state: &S,
        handler: impl Fn(S, Arc<Caller>, C) -> F + Copy + Send + Sync + 'static,
    ) where
        C: Call,
        S: Clone + Send + Sync + 'static,
        F: Future<Output = Result<C::Reply, C::Error>> + Send,
    {
        self.on_exchange(allows, state, move |state, caller, call: C, mut channel| async move {
            channel.drain().await;
            channel.send(&handler(state, caller, call).await).await
        });
    }

    /// Serves a call that opens an exchange of several messages.
    pub fn on_exchange<C, S, F>(
        &mut self,
        allows: fn(Role) -> bool,
        state: &S,
        handler: impl Fn(S, Arc<Caller>, C, Channel) -> F + Copy + Send + Sync + 'static,
    ) where
        C: Call,
        S: Clone + Send + Sync + 'static,
        F: Future<Output = Result<(), RpcError>> + Send,
    {
        let state = state.clone();
        let handler = Box::new(move |caller, length: Result<usize, RpcError>, mut channel: Channel| -> Served {
            let state = state.clone();
            Box::pin(async move {
                match async { channel.receive_body::<C>(length?).await }.await {
                    Ok(call) => handler(state, caller, call, channel).await,
                    Err(error) => channel.send(&Err::<C::Reply, C::Error>(error.into())).await,
                }
            })
        });
        let name = name_of::<C>();
        let earlier = self.routes.insert(C::METHOD, Route { name, allows, handler });
        assert!(earlier.is_none(), "two calls have the method number {}", C::METHOD);
    }

    /// Tells `observer` the name of each call that has been answered, and how long it took.
    pub fn observe(&mut self, observer: impl Fn(&'static str, Duration) + Send + Sync + 'static) {
        self.observer = Some(Box::new(observer));
    }

    /// Answers calls until the endpoint is closed.
    pub async fn serve(self, endpoint: Endpoint) {
        Arc::new(self).accept(endpoint).await;
    }

    /// The same, for a router that has other users.
    pub async fn accept(self: Arc<Self>, endpoint: Endpoint) {
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        while let Some(incoming) = endpoint.accept().await {
            let is_busy = MAX_HANDSHAKES - handshakes.available_permits() >= BUSY_HANDSHAKES;
            match handshakes.clone().try_acquire_owned() {
                _ if is_busy && !incoming.remote_address_validated() => drop(incoming.retry()),
                Ok(handshake) => drop(tokio::spawn(self.clone().serve_connection(incoming, handshake))),
                Err(_) => incoming.refuse(),
            }
        }
    }

    /// The addresses from which a session's other end has dialled this port, each with a way to call back.
    pub fn callers(&self, session: SessionId) -> Vec<(String, Dialer)> {
        let mut callers = self.callers.lock();
        callers.retain(|_, connection| connection.close_reason().is_none());
        let own = callers.iter().filter(|((of, _), _)| *of == session);
        own.map(|((_, address), connection)| (address.clone(), Dialer::back(connection.clone()))).collect()
    }

    async fn serve_connection(self: Arc<Self>, incoming: Incoming, handshake: OwnedSemaphorePermit) {
        let address = incoming.remote_address().to_string();
        let connection = match incoming.await {
            Ok(connection) if check_version(&connection, VERSION) => connection,
            Ok(_) => return tracing::warn!(%address, "a caller speaks another version of the protocol"),
            Err(error) => return tracing::info!(%address, %error, "a handshake failed"),
        };
        drop(handshake);
        let chain = connection.peer_identity().and_then(|any| any.downcast::<Vec<CertificateDer>>().ok());
        let Some(caller) = chain.and_then(|chain| Caller::of(chain.first()?)) else {
            return connection.close(REFUSED, b"their role is unknown");
        };
        self.serve_streams(Caller { address, ..caller }, connection, true).await;
    }

    /// With `is_incoming`, the caller has made the connection.
    pub(crate) async fn serve_streams(self: Arc<Self>, caller: Caller, connection: Connection, is_incoming: bool) {
        let (room, caller) = (self.gate.room(&caller), Arc::new(caller));
        let Some(_connection) = room.for_connection() else {
            return connection.close(CROWDED, b"it has too many connections with these credentials");
        };
        if let (Role::Remote(session), true) = (caller.role, is_incoming) {
            let mut callers = self.callers.lock();
            callers.retain(|_, connection| connection.close_reason().is_none());
            callers.insert((session, caller.address.clone()), connection.clone());
        }
        let address: Arc<str> = connection.remote_address().to_string().into();
        let serve = async {
            while let Ok(streams) = connection.accept_bi().await {
                let channel = Channel::new(&connection, streams, address.clone());
                let Some(call) = room.for_call() else {
                    channel.refuse(OVERLOADED);
                    continue;
                };
                let (router, caller, room) = (self.clone(), caller.clone(), room.clone());
                tokio::spawn(async move {
                    if let Err(error) = router.answer(caller, &room, channel).await {
                        tracing::debug!(%error, "a call ended early");
                    }
                    drop(call);
                });
            }
        };
        tokio::select! {
            biased;
            cause = self.gate.dismissal(&caller) => {
                tracing::debug!(%address, cause, "credentials are refused");
                connection.close(REFUSED, cause.as_bytes());
            }
            () = serve => {}
        }
    }

    /// Answers the one call on a simulated stream.
    pub async fn serve_call(&self, role: Option<Role>, channel: Channel) -> Result<(), RpcError> {
        let Some(caller) = role.map(Caller::from) else { return Ok(()) };
        let room = self.gate.room(&caller);
        self.answer(Arc::new(caller), &room, channel).await
    }

    async fn answer(&self, caller: Arc<Caller>, room: &Room, mut channel: Channel) -> Result<(), RpcError> {
        let mut method = [0; 2];
        channel.fill(&mut method).await?;
        let refusal = match self.routes.get(&u16::from_le_bytes(method)) {
            Some(route) if (route.allows)(caller.role) => {
                let length = channel.next_length(Limits::of(caller.role).message).await;
                if let Some(_bytes) = room.for_message(*length.as_ref().unwrap_or(&0)) {
                    let observer = self.observer.as_ref().map(|observer| (observer, Instant::now()));
                    let span = channel.serving(route.name);
                    let _stopwatch = Stopwatch::start(&span);
                    (route.handler)(caller, length, channel).instrument(span).await?;
                    observer.inspect(|(observer, began)| observer(route.name, began.elapsed()));
                    return Ok(());
                }
                OVERLOADED
            }
            Some(_) => DENIED,
            None => UNKNOWN_METHOD,
        };
        channel.refuse(refusal);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
