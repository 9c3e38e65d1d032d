//! Incoming calls: each goes to its handler, if the caller's certificate has a role that may ask.
//!
//! A handler runs to its end even when the caller gives up, so it need not be safe to cancel.

use std::collections::{BTreeMap, HashMap};
use std::pin::Pin;
use std::sync::Arc;

use quinn::{Connection, Endpoint, Incoming};
use rustls::pki_types::CertificateDer;

use crate::channel::{DENIED, UNKNOWN_METHOD};
use crate::{Call, Channel, Dialer, Role, RpcError, SessionId};

type Served = Pin<Box<dyn Future<Output = Result<(), RpcError>> + Send>>;

struct Route {
    allows: fn(Role) -> bool,
    handler: Box<dyn Fn(Role, Channel) -> Served + Send + Sync>,
}

/// The calls that one port serves.
#[derive(Default)]
pub struct Router {
    routes: HashMap<u16, Route>,
    /// The newest connection from each node of another site.
    callers: parking_lot::Mutex<BTreeMap<(SessionId, String), Connection>>,
}

impl Router {
    /// Serves a call with one reply. The handler gets its own clone of `state`.
    pub fn on<C, S, F>(
        &mut self,
        allows: fn(Role) -> bool,
        state: &S,
        handler: impl Fn(S, Role, C) -> F + Copy + Send + Sync + 'static,
    ) where
        C: Call,
        S: Clone + Send + Sync + 'static,
        F: Future<Output = Result<C::Reply, C::Error>> + Send,
    {
        self.on_exchange(allows, state, move |state, role, call: C, mut channel| async move {
            channel.drain().await;
            channel.send(&handler(state, role, call).await).await
        });
    }

    /// Serves a call that opens an exchange of several messages.
    pub fn on_exchange<C, S, F>(
        &mut self,
        allows: fn(Role) -> bool,
        state: &S,
        handler: impl Fn(S, Role, C, Channel) -> F + Copy + Send + Sync + 'static,
    ) where
        C: Call,
        S: Clone + Send + Sync + 'static,
        F: Future<Output = Result<(), RpcError>> + Send,
    {
        let state = state.clone();
        let handler = Box::new(move |role, mut channel: Channel| -> Served {
            let state = state.clone();
            Box::pin(async move {
                match channel.receive::<C>().await {
                    Ok(call) => handler(state, role, call, channel).await,
                    Err(error) => channel.send(&Err::<C::Reply, C::Error>(error.into())).await,
                }
            })
        });
        let earlier = self.routes.insert(C::METHOD, Route { allows, handler });
        assert!(earlier.is_none(), "two calls have the method number {}", C::METHOD);
    }

    /// Answers calls until the endpoint is closed.
    pub async fn serve(self, endpoint: Endpoint) {
        Arc::new(self).accept(endpoint).await;
    }

    /// The same, for a router that has other users.
    pub async fn accept(self: Arc<Self>, endpoint: Endpoint) {
        while let Some(incoming) = endpoint.accept().await {
            tokio::spawn(self.clone().serve_connection(incoming));
        }
    }

    /// The addresses from which a session's other end has dialled this port, each with a way to call back.
    pub fn callers(&self, session: SessionId) -> Vec<(String, Dialer)> {
        let mut callers = self.callers.lock();
        callers.retain(|_, connection| connection.close_reason().is_none());
        let own = callers.iter().filter(|((of, _), _)| *of == session);
        own.map(|((_, address), connection)| (address.clone(), Dialer::back(connection.clone()))).collect()
    }

    async fn serve_connection(self: Arc<Self>, incoming: Incoming) {
        let address: Arc<str> = incoming.remote_address().to_string().into();
        let connection = match incoming.await {
            Ok(connection) => connection,
            Err(error) => return tracing::info!(%address, %error, "a handshake failed"),
        };
        let chain = connection.peer_identity().and_then(|any| any.downcast::<Vec<CertificateDer>>().ok());
        let role = chain.and_then(|chain| Role::of(chain.first()?));
        if let Some(Role::Remote(session)) = role {
            self.callers.lock().insert((session, address.to_string()), connection.clone());
        }
        self.serve_streams(role, connection).await;
    }

