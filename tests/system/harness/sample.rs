//! A tree with all that a copy must keep, and a way to compare trees on different file systems.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::{MIB, SHARD, data_runs, noise, open, shell, write_at};

const SCRIPT: &str = r"
    mkdir -p a/b empty; echo one >a/b/file; ln a/b/file twin; : >nothing; echo odd >$'odd \xff\nname'
    ln -s ../nowhere a/link; mkfifo fifo; mknod null c 1 3
    chown -h 12:34 a/b twin a/link; chmod 4751 twin; chmod 1777 empty
    setfattr -n user.note -v kept twin a; setfattr -n trusted.note -v 0x00ff large
    setfacl -m u:56:r large; setfacl -m g:78:rx,d:u:56:rw a
    touch -h -d '2001-02-03 04:05:06.789012345' twin a/link a/b large";

/// Fills a new directory.
pub fn make_sample(root: &Path) {
    fs::create_dir(root).unwrap();
    write_at(root.join("large"), 0, &noise(1, SHARD + MIB + 7));
    write_at(root.join("sparse"), MIB, &noise(2, 8192));
    write_at(root.join("sparse"), 2 * SHARD, &noise(3, 4096));
    open(root.join("sparse")).set_len(3 * SHARD as u64 + 5).unwrap();
    shell(root, SCRIPT);
}

/// Names, attributes, xattrs, ACLs and contents.
pub fn listing(root: &Path) -> String {
    let script = r"export LC_ALL=C
        find . -type d -printf '%p %m %U:%G %T@\n' -o -printf '%p %y %m %U:%G %T@ %n %l\n' | sort
        find . -print0 | sort -z | xargs -0 getfattr -h -d -e hex -m '^(user|trusted|system)\.'
        find . -type f -print0 | sort -z | xargs -0r cksum";
    shell(root, script)
}

/// Checks a copy of the sample against the original's listing, and in what no listing shows.
#[track_caller]
pub fn assert_is_sample(root: &Path, original: &str) {
    for part in ["./twin f 4751 12:34 ", "user.note=", "trusted.note=", "posix_acl_access=", "posix_acl_default="] {
        assert!(original.contains(part), "{part} is not in {original}");
    }
    assert_eq!(listing(root), original);
    assert_eq!(data_runs(&root.join("sparse")), [MIB..MIB + 8192, 2 * SHARD..2 * SHARD + 4096]);
    let found = |name: &str| root.join(name).metadata().unwrap();
    assert_eq!(found("twin").ino(), found("a/b/file").ino());
    assert_eq!(found("null").rdev(), rustix::fs::makedev(1, 3));
}
