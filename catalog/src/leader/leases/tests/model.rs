//! The machines of one file's leases under a driver that takes one step at a time, with three clients and a log.

use std::collections::BTreeMap;
use std::time::Duration;

use shardvol_format::ClientId;
use shardvol_format::catalog::{Acquire, LEASE_TIME, Leased, Order, Poll};
use shardvol_format::stored::rows::Writer;

use crate::leader::clients::roster::{Attached, Roster, TICK};
use crate::leader::fixtures::{A, B, C, REIGN, attached, gfid, leased, volume, writer};
use crate::leader::leases::acquisition::{Acquisition, Action};
use crate::leader::leases::readers::{ReaderRecall, Readers};
use crate::leader::leases::writer::{self, WriterRecall};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// The client lets go of its lease without saying so, and asks for a new one.
    Ask(ClientId, Access),
    /// Its request takes one step, if it can.
    Step(ClientId),
    /// Its request takes all steps that it can.
    Finish(ClientId),
    /// Its request's deadline has come.
    GiveUp(ClientId),
    /// It polls, and obeys what it hears.
    Poll(ClientId),
    Ticks(u32),
    /// The janitor ends an abandoned lease.
    Recover,
    NewLeader,
}

struct Client {
    lease: Option<(Leased, Access)>,
    trusts_until: Duration,
    next_poll: Poll,
}

struct Request {
    file: Leased,
    access: Access,
    acquisition: Acquisition,
    action: Action,
    writer_recall: WriterRecall,
    reader_recall: Option<ReaderRecall>,
}

pub struct Model {
    now: Duration,
    leases_made: u64,
    clients: BTreeMap<ClientId, Client>,
    // What is logged.
    attached: Attached,
    writer: Option<Writer>,
    // What the leader has in memory.
    reign: u64,
    roster: Roster,
    readers: Readers,
    requests: BTreeMap<ClientId, Request>,
    turn: Option<ClientId>,
}

impl Model {
    pub fn new() -> Self {
        let client = |id| {
            let next_poll = Poll { client: id, reign: REIGN, after: 0 };
            (id, Client { lease: None, trusts_until: LEASE_TIME, next_poll })
        };
        Self {
            now: Duration::ZERO,
            leases_made: 0,
            clients: [A, B, C].map(client).into(),
            attached: attached(&[A, B, C]),
            writer: None,
            reign: REIGN,
            roster: Roster::inherit(REIGN, &Attached::new()),
            readers: Readers::default(),
            requests: BTreeMap::new(),
            turn: None,
        }
    }

    /// The clients that have a lease and trust it.
    pub fn users(&self) -> Vec<(ClientId, Access)> {
        let trusting = self.clients.iter().filter(|(_, client)| self.now < client.trusts_until);
        trusting.filter_map(|(id, client)| Some((*id, client.lease?.1))).collect()
    }

    pub fn play(&mut self, events: impl IntoIterator<Item = Event>) {
        for event in events {
            match event {
                Event::Ask(client, access) => self.ask(client, access),
                Event::Step(client) => _ = self.step(client),
                Event::Finish(client) => while self.step(client).is_some() {},
                Event::GiveUp(client) => self.end_request(client),
                Event::Poll(client) => self.poll(client),
                Event::Ticks(count) => (0..count).for_each(|_| self.tick()),
                Event::Recover => _ = self.writer.take_if(|writer| writer.abandoned),
                Event::NewLeader => {
                    self.reign += 1;
                    self.roster = Roster::inherit(self.reign, &self.attached);
                    self.readers = Readers::default();
                    self.requests.clear();
                    self.turn = None;
                }
            }
        }
    }

