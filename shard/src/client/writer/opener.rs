//! Opens shards for writing. That takes a commit of the catalog, so it is done early where that is possible.
//!
//! A shard is opened once under a lease, and the ledger keeps its stream from then on.

use std::sync::Arc;

use shardvol_format::ShardIndex;
use shardvol_format::catalog::{MAX_FILE_SIZE, OpenShard};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::client::Shared;
use crate::client::contact::Contact;
use crate::client::kept::Lease;
use crate::client::room::Room;
use crate::client::writes::Writes;
use crate::error::{ClientError, Outcome};
use crate::replicas::{Pipeline, Stream};

pub(super) struct Opener {
    contact: Arc<Contact>,
    pipeline: Arc<Pipeline>,
    writes: Arc<Writes>,
    room: Arc<Room>,
}

impl Opener {
    pub fn new(shared: &Shared, room: Arc<Room>) -> Self {
        let Shared { contact, pipeline, writes, .. } = shared.clone();
        Self { contact, pipeline, writes, room }
    }

    /// A shard's stream, once it can take records.
    pub async fn stream(&self, lease: &mut Lease, index: ShardIndex) -> Outcome<Arc<Stream>> {
        let stream = self.writes.ledger().stream(lease.file(), index);
        let stream = match stream {
            Some(stream) => stream,
            None => {
                let stream = Arc::new(self.open_shard(lease, index, false).await?);
                self.writes.add_stream(lease.file(), index, stream.clone());
                stream
            }
        };
        stream.ready().await.map(|()| stream)
    }

    pub async fn open_shard(&self, lease: &mut Lease, index: ShardIndex, staged: bool) -> Outcome<Stream> {
        let shard_size = lease.inode.shard_size;
        let deadline = Instant::now() + self.contact.replicas().options().ping_timeout;
        let (opened, promised) = match lease.kept.early.take(index).await {
            Some(reply) => reply,
            None => {
                let crowded = self.pipeline.crowded(shard_size);
                self.contact.propose(OpenShard { file: lease.file(), index, staged, crowded }).await?
            }
        };
        lease.kept.early.note_opened(&opened);
        // What is promised to other files is not for a new shard of this one.
        if promised > 0
            && opened.blocks == 0
            && self.writes.inode_under(lease).reserved == 0
            && self.room.space().await?.free == 0
        {
            return Err(ClientError::NoRoom);
        }
        self.pipeline.open(&self.contact.catalog(), opened, shard_size, deadline).await
    }

    /// Opens the next shard when a write to byte `end` appends in the last quarter of one that fills fast. The
    /// commit waits behind the file's own data on the disks, and the pipeline would run dry meanwhile.
    pub fn open_ahead(&self, lease: &mut Lease, end: u64) {
        let shard_size = lease.inode.shard_size;
        let size = self.writes.size_under(lease);
        let index = ShardIndex(end / shard_size + 1);
        let is_near = end > size && end % shard_size >= shard_size / 4 * 3 && index.0 * shard_size < MAX_FILE_SIZE;
        if is_near && size % shard_size >= shard_size / 2 && lease.kept.early.wants_next() {
            // The rest of this shard is not queued yet.
            let crowded = self.pipeline.crowded(shard_size + shard_size / 8);
            let catalog = self.contact.catalog();
            let open = OpenShard { file: lease.file(), index, staged: false, crowded };
            let reply =
                AbortOnDropHandle::new(tokio::spawn(async move { catalog.propose(open).await }.in_current_span()));
            lease.kept.early.expect_next(index, reply);
        }
    }
}
