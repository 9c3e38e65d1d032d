//! Whether the bricks of each replica set can fail apart: on different nodes, and in different failure domains.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use shardvol_format::catalog::{Brick, Volume};

/// By the address of each node that has one.
type Domains = BTreeMap<String, String>;

/// A node with no label is a domain by itself.
fn domain<'a>(domains: &'a Domains, brick: &'a Brick) -> &'a str {
    domains.get(&brick.node).unwrap_or(&brick.node)
}

/// The domain that has the most bricks of one of these sets, with their number.
fn most_crowded<'a>(sets: impl Iterator<Item = &'a [Brick]>, domains: &'a Domains) -> (usize, &'a str) {
    let crowds = |set: &'a [Brick]| {
        let count = move |name| (set.iter().filter(|brick| domain(domains, brick) == name).count(), name);
        set.iter().map(move |brick| count(domain(domains, brick)))
    };
    sets.flat_map(crowds).max().unwrap_or_default()
}

/// The order in which each domain and each node has the fewest bricks in any one set.
fn dealt(bricks: &[Brick], replica: usize, domains: &Domains) -> Vec<Brick> {
    let (mut sorted, sets) = (bricks.to_vec(), bricks.len() / replica);
    sorted.sort_by(|a, b| (domain(domains, a), &a.node).cmp(&(domain(domains, b), &b.node)));
    (0..sets).flat_map(|set| sorted.iter().skip(set).step_by(sets).cloned()).collect()
}

/// Refuses `new` bricks that put a set's replicas closer together than they need be, unless that is forced.
/// Whatever stays close is told.
pub fn check(volume: &Volume, new: &[Brick], domains: &Domains, force: bool) -> Result<()> {
    let is_new = |brick: &Brick| new.iter().any(|other| other.id == brick.id);
    let sets = || volume.replica_sets().filter(|set| set.iter().any(is_new));
    let (no_domains, (crowd, name)) = (Domains::new(), most_crowded(sets(), domains));
    let shares_node = most_crowded(sets(), &no_domains).0 > 1;
    let fault = if shares_node {
        "a replica set has two bricks on one node, which would lose both at once".to_owned()
    } else {
        format!("a replica set has {crowd} bricks in the failure domain {name}, which would lose them at once")
    };
    let own = new.first().map_or(volume.redundancy(), |brick| volume.pool_of(brick.id).1);
    let order = sets().flatten().all(is_new).then(|| dealt(new, own.width(), domains));
    let is_better = |order: &Vec<Brick>| {
        let most = |domains| most_crowded(order.chunks(own.width()), domains).0;
        if shares_node { most(&no_domains) == 1 } else { most(domains) < crowd }
    };
    match order.filter(is_better) {
        _ if crowd < 2 => {}
        Some(order) if !force => {
            let order: Vec<_> = order.iter().map(ToString::to_string).collect();
            bail!("{fault}; add `force`, or name the bricks in this order: {}", order.join(" "));
        }
        None if shares_node && !force => bail!("{fault}; use other nodes, or add `force`"),
        _ => eprintln!("Note: {fault}."),
    }
    if own.replica == 2 {
        eprintln!("Replica 2 takes writes only while both bricks are up. Replica 3 goes on with one down.");
    }
    if let Some(code) = own.code.filter(|code| own.replica <= 2 * code.redundancy()) {
        let (cold, warm) = (code.redundancy(), (own.replica - 1) / 2);
        eprintln!(
            "Note: cold shards bear the loss of {cold} bricks of a set, and those that are written the loss of {warm}."
        );
    }
    Ok(())
}

/// What there is to say of a volume whose bricks stay as they are.
pub fn remark(volume: &Volume, domains: &Domains) -> Option<String> {
    let (crowd, name) = most_crowded(volume.replica_sets(), domains);
    let is_label = domains.values().any(|label| label == name);
    (crowd > 1 && is_label)
        .then(|| format!("a replica set of volume {} has {crowd} bricks in the failure domain {name}", volume.name))
}
