//! Messages on one QUIC stream, each a 32-bit length and then postcard.
//!
//! A length is checked against a limit before anything is allocated for it.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use quinn::{ReadError, ReadExactError, RecvStream, SendStream, VarInt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Call;
use crate::endpoint::connection_error;
use crate::rpc::{RpcError, within};
use crate::transport::Frames;

/// Twice the largest read, which is the largest message.
pub const MAX_MESSAGE: usize = 16 << 20;
/// How long one message may take to leave or to arrive.
const PATIENCE: Duration = Duration::from_secs(120);

/// Codes with which a server resets a stream in place of an answer.
pub(crate) const DENIED: VarInt = VarInt::from_u32(1);
pub(crate) const UNKNOWN_METHOD: VarInt = VarInt::from_u32(2);

/// The postcard form of one of our own types.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    encode_after(Vec::new(), value)
}

fn encode_after<T: Serialize + ?Sized>(prefix: Vec<u8>, value: &T) -> Vec<u8> {
    postcard::to_extend(value, prefix).expect("a vector grows, and every sequence knows its length")
}

/// The value that `bytes` encode. No length inside them can reach past their end.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, RpcError> {
    postcard::from_bytes(bytes).map_err(|cause| RpcError::Malformed { cause: cause.to_string() })
}

/// Both directions of a stream. Dropping it ends the stream, as must follow a cancelled call.
pub struct Channel {
    stream: Stream,
    address: Arc<str>,
    traffic: u64,
    patience: Duration,
}

enum Stream {
    Quic(SendStream, RecvStream),
    /// With the rest of the frame that is being read.
    Simulated(Box<dyn Frames>, Bytes),
}

impl Channel {
    pub(crate) fn new((send, receive): (SendStream, RecvStream), address: Arc<str>) -> Self {
        Self { stream: Stream::Quic(send, receive), address, traffic: 0, patience: PATIENCE }
    }

    pub fn simulated(frames: Box<dyn Frames>, address: &str) -> Self {
        Self {
            stream: Stream::Simulated(frames, Bytes::new()),
            address: address.into(),
            traffic: 0,
            patience: PATIENCE,
        }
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
        self.send_after(&C::METHOD.to_le_bytes(), call).await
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
        async fn pass(mut from: RecvStream, mut to: SendStream) -> Option<()> {
            while let Some(chunk) = from.read_chunk(usize::MAX, true).await.ok()? {
                to.write_chunk(chunk.bytes).await.ok()?;
            }
            Some(())
        }
        match (self.stream, far.stream) {
            (Stream::Quic(answer, asked), Stream::Quic(ask, answered)) => {
                let outward = async {
                    pass(asked, ask).await;
                    std::future::pending().await
                };
                tokio::select! { biased; _ = pass(answered, answer) => {} () = outward => {} }
            }
            (Stream::Simulated(mut near, _), Stream::Simulated(mut far, _)) => loop {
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
        let mut frame = Vec::with_capacity(prefix.len() + 4 + length);
        frame.extend_from_slice(prefix);
        frame.extend_from_slice(&(length as u32).to_le_bytes());
        let frame = Bytes::from(encode_after(frame, message));
        self.traffic += frame.len() as u64;
        let send = match &mut self.stream {
            Stream::Quic(send, _) => send,
            Stream::Simulated(frames, _) => {
                frames.send(frame);
                return Ok(());
            }
        };
        within(self.patience, &self.address, async {
            match send.write_chunk(frame).await {
                // A peer that stops listening has put its reason on the other half of the stream.
                Ok(()) | Err(quinn::WriteError::Stopped(_)) => Ok(()),
                Err(quinn::WriteError::ConnectionLost(cause)) => Err(connection_error(&self.address, &cause)),
                Err(cause) => Err(unreachable(&self.address, &cause)),
            }
        })
        .await
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T, RpcError> {
        let mut length = [0; 4];
        self.fill(&mut length).await?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_MESSAGE {
            return Err(RpcError::TooLarge { length: length as u64 });
        }
        let mut body = vec![0; length];
        self.fill(&mut body).await?;
        decode(&body)
    }

    pub(crate) async fn fill(&mut self, buffer: &mut [u8]) -> Result<(), RpcError> {
        self.traffic += buffer.len() as u64;
        let address = &*self.address;
        within(self.patience, address, async {
            let receive = match &mut self.stream {
                Stream::Quic(_, receive) => receive,
                Stream::Simulated(frames, rest) => {
                    if rest.len() < buffer.len() {
                        *rest = frames.receive().await.unwrap_or_default();
                    }
                    return rest.try_copy_to_slice(buffer).map_err(|_| unreachable(address, &"the stream broke"));
                }
            };
            receive.read_exact(buffer).await.map_err(|error| match error {
                ReadExactError::ReadError(ReadError::Reset(DENIED)) => RpcError::Denied { address: address.to_owned() },
                ReadExactError::ReadError(ReadError::Reset(UNKNOWN_METHOD)) => {
                    RpcError::Incompatible { address: address.to_owned() }
                }
                ReadExactError::ReadError(ReadError::ConnectionLost(cause)) => connection_error(address, &cause),
                cause => unreachable(address, &cause),
            })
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
