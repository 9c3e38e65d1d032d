//! Writers make, remove, move and list the names and xattrs of one tree, which has a limit on its objects.
//!
//! The checker looks for an order of all calls in which a plain model gives every answer that was given, and in which
//! each call takes effect while it runs. A change that got no answer may take effect at any later time, or never.
//!
//! The leaves are FIFOs, since an unlinked file counts for as long as some client may have it open.

use std::collections::{BTreeMap, BTreeSet};

use shardvol_format::Gfid;
use shardvol_format::catalog::{CatalogError, FsError, Kind, Measure, NewInode, Place, Renaming};
use shardvol_shard::internal::{Client, ClientError};

use crate::history::{History, Moment};
use crate::workload::Outcome;
use crate::world::{Process, Time};

/// The objects that the tree may have, its top included.
pub const LIMIT: u64 = 5;
const NAMES: [u8; 3] = *b"xyz";
/// No cache answers for longer than this from what a change has outdated.
const CACHE_LIFE: Time = 4000;

/// A directory, and a name in it or of one of its xattrs.
type Spot = (Gfid, u8);
/// An inode, and whether it is a directory.
type Node = (Gfid, bool);

#[derive(Clone, Copy, Debug)]
enum Request {
    Create(Spot, Node),
    Remove { at: Spot, is_directory: bool },
    Rename { from: Spot, to: Spot },
    SetXattr { at: Spot, value: Option<u64>, exists: Option<bool> },
    Lookup(Spot),
    GetXattr(Spot),
    List(Gfid),
    CountObjects,
}

#[derive(Clone, Debug, PartialEq)]
enum Reply {
    Done,
    Refused(FsError),
    Found(Option<Node>),
    Value(Option<Vec<u8>>),
    Names(BTreeMap<u8, Node>),
    Objects(u64),
}

impl Request {
    fn is_change(self) -> bool {
        matches!(self, Self::Create(..) | Self::Remove { .. } | Self::Rename { .. } | Self::SetXattr { .. })
    }

    fn may_be_cached(self) -> bool {
        matches!(self, Self::Lookup(_) | Self::GetXattr(_))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Start {
    moment: Moment,
    time: Time,
}

impl Start {
    pub fn now(process: &Process) -> Self {
        let mut world = process.sim.lock();
        Self { moment: world.history.tick(), time: world.now }
    }
}

#[derive(Debug)]
pub struct Call {
    request: Request,
    began: Start,
    answer: Option<(Reply, Moment)>,
}

impl Call {
    fn ended(&self) -> Moment {
        self.answer.as_ref().map_or(Moment::MAX, |(_, ended)| *ended)
    }
}

/// One client's calls on the tree.
pub struct Walker<'a> {
    process: &'a Process,
    client: &'a Client,
    top: Gfid,
}

fn place((parent, name): Spot) -> Place {
    Place { parent, name: vec![name] }
}

fn xattr_name((_, name): Spot) -> Vec<u8> {
    [&b"user."[..], &[name]].concat()
}

impl<'a> Walker<'a> {
    pub fn new(process: &'a Process, client: &'a Client, top: Gfid) -> Self {
        Self { process, client, top }
    }

    async fn perform(&self, request: Request) -> Outcome<Reply> {
        let client = self.client;
        let done = |()| Reply::Done;
        match request {
            Request::Create(at, (gfid, is_directory)) => {
                let new = NewInode::new(if is_directory { Kind::Directory } else { Kind::Fifo }, 0);
                client.create_as(gfid, place(at), new).await.map(drop).map(done)
            }
            Request::Remove { at, is_directory } => client.remove(place(at), is_directory).await.map(done),
            Request::Rename { from, to } => {
                client.rename(place(from), place(to), Renaming::Refuse).await.map(drop).map(done)
            }
            Request::SetXattr { at, value, exists } => {
                let value = value.map(|value| value.to_le_bytes().to_vec());
                client.set_xattr(at.0, xattr_name(at), value, exists).await.map(done)
            }
            Request::Lookup(at) => {
                let (gfid, inode) = client.lookup(place(at)).await?;
                Ok(Reply::Found(Some((gfid, inode.kind == Kind::Directory))))
            }
            Request::GetXattr(at) => Ok(Reply::Value(Some(client.xattr(at.0, xattr_name(at)).await?))),
            Request::List(directory) => {
                let names = client.list(directory, Vec::new()).await?.into_iter();
                Ok(Reply::Names(names.map(|(name, it)| (name[0], (it.gfid, it.kind == Kind::Directory))).collect()))
            }
            Request::CountObjects => {
                let quotas = client.quotas(self.top).await?;
                Ok(Reply::Objects(quotas.first().map_or(0, |quota| quota.used(Measure::Objects))))
            }
        }
    }

