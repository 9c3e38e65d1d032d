//! Commands on the site's nodes. Raft's membership follows them.

use shardvol_format::Network;
use shardvol_format::address::short_address;
use shardvol_format::catalog::{AddNode, CatalogError, LabelNode, LayoutError, RemoveNode, is_name};

use crate::context::Context;
use crate::{Outcome, trust};

pub(crate) async fn add_node(cx: &mut Context, AddNode { node }: AddNode) -> Outcome {
    if cx.site.is_detached(node.id) {
        return Err(LayoutError::Detached { address: node.address }.into());
    }
    if cx.site.nodes.values().any(|other| other.address == node.address && other.id != node.id) {
        return Err(CatalogError::AddressInUse { address: node.address });
    }
    cx.site_mut().nodes.insert(node.id, node);
    Ok(())
}

pub(crate) async fn remove_node(cx: &mut Context, RemoveNode { node, force }: RemoveNode) -> Outcome {
    let Some(address) = cx.site_mut().nodes.remove(&node).map(|node| node.address) else { return Ok(()) };
    if cx.site.nodes.is_empty() {
        return Err(LayoutError::LastNode.into());
    }
    for volume in cx.site.hosts().map(|state| &state.volume) {
        if let Some(brick) = volume.all_bricks().find(|brick| brick.node == address && !(force && brick.down)) {
            return Err(LayoutError::HasBrick { brick: brick.to_string(), volume: volume.name.clone() }.into());
        }
    }
    let holder = format!("node:{}", short_address(&address, Network::Site));
    let _it_may_never_have_run = trust::revoke_holders(cx.site_mut(), holder);
    cx.site_mut().domains.remove(&address);
    cx.site_mut().detached.insert(node, address);
    Ok(())
}

pub(crate) async fn label_node(cx: &mut Context, LabelNode { address, domain }: LabelNode) -> Outcome {
    if !cx.site.addresses().contains(&address) {
        return Err(CatalogError::NotInPool { address });
    }
    match domain {
        Some(name) if !is_name(&name, "-_.") => return Err(LayoutError::BadDomain { name }.into()),
        Some(name) => cx.site_mut().domains.insert(address, name),
        None => cx.site_mut().domains.remove(&address),
    };
    Ok(())
}
