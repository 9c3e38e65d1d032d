//! The client's end of leases, cuts and watches, as state machines.
//!
//! Events go in and actions come out. Time is an argument, and nothing here locks, waits or calls a peer, so each rule
//! is tested with no runtime.
//!
//! | machine | what it decides | its driver |
//! |---|---|---|
//! | `attachment` | what to make of a poll's answer, and how long leases hold | `Upkeep` |
//! | `lease` | whether a file's lease may be used, and how it ends | `Leases` |
//! | `ledger` | whether a write is admitted, what a note holds, and what counts as lost | `Writes` |
//! | `cut` | what is answered to a pause, and whether the cut is sound | `Reporter` |
//! | `known` | what is answered from memory under a watch | `Watches` |

pub mod attachment;
pub mod cut;
#[cfg(test)]
mod fixtures;
pub mod known;
pub mod lease;
pub mod ledger;
