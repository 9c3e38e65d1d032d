//! Tests of the whole system: real processes, QUIC on loopback, SQLite and FUSE mounts.

#![allow(clippy::unwrap_used, reason = "a test's helpers fail the test")]

mod api;
mod blobs;
mod bricks;
mod cases;
mod consistency;
mod crashes;
mod demo;
mod deployment;
mod dispersed;
mod encryption;
mod failover;
mod faults;
mod files;
mod folders;
mod gluster;
mod growing;
mod guard;
mod harness;
mod importing;
mod link;
mod locks;
mod mistakes;
mod model;
mod mounting;
mod nbd;
mod panicking;
mod pools;
mod posix;
mod programs;
mod quotas;
mod released_folders;
mod released_interface;
mod replication;
mod runbook;
mod salvage;
mod security;
mod sessions;
mod sharing;
mod snapshots;
mod space;
mod sparse;
mod upgrading;
mod watching;
mod writes;
