//! Why a client's call fails.

pub use shardvol_format::sent::client::ClientError;

pub(crate) type Outcome<T = ()> = Result<T, ClientError>;
