//! A long, lossy link for one UDP port: `relay LISTEN SOURCE_IP TARGET MBIT DELAY_MS LOSS QUEUE_MS`.
//!
//! It runs until its standard input ends, and then prints what it has carried toward the target.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

/// Ethernet's MTU, and the headers of IPv4 and UDP within it.
const MTU: usize = 1500;
const HEADERS: usize = 28;

#[derive(Clone, Copy)]
struct Shape {
    bits_per_second: f64,
    delay: Duration,
    loss: f64,
    queue: Duration,
}

type Packet = (Instant, Arc<UdpSocket>, SocketAddr, Vec<u8>);

/// One direction.
struct Wire {
    shape: Shape,
    free_at: Instant,
    out: mpsc::Sender<Packet>,
    packets: u64,
    bytes: u64,
    lost: u64,
}

impl Wire {
    fn new(shape: Shape) -> Arc<Mutex<Self>> {
        let (out, queued) = mpsc::channel::<Packet>();
        std::thread::spawn(move || {
            for (due, socket, target, bytes) in queued {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let _lost_otherwise = socket.send_to(&bytes, target);
            }
        });
        Arc::new(Mutex::new(Self { shape, free_at: Instant::now(), out, packets: 0, bytes: 0, lost: 0 }))
    }

    fn carry(wire: &Mutex<Self>, socket: &Arc<UdpSocket>, target: SocketAddr, bytes: &[u8]) {
        let (Ok(mut wire), now, size) = (wire.lock(), Instant::now(), bytes.len() + HEADERS) else { return };
        (wire.packets, wire.bytes) = (wire.packets + 1, wire.bytes + size as u64);
        if size > MTU || wire.free_at > now + wire.shape.queue || rand::random_bool(wire.shape.loss) {
            wire.lost += 1;
            return;
        }
        wire.free_at = wire.free_at.max(now) + Duration::from_secs_f64(8.0 * size as f64 / wire.shape.bits_per_second);
        let _never_ends = wire.out.send((wire.free_at + wire.shape.delay, socket.clone(), target, bytes.to_vec()));
    }
}

fn bind(address: SocketAddr) -> Result<Arc<UdpSocket>> {
    let socket = UdpSocket::bind(address)?;
    rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 16 << 20)?;
    Ok(Arc::new(socket))
}

fn receive(socket: &UdpSocket, mut take: impl FnMut(SocketAddr, &[u8]) -> Result<()>) -> Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let (length, from) = socket.recv_from(&mut buffer)?;
        take(from, &buffer[..length])?;
    }
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [listen, source, target, mbit, delay, loss, queue] = &arguments[..] else {
        bail!("usage: relay LISTEN SOURCE_IP TARGET MBIT DELAY_MS LOSS QUEUE_MS")
    };
    let (delay, queue) = (Duration::from_millis(delay.parse()?), Duration::from_millis(queue.parse()?));
    let shape = Shape { bits_per_second: mbit.parse::<f64>()? * 1e6, delay, loss: loss.parse()?, queue };
    let (front, source, target): (_, IpAddr, SocketAddr) = (bind(listen.parse()?)?, source.parse()?, target.parse()?);
    let (there, back, mut sockets) = (Wire::new(shape), Wire::new(shape), HashMap::new());
    let counted = there.clone();
    std::thread::spawn(move || {
        receive(&front, |caller, bytes| {
            if let std::collections::hash_map::Entry::Vacant(place) = sockets.entry(caller) {
                let (socket, front, back) =
                    (place.insert(bind((source, 0).into())?).clone(), front.clone(), back.clone());
                std::thread::spawn(move || {
                    receive(&socket, |_, bytes| {
                        Wire::carry(&back, &front, caller, bytes);
                        Ok(())
                    })
                });
            }
            Wire::carry(&there, &sockets[&caller], target, bytes);
            Ok(())
        })
    });
    std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
    let Ok(wire) = counted.lock() else { bail!("a thread has failed") };
    println!("{}", serde_json::json!({ "packets": wire.packets, "bytes": wire.bytes, "lost": wire.lost }));
    Ok(())
}
