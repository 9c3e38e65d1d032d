//! Messages on one QUIC stream, each a 32-bit length and then postcard.
//!
//! A length is checked against a limit before anything is allocated for it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quinn::{Connection, ReadError, RecvStream, SendStream, VarInt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use shardvol_format::{Call, RpcError};
use shardvol_format::{decode, shared};

use crate::endpoint::connection_error;
use crate::rpc::within;
use crate::timing::{CallId, REQUESTS, Stopwatch, name_of};
use crate::transport::Frames;

/// Twice the largest read, which is the largest message.
pub const MAX_MESSAGE: usize = 16 << 20;
/// How long one message may take to leave or to arrive.
const PATIENCE: Duration = Duration::from_secs(120);

/// Codes with which a server resets a stream in place of an answer.
pub(crate) const DENIED: VarInt = VarInt::from_u32(1);
pub(crate) const UNKNOWN_METHOD: VarInt = VarInt::from_u32(2);
pub(crate) const OVERLOADED: VarInt = VarInt::from_u32(3);

/// Both directions of a stream. Dropping it ends the stream, as must follow a cancelled call.
pub struct Channel {
    stream: Stream,
    /// What has been read from the stream, and not taken yet.
    arrived: Bytes,
    address: Arc<str>,
    traffic: u64,
    patience: Duration,
    id: CallId,
    /// At the caller's end, from its request on.
    stopwatch: Option<Box<Stopwatch>>,
}

enum Stream {
    Quic(SendStream, RecvStream),
    Simulated(Box<dyn Frames>),
}

impl Stream {
    async fn next_part(&mut self, address: &str) -> Result<Bytes, RpcError> {
        let part = match self {
            Self::Simulated(frames) => frames.receive().await,
            Self::Quic(_, receive) => match receive.read_chunk(usize::MAX, true).await {
                Ok(chunk) => chunk.map(|chunk| chunk.bytes),
                Err(ReadError::Reset(DENIED)) => return Err(RpcError::Denied { address: address.to_owned() }),
                Err(ReadError::Reset(UNKNOWN_METHOD)) => {
                    return Err(RpcError::Incompatible { address: address.to_owned() });
                }
                Err(ReadError::Reset(OVERLOADED)) => {
                    return Err(unreachable(address, &"it has too many calls with these credentials"));
                }
                Err(ReadError::ConnectionLost(cause)) => return Err(connection_error(address, &cause)),
                Err(cause) => return Err(unreachable(address, &cause)),
            },
        };
        part.ok_or_else(|| unreachable(address, &"the stream broke"))
    }
}

impl Channel {
    pub(crate) fn new(connection: &Connection, (send, receive): (SendStream, RecvStream), address: Arc<str>) -> Self {
        let id = CallId::of(connection, send.id());
        Self::over(Stream::Quic(send, receive), address, id)
    }

    pub fn simulated(frames: Box<dyn Frames>, address: &str) -> Self {
        Self::over(Stream::Simulated(frames), address.into(), CallId::default())
    }

    fn over(stream: Stream, address: Arc<str>, id: CallId) -> Self {
        Self { stream, arrived: Bytes::new(), address, traffic: 0, patience: PATIENCE, id, stopwatch: None }
    }

    fn start_stopwatch(&mut self, method: &str) {
        let sent = tracing::field::Empty;
        let span = tracing::debug_span!(target: REQUESTS, "call", %method, id = %self.id, to = %self.address, sent);
        self.stopwatch = Stopwatch::start(&span).map(Box::new);
    }

    /// The span in which the call on this stream is served.
    pub(crate) fn serving(&self, method: &str) -> tracing::Span {
        let shards = tracing::field::Empty;
        tracing::debug_span!(target: REQUESTS, parent: None, "serve", %method, id = %self.id, from = %self.address, shards)
    }

    /// Bytes sent and received so far.
    pub fn traffic(&self) -> u64 {
        self.traffic
    }

    /// Lets messages take long, where a slow link or a limit may hold them up. A dead peer is still noticed.
    pub fn be_patient(&mut self) {
        self.patience = Duration::from_hours(6);
    }

    /// Begins an exchange of several messages.
    pub async fn request<C: Call>(&mut self, call: &C) -> Result<(), RpcError> {
        self.start_stopwatch(name_of::<C>());
        self.send_after(&C::METHOD.to_le_bytes(), call).await?;
        if let Some(stopwatch) = &self.stopwatch {
            stopwatch.note_sent(self.traffic);
        }
        Ok(())
    }

    /// Makes the one call of a stream.
    pub async fn call<C: Call>(mut self, call: &C) -> Result<C::Reply, C::Error> {
        within(C::DEADLINE, &self.address.clone(), async {
            self.request(call).await?;
            self.finish();
            let reply: Result<C::Reply, C::Error> = self.receive().await?;
            self.drain().await;
            Ok(reply)
        })
        .await?
    }

