//! What a simulated network provides in place of QUIC.

use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use shardvol_format::{Network, Role};

pub trait Transport: Send + Sync {
    fn open(&self, address: &str) -> Box<dyn Frames>;
    /// The same host's transport for another port and identity.
    fn sibling(&self, network: Network, role: Option<Role>) -> Arc<dyn Transport>;
}

/// One end of a stream. Dropping it ends the stream.
pub trait Frames: Send + Sync {
    fn send(&mut self, frame: Bytes);
    /// Nothing, once the stream has ended or broken.
    fn receive(&mut self) -> Pin<Box<dyn Future<Output = Option<Bytes>> + Send + '_>>;
}