    pub(crate) async fn serve_streams(self: Arc<Self>, role: Option<Role>, connection: Connection) {
        let address: Arc<str> = connection.remote_address().to_string().into();
        while let Ok(streams) = connection.accept_bi().await {
            let (router, channel) = (self.clone(), Channel::new(streams, address.clone()));
            tokio::spawn(async move {
                if let Err(error) = router.serve_call(role, channel).await {
                    tracing::debug!(%error, "a call ended early");
                }
            });
        }
    }

    /// Answers the one call on a stream.
    pub async fn serve_call(&self, role: Option<Role>, mut channel: Channel) -> Result<(), RpcError> {
        let mut method = [0; 2];
        channel.fill(&mut method).await?;
        match (self.routes.get(&u16::from_le_bytes(method)), role) {
            (Some(route), Some(role)) if (route.allows)(role) => return (route.handler)(role, channel).await,
            (Some(_), _) => channel.refuse(DENIED),
            (None, _) => channel.refuse(UNKNOWN_METHOD),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde::{Deserialize, Serialize};

    use super::*;
    use crate::{Authority, Dialer, InvitationId, Network, listen};

    #[derive(Serialize, Deserialize)]
    struct Double(u32);
    #[derive(Serialize, Deserialize)]
    struct Unserved;
    crate::calls! { RpcError; 1: Double => u32, 30; 2: Unserved => (), 30; }

    fn server(authority: &Authority) -> String {
        let credentials = authority.issue(Role::Node).unwrap();
        let endpoint = listen("127.0.0.1:0".parse().unwrap(), Network::Site, &credentials).unwrap();
        let address = endpoint.local_addr().unwrap().to_string();
        let mut router = Router::default();
        router.on(Role::is_member, &(), |(), _, call: Double| async move { Ok(call.0 * 2) });
        tokio::spawn(router.serve(endpoint));
        address
    }

    fn dialer(authority: &Authority, role: Role) -> Dialer {
        Dialer::new(Network::Site, &authority.issue(role).unwrap()).unwrap()
    }

    #[tokio::test]
    async fn only_an_allowed_role_is_answered() {
        let site = Authority::create().unwrap();
        let address = server(&site);
        assert_eq!(dialer(&site, Role::Client).call(&address, &Double(21)).await, Ok(42));
        let invited = dialer(&site, Role::Invited(InvitationId(1))).call(&address, &Double(21)).await;
        assert_eq!(invited, Err(RpcError::Denied { address: address.clone() }));
        let unknown = dialer(&site, Role::Client).call(&address, &Unserved).await;
        assert_eq!(unknown, Err(RpcError::Incompatible { address }));
    }

    #[tokio::test]
    async fn each_side_refuses_a_certificate_of_another_site() {
        let (site, other) = (Authority::create().unwrap(), Authority::create().unwrap());
        let address = server(&site);
        let stranger = other.issue(Role::Client).unwrap();
        let trusting = crate::Credentials { authority: site.certificate.clone(), ..stranger.clone() };
        for credentials in [stranger, trusting] {
            let reply = Dialer::new(Network::Site, &credentials).unwrap().call(&address, &Double(1)).await;
            assert!(matches!(reply, Err(RpcError::Untrusted { .. })), "{reply:?}");
        }
    }

    #[tokio::test]
    async fn an_overlong_message_is_refused_by_its_length_alone() {
        let site = Authority::create().unwrap();
        let (address, dialer) = (server(&site), dialer(&site, Role::Client));
        let mut channel = dialer.channel(&address).await.unwrap();
        channel.send_after(&[1, 0, 0xff, 0xff, 0xff, 0xff], &()).await.unwrap();
        let reply: Result<u32, RpcError> = channel.receive().await.unwrap();
        assert_eq!(reply, Err(RpcError::TooLarge { length: u32::MAX.into() }));
    }
}
