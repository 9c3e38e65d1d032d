//! Compares two directory trees in all that a secondary must keep.

use std::fs;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::io::Errno;

use super::assert_holds;

pub fn xattr(path: &Path, name: impl rustix::path::Arg) -> rustix::io::Result<Vec<u8>> {
    let mut value = vec![0; 1 << 16];
    let length = rustix::fs::lgetxattr(path, name, &mut value)?;
    Ok(value[..length].to_vec())
}

/// Where a file has data, by `SEEK_DATA` and `SEEK_HOLE`.
pub fn data_runs(path: &Path) -> Vec<Range<usize>> {
    use rustix::fs::{SeekFrom, seek};
    let (file, mut runs, mut at) = (File::open(path).unwrap(), Vec::new(), 0);
    loop {
        let start = match seek(&file, SeekFrom::Data(at)) {
            Err(Errno::NXIO) => return runs,
            start => start.unwrap(),
        };
        at = seek(&file, SeekFrom::Hole(start)).unwrap();
        runs.push(start as usize..at as usize);
    }
}

fn describe(path: &Path) -> impl PartialEq + std::fmt::Debug {
    let (found, mut names) = (fs::symlink_metadata(path).unwrap(), vec![0; 1 << 16]);
    let length = rustix::fs::llistxattr(path, &mut names).unwrap();
    let names = names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty());
    let xattrs: Vec<_> = names.map(|name| (name.to_vec(), xattr(path, name).unwrap())).collect();
    let entries =
        found.is_dir().then(|| fs::read_dir(path).unwrap().map(|entry| entry.unwrap().file_name()).collect::<Vec<_>>());
    // Equal inode numbers mean equal groups of hard links.
    let identity = (found.ino(), found.nlink(), found.mode(), found.uid(), found.gid());
    let holes = (found.blocks(), found.is_file().then(|| data_runs(path)));
    (identity, found.rdev(), holes, found.len(), found.modified().unwrap(), xattrs, entries, fs::read_link(path).ok())
}

#[track_caller]
pub fn assert_same_tree(near: &Path, far: &Path) {
    assert_eq!(describe(near), describe(far), "{}", far.display());
    let kind = fs::symlink_metadata(near).unwrap().file_type();
    if kind.is_file() {
        assert_holds(far, &fs::read(near).unwrap());
    } else if kind.is_dir() {
        for name in fs::read_dir(near).unwrap().map(|entry| entry.unwrap().file_name()) {
            assert_same_tree(&near.join(&name), &far.join(&name));
        }
    }
}
