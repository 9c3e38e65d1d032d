//! A connection's requests. Many run at once, and each is answered as soon as it is done.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use rustix::io::Errno;
use shardvol_net::timing::{REQUESTS, Stopwatch};
use shardvol_shard::internal::ClientError;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;
use tracing::{Instrument, Span};

use super::handshake::{CONTEXT, Terms};
use super::{Connection, MAX_PAYLOAD, MAX_SHARE, NbdError};

const REQUEST_MAGIC: u32 = 0x2560_9513;
const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;
/// On each connection.
const MAX_REQUESTS: usize = 128;
const MAX_EXTENTS: usize = 4096;
const BUFFER: usize = 128 << 10;
/// How long a peer may hold room with a payload that it does not send, or a reply that it does not take.
const PATIENCE: Duration = Duration::from_secs(120);

mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISCONNECT: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const CACHE: u16 = 5;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;

    /// By number.
    pub const NAMES: [&str; 8] =
        ["read", "write", "disconnect", "flush", "trim", "cache", "write_zeroes", "block_status"];
}

mod flag {
    pub const FUA: u16 = 1;
    pub const NO_HOLE: u16 = 1 << 1;
    pub const DONT_FRAGMENT: u16 = 1 << 2;
    pub const ONLY_ONE: u16 = 1 << 3;
    pub const FAST_ZERO: u16 = 1 << 4;
}

mod chunk {
    pub const DATA: u16 = 1;
    pub const HOLE: u16 = 2;
    pub const BLOCK_STATUS: u16 = 5;
    pub const ERROR: u16 = 1 << 15 | 1;
}

struct Request {
    flags: u16,
    command: u16,
    cookie: u64,
    offset: u64,
    length: u32,
}

enum Done {
    Nothing,
    Data(Vec<u8>),
    Extents(Vec<u8>),
}

/// The protocol's error numbers are those of Linux, though it has only a few.
struct Failure(Errno, String);

/// A header, a body, and the room that they take.
type Reply = (Vec<u8>, Vec<u8>, [OwnedSemaphorePermit; 2]);

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        tracing::error!(%error, "a request fails");
        let errno = match error.errno() {
            Errno::NOSPC | Errno::FBIG | Errno::DQUOT => Errno::NOSPC,
            Errno::ROFS => Errno::PERM,
            _ => Errno::IO,
        };
        Self(errno, error.to_string())
    }
}

impl Request {
    /// Returns nothing once the peer has left.
    async fn receive(peer: &mut (impl AsyncRead + Unpin)) -> Result<Option<Self>, NbdError> {
        match peer.read_u32().await {
            Ok(REQUEST_MAGIC) => {}
            Ok(_) => return Err(NbdError::Protocol("a request has the wrong magic")),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
            Err(error) => return Err(error.into()),
        }
        let (flags, command, cookie) = (peer.read_u16().await?, peer.read_u16().await?, peer.read_u64().await?);
        let request = Self { flags, command, cookie, offset: peer.read_u64().await?, length: peer.read_u32().await? };
        Ok((command != command::DISCONNECT).then_some(request))
    }

    fn check(&self, terms: &Terms) -> Result<Range<u64>, Failure> {
        let refuse = |errno, cause: &str| Err(Failure(errno, cause.to_owned()));
        let allowed = flag::FUA
            | match self.command {
                command::READ if terms.is_structured => flag::DONT_FRAGMENT,
                command::WRITE_ZEROES => flag::NO_HOLE | flag::FAST_ZERO,
                command::BLOCK_STATUS if terms.has_allocation && self.length > 0 => flag::ONLY_ONE,
                command::READ | command::WRITE | command::FLUSH | command::TRIM | command::CACHE => 0,
                _ => return refuse(Errno::INVAL, "the command is unknown, or was not negotiated"),
            };
        let writes = matches!(self.command, command::WRITE | command::WRITE_ZEROES);
        match self.offset.checked_add(self.length.into()).filter(|end| *end <= terms.size) {
            _ if self.flags & !allowed != 0 => refuse(Errno::INVAL, "a flag does not go with the command"),
            _ if terms.read_only && (writes || self.command == command::TRIM) => {
                refuse(Errno::PERM, "the export is read-only")
            }
            _ if self.length > MAX_PAYLOAD && self.has_payload() => refuse(Errno::INVAL, "the request is over 32 MiB"),
            None => refuse(if writes { Errno::NOSPC } else { Errno::INVAL }, "the request reaches past the end"),
            Some(end) => Ok(self.offset..end),
        }
    }

