//! Gets a coded shard's blocks from as many of its fragments as there are.

use std::ops::Range;

use shardvol_brick::offline::Replica;
use shardvol_erasure::{Stripe, Unit, manifest, within};
use shardvol_format::brick::Head;
use shardvol_format::{Allocation, Code, Extent, Fragment, Version};

/// All that the bricks have of one shard's fragments.
#[derive(Default)]
pub(crate) struct Fragments {
    held: Vec<(Fragment, Replica)>,
    /// The versions whose manifest can be read, with their blocks that hold data.
    versions: Vec<(Head, Code, Allocation)>,
    /// The stripe that was last read, as far as it could be.
    last: Option<(Version, Stripe, Vec<Extent>)>,
}

impl Fragments {
    pub fn add(&mut self, fragment: Fragment, mut replica: Replica) {
        for head in Vec::from_iter(replica.heads(crate::shards::NEWEST)) {
            if !self.versions.iter().any(|(known, code, _)| (known.version, *code) == (head.version, fragment.code))
                && let Some(list) = replica.extents(head.version, manifest::BLOCKS).and_then(|it| manifest::decode(&it))
            {
                self.versions.push((head, fragment.code, list.allocation()));
            }
        }
        self.held.push((fragment, replica));
    }

    pub fn heads(&self) -> impl Iterator<Item = Head> {
        self.versions.iter().map(|(head, ..)| *head)
    }

    /// The blocks that hold data in a version.
    pub fn data(&self, version: Version) -> Vec<Range<u32>> {
        let found = self.versions.iter().find(|(head, ..)| head.version == version);
        found.map(|(.., allocation)| allocation.runs(0).collect()).unwrap_or_default()
    }

    /// These blocks, if all of them hold data and are sound.
    pub fn extents(&mut self, version: Version, blocks: Range<u32>) -> Option<Vec<Extent>> {
        let codes = self.versions.iter().filter(|(head, ..)| head.version == version).map(|(_, code, _)| *code);
        Vec::from_iter(codes).into_iter().find_map(|code| {
            let read = |(stripe, part)| within(self.stripe(version, code, stripe), &part);
            let extents: Vec<_> = Stripe::split(code, blocks.clone()).flat_map(read).collect();
            (extents.iter().map(|extent| extent.range().len()).sum::<usize>() == blocks.len()).then_some(extents)
        })
    }

    /// All of a stripe if enough fragments have it sound, and otherwise the sound blocks of its data fragments.
    fn stripe(&mut self, version: Version, code: Code, stripe: Stripe) -> &[Extent] {
        self.last.take_if(|(held, last, _)| (*held, *last) != (version, stripe));
        let read = || {
            let (mut whole, mut parts) = (Vec::<Unit>::new(), Vec::new());
            for (Fragment { position, .. }, replica) in self.held.iter_mut().filter(|(it, _)| it.code == code) {
                let place = stripe.place(*position);
                match replica.extents(version, place.clone()) {
                    Some(extents) => whole.push((*position, extents)),
                    None => {
                        let sound = place.filter_map(|block| replica.extents(version, block..block + 1));
                        parts.push((*position, sound.flatten().collect()));
                    }
                }
            }
            whole.sort_by_key(|(position, _)| *position);
            whole.dedup_by_key(|(position, _)| *position);
            let restored = whole.get(..code.data()).and_then(|units| stripe.restore(units));
            (version, stripe, restored.unwrap_or_else(|| stripe.join(&[parts, whole].concat())))
        };
        &self.last.get_or_insert_with(read).2
    }
}
