//! An open directory. Pages follow each other by name, so a name that stays is listed exactly
//! once, whatever comes and goes around it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::ReplyDirectory;
use shardvol_shard::internal::{Client, ClientError};
use shardvol_wire::Gfid;
use shardvol_wire::catalog::{Child, Kind};

use crate::inodes::{file_type, number};

pub(crate) struct Listing {
    gfid: Gfid,
    /// The position of the page's first name. The first page is `.` and `..`.
    start: u64,
    page: Vec<(Vec<u8>, Child)>,
}

impl Listing {
    pub fn new(gfid: Gfid) -> Self {
        Self { gfid, start: 0, page: Vec::new() }
    }

    /// Adds the names from position `offset` on.
    pub async fn fill(&mut self, client: &Client, offset: u64, reply: &mut ReplyDirectory) -> Result<(), ClientError> {
        if offset == 0 || offset < self.start || self.page.is_empty() {
            let parent = client.stat(self.gfid).await?.parent.unwrap_or(self.gfid);
            let dots = [(".", self.gfid), ("..", parent)];
            (self.start, self.page) =
                (0, dots.map(|(name, gfid)| (name.into(), Child { gfid, kind: Kind::Directory })).into());
        }
        while offset >= self.start + self.page.len() as u64 {
            let last = self.page.last().filter(|_| self.start > 0).map(|(name, _)| name.clone());
            let next = client.list(self.gfid, last.unwrap_or_default()).await?;
            if next.is_empty() {
                return Ok(());
            }
            self.start += std::mem::replace(&mut self.page, next).len() as u64;
        }
        for ((name, child), next) in self.page[(offset - self.start) as usize..].iter().zip(offset + 1..) {
            if reply.add(number(child.gfid), next, file_type(child.kind), OsStr::from_bytes(name)) {
                break;
            }
        }
        Ok(())
    }
}
