//! The catalog's calls, and who may make each.

use shardvol_wire::catalog::{
    Acquire, FindLock, GetHealth, GetReserved, GetRetention, GetSite, GetStat, GetVolume, GetXattr, HasWritten,
    Heartbeat, ListDirectory, ListDropped, ListHoldings, ListShards, ListSnapshots, ListXattrs, Lookup, NextShard,
    Paused, Poll, Propose, Release, Settled, StillOpen, Switch, TakeSnapshot,
};
use shardvol_wire::{Role, Router, RpcError};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::Catalog;
use crate::leader::Answer;

impl Catalog {
    pub fn serve(&self, router: &mut Router) {
        self.serve_site(router);
        self.serve_tree(router);
        self.serve_clients(router);
    }

    fn denied(&self) -> RpcError {
        RpcError::Denied { address: self.address().to_owned() }
    }

    fn serve_site(&self, router: &mut Router) {
        let (members, nodes) = (Role::is_member, Role::is_node);
        router.on(members, self, |catalog, role, Propose { request, author, command }| async move {
            if !(role.is_node() || command.is_for_clients()) {
                return Err(catalog.denied().into());
            }
            let (leader, changed) = (catalog.leader().await?, command.changes_names());
            let reply = leader.propose_quietly(Some(request), author, command).await?;
            if let Some(volume) = changed {
                leader.await_forgotten(volume, Instant::now() + crate::watches::LIFE).await?;
            }
            Ok(reply)
        });
        router.on(members, self, |catalog, _, GetSite {}| async move { Ok(catalog.leader().await?.site().info()) });
        router.on(members, self, |catalog, _, GetVolume { volume }| async move {
            catalog.leader().await?.site().describe(volume)
        });
        router.on(
            members,
            self,
            |catalog, _, ListSnapshots {}| async move { Ok(catalog.leader().await?.site().albums()) },
        );
        router.on(members, self, |catalog, _, TakeSnapshot { volume, snapshot }| async move {
            catalog.leader().await?.take_snapshot(volume, snapshot).await
        });
        router.on(members, self, |catalog, _, GetHealth { name }| async move {
            catalog.leader().await?.health(&name).await
        });
        router.on(nodes, self, |catalog, _, Heartbeat { brick, pulse }| async move {
            // A deposed leader can log nothing of what it hears, and the sender's node soon tells it the new term.
            catalog.supposed_leader().map(|leader| leader.hear(brick, pulse))
        });
        router.on(nodes, self, |catalog, _, ListHoldings { volume, brick, after }| async move {
            catalog.leader().await?.holdings(volume, brick, after).await
        });
        router.on(nodes, self, |catalog, _, GetRetention { volume, brick, shards }| async move {
            let (leader, mut retentions) = (catalog.leader().await?, Vec::new());
            for shard in shards {
                retentions.push(leader.state().await.retention(volume, brick, shard).await?);
            }
            Ok(retentions)
        });
        router.on(nodes, self, |catalog, _, ListDropped { brick, after }| async move {
            catalog.leader().await?.state().await.dropped(brick, after).await
        });
        router.on(
            nodes,
            self,
            |catalog, _, Switch { stage }| async move { catalog.leader().await?.switch(stage).await },
        );
    }

    fn serve_tree(&self, router: &mut Router) {
        let members = Role::is_member;
        router.on(members, self, |catalog, _, call: Lookup| async move { catalog.leader().await?.lookup(call).await });
        router.on(members, self, |catalog, _, call: GetStat| async move { catalog.leader().await?.stat(call).await });
        router.on(
            members,
            self,
            |catalog, _, call: FindLock| async move { catalog.leader().await?.find_lock(call).await },
        );
        router.on(members, self, |catalog, _, GetReserved { volume }| async move {
            catalog.leader().await?.state().await.reserved(volume).await
        });
        router.on(members, self, |catalog, _, NextShard { volume, gfid, from }| async move {
            catalog.leader().await?.state().await.next_shard(volume, gfid, from).await
        });
        router.on(members, self, |catalog, _, ListDirectory { volume, gfid, after }| async move {
            catalog.leader().await?.state().await.list_directory(volume, gfid, after, crate::state::PAGE).await
        });
        router.on(members, self, |catalog, _, GetXattr { volume, gfid, name }| async move {
            catalog.leader().await?.state().await.xattr(volume, gfid, name).await
        });
        router.on(members, self, |catalog, _, ListXattrs { volume, gfid }| async move {
            catalog.leader().await?.state().await.xattrs(volume, gfid).await
        });
        router.on(members, self, |catalog, _, ListShards { volume, gfid, page }| async move {
            catalog.leader().await?.state().await.shard_page(volume, gfid, page).await
        });
    }

    fn serve_clients(&self, router: &mut Router) {
        let members = Role::is_member;
        router.on(members, self, |catalog, _, call: Poll| async move { catalog.leader().await?.poll(call).await });
        router.on(
            members,
            self,
            |catalog, _, call: Acquire| async move { catalog.leader().await?.acquire(call).await },
        );
        router.on(
            members,
            self,
            |catalog, _, Release { file }| async move { catalog.leader().await?.release(file).await },
        );
        router.on(members, self, |catalog, _, HasWritten { client }| async move {
            catalog.leader().await?.has_written(client)
        });
        router.on(members, self, |catalog, _, Paused { client, question, notes }| async move {
            let (resume, resumed) = oneshot::channel();
            catalog.leader().await?.answer(question, client, Answer::Paused { notes, resume });
            Ok(resumed.await.ok())
        });
        router.on(members, self, |catalog, _, Settled { client, question, sound }| async move {
            catalog.leader().await.map(|leader| leader.answer(question, client, Answer::Settled { sound }))
        });
        router.on(members, self, |catalog, _, StillOpen { client, question, files }| async move {
            catalog.leader().await.map(|leader| leader.answer(question, client, Answer::StillOpen(files)))
        });
    }
}
