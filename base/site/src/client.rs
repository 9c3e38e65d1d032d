//! Finds the catalog's leader, and repeats a call through elections and restarts.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use shardvol_crypt::Keyring;
use shardvol_format::catalog::{CatalogError, Command, CountReplies, Identify, Operation, Propose};
use shardvol_format::{Call, ClientId, Credentials, RequestId, RpcError, Timestamp, decode};
use shardvol_net::{Dialer, while_answering};
use tokio::time::{Instant, sleep, timeout};

use crate::renewal::Renewal;

/// Long enough to ride out an election with one node dead.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// A node that keeps a call waiting this long is pinged, and given up if the ping takes too long.
const SILENCE: Duration = Duration::from_millis(400);
const PING_PATIENCE: Duration = Duration::from_millis(600);
/// For this long afterwards it gets only a brief chance, since others still name it as the leader.
const SUSPICION: Duration = Duration::from_secs(3);
const BRIEF_CHANCE: Duration = Duration::from_millis(150);

/// The catalog keeps its replies for longer than a client retries, by much more than this.
const COUNT_LIFE: Duration = Duration::from_secs(20);

/// How many replies the catalog had kept. The first release does not say.
#[derive(Clone, Copy)]
struct Count {
    replies: Option<u64>,
    /// By both clocks, since the steady one stands still while the machine sleeps.
    asked: (Instant, Timestamp),
}

impl Count {
    fn is_fresh(&self) -> bool {
        let (steady, wall) = self.asked;
        steady.elapsed() < COUNT_LIFE && Timestamp::now().seconds.abs_diff(wall.seconds) < COUNT_LIFE.as_secs()
    }
}

/// Clones share what they learn about the nodes.
#[derive(Clone)]
pub struct CatalogClient {
    dialer: Dialer,
    /// The one to ask next comes first.
    nodes: Arc<Mutex<Vec<String>>>,
    /// When each node was last given up.
    silent: Arc<Mutex<BTreeMap<String, Instant>>>,
    count: Arc<Mutex<Option<Count>>>,
    patience: Duration,
    author: Option<ClientId>,
    renewal: Option<Arc<Renewal>>,
    keys: Keyring,
}

impl CatalogClient {
    pub fn new(dialer: Dialer, nodes: Vec<String>) -> Self {
        Self {
            dialer,
            nodes: Arc::new(Mutex::new(nodes)),
            silent: Arc::default(),
            count: Arc::default(),
            patience: DEFAULT_PATIENCE,
            author: None,
            renewal: None,
            keys: Keyring::default(),
        }
    }

    /// From its first call on, it keeps the credentials that it presents fresh, and in step with `folder`.
    pub(crate) fn renewing(self, folder: PathBuf, credentials: Credentials) -> Self {
        Self { renewal: Some(Arc::new(Renewal::new(folder, credentials, self.clone()))), ..self }
    }

    /// The master keys with which it opens encrypted volumes.
    pub fn with_keys(self, keys: Keyring) -> Self {
        Self { keys, ..self }
    }

    pub fn keys(&self) -> &Keyring {
        &self.keys
    }

    /// A clone that stops trying after `patience`.
    pub fn with_patience(&self, patience: Duration) -> Self {
        Self { patience, ..self.clone() }
    }

    /// A clone whose commands are those of `client`, which is not told to forget what they change.
    pub fn on_behalf_of(self, client: ClientId) -> Self {
        Self { author: Some(client), ..self }
    }

    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Adds to the nodes that are asked.
    pub fn learn(&self, addresses: impl IntoIterator<Item = String>) {
        let mut nodes = self.nodes.lock();
        for address in addresses {
            if !nodes.contains(&address) {
                nodes.push(address);
            }
        }
    }

    /// Logs a command once, however often it has to be sent.
    pub async fn propose<O: Operation>(&self, operation: O) -> Result<O::Reply, CatalogError> {
        Ok(decode(&self.propose_command(operation.into()).await?)?)
    }

