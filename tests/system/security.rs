//! Roles, tokens, revocation and renewal, at the catalog and at the bricks.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use shardvol_config::InFolder;
use shardvol_format::brick::{Append, BrickError, CatchUp, Claim, Commit, Ownership, Ping, Read};
use shardvol_format::catalog::*;
use shardvol_format::*;
use shardvol_net::Dialer;
use shardvol_net::Rekeying;
use shardvol_site::CatalogClient;
use shardvol_site::site_client;

use crate::harness::*;

impl Site {
    /// A command on a machine that has the config folder `name`.
    fn command_of(&self, name: &str, words: &str) -> Command {
        let mut command = self.command(words);
        command.env("SHARDVOL_CONFIG", self.path(name));
        command
    }

    fn admit(&self, name: &str, rights: &str) -> PathBuf {
        let token = self.run(&format!("access token {name} {rights}"));
        succeeds(self.command_of(name, "access join --yes").arg(format!(" {}\r\n{}\n", &token[..70], &token[70..])));
        self.path(name)
    }

    fn mount_of(&self, config: &Path) -> PathBuf {
        let dir = self.path(&format!("mount-{}", config.file_name().unwrap().display()));
        fs::create_dir(&dir).unwrap();
        self.processes.start(&format!("mount --foreground --config {} vol", config.display()), &dir);
        dir
    }

    fn add_other_volume(&self) {
        self.run(&format!("volume create other {}:{}", self.nodes[0].address, self.path("other").display()));
        self.run("volume start other");
    }
}

fn expiry(config: &Path) -> Timestamp {
    Credentials::load(config).unwrap().pass().unwrap().expires
}

