//! What the simulated users did and saw. Its times are steps of one counter, so they are ordered.

use std::ops::Range;

use crate::chores::{Places, locks, spool, tree};
use crate::workload::Values;
use crate::world::HostId;

pub type Moment = u64;

/// A place that holds one number: half a block of a file, or the name of the marker.
pub type Cell = usize;

#[derive(Debug)]
pub struct Write {
    pub cells: Range<Cell>,
    /// Each write has a number of its own. A truncation writes 0.
    pub value: u64,
    pub host: HostId,
    pub began: Moment,
    /// When it returned or failed, or its process died.
    pub ended: Option<Moment>,
    /// When the writer was told that it is durable.
    pub synced: Option<Moment>,
}

/// What some cells held. A cell with bytes of no one write has no value.
#[derive(Debug)]
pub struct Sighting {
    pub values: Vec<(Cell, Option<u64>)>,
    pub host: HostId,
    pub during: Range<Moment>,
}

#[derive(Default)]
pub struct History {
    clock: Moment,
    pub writes: Vec<Write>,
    /// At the primary.
    pub reads: Vec<Sighting>,
    /// Of all cells at the secondary, between two switches.
    pub states: Vec<Sighting>,
    /// Rises when the secondary begins to switch to another cut, and again when it has.
    pub switches: u64,
    /// Rises when the first site begins to hand its role over, and again when it has it back.
    pub handovers: u64,
    /// What the secondary showed when it was promoted. Its later states are its own.
    pub promoted: Option<Values>,
    /// Where the writers do their chores, if they do any, and what they did and saw there.
    pub places: Option<Places>,
    pub tree: Vec<tree::Call>,
    pub locks: Vec<locks::Attempt>,
    pub spool: spool::Spool,
    /// The steps of the script whose event never came.
    pub missed_steps: usize,
    /// How often a node has mended its catalog, and how often the states of two nodes were compared.
    pub mends: usize,
    pub comparisons: usize,
    pub last_obstacle: String,
}

impl History {
    pub fn tick(&mut self) -> Moment {
        self.clock += 1;
        self.clock
    }

    /// Returns its place among the writes.
    pub fn begin_write(&mut self, host: HostId, cells: Range<Cell>, value: u64) -> usize {
        let began = self.tick();
        self.writes.push(Write { cells, value, host, began, ended: None, synced: None });
        self.writes.len() - 1
    }

    pub fn end_writes_of(&mut self, host: HostId, keep: impl Fn(&Write) -> bool) {
        let now = self.tick();
        self.writes
            .iter_mut()
            .filter(|write| write.host == host && write.ended.is_none() && !keep(write))
            .for_each(|write| write.ended = Some(now));
    }
}
