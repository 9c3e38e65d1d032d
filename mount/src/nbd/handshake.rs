//! The options that a client and an export agree on before the first request.

use bytes::{Buf, BufMut};
use shardvol_format::BLOCK;
use shardvol_shard::internal::Handle;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Connection, Export, MAX_PAYLOAD, NbdError};

const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x3_e889_0455_65a9;
const FIXED_NEWSTYLE: u32 = 1;
const NO_ZEROES: u32 = 2;
/// Room for a name and some queries, each of at most 4,096 bytes.
const MAX_OPTION: u32 = 64 << 10;
const ALLOCATION: &[u8] = b"base:allocation";
/// The id that `ALLOCATION` has once it is selected.
pub(super) const CONTEXT: u32 = 1;

mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const STARTTLS: u32 = 5;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_META_CONTEXT: u32 = 9;
    pub const SET_META_CONTEXT: u32 = 10;
}

mod reply {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const META_CONTEXT: u32 = 4;
    pub const UNSUPPORTED: u32 = 1 << 31 | 1;
    pub const POLICY: u32 = 1 << 31 | 2;
    pub const INVALID: u32 = 1 << 31 | 3;
    pub const TLS_REQUIRED: u32 = 1 << 31 | 5;
    pub const UNKNOWN: u32 = 1 << 31 | 6;
    pub const TOO_BIG: u32 = 1 << 31 | 9;
}

/// What has been agreed.
pub(super) struct Terms {
    pub file: Handle,
    pub size: u64,
    pub read_only: bool,
    pub is_structured: bool,
    pub has_allocation: bool,
}

/// Each reply's type and data.
type Replies = Vec<(u32, Vec<u8>)>;
/// An error's type and message.
type Refusal = (u32, String);

struct Haggling<'a> {
    export: &'a Export,
    needs_tls: bool,
    is_structured: bool,
    has_allocation: bool,
    terms: Option<Terms>,
}

impl Terms {
    /// The size and the transmission flags.
    fn describe(&self) -> Vec<u8> {
        const READ_ONLY: u16 = 1 << 1;
        const DONT_FRAGMENT: u16 = 1 << 7;
        /// That there are flags, flush, several connections and the cache command.
        const ALWAYS: u16 = 1 | 1 << 2 | 1 << 8 | 1 << 10;
        /// FUA, trim, write-zeroes and fast zeroes.
        const WRITING: u16 = 1 << 3 | 1 << 5 | 1 << 6 | 1 << 11;
        let flags = ALWAYS
            | if self.read_only { READ_ONLY } else { WRITING }
            | if self.is_structured { DONT_FRAGMENT } else { 0 };
        [&self.size.to_be_bytes()[..], &flags.to_be_bytes()].concat()
    }
}

fn malformed() -> Refusal {
    (reply::INVALID, "the option's data is malformed".to_owned())
}

fn take_string<'a>(data: &mut &'a [u8]) -> Result<&'a [u8], Refusal> {
    let length = data.try_get_u32().map_err(|_| malformed())?;
    data.split_off(..length as usize).ok_or_else(malformed)
}

