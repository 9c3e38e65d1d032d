//! Reads the pieces of a brick that is not in service, and changes nothing.
//!
//! The pieces describe themselves. The changelog is asked, through a copy, only for one that has a damaged header.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fs, io};

use shardvol_changelog::{Changelog, Entry, Header, History, Indexed, Located, Span, StepPart};
use shardvol_config::{ConfigError, read_toml};
use shardvol_crypt::Codec;
use shardvol_format::brick::{BrickError, Head, MAX_SHARD_BLOCKS, Ownership};
use shardvol_format::{BLOCK, Blocks, Content, Extent, Generation, ShardId, Version};
use tokio::sync::OnceCell;

use crate::folder::{Folder, PIECES, STATE, label_path};
use crate::medium::File;
use crate::piece::format::{self, BadPreamble, PREAMBLE, Preamble, Scanned};
use crate::piece::load::next_record;
use crate::rescue::{FLOOR, LABEL};

/// A brick's folder, or the one in which it has kept its pieces at a rescue.
pub struct OfflineBrick {
    folder: Folder,
    pub label: Option<Ownership>,
    pieces: BTreeSet<ShardId>,
    /// Those that were discarded as damaged.
    damaged: BTreeSet<ShardId>,
    /// Of kept pieces: the first generation that is not theirs.
    floor: Option<Generation>,
    scratch: PathBuf,
    changelog: OnceCell<Option<Changelog>>,
}

/// The versions that one piece holds.
pub struct Replica {
    file: fs::File,
    history: History,
    /// Those whose records are not torn, with the last byte that each proves.
    heads: BTreeMap<Version, u32>,
    /// It has lost records that were durable.
    pub is_cut_short: bool,
}

fn shards_in(folder: &Path, prefix: &str) -> io::Result<BTreeSet<ShardId>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(BTreeSet::new()),
        entries => entries?.collect::<io::Result<Vec<_>>>()?,
    };
    Ok(entries.iter().filter_map(|entry| ShardId::parse(entry.file_name().to_str()?.strip_prefix(prefix)?)).collect())
}

impl OfflineBrick {
    pub fn lies_in(path: &Path) -> bool {
        label_path(path).exists() || path.join(PIECES).join("00").is_dir() || path.join(LABEL).exists()
    }

    /// Lists the pieces, and returns what kept it from listing some. It may make the folder `scratch`.
    pub fn open(path: &Path, scratch: PathBuf) -> Result<(Self, Vec<io::Error>), BrickError> {
        let (folder, is_kept) = (Folder::new(path), path.join(LABEL).exists());
        let label = match read_toml(&if is_kept { path.join(LABEL) } else { label_path(path) }) {
            Err(error @ ConfigError::Format { .. }) => return Err(folder.unfit(error)),
            label => label.ok(),
        };
        let (mut failures, mut floor) = (Vec::new(), None);
        let mut list =
            |folder: &Path, prefix| shards_in(folder, prefix).map_err(|error| failures.push(error)).unwrap_or_default();
        let pieces = if is_kept {
            let number = fs::read_to_string(path.join(FLOOR))?.trim().parse();
            floor = Some(Generation(number.map_err(|cause| folder.unfit(format!("{FLOOR}: {cause}")))?));
            list(path, "")
        } else {
            (0..=u8::MAX).flat_map(|bucket| list(&folder.bucket(bucket), "")).collect()
        };
        let damaged = list(&path.join(STATE), "damaged.");
        Ok((Self { folder, label, pieces, damaged, floor, scratch, changelog: OnceCell::new() }, failures))
    }

    fn path(&self) -> &Path {
        self.folder.path()
    }

    /// The shards in `range` of which it has a piece. One may come twice.
    pub fn shards(&self, range: impl std::ops::RangeBounds<ShardId> + Clone) -> impl Iterator<Item = ShardId> {
        self.pieces.range(range.clone()).chain(self.damaged.range(range)).copied()
    }

    /// The shard's piece and the one that was discarded as damaged, as far as they exist.
    pub async fn replicas(&self, shard: ShardId) -> Vec<Result<Replica, BrickError>> {
        let piece = if self.floor.is_some() { self.path().join(shard.to_string()) } else { self.folder.piece(shard) };
        let damaged = self.path().join(STATE).join(format!("damaged.{shard}"));
        let mut replicas = Vec::new();
        for (_, path) in
            [(&self.pieces, piece), (&self.damaged, damaged)].iter().filter(|(all, _)| all.contains(&shard))
        {
            replicas.push(self.load(shard, path).await);
        }
        replicas
    }

    async fn load(&self, shard: ShardId, path: &Path) -> Result<Replica, BrickError> {
        let (file, mut bytes) = (fs::File::open(path)?, [0; PREAMBLE]);
        let (size, _zeros_otherwise) = (file.length()?, file.read_at(&mut bytes, 0));
        let preamble = match Preamble::decode(&bytes) {
            Ok(preamble) if preamble.shard == shard => preamble,
            Err(BadPreamble::Format(found)) => return Err(BrickError::Format { shard, found, known: format::FORMAT }),
            _ => match self.layout(shard).await {
                Some(layout) => Preamble { shard, layout, sealed: 0 },
                // A crash came before the first sync.
                None if bytes == [0; PREAMBLE] => Preamble { shard, layout: 0, sealed: 0 },
                None => return Err(BrickError::Damaged { shard, position: 0 }),
            },
        };
        let mut replica = Replica { file, history: History::default(), heads: BTreeMap::new(), is_cut_short: false };
        let mut length = replica.scan(&preamble, PREAMBLE as u64, size, self.floor)?;
        if length < preamble.sealed
            && let Some(indexed) = self.indexed(&preamble).await.filter(|indexed| indexed.length > length)
        {
            replica = Replica { history: History::default(), heads: BTreeMap::new(), ..replica };
            indexed.entries.into_iter().for_each(|entry| replica.add(entry, true, self.floor));
            length = replica.scan(&preamble, indexed.length, size, self.floor)?;
        }
        replica.is_cut_short = length < preamble.sealed;
        Ok(replica)
    }

