//! What a remote call is: a numbered request with a typed reply, an error and a deadline.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Message;

/// A request. Each takes one QUIC stream. Declare it with [`calls!`](crate::calls).
pub trait Call: Message {
    /// The number of its [`Method`](crate::Method).
    const METHOD: u16;
    const DEADLINE: Duration;
    type Reply: Message;
    type Error: Message + From<RpcError>;
}

/// Declares calls that share an error type, as `Request => Reply, seconds;`. Each takes the [`Method`](crate::Method)
/// of its own name.
///
/// A request that embeds another crate's types is declared beside them, as `Method for Request => Reply, seconds;`.
#[macro_export]
macro_rules! calls {
    ($error:ty; $($call:ident => $reply:ty, $seconds:literal;)*) => {
        $(impl $crate::methods::Taken for $crate::methods::Number<{ $crate::Method::$call.number() }> {})*
        $crate::calls! { $error; $($call for $call => $reply, $seconds;)* }
    };
    ($error:ty; $($method:ident for $call:ty => $reply:ty, $seconds:literal;)*) => {$(
        impl $crate::Call for $call {
            const METHOD: u16 = $crate::Method::$method.number();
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
        let cause = "no answer; check that the node runs and that its UDP port is open".to_owned();
        Self::Unreachable { address: address.to_owned(), cause }
    }

    /// Whether the same call may succeed later, with nothing reconfigured.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unreachable { .. } | Self::TimedOut { .. })
    }
}
