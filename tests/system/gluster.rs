//! Gluster's runbooks and monitoring scripts, with `gluster` standing for `shardvol`.

use std::collections::BTreeMap;
use std::fs;

use crate::harness::*;

const ELEMENTS: &str = include_str!("gluster/elements.txt");

/// What is done at the primary, after `SECONDARY` at the secondary.
const RUNBOOK: &str = "
    gluster volume create primary $NEAR:$PWD/bricks/primary force
    gluster volume set primary features.shard on
    gluster volume set primary features.shard-block-size 4MB
    gluster volume start primary
    gluster system:: execute gsec_create
    gluster volume geo-replication primary $FAR::secondary create push-pem
    gluster volume geo-replication primary $FAR::secondary config use_tarssh false
    gluster volume geo-replication primary $FAR::secondary config sync_xattrs true
    gluster volume geo-replication primary $FAR::secondary start
";
const SECONDARY: &str = "
    gluster volume create secondary $FAR:$PWD/bricks/secondary force
    gluster volume set secondary features.shard on
    gluster volume start secondary
";

/// A site of one node on the default ports. It needs `in_namespaces`.
fn site_at(host: &str) -> Site {
    let site = Site::new(0);
    site.run(&format!("node init node0 --address {host}"));
    site.processes.start("node run", &site.path("node0"));
    site
}

fn follow_runbook(near: &Site, far: &Site, far_host: &str, pairing: &str) {
    let run = |site: &Site, script: &str| {
        let gluster = format!("gluster() {{ {SHARDVOL} --config node0/client \"$@\"; }}");
        shell(&site.path(""), &format!("NEAR=127.0.0.2 FAR={far_host}; {gluster}; {script}"))
    };
    let printed = [run(far, SECONDARY), run(near, &format!("{pairing}{RUNBOOK}"))].join("\n");
    let created = "success: please start the volume to access data";
    let session = format!("geo-replication session between primary & {far_host}::secondary has been successful");
    assert_eq!(
        printed,
        format!(
            "volume create: secondary: {created}\nvolume set: success\nvolume start: secondary: success\n\
            volume create: primary: {created}\nvolume set: success\nvolume set: success\nvolume start: primary: success\n\
            Creating {session}\n\
            geo-replication config updated successfully\ngeo-replication config updated successfully\n\
            Starting {session}"
        )
    );
    let (data, secondary) = (noise(1, SHARD + MIB), far.mount_as(&format!("{far_host}:/secondary"), ""));
    write_at(near.mount_as("127.0.0.2:/primary", "").join("large"), 0, &data);
    eventually("the file has arrived", || fs::read(secondary.join("large")).is_ok_and(|found| found == data));
    let shard_size = xattr(&secondary.join("large"), "trusted.glusterfs.shard.block-size").unwrap();
    assert_eq!(shard_size, (SHARD as u64).to_be_bytes());
}

#[test]
fn the_runbook_works_between_two_volumes_of_one_pool() {
    in_namespaces(|| {
        let site = site_at("127.0.0.2");
        follow_runbook(&site, &site, "127.0.0.2", "");
    });
}

#[test]
fn the_runbook_works_between_two_sites_with_a_token_in_place_of_ssh_keys() {
    in_namespaces(|| {
        let (near, far) = (site_at("127.0.0.2"), site_at("127.0.0.3"));
        let token = format!("{SHARDVOL} --config {} volume geo-replication secondary token", far.config().display());
        follow_runbook(&near, &far, "127.0.0.3", &format!("export SHARDVOL_TOKEN=$({token})"));
    });
}

