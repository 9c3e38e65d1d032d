//! Locks hold across mounts, and end with their owner.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_RDLCK, F_UNLCK, F_WRLCK, flock};
use rustix::process::Signal;

use crate::harness::{Site, command, eventually, fails, open, shell};

fn range(kind: i32, start: i64, length: i64) -> flock {
    flock { l_type: kind as _, l_whence: 0, l_start: start, l_len: length, l_pid: 0 }
}

/// Says whether the open file got the lock.
fn try_lock(file: &File, kind: i32, start: i64, length: i64) -> bool {
    match fcntl(file, FcntlArg::F_OFD_SETLK(&range(kind, start, length))) {
        Err(nix::Error::EAGAIN) => false,
        outcome => outcome.unwrap() == 0,
    }
}

fn holder(file: &File, start: i64, length: i64) -> (i32, i64, i64) {
    let mut found = range(F_WRLCK, start, length);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut found)).unwrap();
    (found.l_type.into(), found.l_start, found.l_len)
}

#[test]
fn ranges_are_shared_split_waited_for_and_freed_at_close() {
    let site = Site::with_volume(3, 1);
    let (one, other) = (site.mount().join("file"), site.mount().join("file"));
    let (first, second) = (open(&one), open(&other));
    assert!(
        try_lock(&first, F_RDLCK, 0, 100) && try_lock(&second, F_RDLCK, 50, 0) && !try_lock(&second, F_WRLCK, 99, 5)
    );
    assert!(try_lock(&first, F_UNLCK, 10, 10) && try_lock(&second, F_WRLCK, 10, 10));
    assert_eq!(
        [holder(&first, 15, 1), holder(&first, 500, 1), holder(&first, 0, 10)],
        [(F_WRLCK, 10, 10), (F_RDLCK, 50, 0), (F_UNLCK, 0, 10)]
    );
    assert!(!try_lock(&open(&one), F_WRLCK, 0, 1), "another open file of the same mount is another owner");

    (0..3).for_each(|node| {
        site.kill_node(node);
        site.start_node(node);
    });
    assert!(!try_lock(&first, F_RDLCK, 15, 1));
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| fcntl(&second, FcntlArg::F_OFD_SETLKW(&range(F_WRLCK, 0, 0))));
        assert_eq!(holder(&open(&other), 0, 1), (F_RDLCK, 0, 10));
        drop(first);
        waiter.join().unwrap().unwrap();
    });
    assert!(try_lock(&second, F_UNLCK, 0, 0));

    let first = open(&one);
    fcntl(&first, FcntlArg::F_SETLK(&range(F_WRLCK, 0, 0))).unwrap();
    assert!(!try_lock(&second, F_RDLCK, 7, 1));
    drop(File::open(&one).unwrap());
    assert!(try_lock(&second, F_RDLCK, 7, 1), "a process's locks end when it closes any descriptor");
}

#[test]
fn flock_and_qemu_exclude_another_mount_and_a_signal_ends_a_wait() {
    let site = Site::with_volume(1, 1);
    let (one, other) = (site.mount(), site.mount());
    let held = open(one.join("file"));
    held.lock().unwrap();
    assert_eq!(
        shell(
            &other,
            "flock -n file true || echo $?; flock -w 0.3 file true || echo $?; timeout -s KILL 0.3 flock file true || echo $?"
        ),
        "1\n1\n137"
    );
    drop(held);
    shell(&other, "flock file qemu-img create -qf qcow2 image 1M");

    let opener = format!("qemu-io -c 'write 0 1k' {}/image", other.display());
    let script = format!(
        "coproc qemu-io image; echo 'write 0 1k' >&${{COPROC[1]}}; read -r _ <&${{COPROC[0]}}; {opener}; exit $?"
    );
    fails(command("bash").args(["-c", &script]).current_dir(&one), 1, "Failed to get \"write\" lock");
}

#[test]
fn a_silent_clients_locks_are_freed_and_it_may_not_write_afterwards() {
    let site = Site::with_volume(1, 1);
    let (silent, other) = (site.mount(), site.mount());
    let (lost, taker) = (open(silent.join("file")), open(other.join("file")));
    assert!(try_lock(&lost, F_WRLCK, 0, 0));
    site.processes.signal(&silent, Signal::STOP);
    eventually("the lock is free", || try_lock(&taker, F_WRLCK, 0, 0));
    site.processes.signal(&silent, Signal::CONT);
    assert_eq!(lost.write_all_at(b"late", 0).unwrap_err().raw_os_error(), Some(nix::libc::EIO));
    assert_eq!(lost.set_len(9).unwrap_err().raw_os_error(), Some(nix::libc::EIO));
    assert_eq!(taker.metadata().unwrap().len(), 0);
}
