//! Rates, and the turns in which the catalog shares one out.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Flow {
    Operations,
    Bytes,
}

/// The most that may pass in a second. Zero means that there is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    pub operations: u64,
    pub bytes: u64,
}

impl Rates {
    pub fn of(self, flow: Flow) -> u64 {
        match flow {
            Flow::Operations => self.operations,
            Flow::Bytes => self.bytes,
        }
    }
}

/// After `wait`, this many units may pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Turn {
    pub wait: Duration,
    pub units: u64,
}