    fn span(&self, terms: &Terms) -> Span {
        let op = command::NAMES.get(usize::from(self.command)).unwrap_or(&"unknown");
        tracing::debug_span!(target: REQUESTS, "request", %op, offset = self.offset, file = %terms.file.gfid())
    }

    fn has_payload(&self) -> bool {
        matches!(self.command, command::READ | command::WRITE)
    }

    async fn carry_out(&self, terms: &Terms, data: Vec<u8>) -> Result<Done, Failure> {
        let (range, file) = (self.check(terms)?, &terms.file);
        match self.command {
            _ if range.is_empty() => {}
            command::READ => {
                let mut data = file.read(range.start, self.length as usize).await?;
                data.resize(self.length as usize, 0);
                return Ok(Done::Data(data));
            }
            command::BLOCK_STATUS => return self.extents(terms, range).await.map(Done::Extents),
            command::WRITE => file.write(Some(range.start), &data).await?,
            command::WRITE_ZEROES if self.flags & flag::NO_HOLE != 0 => file.allocate(range, true, true).await?,
            command::TRIM | command::WRITE_ZEROES => file.punch(range).await?,
            _ => {}
        }
        if self.command == command::FLUSH || self.flags & flag::FUA != 0 {
            file.sync().await?;
        }
        Ok(Done::Nothing)
    }

    /// Each is a length and its flags.
    async fn extents(&self, terms: &Terms, range: Range<u64>) -> Result<Vec<u8>, Failure> {
        const HOLE_OF_ZEROS: u32 = 3;
        let (most, mut at, mut extents) =
            (if self.flags & flag::ONLY_ONE == 0 { MAX_EXTENTS } else { 1 }, range.start, Vec::new());
        while at < range.end && extents.len() < most {
            let runs = terms.file.find_data(at).await?.1;
            let rest = runs.is_empty().then_some((range.end, HOLE_OF_ZEROS));
            for (end, flags) in runs.into_iter().flat_map(|run| [(run.start, HOLE_OF_ZEROS), (run.end, 0)]).chain(rest)
            {
                let length = end.min(range.end) - std::mem::replace(&mut at, end.min(range.end));
                extents.extend((length > 0).then_some([length as u32, flags]));
            }
        }
        Ok(extents.into_iter().take(most).flatten().flat_map(u32::to_be_bytes).collect())
    }