#[test]
fn a_client_has_the_volumes_and_rights_of_its_token() {
    let site = Site::with_volume(3, 1);
    site.add_other_volume();
    let (writer, reader) = (site.admit("writer", "--volume vol"), site.admit("reader", "--volume vol:ro"));
    let (written, read, data) = (site.mount_of(&writer), site.mount_of(&reader), noise(1, SHARD + 5));
    write_at(written.join("file"), 0, &data);
    assert_holds(read.join("file"), &data);
    assert_eq!(fs::write(read.join("file"), "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    assert_eq!(fs::create_dir(read.join("new")).unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);

    site.run("snapshot create kept vol no-timestamp");
    succeeds(&mut site.command_of("reader", "get blob:///vol@kept/file copy"));
    assert_holds(site.path("copy"), &data);
    for volume in ["other", "missing"] {
        let words = format!("no access to volume {volume}");
        fails(&mut site.command_of("writer", &format!("put copy blob:///{volume}/file")), 1, &words);
    }
    for words in ["volume info", "volume stop vol --yes", "peer token", "access token x --admin", "access list"] {
        fails(&mut site.command_of("writer", words), 1, "does not allow this request");
    }
    let listed = site.json("access list");
    let reader = listed.as_array().unwrap().iter().find(|holder| holder["name"] == "reader").unwrap();
    assert_eq!([&reader["role"], &reader["volumes"]["vol"], &reader["state"]], ["client", "ro", "valid"]);
}

#[tokio::test]
async fn a_client_that_ignores_its_rights_is_refused_by_the_catalog_and_the_bricks() {
    let site = Site::with_volume(1, 1);
    site.add_other_volume();
    let admin = site_client(&site.config(), &[]).unwrap();
    let [other, vol] = &admin.call(&GetSite {}).await.unwrap().volumes[..] else { panic!() };
    let [writer, reader] = [("writer", "vol"), ("reader", "vol:ro")]
        .map(|(name, right)| site_client(&site.admit(name, &format!("--volume {right}")), &[]).unwrap());
    let address = &site.nodes[0].address;

    let own = shardvol_shard::Volume::connect(site.config(), "vol").await.unwrap();
    let file = own.create_file("file").await.unwrap();
    file.write_at(0, b"kept").await.unwrap();
    let (volume, client, at) = (vol.id, ClientId(1), Place { parent: Gfid::ROOT, name: b"file".to_vec() });
    let found =
        reader.call(&Lookup { volume, client, at: at.clone(), ahead: false }).await.unwrap().entries.remove(0).1;
    let leased = Leased { volume, gfid: found.gfid, lease: found.writer.unwrap() };
    let read_only = Some(FsError::ReadOnly.into());
    assert_eq!(reader.call(&Release { file: leased }).await.err(), read_only);
    assert_eq!(reader.propose(Abandon { file: leased }).await.err(), read_only);
    assert_eq!(reader.call(&Acquire { client, file: leased, write: true }).await.err(), read_only);
    assert_eq!(reader.propose(Remove { volume, at: at.clone(), directory: false, only: None }).await.err(), read_only);
    let not_granted = Some(TrustError::NotGranted { name: other.id.to_string() }.into());
    assert_eq!(
        writer.call(&ListDirectory { volume: other.id, gfid: Gfid::ROOT, after: vec![] }).await.err(),
        not_granted
    );
    assert_eq!(writer.propose(Remove { volume: other.id, at, directory: false, only: None }).await.err(), not_granted);
    let denied = RpcError::Denied { address: address.clone() };
    assert_eq!(writer.propose(StopVolume { name: "other".to_owned() }).await.err(), Some(denied.clone().into()));
    assert_eq!(writer.propose(SwitchQuotas { volume, on: false }).await.err(), Some(denied.clone().into()));
    let lift = SetLimit { volume, directory: Gfid::ROOT, measure: Measure::Bytes, limit: None };
    assert_eq!(writer.propose(lift).await.err(), Some(denied.clone().into()));
    assert_eq!(reader.call(&ClaimRoom { file: leased, blocks: 1, writes: 1 }).await.err(), read_only);
    assert_eq!(writer.call(&TakeTurn { volume: other.id, flow: sent::pace::Flow::Bytes }).await.err(), not_granted);
    assert_eq!(admin.propose(NewGeneration {}).await.err(), Some(denied.clone().into()), "it is for nodes");

    let (writer, reader, denied) = (writer.dialer(), reader.dialer(), Some(BrickError::Rpc(denied)));
    let (brick, foreign, version) = (vol.bricks[0].id, other.bricks[0].id, Version::EMPTY);
    let shard = ShardId { gfid: found.gfid, index: ShardIndex(0) };
    let append = |brick, replicas| Append { brick, runs: Vec::new(), relay: Relay { replicas, ..Relay::default() } };
    assert_eq!(writer.call(address, &append(brick, vec![brick])).await.err(), None);
    assert_eq!(reader.call(address, &Ping { brick }).await.err(), None);
    assert_eq!(reader.call(address, &append(brick, vec![brick])).await.err(), denied);
    assert_eq!(reader.call(address, &Commit { brick, shards: Vec::new() }).await.err(), denied);
    assert_eq!(writer.call(address, &append(foreign, vec![foreign])).await.err(), denied);
    assert_eq!(writer.call(address, &append(brick, vec![brick, foreign])).await.err(), denied, "passed on");
    assert_eq!(writer.call(address, &Read { brick: foreign, shard, version, ranges: Vec::new() }).await.err(), denied);
    let fetch = CatchUp { brick, shard, from: version, to: version, sources: vec![foreign], lender: None };
    assert_eq!(writer.call(address, &fetch).await.err(), denied, "fetched");
    let label = Ownership { brick: BrickId(1), volume, volume_name: "vol".to_owned() };
    let claim = Claim { path: site.path("claimed").display().to_string(), label, dry_run: false };
    assert_eq!(writer.call(address, &claim).await.err(), denied);

    file.sync().await.unwrap();
    assert_eq!(file.read_at(0, 9).await.unwrap(), b"kept");
}

#[tokio::test]
async fn a_clients_token_gets_no_nodes_key_whichever_request_it_repeats() {
    let site = Site::with_volume(1, 1);
    let Token { nodes, credentials } = site.run("access token reader --volume vol:ro").parse().unwrap();
    let invited = CatalogClient::new(Dialer::new(Network::Site, &credentials).unwrap(), nodes);
    let (request, key) = (RequestId::random(), credentials.with_new_key().unwrap().1);
    invited.call(&Redeem { request, key }).await.unwrap();
    invited.call(&Redeem { request, key }).await.expect("a reply may have been lost");
    let spent = Some(TrustError::BadToken.into());
    assert_eq!(invited.call(&Join { request }).await.err(), spent);
    assert_eq!(invited.call(&Redeem { request: RequestId::random(), key }).await.err(), spent);
}

#[test]
fn a_revoked_mount_is_shut_out_and_takes_up_new_credentials_as_it_runs() {
    let site = Site::with_volume(1, 1);
    let (config, token) = (site.admit("host", "--volume vol"), site.run("access token unused --admin"));
    let mount = site.mount_of(&config);
    write_at(mount.join("file"), 0, b"before");
    fails(&mut site.command("access token host --admin"), 1, "host has access already");

    for name in ["host", "unused"] {
        site.run(&format!("access revoke {name} --yes"));
    }
    fails(&mut site.command("access revoke host --yes"), 1, "has no access to revoke");
    fails(site.command_of("late", "access join").arg(token), 1, "the token is used up");
    fails(&mut site.command_of("host", "access renew"), 1, "they have been revoked");
    assert_eq!(fs::create_dir(mount.join("after")).unwrap_err().kind(), ErrorKind::PermissionDenied);
    site.kill_node(0);
    site.start_node(0);
    site.run("volume info");
    fails(&mut site.command_of("host", "get blob:///vol/file copy"), 1, "they have been revoked");

    site.admit("host", "--volume vol");
    eventually("the mount works again", || fs::create_dir(mount.join("after")).is_ok());
    assert_holds(mount.join("file"), b"before");
}

#[test]
fn revoking_a_nodes_client_folder_shuts_out_its_copies_alone() {
    let site = Site::new(1);
    copy_tree(&site.config(), &site.path("copy"));
    let name = format!("node:{}", site.nodes[0].address);
    eventually("the node has listed its folder", || site.run("access list").contains(&name));
    site.run(&format!("access revoke {name} --yes"));
    fails(&mut site.command_of("copy", "pool list"), 1, "they have been revoked");
    eventually("the node has new credentials", || site.command("pool list").output().unwrap().status.success());
    fails(site.command("access join").arg(site.run("access token x --admin")), 1, "belongs to a node");
}

#[test]
fn a_mount_outlives_its_certificate_and_an_unused_one_expires() {
    let site = Site::with_volume(1, 1);
    let life = "--volume vol --valid 30s";
    let (unused, used) = (site.admit("unused", life), site.admit("used", life));
    let (first, mount) = (expiry(&used), site.mount_of(&used));
    let (file, mut rounds) = (mount.join("file"), 0);
    eventually("the first certificate has expired", || {
        rounds += 1;
        write_at(&file, 0, &noise(rounds, 5000));
        first.age().as_secs() > 0
    });
    assert_holds(&file, &noise(rounds, 5000));
    assert!(expiry(&used) > first && expiry(&unused) <= first);
    fails(&mut site.command_of("unused", "get blob:///vol/file copy"), 1, "they have expired");
}

#[test]
fn secrets_stay_in_files_of_their_owner() {
    let mut site = Site::new(1);
    site.kill_node(0);
    site.processes.start_under("node run", &site.nodes[0].folder, &[("SHARDVOL_LOG", "trace")]);
    site.add_node();
    let token = site.run("access token host --admin");
    succeeds(site.command_of("host", "access join").arg(&token));
    fails(site.command_of("again", "access join").arg(&token), 1, "the token is used up");
    succeeds(&mut site.command_of("host", "access renew"));

    let log = site.log();
    assert!(log.contains("TRACE") && !log.contains(&token[token.len() - 40..]));
    for name in ["node0/key.pem", "node1/authority-key.pem", "node0/client/key.pem", "host/key.pem"] {
        let path = site.path(name);
        let modes =
            [&path, path.parent().unwrap()].map(|path| fs::metadata(path).unwrap().permissions().mode() & 0o777);
        assert_eq!(modes, [0o600, 0o700], "{name}");
        assert!(!log.contains(fs::read_to_string(path).unwrap().lines().nth(1).unwrap()), "{name}");
    }
    // How every key begins, as `Debug` prints its bytes.
    assert!(!log.contains("6, 3, 43, 101, 112, 4, 34"));
}
