//! Streams between hosts. Within one, frames keep their order; all else can happen: a stream
//! breaks or hangs, calls overtake each other, and a call is made again long after.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rand::Rng;
use shardvol_format::{Network, Role};
use shardvol_net::transport::{Frames, Transport};
use shardvol_net::{Channel, Dialer, Router};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::world::{Due, Event, HostId, Process, Time, World};

/// After this long with no packet, QUIC gives a connection up.
const IDLE: Time = 10_000;
const RETRANSMISSION: Time = 300;

/// How often, in a thousand, a frame is lost, late or repeated, and who cannot reach whom.
#[derive(Default)]
pub struct Weather {
    pub loss: u32,
    pub lateness: u32,
    pub repetition: u32,
    pub blocked: BTreeSet<(HostId, HostId)>,
}

/// One direction of a stream.
pub struct Direction {
    number: u64,
    from: HostId,
    to: HostId,
    /// Nothing stands for the end of the stream.
    frames: VecDeque<Option<Bytes>>,
    inlet: Option<UnboundedSender<Bytes>>,
    blocked_since: Option<Time>,
    /// The server's end, until the first frame gets there.
    opening: Option<Opening>,
}

struct Opening {
    network: Network,
    role: Option<Role>,
    outlet: UnboundedReceiver<Bytes>,
    back: Arc<Mutex<Direction>>,
}

struct End {
    process: Process,
    out: Arc<Mutex<Direction>>,
    outlet: UnboundedReceiver<Bytes>,
    /// The caller's port, until its first frame has gone.
    calling: Option<Port>,
    is_broken: bool,
}

#[derive(Clone)]
struct Port {
    process: Process,
    network: Network,
    role: Option<Role>,
}

pub fn address(host: HostId, network: Network) -> String {
    format!("{host}:{}", network.default_port())
}

impl Process {
    pub fn dialer(&self, role: Role) -> Dialer {
        Dialer::simulated(Arc::new(Port { process: self.clone(), network: Network::Site, role: Some(role) }))
    }
}

impl Port {
    fn connect(&self, to: HostId) -> End {
        let direction = |from, to, inlet, opening| {
            let number = self.process.sim.lock().history.tick();
            Arc::new(Mutex::new(Direction {
                number,
                from,
                to,
                frames: VecDeque::new(),
                inlet: Some(inlet),
                blocked_since: None,
                opening,
            }))
        };
        let ((inlet, outlet), (back_inlet, back_outlet), from) =
            (unbounded_channel(), unbounded_channel(), self.process.host);
        let opening =
            Opening { network: self.network, role: self.role, outlet, back: direction(to, from, back_inlet, None) };
        let out = direction(from, to, inlet, Some(opening));
        End { process: self.process.clone(), out, outlet: back_outlet, calling: Some(self.clone()), is_broken: false }
    }
}

impl Transport for Port {
    fn open(&self, address: &str) -> Box<dyn Frames> {
        let host = address.split(':').next().and_then(|host| host.parse().ok());
        Box::new(self.connect(host.expect("every address is one of the simulation's")))
    }

    fn sibling(&self, network: Network, role: Option<Role>) -> Arc<dyn Transport> {
        Arc::new(Self { process: self.process.clone(), network, role })
    }
}

impl World {
    pub fn connects(&self, a: HostId, b: HostId) -> bool {
        !self.weather.blocked.contains(&(a.min(b), a.max(b)))
    }

    fn post(&mut self, direction: &Arc<Mutex<Direction>>, frame: Option<Bytes>, delay: Time) {
        let mut locked = direction.lock();
        locked.frames.push_back(frame);
        let lag = self.hosts[locked.from].lag + self.hosts[locked.to].lag;
        self.schedule(locked.to, delay + lag, Due::Frame(direction.clone()));
    }

    fn rolls(&mut self, per_thousand: u32) -> bool {
        per_thousand > 0 && self.rng.random_ratio(per_thousand, 1000)
    }

    /// How long it takes the other end to learn that a stream has broken.
    fn time_to_notice(&mut self) -> Time {
        if self.chance(50) { 1 } else { IDLE }
    }

    fn break_off(&mut self, direction: &Arc<Mutex<Direction>>, delay: Time) {
        // A stream that has carried its last answer needs no word of its end.
        if is_awaited(direction) {
            self.post(direction, None, delay);
        }
    }