    async fn call_since(&self, began: Start, request: Request) -> Outcome<Reply> {
        let at = {
            let calls = &mut self.process.sim.lock().history.tree;
            calls.push(Call { request, began, answer: None });
            calls.len() - 1
        };
        let reply = match self.perform(request).await {
            Err(ClientError::Catalog(CatalogError::Fs(refusal))) => match (request, refusal) {
                (Request::Lookup(_), FsError::NotFound) => Reply::Found(None),
                (Request::GetXattr(_), FsError::NotFound | FsError::NoAttribute) => Reply::Value(None),
                (Request::List(_), FsError::NotFound) => Reply::Names(BTreeMap::new()),
                _ => Reply::Refused(refusal),
            },
            outcome => outcome?,
        };
        let history = &mut self.process.sim.lock().history;
        history.tree[at].answer = Some((reply.clone(), history.tick()));
        Ok(reply)
    }

    /// Makes some calls, in the top and in the directories that it comes upon. Those may be gone by then.
    pub async fn wander(&self) -> Outcome {
        let (process, mut directories) = (self.process, vec![self.top]);
        for _ in 0..process.pick(4..16) {
            let spot = || (directories[process.pick(0..directories.len())], NAMES[process.pick(0..NAMES.len())]);
            let is_directory = process.pick(0..3) > 0;
            let began = Start::now(process);
            let request = match process.pick(0..16) {
                0..4 => Request::Create(spot(), (Gfid::random(), is_directory)),
                4..6 => Request::Remove { at: spot(), is_directory },
                6..8 => Request::Rename { from: spot(), to: spot() },
                8 => Request::SetXattr { at: spot(), value: None, exists: Some(true) },
                9 | 10 => {
                    let exists = [None, None, Some(false), Some(true)][process.pick(0..4)];
                    Request::SetXattr { at: spot(), value: Some(began.moment), exists }
                }
                11 | 12 => Request::Lookup(spot()),
                13 => Request::GetXattr(spot()),
                14 => Request::List(spot().0),
                _ => Request::CountObjects,
            };
            match (request, self.call_since(began, request).await?) {
                (Request::Create(_, (gfid, true)), Reply::Done) | (_, Reply::Found(Some((gfid, true)))) => {
                    directories.push(gfid);
                }
                (_, Reply::Names(names)) => directories.extend(subdirectories(&names)),
                _ => {}
            }
        }
        Ok(())
    }

    /// Reads all of the tree, which must be as it was at some time since `began`.
    pub async fn survey(&self, began: Start) -> Outcome {
        let mut directories = vec![self.top];
        while let Some(directory) = directories.pop() {
            if let Reply::Names(names) = self.call_since(began, Request::List(directory)).await? {
                directories.extend(subdirectories(&names));
            }
            for name in NAMES {
                self.call_since(began, Request::GetXattr((directory, name))).await?;
            }
        }
        self.call_since(began, Request::CountObjects).await.map(drop)
    }
}

fn subdirectories(names: &BTreeMap<u8, Node>) -> impl Iterator<Item = Gfid> {
    names.values().filter(|(_, is_directory)| *is_directory).map(|(gfid, _)| *gfid)
}

/// The tree as a local file system would keep it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Model {
    top: Gfid,
    names: BTreeMap<Spot, Node>,
    xattrs: BTreeMap<Spot, u64>,
}

fn require(holds: bool, refusal: FsError) -> Result<(), FsError> {
    if holds { Ok(()) } else { Err(refusal) }
}

