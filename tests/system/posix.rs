//! One mount against POSIX: by two outside suites, and in what those leave out.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Dir, Mode, OFlags, RenameFlags, XattrFlags, linkat, renameat_with, setxattr};
use rustix::io::Errno;

use crate::harness::{
    Pair, Site, assert_holds, command, eventually, in_namespaces, is_full_size, open, shell, succeeds, xattr,
};

/// A mount at a path that every user can reach.
fn open_to_all(mount: &Path) -> &'static Path {
    succeeds(command("mount").arg("--bind").args([mount, "/mnt".as_ref()]));
    Path::new("/mnt")
}

#[test]
fn pjdfstest_has_no_failure() {
    in_namespaces(|| {
        let site = Site::with_volume(if is_full_size() { 3 } else { 1 }, 1);
        let settings = "[features]\nposix_fallocate = {}\nutimensat = {}\nutime_now = {}\nrename_ctime = {}\n\
            [settings]\nnaptime = 0.001\nallow_remount = false\nexpected_failures = []\n\
            [dummy_auth]\nentries = [['nobody', 'nogroup'], ['daemon', 'daemon']]\n";
        fs::write(site.path("pjdfstest.toml"), settings).unwrap();
        let printed = succeeds(
            command("pjdfstest").arg("-c").arg(site.path("pjdfstest.toml")).arg("-p").arg(open_to_all(&site.mount())),
        );
        let summary = printed.lines().next_back().unwrap();
        println!("{summary}");
        assert!(summary.contains(" 0 failed") && summary.contains(" 382 passed"), "{printed}");
    });
}

#[test]
fn fsx_finds_no_wrong_byte() {
    let (pair, (seeds, operations)) = (Pair::sized(), if is_full_size() { (3, 100_000) } else { (1, 1500) });
    let settings = "flen = 20971520\n[opsize]\nmax = 262144\n[weights]\nclose_open = 1\nread = 10\nwrite = 10\nmapread = 5\nmapwrite = 5\n\
        invalidate = 1\ntruncate = 1\nfsync = 1\nfdatasync = 1\nposix_fallocate = 1\npunch_hole = 2\nsendfile = 1\ncopy_file_range = 2\n";
    fs::write(pair.primary.path("fsx.toml"), settings).unwrap();
    for seed in 1..=seeds {
        pair.primary.processes.extend_watch();
        pair.secondary.processes.extend_watch();
        let printed = shell(
            &pair.primary.path(""),
            &format!("fsx -f fsx.toml -P . -N {operations} -S {seed} {}/{seed}", pair.near.display()),
        );
        assert!(printed.contains("A-OK"), "{printed}");
    }
    pair.assert_synced();
}

#[test]
fn acls_are_enforced_inherited_and_replicated() {
    in_namespaces(|| {
        let pair = Pair::new();
        let run = |script: &str| {
            shell(
                open_to_all(&pair.near),
                &format!("nobody() {{ setpriv --reuid=nobody --regid=nogroup --clear-groups \"$@\"; }}; {script}"),
            )
        };
        run(
            "umask 077; mkdir -m 755 d; setfacl -m d:u:nobody:rw,d:g::-,d:o::- d; echo x >d/f; mkdir d/e; echo y >plain",
        );
        assert_eq!(run("stat -c %a d/f d/e plain"), "660\n760\n600");
        assert_eq!(
            run("getfacl -cd d/e | grep nobody; nobody cat d/f; nobody cat plain || echo denied"),
            "user:nobody:rw-\nx\ndenied"
        );
        assert_eq!(run("chmod g= d/f; getfacl -c d/f | grep mask; nobody cat d/f || echo denied"), "mask::---\ndenied");
        assert_eq!(run("setfacl -m u:nobody:r plain; stat -c %a plain; nobody cat plain"), "640\ny");
        run("setfacl -b plain");
        assert_eq!(xattr(&pair.near.join("plain"), "system.posix_acl_access"), Err(Errno::NODATA));

        assert_eq!(run("install -m 2755 -o nobody plain own; nobody setfacl -m u:daemon:r own; stat -c %a own"), "755");
        assert_eq!(run("install -m 6777 plain tool; nobody sh -c 'echo >>tool'; stat -c %a tool"), "777");
        let capability = [0x0200_0000u32, 1, 0, 0, 0].map(u32::to_le_bytes).concat();
        setxattr(pair.near.join("tool"), "security.capability", &capability, XattrFlags::empty()).unwrap();
        run(
            "echo >>tool; mkfifo fifo; mknod null c 1 3; echo gone >null; touch -d '1960-01-01 00:00:00.123456789' fifo",
        );
        assert_eq!(xattr(&pair.near.join("tool"), "security.capability"), Err(Errno::NODATA));
        pair.assert_synced();
    });
}

