//! `shardvol nbd` against qemu's and libnbd's clients, and against the protocol's rules for bad requests.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::harness::{
    MIB, Pair, SHARD, Site, assert_holds, data_runs, fails, free_address, noise, open, shell, write_at,
};

const SIZE: usize = 5 * SHARD;

/// Exports a new file `disk`, and returns the socket.
fn export(site: &Site, mount: &Path, options: &str) -> PathBuf {
    open(mount.join("disk")).set_len(SIZE as u64).unwrap();
    let socket = site.path("disk.sock");
    site.processes.start(&format!("nbd vol/disk --config {} {options} --socket", site.config().display()), &socket);
    socket
}

const URI: &str = "'nbd+unix:///?socket=disk.sock'";

#[test]
fn clients_copy_trim_and_map_an_export_and_a_flush_survives_its_death() {
    let (pair, mut data) = (Pair::new(), noise(1, SIZE));
    let (site, run) = (&pair.primary, |script: String| shell(&pair.primary.path(""), &script));
    let socket = export(site, &pair.near, "");
    let info: Value = serde_json::from_str(&run(format!("nbdinfo --json {URI}"))).unwrap();
    let offered = ["can_flush", "can_fua", "can_trim", "can_zero", "can_fast_zero", "can_multi_conn", "can_df"];
    assert!(
        offered.iter().all(|flag| info["exports"][0][flag] == true) && info["protocol"] == "newstyle-fixed",
        "{info}"
    );
    assert!(run(format!("nbdinfo --list {URI}")).contains("export=\"disk\""));

    data[SHARD..3 * SHARD].fill(0);
    fs::write(site.path("local"), &data).unwrap();
    run(format!("nbdcopy --connections=4 --requests=64 --flush local {URI}; qemu-img compare local {URI}"));
    run(format!(
        "qemu-io -f raw -d unmap -c 'discard 64k 64k' -c 'write -z 1M 8k' -c 'write -f -P 7 4001 3' -c 'aio_write -P 9 19M 1M' -c aio_flush -c flush {URI}"
    ));
    for (range, byte) in [(64 << 10..128 << 10, 0), (MIB..MIB + 8192, 0), (4001..4004, 7), (19 * MIB..SIZE, 9)] {
        data[range].fill(byte);
    }
    let runs = [0..64 << 10, 128 << 10..MIB, MIB + 8192..SHARD, 3 * SHARD..SIZE];
    let map: Vec<Value> = serde_json::from_str(&run(format!("qemu-img map --output=json {URI}"))).unwrap();
    let mapped = map
        .iter()
        .filter(|extent| extent["data"] == true)
        .map(|extent| ["start", "length"].map(|key| extent[key].as_u64().unwrap() as usize));
    assert_eq!(mapped.map(|[start, length]| start..start + length).collect::<Vec<_>>(), runs);
    assert_eq!(run(format!("nbdinfo --map {URI} | grep -c hole; nbdcopy {URI} copy")), "3");
    assert_holds(site.path("copy"), &data);

    fails(&mut site.command("nbd vol/disk --socket second.sock"), 1, "the file is locked");
    run(format!("qemu-io -f raw -t writeback -c 'write -P 5 0 4k' -c flush -c \"sigraise 9\" {URI} || true"));
    site.processes.kill(&socket);
    data[..4096].fill(5);
    assert_holds(pair.near.join("disk"), &data);
    assert_eq!(data_runs(&pair.near.join("disk")), runs);
    pair.assert_synced();
}

#[test]
fn tcp_beyond_loopback_needs_tls_and_tls_needs_a_certificate_of_the_authority() {
    use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, KeyUsagePurpose};
    let (site, address) = (Site::with_volume(1, 1), free_address());
    write_at(site.mount().join("disk"), 0, &noise(1, MIB));
    let mut parameters = CertificateParams::default();
    (parameters.is_ca, parameters.key_usages) =
        (IsCa::Ca(BasicConstraints::Unconstrained), vec![KeyUsagePurpose::KeyCertSign]);
    parameters.distinguished_name.push(rcgen::DnType::CommonName, "authority");
    let authority = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    shell(&site.path(""), "mkdir tls stranger");
    ["tls", "stranger"]
        .into_iter()
        .for_each(|folder| fs::write(site.path(folder).join("ca-cert.pem"), authority.pem()).unwrap());
    for side in ["server", "client"] {
        let (key, names) = (KeyPair::generate().unwrap(), [address.split(':').next().unwrap().to_owned()]);
        fs::write(
            site.path(&format!("tls/{side}-cert.pem")),
            CertificateParams::new(names).unwrap().signed_by(&key, &authority).unwrap().pem(),
        )
        .unwrap();
        fs::write(site.path(&format!("tls/{side}-key.pem")), key.serialize_pem()).unwrap();
    }
    site.processes.start(
        &format!("nbd vol/disk --config {} --listen {address} --tls-certificates", site.config().display()),
        &site.path("tls"),
    );
    let (host, port) = address.split_once(':').unwrap();
    let convert = |folder: &str| {
        format!(
            "qemu-img convert --object tls-creds-x509,id=tls,endpoint=client,dir={folder} --image-opts driver=nbd,host={host},port={port},tls-creds=tls copy"
        )
    };
    let script = format!(
        "nbdinfo --size nbd://{address} || echo plain; {} || echo stranger; {}",
        convert("stranger"),
        convert("tls")
    );
    assert_eq!(shell(&site.path(""), &script), "plain\nstranger");
    assert_holds(site.path("copy"), &noise(1, MIB));

    fails(&mut site.command("nbd vol/disk --listen 0.0.0.0:0"), 2, "add --tls-certificates");
    fails(&mut site.command("nbd vol/disk --socket s --tls-certificates stranger"), 1, "server-cert.pem");
    fails(&mut site.command("nbd vol/missing --socket s"), 1, "cannot export missing of volume vol");
}