impl Model {
    fn parent(&self, directory: Gfid) -> Option<Gfid> {
        self.names.iter().find(|(_, (gfid, _))| *gfid == directory).map(|((parent, _), _)| *parent)
    }

    fn at(&self, spot @ (directory, _): Spot) -> Result<Option<Node>, FsError> {
        require(directory == self.top || self.parent(directory).is_some(), FsError::NotFound)?;
        Ok(self.names.get(&spot).copied())
    }

    fn list(&self, directory: Gfid) -> BTreeMap<u8, Node> {
        self.names.range((directory, 0)..=(directory, u8::MAX)).map(|((_, name), node)| (*name, *node)).collect()
    }

    fn objects(&self) -> u64 {
        1 + self.names.len() as u64
    }

    fn apply(&mut self, request: Request) -> Result<Reply, FsError> {
        match request {
            Request::Create(at, node) => {
                require(self.at(at)?.is_none(), FsError::Exists)?;
                require(self.objects() < LIMIT, FsError::QuotaExceeded)?;
                self.names.insert(at, node);
            }
            Request::Remove { at, is_directory: wanted } => {
                let (gfid, is_directory) = self.at(at)?.ok_or(FsError::NotFound)?;
                require(is_directory == wanted, if wanted { FsError::NotDirectory } else { FsError::IsDirectory })?;
                require(self.list(gfid).is_empty(), FsError::NotEmpty)?;
                self.names.remove(&at);
                self.xattrs.retain(|(directory, _), _| *directory != gfid);
            }
            Request::Rename { from, to } => {
                let node = self.at(from)?.ok_or(FsError::NotFound)?;
                require(self.at(to)?.is_none(), FsError::Exists)?;
                let is_above = std::iter::successors(Some(to.0), |below| self.parent(*below)).any(|it| it == node.0);
                require(!is_above, FsError::Invalid)?;
                self.names.remove(&from);
                self.names.insert(to, node);
            }
            Request::SetXattr { at, value, exists } => {
                let found = self.xattrs.contains_key(&at);
                require(exists != Some(!found), if found { FsError::Exists } else { FsError::NoAttribute })?;
                self.at(at)?;
                self.xattrs.remove(&at);
                self.xattrs.extend(value.map(|value| (at, value)));
            }
            Request::Lookup(at) => return Ok(Reply::Found(self.names.get(&at).copied())),
            Request::GetXattr(at) => return Ok(Reply::Value(self.xattrs.get(&at).map(|it| it.to_le_bytes().to_vec()))),
            Request::List(directory) => return Ok(Reply::Names(self.list(directory))),
            Request::CountObjects => return Ok(Reply::Objects(self.objects())),
        }
        Ok(Reply::Done)
    }

    /// The model after a call, if that can have been answered as it was.
    fn after(&self, call: &Call) -> Option<Self> {
        let mut next = self.clone();
        let reply = next.apply(call.request).unwrap_or_else(Reply::Refused);
        call.answer.as_ref().map_or(next != *self, |(given, _)| *given == reply).then_some(next)
    }
}

/// From when a call may have taken effect. A cache may answer from before a change that has not returned yet.
fn earliest(call: &Call, calls: &[&Call]) -> Moment {
    let Start { moment, time } = call.began;
    if !call.request.may_be_cached() {
        return moment;
    }
    let under_way = calls.iter().filter(|other| other.request.is_change() && other.ended() > moment);
    let long_ago = calls.iter().filter(|other| other.began.time + CACHE_LIFE < time).map(|other| other.began.moment);
    under_way.map(|other| other.began.moment).fold(moment, Moment::min).max(long_ago.max().unwrap_or(0))
}

