//! An open directory. Pages follow each other by name, so a name that stays is listed exactly
//! once, whatever comes and goes around it.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::ReplyDirectory;
use shardvol_format::Gfid;
use shardvol_format::catalog::{Child, FsError, Kind};
use shardvol_shard::internal::{Client, ClientError};

use crate::inodes::{Numbering, file_type};

/// How far back `seekdir` finds exactly the names that it passed: some 16,000.
const KEPT_PAGES: usize = 32;

type Page = Vec<(Vec<u8>, Child)>;

pub(crate) struct Listing {
    gfid: Gfid,
    /// For each page after the dots, the position of its first name and the name before that.
    marks: Vec<(u64, Vec<u8>)>,
    /// The latest pages, each with the position of its first name.
    pages: VecDeque<(u64, Page)>,
}

impl Listing {
    pub fn new(gfid: Gfid) -> Self {
        Self { gfid, marks: Vec::new(), pages: VecDeque::new() }
    }

    /// Adds the names from position `offset` on. A directory that has been removed has none.
    pub async fn fill(
        &mut self,
        client: &Client,
        numbering: Numbering,
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> Result<(), ClientError> {
        let names = match self.names_from(client, numbering, offset).await {
            Err(error) if error == FsError::NotFound.into() => &[],
            names => names?,
        };
        let mut entries = names.iter().zip(offset + 1..);
        entries.any(|((name, child), next)| {
            reply.add(numbering.of(child.gfid), next, file_type(child.kind), OsStr::from_bytes(name))
        });
        Ok(())
    }

    async fn names_from(
        &mut self,
        client: &Client,
        numbering: Numbering,
        offset: u64,
    ) -> Result<&[(Vec<u8>, Child)], ClientError> {
        if offset == 0
            || self.marks.is_empty()
            || (offset == 1 && self.pages.front().is_none_or(|(start, _)| *start > 0))
        {
            let parent = if self.gfid == numbering.root { self.gfid } else { client.stat(self.gfid).await?.parent };
            let dots = [(".", self.gfid), ("..", parent)]
                .map(|(name, gfid)| (name.into(), Child { gfid, kind: Kind::Directory }));
            (self.marks, self.pages) = (vec![(2, Vec::new())], [(0, dots.into())].into());
        }
        loop {
            if let Some(at) =
                self.pages.iter().position(|(start, page)| (*start..start + page.len() as u64).contains(&offset))
            {
                let (start, page) = &self.pages[at];
                return Ok(&page[(offset - start) as usize..]);
            }
            self.marks.truncate(self.marks.partition_point(|(start, _)| *start <= offset));
            let (start, after) = self.marks.last().cloned().unwrap_or_default();
            let page = client.list(self.gfid, after).await?;
            let Some((last, _)) = page.last() else { return Ok(&[]) };
            self.marks.push((start + page.len() as u64, last.clone()));
            self.pages.retain(|(other, _)| *other < start);
            self.pages.drain(..self.pages.len().saturating_sub(KEPT_PAGES));
            self.pages.push_back((start, page));
        }
    }
}