    /// Breaks the streams of dead processes. Tokio drops their tasks in no fixed order.
    pub fn break_orphans(&mut self) {
        for direction in std::mem::take(&mut self.orphaned).values() {
            let delay = self.time_to_notice();
            self.break_off(direction, delay);
        }
    }
}

impl Frames for End {
    fn send(&mut self, frame: Bytes) {
        let sim = self.process.sim.clone();
        let mut world = sim.lock();
        if self.is_broken || !world.is_alive(&self.process) {
            return;
        }
        let (mut hasher, to) = (DefaultHasher::new(), self.out.lock().to);
        (world.trace, world.now, self.process.host, to, self.calling.as_ref().map(|_| &frame[..2])).hash(&mut hasher);
        world.trace = hasher.finish();
        let Weather { loss, lateness, repetition, .. } = world.weather;
        let port = self.calling.take();
        if world.rolls(loss) {
            let delay = world.time_to_notice();
            self.is_broken = true;
            return world.break_off(&self.out, delay);
        }
        let longest = if world.rolls(lateness) { 4000 } else { 3 };
        let delay = world.rng.random_range(1..longest);
        world.post(&self.out, Some(frame.clone()), delay);
        if let Some(port) = port {
            if world.rolls(repetition) {
                let (mut echo, delay) =
                    (MutexGuard::unlocked(&mut world, || port.connect(to)), world.rng.random_range(1..5000));
                echo.is_broken = true;
                world.post(&echo.out, Some(frame.clone()), delay);
                world.post(&echo.out, None, delay);
            }
            world.witness(self.process.host, &Event::Call(u16::from_le_bytes([frame[0], frame[1]])));
        }
    }

    fn receive(&mut self) -> Pin<Box<dyn Future<Output = Option<Bytes>> + Send + '_>> {
        Box::pin(self.outlet.recv())
    }
}

impl Drop for End {
    fn drop(&mut self) {
        if !self.is_broken {
            let sim = self.process.sim.clone();
            let mut world = sim.lock();
            if world.is_alive(&self.process) {
                world.break_off(&self.out, 2);
            } else {
                world.orphaned.insert(self.out.lock().number, self.out.clone());
            }
        }
    }
}

impl World {
    /// The next frame of a direction, if it gets through now. The inner nothing ends the stream.
    pub fn arrival(&mut self, direction: &Arc<Mutex<Direction>>) -> Option<Option<Bytes>> {
        let mut locked = direction.lock();
        locked.inlet.as_ref()?;
        let gets_through = self.connects(locked.from, locked.to) && self.hosts[locked.to].is_up;
        if !gets_through && self.now < *locked.blocked_since.get_or_insert(self.now) + IDLE {
            self.schedule(locked.to, RETRANSMISSION, Due::Frame(direction.clone()));
            return None;
        }
        locked.blocked_since = None;
        let frame = locked.frames.pop_front()?.filter(|_| gets_through);
        if frame.is_none()
            && let Some(opening) = locked.opening.take()
        {
            self.post(&opening.back, None, 1);
        }
        if frame.is_none() && !self.hosts[locked.to].is_up {
            locked.inlet = None;
        }
        Some(frame)
    }
}

/// Whether anybody still listens.
pub fn is_awaited(direction: &Mutex<Direction>) -> bool {
    direction.lock().inlet.as_ref().is_some_and(|inlet| !inlet.is_closed())
}

/// Hands a frame to the process that it was for. The first of a stream starts its handler.
pub fn deliver(
    process: &Process,
    routers: Option<&[Arc<Router>; 2]>,
    direction: &Mutex<Direction>,
    frame: Option<Bytes>,
) {
    let mut locked = direction.lock();
    match (frame, &locked.inlet) {
        (Some(frame), Some(inlet)) => drop(inlet.send(frame)),
        _ => locked.inlet = None,
    }
    let (opening, from) = (locked.opening.take(), locked.from);
    drop(locked);
    if let Some(Opening { network, role, outlet, back }) = opening {
        let end = End { process: process.clone(), out: back, outlet, calling: None, is_broken: false };
        if let Some(router) = routers.map(|routers| routers[usize::from(network == Network::Link)].clone()) {
            let channel = Channel::simulated(Box::new(end), &address(from, network));
            tokio::spawn(async move { router.serve_call(role, channel).await });
        }
    }
}
