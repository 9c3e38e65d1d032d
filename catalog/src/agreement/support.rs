//! How far other nodes bear this node's state out.
//!
//! A node that is given a state votes for it from then on. So a state that nobody else has reached by itself is not
//! handed on as a snapshot: one node that has diverged could otherwise make a majority of its own.

use shardvol_format::stored::checks::Mark;
use tokio::sync::watch;

/// Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Support(watch::Sender<Known>);

#[derive(Default)]
struct Known {
    /// The last entry after which the leader had this node's digest, or, on the leader, a majority.
    up_to: Option<u64>,
    is_disputed: bool,
}

impl Support {
    pub fn confirm(&self, mark: Mark) {
        self.0.send_modify(|known| *known = Known { up_to: known.up_to.max(Some(mark.index)), is_disputed: false });
    }

    /// Takes in this node's mark and the leader's, of one entry.
    pub fn compare(&self, own: Mark, leaders: Mark) {
        if own == leaders {
            self.confirm(own);
        } else {
            self.0.send_modify(|known| known.is_disputed = true);
        }
    }

    /// For a state that has been loaded anew.
    pub fn forget(&self) {
        self.0.send_replace(Known::default());
    }

    /// Whether it differed from its leader when they last compared.
    pub fn is_disputed(&self) -> bool {
        self.0.borrow().is_disputed
    }

    pub async fn reach(&self, mark: Mark) {
        let _the_sender_is_ours = self.0.subscribe().wait_for(|known| known.up_to >= Some(mark.index)).await.is_ok();
    }
}
