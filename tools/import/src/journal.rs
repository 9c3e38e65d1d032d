//! Which inodes of the volume an import has made, from what, under which paths, and how it left them.
//!
//! An inode is entered before it is made or changed. So to lose the journal's end is to take a copy for somebody
//! else's, never the other way round.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use shardvol_config::files;
pub(crate) use shardvol_format::stored::import::{Digest, FORMAT, Record, digest};
use shardvol_format::stored::import::{Entry, Identity, MAGIC, frame};
use shardvol_format::{Gfid, decode};
use shardvol_task::blocking;

use crate::error::{ImportError, Outcome};

/// How many outdated entries the file may have, beyond one for each record.
const SLACK: usize = 10_000;

fn path_digest(path: &Path) -> Digest {
    digest(path.as_os_str().as_bytes())
}

fn paths_of(gfid: Gfid) -> RangeInclusive<(Gfid, Digest)> {
    (gfid, [0; 8])..=(gfid, [u8::MAX; 8])
}

#[derive(Default)]
struct Records {
    paths: BTreeSet<(Gfid, Digest)>,
    by_gfid: BTreeMap<Gfid, Record>,
    by_identity: BTreeMap<Identity, Gfid>,
}

impl Records {
    fn set(&mut self, gfid: Gfid, entry: Entry) {
        match entry {
            Entry::Path(path, true) => _ = self.paths.insert((gfid, path)),
            Entry::Path(path, false) => _ = self.paths.remove(&(gfid, path)),
            Entry::Record(record) => self.set_record(gfid, record),
        }
    }

    fn set_record(&mut self, gfid: Gfid, record: Option<Record>) {
        if record.is_none() {
            self.paths.extract_if(paths_of(gfid), |_| true).for_each(drop);
        }
        if let Some(old) = self.by_gfid.remove(&gfid)
            && self.by_identity.get(&old.identity) == Some(&gfid)
        {
            self.by_identity.remove(&old.identity);
        }
        if let Some(record) = record {
            self.by_identity.insert(record.identity, gfid);
            self.by_gfid.insert(gfid, record);
        }
    }

    /// Takes in entries up to one that is torn or damaged.
    fn replay(&mut self, mut bytes: &[u8]) {
        while let Some((length, rest)) = bytes.split_first()
            && let Some((body, rest)) = rest.split_at_checked(usize::from(*length))
            && let Some((sum, rest)) = rest.split_first_chunk::<{ size_of::<Digest>() }>()
        {
            let Some((gfid, entry)) = decode(body).ok().filter(|_| *sum == digest(body)) else {
                // What is lost may have said that these were finished.
                self.by_gfid.values_mut().for_each(|record| record.left = record.left.or(Record::foreign().left));
                return;
            };
            self.set(gfid, entry);
            bytes = rest;
        }
    }
}

pub(crate) struct Journal {
    path: PathBuf,
    origin: Digest,
    records: RefCell<Records>,
    file: RefCell<File>,
    appended: Cell<usize>,
    _lock: File,
}

fn failed(path: &Path) -> impl Fn(io::Error) -> ImportError {
    move |cause| ImportError::Journal { path: path.to_owned(), cause }
}

/// Makes the folder for journals, unless it would lie in `source`.
pub(crate) fn make_folder(path: &Path, source: &Path) -> Outcome<PathBuf> {
    let path = std::path::absolute(path).map_err(failed(path))?;
    if path.ancestors().find_map(|path| path.canonicalize().ok()).is_some_and(|path| path.starts_with(source)) {
        return Err(ImportError::JournalInside { path });
    }
    DirBuilder::new().recursive(true).mode(0o700).create(&path).map_err(failed(&path))?;
    Ok(path)
}

/// Writes a file that has each record once, and opens it.
fn rewrite(path: &Path, origin: &Digest, records: &Records) -> Outcome<File> {
    let mut bytes = [format!("{MAGIC}{FORMAT}\n").as_bytes(), origin].concat();
    records.by_gfid.iter().for_each(|(gfid, record)| bytes.extend(frame(*gfid, Entry::Record(Some(*record)))));
    records.paths.iter().for_each(|(gfid, path)| bytes.extend(frame(*gfid, Entry::Path(*path, true))));
    files::replace(path, &bytes).and_then(|()| File::options().append(true).open(path)).map_err(failed(path))
}

fn parse(path: &Path, bytes: &[u8], origin: &Digest) -> Outcome<Records> {
    let (line, rest) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n').map_or(0, |at| at + 1));
    let mut records = Records::default();
    match String::from_utf8_lossy(line).strip_prefix(MAGIC).and_then(|format| format.trim().parse().ok()) {
        Some(FORMAT) => match rest.strip_prefix(origin) {
            Some(entries) => records.replay(entries),
            None => return Err(ImportError::OtherSource { journal: path.to_owned() }),
        },
        Some(found) => return Err(ImportError::Format { path: path.to_owned(), found }),
        None => return Err(failed(path)(io::Error::other("it is damaged, so remove it to begin anew"))),
    }
    Ok(records)
}

