//! Why a session cannot do something.

pub use shardvol_format::sent::georep::SessionError;

pub(crate) type Outcome<T = ()> = Result<T, SessionError>;
