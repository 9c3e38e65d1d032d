//! One file as a network block device, by the NBD protocol's fixed newstyle.
//!
//! All connections write through one client, so a flush on any of them covers the writes of all.

mod handshake;
mod tls;
mod transmission;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::Gfid;
use shardvol_format::catalog::LockKind;
use shardvol_shard::internal::{Client, ClientError, Handle, LockRequest};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;

pub use self::tls::Tls;

/// The largest read or write, which the protocol asks every server to take.
const MAX_PAYLOAD: u32 = 32 << 20;
/// The bytes of the requests in flight, on all connections together.
const MAX_IN_FLIGHT: usize = 96 << 20;
/// The same of one, so that a client which takes no replies holds up no other.
const MAX_SHARE: usize = 40 << 20;
const MAX_CONNECTIONS: usize = 64;
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(30);

pub trait Connection: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Connection for T {}

#[derive(Debug, thiserror::Error)]
pub enum NbdError {
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the file is locked by another export or a running machine; stop that, or add --read-only")]
    Locked,
    #[error("the peer does not follow the NBD protocol: {0}")]
    Protocol(&'static str),
    #[error("there are {MAX_CONNECTIONS} connections already")]
    Crowded,
}

pub struct Export {
    /// It keeps the file, and its lock, between connections.
    file: Handle,
    /// What it is listed as. The empty name means it too.
    name: String,
    read_only: bool,
    tls: Option<Tls>,
    room: Arc<Semaphore>,
    connections: Semaphore,
}

impl Export {
    /// A writable export locks the whole file.
    pub async fn new(
        client: &Client,
        gfid: Gfid,
        name: String,
        read_only: bool,
        tls: Option<Tls>,
    ) -> Result<Self, NbdError> {
        let (room, connections) = (Arc::new(Semaphore::new(MAX_IN_FLIGHT)), Semaphore::new(MAX_CONNECTIONS));
        let export = Self {
            file: client.open(gfid).await?,
            name,
            read_only: read_only || client.volume().is_read_only(),
            tls,
            room,
            connections,
        };
        export.open().await.map(|_| export)
    }

    /// Each connection has a handle of its own, so one that is made after a loss of writes starts
    /// afresh. The lock may have been lost with them.
    async fn open(&self) -> Result<Handle, NbdError> {
        let handle = self.file.client().open(self.file.gfid()).await?;
        if self.read_only || handle.try_lock(LockRequest::whole(0, LockKind::Exclusive)).await? {
            Ok(handle)
        } else {
            Err(NbdError::Locked)
        }
    }

    /// Serves one connection until it ends.
    pub async fn serve(&self, connection: impl Connection + 'static) -> Result<(), NbdError> {
        let _counted = self.connections.try_acquire().map_err(|_| NbdError::Crowded)?;
        let handshake = tokio::time::timeout(HANDSHAKE_PATIENCE, handshake::negotiate(self, Box::new(connection)));
        match handshake.await.map_err(|_| NbdError::Protocol("the handshake takes too long"))?? {
            Some((connection, terms)) => transmission::serve(connection, terms, &self.room).await,
            None => Ok(()),
        }
    }
}