impl Haggling<'_> {
    fn check_name(&self, name: &[u8]) -> Result<(), Refusal> {
        let own = &self.export.name;
        if name.is_empty() || name == own.as_bytes() {
            Ok(())
        } else {
            Err((reply::UNKNOWN, format!("the one export here is {own}")))
        }
    }

    async fn open(&self) -> Result<Terms, NbdError> {
        let (file, Self { is_structured, has_allocation, .. }) = (self.export.open().await?, self);
        let size = file.stat().await?.size;
        Ok(Terms {
            file,
            size,
            read_only: self.export.read_only,
            is_structured: *is_structured,
            has_allocation: *has_allocation,
        })
    }

    /// The replies that come before the acknowledgement.
    async fn answer(&mut self, code: u32, mut data: &[u8]) -> Result<Replies, Refusal> {
        let name = self.export.name.as_bytes();
        match code {
            option::ABORT => Ok(Vec::new()),
            option::STARTTLS | option::LIST | option::STRUCTURED_REPLY if !data.is_empty() => Err(malformed()),
            option::STARTTLS if self.needs_tls => Ok(Vec::new()),
            option::STARTTLS if self.export.tls.is_some() => Err((reply::INVALID, "TLS is on already".to_owned())),
            option::STARTTLS => Err((reply::POLICY, "the export was started without --tls-certificates".to_owned())),
            _ if self.needs_tls => Err((reply::TLS_REQUIRED, "the export needs TLS".to_owned())),
            option::LIST => Ok(vec![(reply::SERVER, [&(name.len() as u32).to_be_bytes()[..], name].concat())]),
            option::STRUCTURED_REPLY => {
                self.is_structured = true;
                Ok(Vec::new())
            }
            option::INFO | option::GO => {
                let wanted = take_string(&mut data)?;
                data.try_get_u16().ok().filter(|count| 2 * usize::from(*count) == data.len()).ok_or_else(malformed)?;
                self.check_name(wanted)?;
                let terms = self.open().await.map_err(|error| (reply::UNKNOWN, error.to_string()))?;
                let sizes = [1, BLOCK as u32, MAX_PAYLOAD].map(u32::to_be_bytes).concat();
                let infos = [(0u16, &terms.describe()[..]), (1, name), (3, &sizes)]
                    .map(|(kind, info)| (reply::INFO, [&kind.to_be_bytes()[..], info].concat()));
                self.terms = (code == option::GO).then_some(terms);
                Ok(infos.into())
            }
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT => {
                self.contexts(code == option::SET_META_CONTEXT, data)
            }
            _ => Err((reply::UNSUPPORTED, "the option is not supported".to_owned())),
        }
    }

    fn contexts(&mut self, selects: bool, mut data: &[u8]) -> Result<Replies, Refusal> {
        self.has_allocation &= !selects;
        if selects && !self.is_structured {
            return Err((reply::INVALID, "structured replies come first".to_owned()));
        }
        let (name, count) = (take_string(&mut data)?, data.try_get_u32().map_err(|_| malformed())?);
        let queries = (0..count).map(|_| take_string(&mut data)).collect::<Result<Vec<_>, _>>()?;
        data.is_empty().then_some(()).ok_or_else(malformed)?;
        self.check_name(name)?;
        let is_wanted =
            queries.contains(&ALLOCATION) || (!selects && (queries.is_empty() || queries.contains(&&b"base:"[..])));
        self.has_allocation |= selects && is_wanted;
        let id = if selects { CONTEXT } else { 0 };
        Ok(Vec::from_iter(is_wanted.then(|| (reply::META_CONTEXT, [&id.to_be_bytes()[..], ALLOCATION].concat()))))
    }
}

/// Returns nothing if the client only wanted to look.
pub(super) async fn negotiate(
    export: &Export,
    mut peer: Box<dyn Connection>,
) -> Result<Option<(Box<dyn Connection>, Terms)>, NbdError> {
    peer.write_all(&[&b"NBDMAGIC"[..], OPTION_MAGIC, &((FIXED_NEWSTYLE | NO_ZEROES) as u16).to_be_bytes()].concat())
        .await?;
    let flags = peer.read_u32().await?;
    if flags & !(FIXED_NEWSTYLE | NO_ZEROES) != 0 {
        return Err(NbdError::Protocol("it sets an unknown flag"));
    }
    let mut haggling =
        Haggling { export, needs_tls: export.tls.is_some(), is_structured: false, has_allocation: false, terms: None };
    loop {
        if peer.read_u64().await?.to_be_bytes() != *OPTION_MAGIC {
            return Err(NbdError::Protocol("an option has the wrong magic"));
        }
        let (code, length, mut data) = (peer.read_u32().await?, peer.read_u32().await?, Vec::new());
        data.resize(length.min(MAX_OPTION) as usize, 0);
        peer.read_exact(&mut data).await?;
        tokio::io::copy(&mut (&mut peer).take(length.saturating_sub(MAX_OPTION).into()), &mut tokio::io::sink())
            .await?;
        if code == option::EXPORT_NAME {
            if haggling.needs_tls || haggling.check_name(&data).is_err() {
                return Err(NbdError::Protocol("it names another export, or has not started TLS"));
            }
            let terms = haggling.open().await?;
            peer.write_all(&[terms.describe(), vec![0; if flags & NO_ZEROES == 0 { 124 } else { 0 }]].concat()).await?;
            peer.flush().await?;
            return Ok(Some((peer, terms)));
        }
        let answer = if length > MAX_OPTION {
            Err((reply::TOO_BIG, "the option is too long".to_owned()))
        } else {
            haggling.answer(code, &data).await
        };
        let (is_granted, mut bytes) = (answer.is_ok(), Vec::new());
        for (kind, data) in answer.map_or_else(
            |(kind, message)| vec![(kind, message.into_bytes())],
            |replies| [replies, vec![(reply::ACK, Vec::new())]].concat(),
        ) {
            bytes.put_u64(REPLY_MAGIC);
            [code, kind, data.len() as u32].into_iter().for_each(|number| bytes.put_u32(number));
            bytes.extend(data);
        }
        let sent = peer.write_all(&bytes).await.and(peer.flush().await);
        if code == option::ABORT {
            return Ok(None);
        }
        sent?;
        if let Some(terms) = haggling.terms.take() {
            return Ok(Some((peer, terms)));
        }
        if let Some(tls) = export.tls.as_ref().filter(|_| code == option::STARTTLS && is_granted) {
            (peer, haggling.needs_tls) = (Box::new(tls.0.accept(peer).await?), false);
        }
    }
}