    /// Passes all that arrives on either stream to the other, until `far` has ended or either breaks.
    pub async fn splice(self, far: Self) {
        async fn pass(arrived: Bytes, mut from: RecvStream, mut to: SendStream) -> Option<()> {
            to.write_chunk(arrived).await.ok()?;
            loop {
                match from.read_chunk(usize::MAX, true).await {
                    Ok(chunk) => to.write_chunk(chunk?.bytes).await.ok()?,
                    // The code tells a peer that refuses a call, or does not know it, from one that is gone.
                    Err(ReadError::Reset(code)) => return to.reset(code).ok(),
                    Err(_) => return None,
                }
            }
        }
        match (self.stream, far.stream) {
            (Stream::Quic(answer, asked), Stream::Quic(ask, answered)) => {
                let outward = async {
                    pass(self.arrived, asked, ask).await;
                    std::future::pending().await
                };
                tokio::select! { biased; _ = pass(far.arrived, answered, answer) => {} () = outward => {} }
            }
            (Stream::Simulated(mut near), Stream::Simulated(mut far)) => loop {
                tokio::select! {
                    biased;
                    frame = far.receive() => if let Some(frame) = frame { near.send(frame) } else { return },
                    frame = near.receive() => if let Some(frame) = frame { far.send(frame) } else { return },
                }
            },
            _ => {}
        }
    }

    pub async fn send<T: Serialize + Sync>(&mut self, message: &T) -> Result<(), RpcError> {
        self.send_after(&[], message).await
    }

    pub(crate) async fn send_after<T: Serialize + Sync>(&mut self, prefix: &[u8], message: &T) -> Result<(), RpcError> {
        let length =
            postcard::serialize_with_flavor(message, postcard::ser_flavors::Size::default()).unwrap_or(usize::MAX);
        if length > MAX_MESSAGE {
            return Err(RpcError::TooLarge { length: length as u64 });
        }
        let mut parts = shared::encode_after([prefix, &(length as u32).to_le_bytes()].concat(), message);
        self.traffic += (prefix.len() + 4 + length) as u64;
        let send = match &mut self.stream {
            Stream::Quic(send, _) => send,
            Stream::Simulated(frames) => {
                frames.send(parts.concat().into());
                return Ok(());
            }
        };
        within(self.patience, &self.address, async {
            match send.write_all_chunks(&mut parts).await {
                // A peer that stops listening has put its reason on the other half of the stream.
                Ok(()) | Err(quinn::WriteError::Stopped(_)) => Ok(()),
                Err(quinn::WriteError::ConnectionLost(cause)) => Err(connection_error(&self.address, &cause)),
                Err(cause) => Err(unreachable(&self.address, &cause)),
            }
        })
        .await
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T, RpcError> {
        let length = self.next_length(MAX_MESSAGE).await?;
        self.receive_body(length).await
    }

    pub(crate) async fn next_length(&mut self, limit: usize) -> Result<usize, RpcError> {
        let mut length = [0; 4];
        self.fill(&mut length).await?;
        let length = u32::from_le_bytes(length) as usize;
        if length > limit { Err(RpcError::TooLarge { length: length as u64 }) } else { Ok(length) }
    }

    pub(crate) async fn receive_body<T: DeserializeOwned>(&mut self, length: usize) -> Result<T, RpcError> {
        let body = self.take(length).await?;
        shared::decode_from(&body, decode)
    }

    pub(crate) async fn fill(&mut self, buffer: &mut [u8]) -> Result<(), RpcError> {
        self.take(buffer.len()).await.map(|bytes| buffer.copy_from_slice(&bytes))
    }

    /// The next `length` bytes. They are copied only if they arrive in several parts.
    async fn take(&mut self, length: usize) -> Result<Bytes, RpcError> {
        self.traffic += length as u64;
        if self.arrived.len() >= length {
            return Ok(self.arrived.split_to(length));
        }
        let (Self { stream, arrived, address, patience, .. }, mut whole) = (self, Vec::new());
        within(*patience, address, async {
            loop {
                if whole.is_empty() && arrived.len() >= length {
                    return Ok(arrived.split_to(length));
                }
                if !arrived.is_empty() {
                    whole.reserve_exact(length - whole.len());
                    whole.extend_from_slice(&arrived.split_to(arrived.len().min(length - whole.len())));
                }
                if whole.len() == length {
                    return Ok(whole.into());
                }
                *arrived = stream.next_part(address).await?;
            }
        })
        .await
    }

    /// Says that nothing more will be sent.
    pub(crate) fn finish(&mut self) {
        if let Stream::Quic(send, _) = &mut self.stream {
            let _already_closed = send.finish();
        }
    }

    /// Reads the end of the peer's half, which spares both sides a packet to stop it.
    pub(crate) async fn drain(&mut self) {
        if let Stream::Quic(_, receive) = &mut self.stream {
            let _end = tokio::time::timeout(PATIENCE, receive.read_chunk(1, true)).await;
        }
    }

    pub(crate) fn refuse(mut self, code: VarInt) {
        if let Stream::Quic(send, _) = &mut self.stream {
            let _already_closed = send.reset(code);
        }
    }
}

pub(crate) fn unreachable(address: &str, cause: &dyn std::fmt::Display) -> RpcError {
    RpcError::Unreachable { address: address.to_owned(), cause: cause.to_string() }
}