    /// The header and the body of its one reply.
    fn reply(&self, is_structured: bool, outcome: Result<Done, Failure>) -> (Vec<u8>, Vec<u8>) {
        let simple = |errno: i32, body| {
            ([&SIMPLE_MAGIC.to_be_bytes()[..], &errno.to_be_bytes(), &self.cookie.to_be_bytes()].concat(), body)
        };
        let last_chunk = |kind: u16, fields: &[&[u8]], body: Vec<u8>| {
            let (mut header, fields) = (STRUCTURED_MAGIC.to_be_bytes().to_vec(), fields.concat());
            header.put_u16(1);
            header.put_u16(kind);
            header.put_u64(self.cookie);
            header.put_u32((fields.len() + body.len()) as u32);
            ([header, fields].concat(), body)
        };
        let offset = &self.offset.to_be_bytes()[..];
        match outcome {
            Ok(Done::Data(data)) if !is_structured => simple(0, data),
            Err(Failure(errno, _)) if !is_structured => simple(errno.raw_os_error(), Vec::new()),
            Ok(Done::Nothing) if !is_structured || self.command != command::READ => simple(0, Vec::new()),
            Ok(Done::Nothing) => last_chunk(0, &[], Vec::new()),
            Ok(Done::Data(data)) if self.flags & flag::DONT_FRAGMENT == 0 && shardvol_format::is_zeros(&data) => {
                last_chunk(chunk::HOLE, &[offset, &self.length.to_be_bytes()], Vec::new())
            }
            Ok(Done::Data(data)) => last_chunk(chunk::DATA, &[offset], data),
            Ok(Done::Extents(extents)) => last_chunk(chunk::BLOCK_STATUS, &[&CONTEXT.to_be_bytes()], extents),
            Err(Failure(errno, cause)) => last_chunk(
                chunk::ERROR,
                &[&errno.raw_os_error().to_be_bytes(), &(cause.len() as u16).to_be_bytes()],
                cause.into_bytes(),
            ),
        }
    }
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(PATIENCE, work).await?
}

async fn take_requests(
    mut peer: impl AsyncRead + Unpin,
    terms: &Arc<Terms>,
    room: &Arc<Semaphore>,
    replies: mpsc::Sender<Reply>,
) -> Result<(), NbdError> {
    let share = Arc::new(Semaphore::new(MAX_SHARE));
    loop {
        let request =
            tokio::select! { biased; () = replies.closed() => None, request = Request::receive(&mut peer) => request? };
        let Some(request) = request else { break };
        let length = if request.has_payload() && request.length <= MAX_PAYLOAD { request.length } else { 0 };
        let (Ok(slot), Ok(own), Ok(shared)) = (
            replies.clone().reserve_owned().await,
            share.clone().acquire_many_owned(length).await,
            room.clone().acquire_many_owned(length).await,
        ) else {
            break;
        };
        let mut data = Vec::new();
        if request.command == command::WRITE {
            data.resize(length as usize, 0);
            in_time(peer.read_exact(&mut data)).await?;
            in_time(tokio::io::copy(&mut (&mut peer).take((request.length - length).into()), &mut tokio::io::sink()))
                .await?;
        }
        let terms = terms.clone();
        let span = request.span(&terms);
        let stopwatch = Stopwatch::start(&span);
        let answer = async move {
            let (header, body) = request.reply(terms.is_structured, request.carry_out(&terms, data).await);
            slot.send((header, body, [own, shared]));
            drop(stopwatch);
        };
        tokio::spawn(answer.instrument(span));
    }
    Ok(())
}

async fn send_replies(mut peer: impl AsyncWrite + Unpin, mut replies: mpsc::Receiver<Reply>) -> io::Result<()> {
    while let Some((header, body, _room)) = replies.recv().await {
        let send = async {
            peer.write_all(&header).await?;
            peer.write_all(&body).await?;
            if replies.is_empty() { peer.flush().await } else { Ok(()) }
        };
        in_time(send).await?;
    }
    let _may_have_left = in_time(peer.shutdown()).await;
    Ok(())
}

/// Answers all that has been asked, and commits, before it returns.
pub(super) async fn serve(peer: Box<dyn Connection>, terms: Terms, room: &Arc<Semaphore>) -> Result<(), NbdError> {
    let ((incoming, outgoing), (sender, replies), terms) =
        (tokio::io::split(peer), mpsc::channel(MAX_REQUESTS), Arc::new(terms));
    let (taken, sent) = tokio::join!(
        take_requests(BufReader::with_capacity(BUFFER, incoming), &terms, room, sender),
        send_replies(BufWriter::with_capacity(BUFFER, outgoing), replies)
    );
    terms.file.sync().await?;
    taken.and(sent.map_err(Into::into))
}