impl Journal {
    pub fn open(path: PathBuf, origin: &Digest) -> Outcome<Self> {
        let lock = File::create(path.with_added_extension("lock")).map_err(failed(&path))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(ImportError::Running),
            locked => locked.map_err(io::Error::from).map_err(failed(&path))?,
        }
        let records = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Records::default(),
            bytes => parse(&path, &bytes.map_err(failed(&path))?, origin)?,
        };
        let file = rewrite(&path, origin, &records)?.into();
        Ok(Self { path, origin: *origin, records: records.into(), file, appended: Cell::new(0), _lock: lock })
    }

    pub fn get(&self, gfid: Gfid) -> Option<Record> {
        self.records.borrow().by_gfid.get(&gfid).copied()
    }

    /// The latest copy of an inode of the source.
    pub fn copy_of(&self, identity: &Identity) -> Option<(Gfid, Record)> {
        let gfid = *self.records.borrow().by_identity.get(identity)?;
        Some((gfid, self.get(gfid)?))
    }

    pub fn put(&self, gfid: Gfid, record: Record) -> Outcome {
        let is_news = self.get(gfid).is_none_or(|old| Record { pass: record.pass, ..old } != record);
        self.set(gfid, Entry::Record(Some(record)), is_news)
    }

    pub fn forget(&self, gfid: Gfid) -> Outcome {
        self.set(gfid, Entry::Record(None), self.get(gfid).is_some())
    }

    /// Whether the import has given a copy this path. Any other is somebody's way to keep it.
    pub fn has_path(&self, gfid: Gfid, path: &Path) -> bool {
        self.records.borrow().paths.contains(&(gfid, path_digest(path)))
    }

    pub fn count_paths(&self, gfid: Gfid) -> usize {
        self.records.borrow().paths.range(paths_of(gfid)).count()
    }

    pub fn set_path(&self, gfid: Gfid, path: &Path, has: bool) -> Outcome {
        self.set(gfid, Entry::Path(path_digest(path), has), self.has_path(gfid, path) != has)
    }

    fn set(&self, gfid: Gfid, entry: Entry, is_news: bool) -> Outcome {
        if is_news {
            self.file.borrow_mut().write_all(&frame(gfid, entry)).map_err(failed(&self.path))?;
            self.appended.set(self.appended.get() + 1);
        }
        self.records.borrow_mut().set(gfid, entry);
        Ok(())
    }

    pub async fn sync(&self) -> Outcome {
        let file = self.file.borrow().try_clone().map_err(failed(&self.path))?;
        blocking(move || file.sync_data()).await.map_err(failed(&self.path))
    }

    /// Keeps the file from growing for as long as a source is followed.
    pub fn compact(&self) -> Outcome {
        let records = self.records.borrow();
        if self.appended.get() > 3 * records.by_gfid.len() + SLACK {
            self.file.replace(rewrite(&self.path, &self.origin, &records)?);
            self.appended.set(0);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORIGIN: Digest = [1; 8];

    /// A journal in which one inode is begun and finished, and its file's bytes.
    fn finished(path: &Path) -> (Gfid, Vec<u8>) {
        let (journal, gfid) = (Journal::open(path.to_owned(), &ORIGIN).unwrap(), Gfid::random());
        journal.put(gfid, Record::default()).unwrap();
        journal.put(gfid, Record { is_whole: true, left: Some([7; 8]), ..Record::default() }).unwrap();
        assert!(matches!(Journal::open(path.to_owned(), &ORIGIN), Err(ImportError::Running)));
        (gfid, fs::read(path).unwrap())
    }

    #[test]
    fn a_torn_entry_is_dropped_and_a_damaged_one_gives_up_what_was_unfinished() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("journal");
        let (gfid, mut bytes) = finished(&path);
        let left = |bytes: &[u8]| parse(&path, bytes, &ORIGIN).unwrap().by_gfid[&gfid].left;
        assert_eq!([left(&bytes), left(&bytes[..bytes.len() - 1])], [Some([7; 8]), None]);
        *bytes.last_mut().unwrap() ^= 1;
        assert_eq!(left(&bytes), Record::foreign().left);
    }

    #[test]
    fn a_journal_of_another_source_or_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("journal");
        let (_, mut bytes) = finished(&path);
        assert!(matches!(parse(&path, &bytes, &[2; 8]), Err(ImportError::OtherSource { .. })));
        bytes[MAGIC.len()] = b'2';
        let error = parse(&path, &bytes, &ORIGIN).err().unwrap().to_string();
        assert!(error.ends_with("has format 2, and this release reads format 1"), "{error}");
    }
}