    /// The same for any command. The reply is encoded.
    pub async fn propose_command(&self, command: Command) -> Result<Bytes, CatalogError> {
        let request = self.new_request().await?;
        let reply = self.call(&Propose { request, author: self.author, command }).await;
        if let Err(CatalogError::Rpc(RpcError::TimedOut { .. })) = reply {
            *self.count.lock() = None;
        }
        reply
    }

    /// An id by which the catalog can tell a try that comes after the reply to an earlier one has been dropped.
    async fn new_request(&self) -> Result<RequestId, CatalogError> {
        let known = self.count.lock().filter(Count::is_fresh);
        let count = if let Some(count) = known {
            count
        } else {
            let asked = (Instant::now(), Timestamp::now());
            let replies = match self.call(&CountReplies {}).await {
                Err(CatalogError::Rpc(RpcError::Incompatible { .. })) => None,
                replies => Some(replies?),
            };
            *self.count.lock().insert(Count { replies, asked })
        };
        Ok(count.replies.map_or_else(RequestId::random, RequestId::after))
    }

    /// Logs a command, unless `request` has been logged before.
    pub async fn propose_as<O: Operation>(&self, request: RequestId, operation: O) -> Result<O::Reply, CatalogError> {
        Ok(decode(&self.call(&Propose { request, author: self.author, command: operation.into() }).await?)?)
    }

    /// Makes a call at the leader. The call must be safe to repeat.
    pub async fn call<C: Call<Error = CatalogError>>(&self, call: &C) -> Result<C::Reply, CatalogError> {
        if let Some(renewal) = &self.renewal {
            renewal.start().await;
        }
        // Unboxed, the futures of its callers nest deeper than the compiler allows.
        Box::pin(self.call_leader(call)).await
    }

    pub(crate) async fn call_leader<C: Call<Error = CatalogError>>(&self, call: &C) -> Result<C::Reply, CatalogError> {
        let deadline = Instant::now() + self.patience;
        let mut redirected = false;
        loop {
            let Some(address) = self.nodes.lock().first().cloned() else {
                return Err(CatalogError::NotLeader { leader: None });
            };
            let error = match self.try_at(&address, call).await {
                Err(error) if error.is_transient() => error,
                outcome => return outcome,
            };
            match &error {
                CatalogError::NotLeader { leader: Some(leader) } => {
                    self.prefer(leader);
                    if !std::mem::replace(&mut redirected, true) {
                        continue;
                    }
                }
                CatalogError::Busy => {}
                _ => self.pass_over(&address),
            }
            if Instant::now() >= deadline {
                return Err(error);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// One try, which ends early if the node turns out to be dead or frozen.
    async fn try_at<C: Call<Error = CatalogError>>(&self, address: &str, call: &C) -> Result<C::Reply, CatalogError> {
        let answers = async |patience| {
            let reply = timeout(patience, self.dialer.call(address, &Identify {})).await;
            reply.is_ok_and(|reply| !reply.is_err_and(|error| error.is_transient()))
        };
        let is_suspect = self.silent.lock().get(address).is_some_and(|since| since.elapsed() < SUSPICION);
        if is_suspect && !answers(BRIEF_CHANCE).await {
            return Err(RpcError::no_answer(address).into());
        }
        self.silent.lock().remove(address);
        let reply = while_answering(address, SILENCE, || answers(PING_PATIENCE), self.dialer.call(address, call)).await;
        reply.inspect_err(|_| _ = self.silent.lock().insert(address.to_owned(), Instant::now()))?
    }

    fn prefer(&self, address: &str) {
        let mut nodes = self.nodes.lock();
        nodes.retain(|node| node != address);
        nodes.insert(0, address.to_owned());
    }

    fn pass_over(&self, address: &str) {
        let mut nodes = self.nodes.lock();
        if nodes.first().is_some_and(|first| first == address) {
            nodes.rotate_left(1);
        }
    }
}
