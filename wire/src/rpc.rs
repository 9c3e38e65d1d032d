//! What a remote call is: a numbered request with a typed reply, an error and a deadline.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Anything that can cross the wire.
pub trait Message: Serialize + DeserializeOwned + Send + Sync + 'static {}
impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Message for T {}

/// A request. Each takes one QUIC stream. Declare it with [`calls!`](crate::calls).
pub trait Call: Message {
    /// Unique among all calls, and never given to another.
    const METHOD: u16;
    const DEADLINE: Duration;
    type Reply: Message;
    type Error: Message + From<RpcError>;
}

/// Declares calls that share an error type, as `method: Request => Reply, seconds;`.
#[macro_export]
macro_rules! calls {
    ($error:ty; $($method:literal: $call:ty => $reply:ty, $seconds:literal;)*) => {$(
        impl $crate::Call for $call {
            const METHOD: u16 = $method;
            const DEADLINE: std::time::Duration = std::time::Duration::from_secs($seconds);
            type Reply = $reply;
            type Error = $error;
        }
    )*};
}

/// Why a call got no answer. Unless it was refused, it may still have taken effect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum RpcError {
    #[error("cannot reach {address}: {cause}")]
    Unreachable { address: String, cause: String },
    #[error("{address} did not answer within {seconds} s")]
    TimedOut { address: String, seconds: u64 },
    #[error(
        "no trusted connection with {address} ({cause}); \
         check that it belongs to this site and that the port is the right one"
    )]
    Untrusted { address: String, cause: String },
    #[error("{address} does not allow this request with these credentials")]
    Denied { address: String },
    #[error("{address} refuses these credentials: {cause}; join again with a token from `shardvol access token`")]
    Refused { address: String, cause: String },
    #[error("{address} speaks protocol version {theirs}, and this shardvol version {ours}; upgrade the older one")]
    Version { address: String, theirs: u32, ours: u32 },
    #[error("{address} does not know this request; run the same release on both sides")]
    Incompatible { address: String },
    #[error("a message of {length} bytes is over the limit")]
    TooLarge { length: u64 },
    #[error("a malformed message: {cause}")]
    Malformed { cause: String },
}

impl RpcError {
    pub fn no_answer(address: &str) -> Self {
        crate::channel::unreachable(address, &"no answer; check that the node runs and that its UDP port is open")
    }

    /// Whether the same call may succeed later, with nothing reconfigured.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unreachable { .. } | Self::TimedOut { .. })
    }
}

/// Runs `work`, which waits on `address`, for at most `deadline`.
pub(crate) async fn within<T>(
    deadline: Duration,
    address: &str,
    work: impl Future<Output = Result<T, RpcError>>,
) -> Result<T, RpcError> {
    let late = |_| RpcError::TimedOut { address: address.to_owned(), seconds: deadline.as_secs() };
    tokio::time::timeout(deadline, work).await.map_err(late)?
}

/// Runs `work`, which waits on `address`. After each `silence` it asks whether that still `answers`,
/// so a peer that is dead or frozen is given up early, and one that is busy is waited for.
pub async fn while_answering<T, F: Future<Output = bool>>(
    address: &str,
    silence: Duration,
    answers: impl Fn() -> F,
    work: impl Future<Output = T>,
) -> Result<T, RpcError> {
    let silent = async {
        tokio::time::sleep(silence).await;
        while answers().await {
            tokio::time::sleep(silence).await;
        }
    };
    tokio::select! {
        biased;
        outcome = work => Ok(outcome),
        () = silent => Err(RpcError::no_answer(address)),
    }
}
