//! Tests of the whole system: real processes, QUIC on loopback, SQLite and FUSE mounts.

#![allow(clippy::unwrap_used, reason = "a test's helpers fail the test")]

mod api;
mod bricks;
mod crashes;
mod demo;
mod faults;
mod files;
mod harness;
mod locks;
mod mistakes;
mod model;
mod mounting;
mod nbd;
mod posix;
mod programs;
mod replication;
mod sharing;
mod space;
mod sparse;
mod writes;
