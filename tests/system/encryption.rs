//! Encrypted volumes: what their disks show, who can open them, and what becomes of blocks that were tampered with.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use shardvol_crypt::SEAL;
use shardvol_format::{BLOCK, Blocks};

use crate::harness::*;

const MARKER: &str = "Zq7marker";

/// Fails if a file of the site's nodes or bricks has the marker, or a master key.
#[track_caller]
fn assert_shows_nothing(site: &Site, key: &Path) {
    let script =
        format!("grep -rlaF -e {MARKER} -e $(head -n 1 {}) node?/ node?.log brick? || [ $? = 1 ]", key.display());
    assert_eq!(shell(&site.path(""), &script), "");
}

fn write_markers(mount: &Path) {
    let script =
        "mkdir $M; cd $M; seq -f $M%g 9000 >$M.txt; ln -s $M.txt link; setfattr -n user.$M -v $M $M.txt; sync $M.txt";
    shell(mount, &format!("M={MARKER}; {script}"));
}

#[track_caller]
fn assert_has_markers(mount: &Path) {
    let read =
        shell(&mount.join(MARKER), "LC_ALL=C ls; tail -n 1 link; getfattr -d -- *.txt | grep user; stat -c %s link");
    assert_eq!(read, format!("{MARKER}.txt\nlink\n{MARKER}9000\nuser.{MARKER}=\"{MARKER}\"\n13"));
}

fn restart_with_key(site: &Site, variable: &str, value: &str) {
    site.kill_node(0);
    site.processes.start_under("node run", &site.nodes[0].folder, &[(variable, value)]);
}

#[test]
fn with_client_keys_no_node_sees_anything_and_a_keyless_secondary_is_promoted_and_then_opened() {
    let (near, far) = (Site::with_volume(1, 1), Site::with_volume(1, 1));
    let key = near.new_key("key");
    near.run("volume encryption vol enable client-keys --key-file key");
    near.replicate_to(&far, "");
    near.session(&far, "config retention 1h:1d");
    let option = format!("-o key-file={}", key.display());
    let mount = near.mount_with(&option);
    write_markers(&mount);
    let image = "qemu-img create -qf qcow2 $I 64M; qemu-io -c 'write -P 7 0 9M' -c 'write -P 8 33M 100k' $I >/dev/null";
    shell(&near.path(""), &format!("I=image.qcow2; {image}; cp $I {}", mount.display()));
    near.run("snapshot create first vol no-timestamp");
    near.session(&far, "wait");
    shell(&mount, "for I in image.qcow2 ../image.qcow2; do qemu-io -c 'write -P 9 1M 200k' $I; done");
    near.session(&far, "wait");
    near.session(&far, "verify");
    far.run("volume bitrot vol scrub ondemand");
    eventually("the scrub has ended", || far.json("volume bitrot vol scrub status")[0]["shards"] != 0);
    assert_eq!(far.json("volume bitrot vol scrub status")[0]["failed_shards"], 0);
    [&near, &far].iter().for_each(|site| assert_shows_nothing(site, &key));

    near.processes.kill_all();
    far.run("volume promote vol force --yes");
    let name = far.json("volume encryption vol status")["master_key"].as_str().unwrap().to_owned();
    far.new_key("wrong");
    fails(&mut far.command("get blob:///vol/image.qcow2"), 1, &format!("volume vol needs the key {name}; give it"));
    fails(
        &mut far.command("get blob:///vol/image.qcow2 --key-file wrong"),
        1,
        &format!("needs the key {name}, and wrong has"),
    );
    let promoted = far.mount_with(&option);
    assert_has_markers(&promoted);
    assert_has_markers(&far.mount_as("vol@first", &option));
    shell(&promoted, &format!("qemu-img compare image.qcow2 {}; echo more >new", near.path("image.qcow2").display()));
}

