//! `shardvol demo`, and a real image through it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::*;

fn demo(dir: &Path, flags: &str, script: &str) -> Command {
    let mut demo = command(SHARDVOL);
    demo.arg("demo").arg(dir).args(flags.split_whitespace()).args(["--", "sh", "-euc", script]).current_dir(dir);
    demo
}

#[track_caller]
fn assert_all_stopped(dir: &Path) {
    assert!(!fs::read_to_string("/proc/mounts").unwrap().contains(dir.to_str().unwrap()));
    for node in fs::read_dir(dir.join("nodes")).unwrap() {
        fs::File::open(node.unwrap().path().join("pid")).unwrap().try_lock().unwrap();
    }
}

fn replicate_an_image(shard_size: &str) {
    let dir = scratch();
    fs::create_dir(dir.path().join("tree")).unwrap();

    (0..40)
        .for_each(|at| fs::write(dir.path().join(format!("tree/{at}")), noise(at, 7 * MIB / 4 + at as usize)).unwrap());
    let script = r#"
        PATH=$PATH:/usr/sbin:/sbin
        check() {
            shardvol volume geo-replication $SESSION wait
            qemu-img compare -f raw -F qcow2 disk.raw $SECONDARY/disk.qcow2
            qemu-img check $SECONDARY/disk.qcow2
        }
        mke2fs -q -t ext4 -d tree disk.raw 512M
        qemu-img convert -f raw -O qcow2 disk.raw $PRIMARY/disk.qcow2
        test $(stat -c %s $PRIMARY/disk.qcow2) -gt $((64 << 20))
        check
        for image in "-f raw disk.raw" "-f qcow2 $PRIMARY/disk.qcow2"; do
            qemu-io -c 'write -P 7 3M 5M' -c 'write -P 9 500M 1000' -c 'write -z 40M 1M' $image
        done
        check
    "#;
    let printed = succeeds(&mut demo(dir.path(), &format!("--shard-size {shard_size}"), script));
    assert_eq!(
        (printed.matches("Images are identical").count(), printed.matches("No errors were found").count()),
        (2, 2)
    );
}

#[test]
fn an_image_and_a_later_change_reach_the_secondary_in_small_shards() {
    replicate_an_image("4MB");
}

#[test]
fn an_image_and_a_later_change_reach_the_secondary_in_large_shards() {
    replicate_an_image("64MB");
}

#[test]
fn a_command_gets_the_variables_and_the_demo_resumes() {
    let dir = scratch();
    let script = r#"
        echo kept > $PRIMARY/file
        shardvol volume geo-replication $SESSION wait
        shardvol --config $SECONDARY_CONFIG volume info | grep 'Number of Bricks'
        echo $LINK | tr -d 0-9
        set -- $PRIMARY_NODES $SECONDARY_NODES
        echo $#
        kill -9 $(cat $2/pid)
        while kill -0 $(cat $2/pid) 2>/dev/null; do sleep 0.05; done
        (shardvol node run $2 2>/dev/null &) | head -n 1 >/dev/null
        exit 7
    "#;
    let output = demo(dir.path(), "--secondary-replica 2", script).output().unwrap();
    let expected = "Number of Bricks: 1 x 2 = 2\nudp {,}\n5\n";
    assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stdout)), (Some(7), expected), "{output:?}");
    assert_all_stopped(dir.path());

    // A node that is still there when the demo starts may go at any moment, and is replaced.
    let mut stray = Command::new(SHARDVOL)
        .args(["node", "run", "--exit-with-parent"])
        .arg(dir.path().join("nodes/secondary-1"))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    BufReader::new(stray.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let script = format!("set -- $SECONDARY_NODES; test $(cat $1/pid) != {}", stray.id());
    succeeds(&mut demo(dir.path(), "", &script));
    assert!(stray.wait().unwrap().success());

    let script = "echo more >> $PRIMARY/file; shardvol volume geo-replication $SESSION wait; cat $SECONDARY/file";
    assert_eq!(succeeds(&mut demo(dir.path(), "", script)), "kept\nmore");
    fails(&mut demo(dir.path(), "--secondary-replica 3", "true"), 1, "has 2 nodes, not 3");
}

/// What the demo prints until it waits for Ctrl-C, which it then gets.
fn tour(dir: &Path) -> String {
    let mut demo = command(SHARDVOL).arg("demo").arg(dir).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let printed: Vec<_> = lines.take_while(|line| !line.contains("Ctrl-C")).collect();
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert!(demo.wait().unwrap().success());
    assert_all_stopped(dir);
    printed.join("\n")
}

#[test]
fn with_no_command_it_shows_a_file_arrive_with_or_without_a_mount() {
    let dir = scratch();
    let printed = tour(dir.path());
    assert!(printed.contains("every byte is the same") && printed.contains("$PRIMARY/"), "{printed}");

    fs::remove_dir(dir.path().join("primary")).unwrap();
    fs::write(dir.path().join("primary"), "nothing can be mounted here").unwrap();
    let printed = tour(dir.path());
    assert!(printed.contains("every byte is the same") && printed.contains("uses `put` and `get`"), "{printed}");
}