#[test]
fn xml_has_the_elements_that_gluster_prints() {
    let (near, far) = (Site::with_volume(3, 1), Site::with_volume(1, 1));
    near.replicate_to(&far, "");
    near.mount();
    near.await_healed();
    near.session(&far, "wait");
    let xml = |words: &str| {
        let words = words.replace("SESSION", &format!("vol {}::vol", far.nodes[0].link));
        let words = words.replace("BRICK", &format!("{}:{}", near.nodes[0].address, near.path("<third&>").display()));
        let words = words.replace("PEER", &near.nodes[1].address).replace("SET", &near.set(1));
        let output = near.command(&format!("{words} --xml --mode=script")).output().unwrap();
        let found = read_xml(&String::from_utf8(output.stdout).unwrap());
        assert_eq!(found["opRet"], [if output.status.success() { "0" } else { "-1" }], "{words}");
        found
    };
    let mut seen = BTreeMap::new();
    for section in ELEMENTS.split("\n\n").skip(1) {
        let (words, rows) = section.split_once('\n').unwrap();
        let found = xml(words);
        assert_eq!(found["opRet"] == ["0"], !words.contains("nope"), "{words}: {found:?}");
        for (parent, names) in rows.lines().map(|row| row.trim().split_once(": ").unwrap()) {
            for name in names.split(' ') {
                let path = format!("{parent}/{name}");
                assert!(found.contains_key(path.trim_start_matches("./")), "`{words}` lacks {path}");
            }
        }
        seen.insert(words, found);
    }

    let info = |path: &str| &seen["volume info vol"][&format!("volInfo/volumes/volume/{path}")];
    let fields = ["name", "status", "statusStr", "brickCount", "replicaCount", "type", "typeStr"];
    assert_eq!(fields.map(|field| &info(field)[0]), ["vol", "1", "Started", "3", "3", "2", "Replicate"]);
    assert_eq!(info("bricks/brick"), info("bricks/brick/name"));
    assert_eq!(seen["pool list"]["peerStatus/peer/uuid"], *info("bricks/brick/hostUuid"));
    assert_eq!(seen["peer status"]["peerStatus/peer/connected"], ["1"; 2]);
    assert_eq!(seen["volume info nope"]["opErrno"], ["30806"]);
    let pairs = &seen["volume geo-replication SESSION status"];
    assert_eq!(pairs["geoRep/volume/sessions/session/pair/status"], ["Active"; 3]);
    assert_eq!(seen["volume status vol"]["volStatus/volumes/volume/node/status"], ["1"; 6]);
    let clients = &seen["volume status vol clients"]["volStatus/volumes/volume/node/clientsStatus/clientCount"];
    assert_eq!(*clients, ["1"; 3]);

    near.kill_node(2);
    assert_eq!(xml("peer status")["peerStatus/peer/connected"], ["1", "0"]);
    eventually("the brick and its healer are offline", || {
        xml("volume status vol")["volStatus/volumes/volume/node/status"] == ["1", "1", "0", "1", "1", "0"]
    });
}

#[test]
fn options_are_set_shown_and_reset_as_in_gluster() {
    let site = Site::with_volume(1, 1);
    let get = |key: &str| site.json(&format!("volume get vol {key}")).as_object().unwrap().values().next().cloned();
    let set = |words: &str| site.command(&format!("volume set vol {words}"));
    assert_eq!(site.run("volume set vol group virt"), "volume set: success");
    let shown = site.run("volume get vol ping_timeout");
    assert_eq!(shown.split_whitespace().skip(4).collect::<Vec<_>>(), ["network.ping-timeout", "20"]);
    assert_eq!(site.run("volume reset vol network.ping-timeout"), "volume reset: success: reset volume successful");
    assert_eq!(["ping-timeout", "strict-o-direct"].map(|key| get(key).unwrap()), ["42", "on"]);

    fails(&mut set("performance.io-cache off"), 0, "performance.io-cache is not needed");
    fails(&mut set("auth.allow 10.0.0.*"), 1, "certificates say who may connect");
    fails(&mut set("cluster.quorum-type none"), 1, "a write always needs a majority");
    fails(&mut set("cluster.quorum-count 2"), 1, "which is 1 of 1");
    fails(&mut set("group vrit"), 2, "did you mean virt?");
    fails(&mut set("features.read-only"), 2, "needs a value");
    assert!(site.run("volume info").contains("\nperformance.io-cache: off\n"));
    site.run("volume reset vol");
    assert!(site.run("volume info").ends_with("\nOptions Reconfigured:"));
    assert_eq!(site.json("volume get vol all")["features.shard-block-size"], "64MB");
}

#[test]
fn clients_are_listed_while_they_are_attached() {
    let site = Site::with_volume(1, 1);
    let clients = || site.json("volume status vol clients")[0]["clients"].as_array().unwrap().clone();
    let mount = site.mount();
    let [client] = &clients()[..] else { panic!("there is one mount") };
    let (host, pid) = client.as_str().unwrap().rsplit_once(':').unwrap();
    assert_eq!(host, rustix::system::uname().nodename().to_str().unwrap());
    assert!(fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap().contains(mount.to_str().unwrap()));
    site.unmount(&mount);
    assert!(clients().is_empty());
}
