//! Commands on the site's nodes. Raft's membership follows them.

use shardvol_format::Network;
use shardvol_format::address::short_address;
use shardvol_format::catalog::{AddNode, CatalogError, LabelNode, LayoutError, RemoveNode, is_name};

use super::{Outcome, State};

impl State {
    pub(super) async fn add_node(&mut self, AddNode { node }: AddNode) -> Outcome {
        if self.site.is_detached(node.id) {
            return Err(LayoutError::Detached { address: node.address }.into());
        }
        if self.site.nodes.values().any(|other| other.address == node.address && other.id != node.id) {
            return Err(CatalogError::AddressInUse { address: node.address });
        }
        self.site_mut().nodes.insert(node.id, node);
        Ok(())
    }

    pub(super) async fn remove_node(&mut self, RemoveNode { node, force }: RemoveNode) -> Outcome {
        let Some(address) = self.site_mut().nodes.remove(&node).map(|node| node.address) else { return Ok(()) };
        if self.site.nodes.is_empty() {
            return Err(LayoutError::LastNode.into());
        }
        for volume in self.site.hosts().map(|state| &state.volume) {
            if let Some(brick) = volume.all_bricks().find(|brick| brick.node == address && !(force && brick.down)) {
                return Err(LayoutError::HasBrick { brick: brick.to_string(), volume: volume.name.clone() }.into());
            }
        }
        let _it_may_never_have_run = self.revoke_holders(format!("node:{}", short_address(&address, Network::Site)));
        self.site_mut().domains.remove(&address);
        self.site_mut().detached.insert(node, address);
        Ok(())
    }

    pub(super) async fn label_node(&mut self, LabelNode { address, domain }: LabelNode) -> Outcome {
        if !self.site.addresses().contains(&address) {
            return Err(CatalogError::NotInPool { address });
        }
        match domain {
            Some(name) if !is_name(&name, "-_.") => return Err(LayoutError::BadDomain { name }.into()),
            Some(name) => self.site_mut().domains.insert(address, name),
            None => self.site_mut().domains.remove(&address),
        };
        Ok(())
    }
}