    fn ask(&mut self, client: ClientId, access: Access) {
        if self.requests.contains_key(&client) || self.roster.volume_of(&self.attached, client).is_err() {
            return;
        }
        self.clients.get_mut(&client).unwrap().lease = None;
        self.leases_made += 1;
        let file = leased(self.leases_made);
        let (acquisition, action) = Acquisition::begin(&Acquire { client, file, write: access == Access::Write });
        let writer_recall = WriterRecall::new(file);
        self.requests.insert(client, Request { file, access, acquisition, action, writer_recall, reader_recall: None });
    }

    fn end_request(&mut self, client: ClientId) {
        self.requests.remove(&client);
        self.turn.take_if(|holder| *holder == client);
    }

    /// Returns nothing if the request has to wait, or has ended.
    fn step(&mut self, client: ClientId) -> Option<()> {
        let Request { file, access, acquisition, action, writer_recall, reader_recall } =
            self.requests.get_mut(&client)?;
        *action = match *action {
            Action::FindWriter => acquisition.found_writer(self.writer.as_ref()),
            Action::Abandon(earlier) => {
                if let Some(writer) = self.writer.as_mut().filter(|writer| writer.lease == earlier.lease) {
                    writer.abandoned = true;
                }
                acquisition.abandoned()
            }
            Action::Queue => {
                self.readers.asked(client, *file);
                (*self.turn.get_or_insert(client) == client).then(|| acquisition.got_turn())?
            }
            Action::RecallWriter => match writer_recall.look(self.writer.as_ref()) {
                writer::Action::Proceed(vacancy) => acquisition.writer_gone(vacancy),
                writer::Action::Recall(holder, held) => {
                    return self.roster.order(holder, Order::Recall(held)).map(drop);
                }
                writer::Action::Wait => return None,
            },
            Action::RecallReaders => {
                let recall = reader_recall.get_or_insert_with(|| {
                    let recall = ReaderRecall::new(self.readers.of(volume(), gfid(1)..=gfid(1)));
                    recall.orders().for_each(|(reader, order)| _ = self.roster.order(reader, order));
                    recall
                });
                let knows_readers = || self.roster.knows_readers(&self.attached, volume());
                recall.is_over(&self.readers, &self.attached, knows_readers).then(|| acquisition.readers_gone())?
            }
            Action::EnterGate => acquisition.in_gate(),
            Action::AddReader => {
                self.readers.grant(client, *file);
                acquisition.recorded()
            }
            Action::LogWriter if self.attached.contains_key(&client) => {
                assert!(self.writer.is_none(), "the log would refuse a second writer");
                self.writer = Some(writer(client, file.lease.0));
                acquisition.recorded()
            }
            Action::LogWriter => {
                self.end_request(client);
                return None;
            }
            Action::Uncache => acquisition.uncached(),
            Action::Grant => {
                self.clients.get_mut(&client).unwrap().lease = Some((*file, *access));
                self.end_request(client);
                return None;
            }
        };
        Some(())
    }

    fn poll(&mut self, id: ClientId) {
        let client = self.clients.get_mut(&id).unwrap();
        if self.roster.poll(&self.attached, &client.next_poll, None).is_err() {
            return;
        }
        client.trusts_until = self.now + LEASE_TIME;
        if client.next_poll.reign != self.reign {
            client.next_poll = Poll { client: id, reign: self.reign, after: 0 };
            client.lease.take_if(|(_, access)| *access == Access::Read);
        }
        for (number, order) in self.roster.orders(id) {
            let Order::Recall(file) = order else { panic!("only recalls are given") };
            client.next_poll.after = number;
            client.lease.take_if(|(held, _)| *held == file);
            self.readers.released(file);
            self.writer.take_if(|writer| writer.lease == file.lease && !writer.abandoned);
        }
    }

    fn tick(&mut self) {
        self.now += TICK;
        for client in self.roster.tick(&self.attached) {
            self.attached.remove(&client);
            if let Some(writer) = self.writer.as_mut().filter(|writer| writer.client == client) {
                writer.abandoned = true;
            }
        }
        self.readers.forget_detached(&self.attached);
    }
}
