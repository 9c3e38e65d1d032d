//! The ways to mount: through `mount` and fstab, a directory of a volume, and as a normal user.

use std::fs;

use crate::harness::{SHARDVOL, Site, assert_holds, fails, in_namespaces, shell};

#[test]
fn mount_and_fstab_use_the_helper_and_an_unmount_leaves_all_on_the_bricks() {
    in_namespaces(|| {
        let site = Site::with_volume(3, 1);
        let (config, [first, second]) = (site.config(), [0, 1].map(|node| &site.nodes[node].address));
        let options = format!("config={},log-file=/dev/null", config.display());
        let run = |script: &str| shell(&site.path(""), script);
        run(&format!(
            "mkdir links dir; ln -s {SHARDVOL} links/mount.shardvol; mount -t overlay -o lowerdir=links:/sbin none /sbin"
        ));
        let line = format!(
            "{first},{second}:/vol {} shardvol defaults,_netdev,acl,nofail,noatime,nosuid,x-systemd.automount,{options} 0 0\n",
            site.path("dir").display()
        );
        fs::write(site.path("fstab"), line).unwrap();
        let listed = run(
            "trap 'umount -l dir' ERR; mount -T fstab -a; mount -T fstab -a; findmnt -no SOURCE,VFS-OPTIONS dir; echo written >dir/file; \
            xfs_io -c 'mmap 0 7' -c 'mwrite -S 87 0 1' dir/file; umount dir",
        );
        assert_eq!(
            listed.split_whitespace().collect::<Vec<_>>(),
            [&format!("{first},{second}:/vol"), "rw,nosuid,relatime"]
        );
        assert_eq!(site.run("get blob:///vol/file -"), "Written");
        assert_eq!(
            run(&format!(
                "mount -t shardvol -o ro,{options} vol dir; touch dir/new 2>&1 | grep -c Read-only || true; umount dir"
            )),
            "1"
        );
        assert_eq!(
            run(&format!("mount -t shardvol -o {options} other dir 2>&1 || echo $?")),
            "mount: failed: volume other does not exist\n32"
        );
    });
}

#[test]
fn a_directory_is_mounted_by_itself() {
    let site = Site::with_volume(1, 1);
    let whole = site.mount();
    shell(&whole, "mkdir -p tenants/a; touch secret");
    let part = site.mount_as("vol/tenants/a", "");
    fs::write(part.join("file"), "inside").unwrap();
    fs::rename(whole.join("tenants"), whole.join("moved")).unwrap();
    assert_holds(whole.join("moved/a/file"), b"inside");
    assert_eq!(shell(&part, "ls -a; stat -c %a ."), ".\n..\nfile\n755");
    shell(&whole, "chmod 700 moved/a");
    assert_eq!(shell(&part, "stat -c %a ."), "700");
    fails(&mut site.command("mount vol/missing ."), 1, "cannot mount /missing of volume vol: no such file");
    fails(&mut site.command("mount vol/secret ."), 1, "is not a directory");
    fails(&mut site.command("mount vol . -o entry-timeout=soon"), 2, "a number of seconds");
}

#[test]
fn a_normal_user_mounts_and_unmounts() {
    in_namespaces(|| {
        let site = Site::with_volume(1, 1);
        site.run("volume set vol storage.owner-uid 65534");
        let script = format!(
            "mount -t tmpfs none /mnt; cd /mnt; cp -r {SHARDVOL} {} .; mkdir dir; chown -R nobody .; mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
            setpriv --reuid=nobody --regid=nogroup --clear-groups sh -ec './shardvol --config client mount vol dir
                trap \"fusermount3 -u dir\" EXIT; echo mine >dir/file; stat -c %U dir/file'",
            site.config().display()
        );
        assert_eq!(shell(&site.path(""), &script), "nobody");
        assert_eq!(site.run("get blob:///vol/file -"), "mine");
    });
}