/// The call at which the best order is stuck, with the model at that point, unless some order explains all.
fn unexplained(top: Gfid, calls: &[Call]) -> Option<(&Call, Model)> {
    // A site is read-only for a while in a switchover, and then a refusal says nothing of the tree.
    let matters = |call: &&Call| match &call.answer {
        Some((reply, _)) => *reply != Reply::Refused(FsError::ReadOnly),
        None => call.request.is_change(),
    };
    let calls: Vec<_> = calls.iter().filter(matters).collect();
    let from: Vec<_> = calls.iter().map(|call| earliest(call, &calls)).collect();
    let empty = Model { top, names: BTreeMap::new(), xattrs: BTreeMap::new() };
    let mut open = vec![(empty, BTreeSet::from_iter(0..calls.len()))];
    let mut seen = BTreeSet::new();
    let mut stuck: Option<(&Call, Model)> = None;
    while let Some((model, left)) = open.pop() {
        let next_to_end =
            left.iter().map(|at| calls[*at]).filter(|it| it.answer.is_some()).min_by_key(|it| it.ended())?;
        if stuck.as_ref().is_none_or(|(furthest, _)| furthest.ended() < next_to_end.ended()) {
            stuck = Some((next_to_end, model.clone()));
        }
        let eligible = left.iter().copied().filter(|at| from[*at] < next_to_end.ended());
        let mut steps: Vec<_> = eligible.filter_map(|at| Some((at, model.after(calls[at])?))).collect();
        // Nothing is lost by placing at once a call that changes nothing wherever it stands.
        let is_inert = |at: usize| calls[at].answer.as_ref().is_some_and(|(reply, _)| *reply != Reply::Done);
        if let Some(inert) = steps.iter().position(|(at, _)| is_inert(*at)) {
            steps = vec![steps.swap_remove(inert)];
        }
        // The last is tried first, and most changes without an answer never happened.
        steps.sort_by_key(|(at, _)| calls[*at].answer.is_some());
        for (at, model) in steps {
            let mut left = left.clone();
            left.remove(&at);
            if seen.insert((model.clone(), left.clone())) {
                open.push((model, left));
            }
        }
    }
    stuck
}

pub fn the_tree_has_one_order(history: &History) -> Option<String> {
    let (call, model) = unexplained(history.places?.tree, &history.tree)?;
    Some(format!("names, xattrs and quotas, no order of the calls explains {call:?}; the tree may have been {model:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const AT: Spot = (Gfid::ROOT, b'x');
    const NODE: Node = (Gfid::LAST, true);

    /// Whether calls are explained that run one after the other, a second apart.
    fn is_explained(calls: impl IntoIterator<Item = (Request, Option<Reply>)>) -> bool {
        let call = |(at, (request, reply)): (u64, (Request, Option<Reply>))| Call {
            request,
            began: Start { moment: 2 * at, time: 1000 * at },
            answer: reply.map(|reply| (reply, 2 * at + 1)),
        };
        unexplained(Gfid::ROOT, &Vec::from_iter((0..).zip(calls).map(call))).is_none()
    }

    #[test]
    fn a_stale_name_a_lost_xattr_and_a_wrong_count_are_noticed() {
        let made = || (Request::Create(AT, NODE), Some(Reply::Done));
        assert!(is_explained([made(), (Request::Lookup(AT), Some(Reply::Found(Some(NODE))))]));
        assert!(!is_explained([made(), (Request::Lookup(AT), Some(Reply::Found(None)))]));
        assert!(!is_explained([made(), made()]));
        assert!(!is_explained([made(), (Request::CountObjects, Some(Reply::Objects(1)))]));
        assert!(!is_explained([(Request::Create(AT, NODE), Some(Reply::Refused(FsError::QuotaExceeded)))]));
        let set = (Request::SetXattr { at: AT, value: Some(1), exists: None }, Some(Reply::Done));
        assert!(!is_explained([set, (Request::GetXattr(AT), Some(Reply::Value(None)))]));
    }

    #[test]
    fn a_change_without_an_answer_may_happen_late_or_never_but_is_not_undone() {
        let counts = |counts: [u64; 2]| {
            let counts = counts.map(|count| (Request::CountObjects, Some(Reply::Objects(count))));
            is_explained([(Request::Create(AT, NODE), None)].into_iter().chain(counts))
        };
        assert_eq!([[1, 1], [1, 2], [2, 2], [2, 1]].map(counts), [true, true, true, false]);
    }
}
