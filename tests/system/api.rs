//! A volume with no mount: the Rust API, its example, and `put` and `get`.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;

use rand::{Rng, SeedableRng};
use shardvol_shard::Volume;

use crate::harness::*;

#[tokio::test]
async fn random_calls_from_two_clients_match_a_vector() {
    let site = Site::with_volume(3, 2);
    let volumes =
        [Volume::connect(site.config(), "vol").await.unwrap(), Volume::connect(site.config(), "vol").await.unwrap()];
    let files = [volumes[0].create_file("/file").await.unwrap(), volumes[1].open_file("file").await.unwrap()];
    let (mut model, mut rng, mut client) = (Vec::new(), rand::rngs::StdRng::seed_from_u64(1), 0);
    for step in 0..1500 {
        client ^= usize::from(rng.random_ratio(1, 20));
        // Near the edges of shards, where calls overlap often.
        let offset = (rng.random_range(0..3) * SHARD + rng.random_range(0..40_000)).saturating_sub(20_000);
        let offset = if rng.random() { offset } else { offset / 4096 * 4096 };
        let (file, length) = (&files[client], [1, 4096, 5000, 20_480, 300_000][rng.random_range(0..5)]);
        match rng.random_range(0..100) {
            0..45 => {
                let data = noise(step, length);
                file.write_at(offset as u64, &data).await.unwrap();
                model.resize(model.len().max(offset + length), 0);
                model[offset..][..length].copy_from_slice(&data);
            }
            45..50 => {
                file.set_len(offset as u64).await.unwrap();
                model.resize(offset, 0);
            }
            50..55 => file.sync().await.unwrap(),
            55..60 => assert_eq!(file.metadata().await.unwrap().size, model.len() as u64, "step {step}"),
            _ => {
                let expected = &model[offset.min(model.len())..model.len().min(offset + length)];
                assert!(file.read_at(offset as u64, length).await.unwrap() == expected, "step {step}");
            }
        }
    }
    assert!(files[0].read_at(0, usize::MAX).await.unwrap() == model);

    let volume = &volumes[0];
    volume.create_dir("folder").await.unwrap();
    volume.rename("file", "folder/file").await.unwrap();
    assert_eq!(volume.read_dir("folder").await.unwrap(), ["file"]);
    assert_eq!(volume.remove_dir("folder").await.unwrap_err().kind(), ErrorKind::DirectoryNotEmpty);
    volume.remove_file("folder/file").await.unwrap();
    assert_eq!(volume.metadata("folder/file").await.unwrap_err().kind(), ErrorKind::NotFound);
    for volume in volumes {
        volume.close().await.unwrap();
    }
}

#[test]
fn the_example_runs() {
    let site = Site::with_volume(1, 1);
    let example = SHARDVOL.strip_suffix("shardvol").unwrap().to_owned() + "examples/files";
    let printed = succeeds(command(&example).arg("vol").env("SHARDVOL_CONFIG", site.config()));
    assert_eq!(printed, "example.img has 1073741831 bytes, and ends with \"the end\"");
}

#[test]
fn put_and_get_keep_bytes_and_holes_and_a_failure_changes_nothing() {
    let site = Site::with_volume(1, 1);
    let data = [noise(1, MIB + 1), vec![0; 3 * SHARD], noise(2, 77), vec![0; 2 * MIB]].concat();
    fs::write(site.path("image"), &data).unwrap();
    site.run("put image blob:///vol");
    assert!(site.stored(0) < 4 * MIB);
    site.run(&format!("get blob://{}/vol/image copy", site.nodes[0].address));
    assert_holds(site.path("copy"), &data);

    fails(&mut site.command("get blob:///vol/missing copy"), 1, "no such file");
    fails(&mut site.command("put image blob:///vol/missing/image"), 1, "no such file");
    fails(&mut site.command("put image blob:///other/image"), 1, "volume other does not exist");
    fails(&mut site.command("put image vol/image"), 2, "write blob://HOST/VOL/PATH");
    // A directory opens, and fails at the first read.
    fails(site.command("put - blob:///vol/image").stdin(fs::File::open("/").unwrap()), 1, "cannot read the source");
    assert_holds(site.path("copy"), &data);
    let mount = site.mount();
    assert_holds(mount.join("image"), &data);
    assert_eq!(fs::read_dir(&mount).unwrap().count(), 1);

    fs::set_permissions(mount.join("image"), PermissionsExt::from_mode(0o600)).unwrap();
    site.run("put node0/node.toml blob:///vol/image");
    assert_eq!(mount.join("image").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}
