//! What applying gives out to the node.

use shardvol_format::stored::log::{Batch, Proposal};

use super::*;
use crate::Notice;

impl Bench {
    /// Applies a command of the client, and returns whether it was accepted and what it alone gave out.
    async fn notices_of(&mut self, command: impl Into<Command>) -> (bool, Vec<Notice>) {
        self.state.take_notices().for_each(drop);
        let proposal = Proposal { request: None, author: Some(CLIENT), term: 1, command: command.into() };
        let batch = Batch { time: Timestamp::default(), proposals: vec![proposal] };
        let replies = self.state.apply_batch(1, 1, batch).await.unwrap();
        (replies[0].is_ok(), self.state.take_notices().collect())
    }

    fn changed(&self, gfid: Gfid) -> Notice {
        Notice::InodeChanged { volume: self.volume, gfid, author: Some(CLIENT) }
    }
}

#[test]
fn a_command_names_the_inodes_that_it_changes_and_its_author() {
    at_once(async {
        let mut bench = Bench::new().await;
        let create = bench.creation(at("a"), Kind::File);
        let file = Leased { volume: bench.volume, gfid: create.gfid, lease: LeaseId(1) };
        assert_eq!(bench.notices_of(create).await, (true, vec![bench.changed(Gfid::ROOT)]));
        assert_eq!(bench.notices_of(TakeLease { client: CLIENT, file }).await, (true, vec![bench.changed(file.gfid)]));
        assert_eq!(bench.notices_of(NewGeneration {}).await, (true, vec![]));
    });
}

#[test]
fn a_command_that_is_rolled_back_still_names_what_it_had_changed() {
    at_once(async {
        let mut bench = Bench::new().await;
        let gfid = bench.create(at("a"), Kind::File).await;
        let onto_itself = Link { volume: bench.volume, at: at("a"), gfid };
        assert_eq!(bench.notices_of(onto_itself).await, (false, vec![bench.changed(gfid)]));
    });
}

#[test]
fn a_lease_with_an_open_shard_is_given_out_when_its_client_goes() {
    at_once(async {
        let mut bench = Bench::new().await;
        bench.open().await;
        assert_eq!(bench.notices_of(Detach { client: CLIENT }).await, (true, vec![Notice::LeaseAbandoned]));
    });
}