#[test]
fn with_server_keys_no_disk_shows_anything_and_a_rotation_rewrites_no_data() {
    let (near, far) = (Site::with_volume(1, 1), Site::with_volume(1, 1));
    let (old, new) = (near.new_key("keys"), near.new_key("new"));
    fails(&mut near.command("volume encryption vol enable server-keys"), 1, "no key was given");
    restart_with_key(&near, "SHARDVOL_NODE_KEY_FILE", old.to_str().unwrap());
    near.run("volume encryption vol enable server-keys");
    near.replicate_to(&far, "");
    write_markers(&near.mount());
    near.session(&far, "wait");
    [&near, &far].iter().for_each(|site| assert_shows_nothing(site, &old));
    let at_node = format!("at the node {}: volume vol needs the key", far.nodes[0].address);
    fails(&mut far.command("get blob:///vol/any"), 1, &at_node);

    let pieces = near.pieces(0);
    fails(&mut near.command("volume encryption vol rotate"), 1, "put the new key first");
    shell(&near.path(""), "cat new keys >both; mv both keys");
    near.run("volume encryption vol rotate");
    let master = |site: &Site| site.json("volume encryption vol status")["master_key"].take();
    eventually("the secondary has the new wrapping", || master(&far) == master(&near));
    assert_eq!(near.pieces(0), pieces);
    restart_with_key(&far, "SHARDVOL_NODE_KEY_COMMAND", &format!("cat {}", new.display()));
    assert_has_markers(&far.mount());
    near.session(&far, "switchover --yes");
    write_at(far.mount().join("later"), 0, b"at the other site");
    far.run("volume geo-replication vol wait");
    assert_holds(near.mount().join("later"), b"at the other site");
}

#[test]
fn a_changed_or_swapped_block_is_never_returned_although_its_checksum_is_right() {
    let site = Site::encrypted(1);
    let (mount, stride) = (site.mount(), Blocks::stride(SEAL));
    // Each file is one record of two blocks, at the end of its piece.
    let [swapped, changed, foreign, sound] = ["swapped", "changed", "foreign", "sound"].map(|name| {
        let before = site.pieces(0);
        write_at(mount.join(name), 0, &noise(1, 2 * BLOCK));
        site.pieces(0).into_iter().find(|(path, _)| before.iter().all(|(other, _)| other != path)).unwrap()
    });
    site.unmount(&mount);
    site.kill_node(0);
    let block = |(path, size): &(_, usize), number: usize| {
        fs::read(path).unwrap()[size - (2 - number) * stride..][..stride - 4].to_vec()
    };
    let put = |(path, size): &(_, usize), number: usize, mut block: Vec<u8>| {
        block.extend(crc32c::crc32c_append(number as u32, &block).to_le_bytes());
        open(path).write_all_at(&block, (size - (2 - number) * stride) as u64).unwrap();
    };
    put(&swapped, 1, block(&swapped, 0));
    put(&changed, 1, block(&changed, 1).iter().enumerate().map(|(at, byte)| byte ^ u8::from(at == 9)).collect());
    put(&foreign, 1, block(&sound, 1));
    put(&sound, 1, block(&sound, 1));
    site.start_node(0);
    for name in ["swapped", "changed", "foreign"] {
        fails(&mut site.command(&format!("get blob:///vol/{name} copy")), 1, "block 1 of shard");
    }
    assert_holds(site.mount().join("sound"), &noise(1, 2 * BLOCK));
}

