//! Free loopback ports that stay free while a node is down.
//!
//! They lie below the range that the kernel hands out by itself, and each is claimed by a name in
//! the abstract socket space, so that two demos never choose the same one.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Context, Result};

const RANGE: std::ops::Range<u16> = 10_000..24_000;

#[derive(Default)]
pub struct Ports(Vec<UnixDatagram>);

impl Ports {
    /// Says whether no other demo has the address.
    pub fn claim(&mut self, address: &str) -> bool {
        let name = SocketAddr::from_abstract_name(format!("shardvol demo {address}"));
        name.and_then(|name| UnixDatagram::bind_addr(&name)).map(|claim| self.0.push(claim)).is_ok()
    }

    pub fn free_address(&mut self) -> Result<String> {
        let mut addresses = RANGE.map(|_| format!("{}:{}", Ipv4Addr::LOCALHOST, rand::random_range(RANGE)));
        addresses
            .find(|address| {
                self.claim(address) && UdpSocket::bind(address).is_ok() && TcpListener::bind(address).is_ok()
            })
            .context("no loopback port is free; is `lo` up?")
    }
}