#[test]
fn names_are_exchanged_and_a_file_is_made_without_one() {
    let site = Site::with_volume(1, 1);
    let mount = site.mount();
    let (at, flags) = (|name: &str| mount.join(name), RenameFlags::EXCHANGE);
    shell(&mount, "mkdir -p a/folder/inner b; echo file >b/file");
    renameat_with(CWD, at("a/folder"), CWD, at("b/file"), flags).unwrap();
    assert_eq!(shell(&site.mount(), "cat a/folder; ls b/file/inner/../..; stat -c %h a b"), "file\nfile\n2\n3");
    assert_eq!(renameat_with(CWD, at("a"), CWD, at("b"), RenameFlags::NOREPLACE), Err(Errno::EXIST));

    let files =
        [(); 2].map(|()| File::from(rustix::fs::open(&mount, OFlags::TMPFILE | OFlags::RDWR, Mode::RWXU).unwrap()));
    files.iter().for_each(|file| file.write_all_at(b"draft", 0).and_then(|()| file.sync_all()).unwrap());
    assert_eq!(files[0].metadata().unwrap().nlink(), 0);
    linkat(CWD, format!("/proc/self/fd/{}", files[0].as_raw_fd()), CWD, at("kept"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(files);
    eventually("the nameless file is gone", || site.pieces(0).len() == 2);
    assert_holds(at("kept"), b"draft");

    let folder = File::open(at("b/file/inner")).unwrap();
    fs::remove_dir(at("b/file/inner")).unwrap();
    assert_eq!((folder.metadata().unwrap().nlink(), Dir::read_from(&folder).map_or(0, Iterator::count)), (0, 0));
}

#[test]
fn each_limit_has_its_errno() {
    let site = Site::with_volume(1, 1);
    let path = site.mount().join("file");
    let file = open(&path);
    file.write_all_at(&[1], i64::MAX as u64 - 1).unwrap();
    assert_eq!(
        File::options()
            .append(true)
            .open(&path)
            .and_then(|mut file| std::io::Write::write(&mut file, &[1]))
            .unwrap_err()
            .kind(),
        ErrorKind::FileTooLarge
    );
    assert_eq!(
        std::os::unix::fs::symlink("x".repeat(4096), path.with_extension("link")).unwrap_err().kind(),
        ErrorKind::InvalidFilename
    );
    let set = |name: String, length| setxattr(&path, name, &vec![0; length], XattrFlags::empty());
    assert_eq!(
        [set("user.a".into(), 65_536), set("user.a".into(), 65_537), set(format!("user.{:0251}", 0), 1)],
        [Ok(()), Err(Errno::TOOBIG), Err(Errno::RANGE)]
    );
    assert_eq!((0..).find_map(|at| Some((at, set(format!("user.{at:0250}"), 1).err()?))), Some((255, Errno::NOSPC)));
}

#[test]
fn a_listing_has_each_lasting_name_once_while_another_mount_changes_the_directory() {
    let site = Site::with_volume(1, 1);
    let (one, other) = (site.mount(), site.mount());
    let name = |number: usize| format!("{number:04}{}", "x".repeat(100));
    fs::write(one.join("file"), "").unwrap();
    (0..1300).for_each(|number| fs::hard_link(one.join("file"), one.join(name(2 * number))).unwrap());
    let (mut listing, mut seen) = (Dir::new(File::open(&one).unwrap()).unwrap(), Vec::new());
    while let Some(entry) = listing.read().map(Result::unwrap) {
        seen.push((entry.file_name().to_str().unwrap().to_owned(), entry.offset()));
        if let Some(number) = seen.len().checked_sub(10).filter(|number| number % 20 == 0) {
            fs::remove_file(other.join(name(2 * number))).unwrap();
            fs::write(other.join(name(2 * number + 1)), "").unwrap();
        }
    }
    let expected = [".", ".."]
        .map(str::to_owned)
        .into_iter()
        .chain((0..1300).map(|number| name(2 * number)))
        .chain(["file".to_owned()]);
    assert!(seen.iter().map(|(name, _)| name.clone()).eq(expected));
    listing.seek(seen[25].1).unwrap();
    assert_eq!(listing.read().unwrap().unwrap().file_name().to_str().unwrap(), seen[26].0);
}
