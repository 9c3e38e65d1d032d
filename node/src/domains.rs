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
/// It returns what the operator should be told, such as of those that stay close.
pub fn check(volume: &Volume, new: &[Brick], domains: &Domains, force: bool) -> Result<Vec<String>> {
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
    let mut notes = Vec::new();
    match order.filter(is_better) {
        _ if crowd < 2 => {}
        Some(order) if !force => {
            let order: Vec<_> = order.iter().map(ToString::to_string).collect();
            bail!("{fault}; add `force`, or name the bricks in this order: {}", order.join(" "));
        }
        None if shares_node && !force => bail!("{fault}; use other nodes, or add `force`"),
        _ => notes.push(format!("Note: {fault}.")),
    }
    if own.replica == 2 {
        notes.push("Replica 2 takes writes only while both bricks are up. Replica 3 goes on with one down.".to_owned());
    }
    if let Some(code) = own.code.filter(|code| own.replica <= 2 * code.redundancy()) {
        let (cold, warm) = (code.redundancy(), (own.replica - 1) / 2);
        notes.push(format!(
            "Note: cold shards bear the loss of {cold} bricks of a set, and those that are written the loss of {warm}."
        ));
    }
    Ok(notes)
}

/// What there is to say of a volume whose bricks stay as they are.
pub fn remark(volume: &Volume, domains: &Domains) -> Option<String> {
    let (crowd, name) = most_crowded(volume.replica_sets(), domains);
    let is_label = domains.values().any(|label| label == name);
    (crowd > 1 && is_label)
        .then(|| format!("a replica set of volume {} has {crowd} bricks in the failure domain {name}", volume.name))
}

#[cfg(test)]
mod tests {
    use shardvol_format::BrickId;

    use super::*;

    /// A volume of replica 3 with a brick on each of these nodes. A node's first letter is its domain.
    fn checked(nodes: &[&str], force: bool) -> Result<Vec<String>, String> {
        let brick = |(id, node): (u64, &&str)| Brick {
            id: BrickId(id),
            node: (*node).to_owned(),
            path: format!("/{id}"),
            capacity: 0,
            full: false,
            down: false,
        };
        let volume = Volume { replica: 3, bricks: (1..).zip(nodes).map(brick).collect(), ..Volume::default() };
        let domains = nodes.iter().map(|node| ((*node).to_owned(), node[..1].to_owned())).collect();
        check(&volume, &volume.bricks, &domains, force).map_err(|error| error.to_string())
    }

    #[test]
    fn bricks_that_fail_apart_pass_in_silence() {
        assert_eq!(checked(&["a1", "b1", "c1", "a2", "b2", "c2"], false), Ok(Vec::new()));
    }

    #[test]
    fn a_needless_crowd_is_refused_with_a_better_order_unless_it_is_forced() {
        let nodes = ["a1", "a2", "b1", "b2", "c1", "c2"];
        let refusal = checked(&nodes, false).unwrap_err();
        assert!(refusal.ends_with("in this order: a1:/1 b1:/3 c1:/5 a2:/2 b2:/4 c2:/6"), "{refusal}");
        assert!(
            checked(&nodes, true).unwrap()[0].starts_with("Note: a replica set has 2 bricks in the failure domain")
        );
    }

    #[test]
    fn a_crowd_that_no_order_avoids_is_noted_in_a_domain_and_refused_on_a_node() {
        assert_eq!(checked(&["a1", "a2", "b1"], false).unwrap().len(), 1);
        assert!(checked(&["a1", "a1", "b1"], false).unwrap_err().ends_with("use other nodes, or add `force`"));
    }
}