#[test]
fn clones_moves_import_and_salvage_keep_an_encrypted_tree() {
    let site = Site::encrypted(1);
    let (source, mount) = (site.path("source"), site.mount());
    make_sample(&source);
    shell(&source, "touch $(printf %0255d 1); ln -s $(printf %04095d 1) far");
    site.run("import source vol --state state");
    assert_is_sample(&mount, &listing(&source));
    assert!(fs::write(mount.join("n".repeat(256)), "").is_err());

    let (stored, mut data) = (site.stored(0), fs::read(source.join("large")).unwrap());
    fs::copy(mount.join("large"), mount.join("clone")).unwrap();
    assert_eq!((site.stored(0), mount.join("clone").metadata().unwrap().len()), (stored, data.len() as u64));
    write_at(mount.join("shifted"), 0, b"x");
    shell(&mount, &format!("xfs_io -c 'copy_range -d {SHARD} -l {SHARD} large' shifted"));
    assert!(fs::read(mount.join("shifted")).unwrap()[SHARD..] == data[..SHARD]);
    data[5000..5003].copy_from_slice(b"new");
    write_at(mount.join("clone"), 5000, b"new");
    site.run("cp blob:///vol/clone blob:///vol/blob");
    site.run("get --any-replica blob:///vol/blob got");
    assert_holds(site.path("got"), &data);
    assert_eq!(site.json("stat --any-replica blob:///vol/a/link")["target"], "../nowhere");
    site.run("volume quota vol enable");
    site.run("volume quota vol limit-usage /a/b 1MB");
    assert_eq!(site.json("volume quota vol list")[0]["path"], "/a/b");
    fails(&mut site.command("cp blob:///vol/clone blob:///vol/a/b"), 1, "quota");
    site.run("snapshot create old vol no-timestamp");
    site.run("snapshot clone twin old");
    site.run("volume start twin");
    site.new_key("new");
    let rotate = ["--key-command", "cat new node0/client/volume.key"];
    fails(site.command("volume encryption twin rotate").args(rotate), 1, "is a clone");
    site.run(&format!("volume replace-brick vol {} {} commit force", site.brick(0, 0), site.brick(0, 1)));
    eventually("the shards have moved", || !site.run("volume info vol").contains("Leaving"));
    assert_holds(site.mount_as("twin", "").join("clone"), &data);
    assert_eq!(mount.join("far").symlink_metadata().unwrap().size(), 4095);

    let before = listing(&mount);
    site.processes.kill_all();
    fs::rename(site.config().join("volume.key"), site.path("key")).unwrap();
    let output = site.command("salvage node0 brick1 --to keyless").output().unwrap();
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stdout).contains("locked: volume vol needs the key")
    );
    site.run("salvage node0 brick1 --to out --key-file key");
    assert_eq!(listing(&site.path("out/vol")), before);
}

#[test]
fn a_key_is_taken_on_only_by_an_untouched_volume_and_never_silently_left_out() {
    let (plain, secret) = (Site::with_volume(1, 1), Site::encrypted(1));
    plain.new_key("key");
    fails(&mut plain.command("volume encryption vol enable client-keys"), 1, "no key was given");
    fails(&mut plain.command("put key blob:///vol/key --key-file key"), 1, "volume vol is not encrypted");
    plain.run("put key blob:///vol/file");
    fails(&mut plain.command("volume encryption vol enable client-keys --key-file key"), 1, "has no files");
    fails(&mut secret.command("volume encryption vol enable server-keys"), 1, "encrypted already");
    for (near, far, cause) in
        [(&plain, &secret, "cannot be the secondary"), (&secret, &plain, "can take on a key only")]
    {
        let create = format!("create force --token {}", far.run("volume geo-replication vol token"));
        fails(&mut near.session_command(far, &create), 1, cause);
    }

    let keys = secret.config().join("volume.key");
    secret.run(&format!("put {} blob:///vol/file", plain.path("key").display()));
    fs::rename(&keys, secret.path("old")).unwrap();
    secret.new_key("new");
    succeeds(secret.command("volume encryption vol rotate --key-command").arg("cat new old"));
    fails(&mut secret.command("get blob:///vol/file - --key-file old"), 1, "wrong key");
    assert_eq!(secret.run("get blob:///vol/file - --key-file new").len(), 64);
}

#[test]
fn a_mount_from_before_the_key_writes_nothing_in_the_clear() {
    let site = Site::with_volume(1, 1);
    let (mount, key) = (site.mount(), site.new_key("key"));
    let enable = || site.command("volume encryption vol enable client-keys --key-file key");
    fails(&mut enable(), 1, "while it is unmounted");
    site.run("volume stop vol --yes");
    eventually("the client has let go", || enable().output().unwrap().status.success());
    site.run("volume start vol");
    assert!(fs::create_dir(mount.join(MARKER)).is_err());
    assert_shows_nothing(&site, &key);
}

#[test]
fn a_site_keeps_its_own_wrapping_when_the_other_replaces_it() {
    let (near, far) = (Site::encrypted(1), Site::with_volume(1, 1));
    near.replicate_to(&far, "");
    near.run("put node0/node.toml blob:///vol/file");
    near.session(&far, "switchover --yes");
    far.new_key("new");
    let both = format!("cat new {}", near.config().join("volume.key").display());
    succeeds(far.command("volume encryption vol rotate --key-command").arg(both));
    let master = |site: &Site| site.json("volume encryption vol status")["master_key"].take();
    eventually("the new wrapping has arrived", || master(&far) == master(&near));
    assert_eq!(near.run("get blob:///vol/file -"), far.run("get blob:///vol/file - --key-file new"));
}