/// A client that sends whatever it is told to.
struct Raw(UnixStream);

impl Raw {
    fn connect(socket: &Path) -> Self {
        // A socket's path is short, so it is reached through a descriptor of its folder.
        let folder = fs::File::open(socket.parent().unwrap()).unwrap();
        let mut raw = Self(
            UnixStream::connect(format!("/proc/self/fd/{}/disk.sock", std::os::fd::AsRawFd::as_raw_fd(&folder)))
                .unwrap(),
        );
        assert_eq!(raw.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        raw.0.write_all(&1u32.to_be_bytes()).unwrap();
        raw
    }

    fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).map(|()| bytes).unwrap()
    }

    fn number(&mut self) -> u32 {
        u32::from_be_bytes(self.take(4).try_into().unwrap())
    }

    fn send_option(&mut self, code: u32, data: &[u8]) {
        self.0
            .write_all(&[b"IHAVEOPT", &code.to_be_bytes()[..], &(data.len() as u32).to_be_bytes(), data].concat())
            .unwrap();
    }

    /// The number of the error that refuses an option.
    fn refusal(&mut self, code: u32, data: &[u8]) -> u32 {
        self.send_option(code, data);
        self.take(8);
        let [echoed, kind, length] = [(); 3].map(|()| self.number());
        assert!(echoed == code && !self.take(length as usize).is_empty());
        kind - (1 << 31)
    }

    /// The errno of a simple reply.
    fn request(&mut self, [flags, command]: [u16; 2], offset: u64, length: usize) -> u32 {
        let payload = vec![1; if command == 1 { length } else { 0 }];
        let fields = [
            &0x2560_9513u32.to_be_bytes()[..],
            &flags.to_be_bytes(),
            &command.to_be_bytes(),
            b"a cookie",
            &offset.to_be_bytes(),
            &(length as u32).to_be_bytes(),
        ];
        self.0.write_all(&[fields.concat(), payload].concat()).unwrap();
        let [magic, errno] = [(); 2].map(|()| self.number());
        assert_eq!((magic, &self.take(8)[..]), (0x6744_6698, &b"a cookie"[..]));
        errno
    }
}

#[test]
fn bad_options_and_requests_are_refused_and_the_connection_goes_on() {
    let site = Site::with_volume(1, 1);
    let mount = site.mount();
    for (options, end_errno, write_errno) in [("--read-only", 1, 1), ("", 28, 0)] {
        let socket = export(&site, &mount, options);
        let mut raw = Raw::connect(&socket);
        let bad = [
            (99, &b"x"[..]),
            (5, b""),
            (3, b"x"),
            (7, b"\0\0\0\x09ab"),
            (10, &[0; 8]),
            (7, b"\0\0\0\x01x\0\0"),
            (7, &[0; 70_000]),
        ];
        assert_eq!(bad.map(|(code, data)| raw.refusal(code, data)), [1, 2, 3, 3, 3, 6, 9]);
        raw.send_option(1, b"disk");
        assert_eq!(raw.take(134)[..8], (SIZE as u64).to_be_bytes());
        let invalid = [
            ([0, 0], SIZE as u64, 1),
            ([0, 0], u64::MAX, 2),
            ([0, 0], 0, 33 * MIB),
            ([4, 0], 0, 1),
            ([0, 7], 0, 1),
            ([0, 99], 0, 0),
            ([2, 1], 0, 5),
        ];
        assert_eq!(invalid.map(|(kind, offset, length)| raw.request(kind, offset, length)), [22; 7]);
        assert_eq!(
            [
                raw.request([0, 1], SIZE as u64 - 1, 2),
                raw.request([1, 1], 1, 2),
                raw.request([0, 3], 0, 0),
                raw.request([0, 0], 0, 4)
            ],
            [end_errno, write_errno, 0, 0]
        );
        assert_eq!(raw.take(4), if write_errno == 0 { [0, 1, 1, 0] } else { [0; 4] });
        raw.0.write_all(&[0; 28]).unwrap();
        assert_eq!(raw.0.read(&mut [0]).unwrap(), 0, "a request with the wrong magic ends the connection");
        site.processes.kill(&socket);
    }
}