    async fn changelog(&self) -> Option<&Changelog> {
        let open = async || {
            let (original, copy) = (self.folder.changelog(), self.scratch.join("changelog.db"));
            fs::create_dir_all(&self.scratch).and_then(|()| fs::copy(&original, &copy)).ok()?;
            let _may_not_exist = fs::copy(original.with_extension("db-wal"), copy.with_extension("db-wal"));
            Changelog::open(&copy).await.ok()
        };
        self.changelog.get_or_init(open).await.as_ref()
    }

    async fn layout(&self, shard: ShardId) -> Option<u64> {
        self.changelog().await?.layout(shard).await.ok()?
    }

    async fn indexed(&self, preamble: &Preamble) -> Option<Indexed> {
        self.changelog().await?.load(preamble.shard, preamble.layout).await.ok()?
    }
}

impl Replica {
    /// Takes in the records from `start` on, and returns where they end. A bad block among the last may be a tear or
    /// rot. So what follows it counts for a version that the catalog names, but is no head.
    fn scan(
        &mut self,
        preamble: &Preamble,
        mut start: u64,
        size: u64,
        floor: Option<Generation>,
    ) -> Result<u64, BrickError> {
        let mut is_sound = true;
        while start < size {
            let sound = is_sound.then(|| next_record(&self.file, preamble, start, size).ok()?).flatten();
            let any = || format::read_entry(&self.file, preamble.layout, start, size).unwrap_or(Scanned::Broken);
            let entry = match sound.map_or_else(any, Scanned::Sound) {
                Scanned::Sound(entry) => entry,
                Scanned::Broken => break,
                Scanned::Unknown => return Err(format::unknown_record(preamble.shard)),
            };
            (is_sound, start) = (sound.is_some(), entry.position + entry.header.body_length());
            self.add(entry, is_sound, floor);
        }
        Ok(start)
    }

    fn add(&mut self, entry: Entry, is_sound: bool, floor: Option<Generation>) {
        let Header::Part(StepPart { head, .. }) = entry.header else { return };
        if floor.is_none_or(|floor| head.version.generation < floor) {
            self.history.add(entry);
            if is_sound && self.history.holds(head.version) {
                self.heads.entry(head.version).or_insert(head.end);
            }
        }
    }

    pub fn holds(&self, version: Version) -> bool {
        self.history.holds(version)
    }

    /// Its versions up to `limit`, oldest first.
    pub fn heads(&self, limit: Version) -> impl DoubleEndedIterator<Item = Head> {
        self.heads.range(..=limit).map(|(&version, &end)| Head { version, end })
    }

    /// The blocks that hold data in a version.
    pub fn data(&mut self, version: Version) -> Vec<Range<u32>> {
        let mut runs = Vec::<Range<u32>>::new();
        let located = self.history.locate(version, 0..MAX_SHARD_BLOCKS).unwrap_or_default();
        for blocks in located.iter().filter(|located| located.span.seal.is_some()).map(|located| located.span.blocks())
        {
            match runs.last_mut().filter(|last| last.end == blocks.start) {
                Some(last) => last.end = blocks.end,
                None => runs.push(blocks),
            }
        }
        runs
    }

    /// The data of a version that lies in `blocks`, if all of it passes its checksums.
    pub fn extents(&mut self, version: Version, blocks: Range<u32>) -> Option<Vec<Extent>> {
        let located = self.history.locate(version, blocks)?.into_iter();
        let read = |Located { span, position }| {
            let (mut bytes, seal) = (vec![0; span.length() as usize], span.seal?);
            self.file.read_at(&mut bytes, position).ok()?;
            let extent = Extent { first: span.first, content: Content::Data(Blocks { seal, bytes: bytes.into() }) };
            extent.verify().is_ok().then_some(extent)
        };
        located.filter(|located| located.span.seal.is_some()).map(read).collect()
    }

    /// Fills `out` with the blocks from `first` on, which must hold data. It says whether all passed their checksums.
    pub fn read(&mut self, codec: &Codec, version: Version, first: u32, out: &mut [u8]) -> bool {
        let (blocks, mut filled) = (first..first + (out.len() / BLOCK) as u32, 0);
        for located in self.history.locate(version, blocks.clone()).unwrap_or_default() {
            let Span { first: start, count, seal: Some(seal), .. } = located.span else { return false };
            let mut bytes = vec![0; located.span.length() as usize];
            let read = self.file.read_at(&mut bytes, located.position);
            let extent = Extent { first: start, content: Content::Data(Blocks { seal, bytes: bytes.into() }) };
            if read.is_err()
                || extent.verify().and_then(|()| codec.decode(&extent, first as usize * BLOCK, out)).is_err()
            {
                return false;
            }
            filled += count as usize;
        }
        filled == blocks.len()
    }
}
