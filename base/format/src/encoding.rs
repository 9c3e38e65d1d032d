//! Bare postcard, which is the form of every row, log entry and message. It describes no fields.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::sent::rpc::RpcError;

/// Anything that can cross the wire.
pub trait Message: Serialize + DeserializeOwned + Send + Sync + 'static {}
impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Message for T {}

/// The postcard form of one of our own types.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    postcard::to_extend(value, Vec::new()).expect("a vector grows, and every sequence knows its length")
}

/// The value that `bytes` encode. No length inside them can reach past their end.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, RpcError> {
    postcard::from_bytes(bytes).map_err(|cause| RpcError::Malformed { cause: cause.to_string() })
}
