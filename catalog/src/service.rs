//! The catalog's calls, and who may make each.

use bytes::Bytes;
use shardvol_crypt::Keyring;
use shardvol_format::catalog::{
    Acquire, ClaimRoom, Command, CountReplies, FindLock, GetHealth, GetPolicy, GetQuotas, GetReserved, GetRetention,
    GetSite, GetStat, GetTask, GetVolume, GetXattr, Glance, HasWritten, Heartbeat, IsCounting, ListDirectory,
    ListDropped, ListHoldings, ListPolicies, ListQuotas, ListShards, ListSnapshots, ListXattrs, Lock, Lookup, Need,
    NextShard, Orders, Paused, Poll, Propose, Release, Settled, StillOpen, Switch, TakeSnapshot, TakeTurn,
};
use shardvol_format::sent::catalog::checks::{CompareState, FetchCatalog, Portion};
use shardvol_format::sent::releases::{self, PollAs};
use shardvol_format::{Caller, ClientId, Right, Role, decode, encode};
use shardvol_net::Router;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::leader::Answer;
use crate::rights::{check, show};
use crate::state::Outcome;
use crate::{Catalog, agreement, copy, keys};

impl Catalog {
    pub fn serve(&self, router: &mut Router) {
        self.serve_site(router);
        self.serve_tree(router);
        self.serve_clients(router);
        self.serve_quotas(router);
        self.serve_checks(router);
    }

    /// Hands out the keys of the volumes whose master key is in `keys`.
    pub fn serve_keys(&self, keys: Keyring, router: &mut Router) {
        keys::serve(self, keys, router);
    }

    fn serve_checks(&self, router: &mut Router) {
        router.on(Role::is_node, self, |catalog, _, call: CompareState| async move {
            Ok(agreement::compare(catalog.shared(), call).await)
        });
        router.on_exchange(Role::is_node, self, |catalog, _, call: FetchCatalog, mut channel| async move {
            match copy::send(&catalog, call, &mut channel).await {
                Ok(()) => Ok(()),
                Err(error) => channel.send(&Outcome::<Portion>::Err(error)).await,
            }
        });
    }

    async fn propose_for(&self, caller: &Caller, Propose { request, author, command }: Propose) -> Outcome<Bytes> {
        let leader = self.leader_for_command(caller, &command).await?;
        let (changed, attaches) = (command.changes_names(), matches!(command, Command::Attach(_)));
        // One that attached before the volume had a key would put names into the log in the clear.
        let site = leader.site();
        crate::releases::check_options(site.op_version, &command)?;
        if changed.is_some_and(|volume| site.volume(volume).is_ok_and(|state| state.volume.encryption.is_some()))
            && !caller.role.is_node()
            && author.is_none_or(|client| !site.clients.contains_key(&client))
        {
            return Err(shardvol_format::catalog::CatalogError::Expired);
        }
        let switched = command.switches_quotas();
        let reply = leader.propose_quietly(Some(request), author, command).await?;
        if let Some(volume) = switched {
            leader.clients().tell_all(volume).await;
        }
        if let Some(volume) = changed {
            leader.caches().await_forgotten(volume, Instant::now() + crate::watches::LIFE).await?;
        }
        Ok(if attaches { encode(&show(&leader.site(), caller, decode(&reply)?)).into() } else { reply })
    }

    async fn poll_for(&self, caller: &Caller, poll: Poll, release: Option<releases::Release>) -> Outcome<Orders> {
        let leader = self.leader_for(caller, Need::Client(poll.client)).await?;
        let orders = leader.clients().poll(poll, release).await?;
        Ok(Orders { volume: show(&leader.site(), caller, orders.volume), ..orders })
    }

    fn serve_site(&self, router: &mut Router) {
        let (members, admins, nodes) = (Role::is_member, Role::is_admin, Role::is_node);
        router.on(members, self, |catalog, by, call: Propose| async move { catalog.propose_for(&by, call).await });
        router.on(members, self, |catalog, _, CountReplies {}| async move {
            Ok(catalog.leader().await?.state().await.count_replies())
        });
        router.on(members, self, |catalog, by, GetVolume { volume }| async move {
            let site = catalog.leader_for_reader(&by, volume).await?.site();
            Ok(show(&site, &by, site.describe(volume)?))
        });
        router.on(admins, self, |catalog, _, GetSite {}| async move { Ok(catalog.leader().await?.site().info()) });
        router.on(
            admins,
            self,
            |catalog, _, ListSnapshots {}| async move { Ok(catalog.leader().await?.site().albums()) },
        );
        router.on(admins, self, |catalog, _, TakeSnapshot { volume, snapshot }| async move {
            catalog.leader().await?.take_snapshot(volume, snapshot).await
        });
        router.on(admins, self, |catalog, _, GetHealth { name }| async move {
            catalog.leader().await?.bricks().health(&name).await
        });
        router.on(admins, self, |catalog, _, shardvol_format::catalog::ListClients { name }| async move {
            catalog.leader().await?.site().processes_of(&name)
        });
        router.on(admins, self, |catalog, _, GetTask { name }| async move {
            catalog.leader().await?.moves().task(&name).await
        });
        router.on(admins, self, |catalog, _, ListPolicies { name }| async move {
            let leader = catalog.leader().await?;
            let state = leader.site().named(&name)?.clone();
            Ok((Vec::from_iter(state.policies.clone()), leader.moves().is_moving(state.volume.id).await?))
        });
        router.on(admins, self, |catalog, _, GetPolicy { name, gfid }| async move {
            let leader = catalog.leader().await?;
            let volume = leader.site().named(&name)?.volume.id;
            leader.state().await.policy(volume, gfid).await
        });
        router.on(nodes, self, |catalog, _, Heartbeat { brick, pulse }| async move {
            // A deposed leader can log nothing of what it hears, and the sender's node soon tells it the new term.
            catalog.supposed_leader().map(|leader| leader.bricks().hear(brick, pulse))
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
        router.on(nodes, self, |catalog, _, Switch { stage }| async move {
            catalog.leader().await?.volumes().switch(stage).await
        });
    }

    fn serve_tree(&self, router: &mut Router) {
        let members = Role::is_member;
        router.on(members, self, |catalog, by, call: Lookup| async move {
            catalog.leader_for_reader(&by, call.volume).await?.caches().lookup(call).await
        });
        router.on(members, self, |catalog, by, call: GetStat| async move {
            catalog.leader_for_reader(&by, call.volume).await?.caches().stat(call).await
        });
        router.on(members, self, |catalog, by, call: FindLock| async move {
            let (leader, own) = (catalog.leader_for_reader(&by, call.volume).await?, call.lock.client);
            // Whoever knows a client's id can act in its name.
            let hide = |lock: Lock| if lock.client == own { lock } else { Lock { client: ClientId(0), ..lock } };
            Ok(leader.find_lock(call).await?.map(hide))
        });
        router.on(members, self, |catalog, by, GetReserved { volume }| async move {
            catalog.leader_for_reader(&by, volume).await?.state().await.reserved(volume).await
        });
        router.on(members, self, |catalog, by, call: Glance| async move {
            catalog.leader_for_reader(&by, call.volume).await?.state().await.glance(call).await
        });
        router.on(members, self, |catalog, by, NextShard { volume, gfid, from }| async move {
            catalog.leader_for_reader(&by, volume).await?.state().await.next_shard(volume, gfid, from).await
        });
        router.on(members, self, |catalog, by, ListDirectory { volume, gfid, after }| async move {
            let leader = catalog.leader_for_reader(&by, volume).await?;
            leader.state().await.list_directory(volume, gfid, after, crate::state::PAGE).await
        });
        router.on(members, self, |catalog, by, GetXattr { volume, gfid, name }| async move {
            catalog.leader_for_reader(&by, volume).await?.state().await.xattr(volume, gfid, name).await
        });
        router.on(members, self, |catalog, by, ListXattrs { volume, gfid }| async move {
            catalog.leader_for_reader(&by, volume).await?.state().await.xattrs(volume, gfid).await
        });
        router.on(members, self, |catalog, by, ListShards { volume, gfid, page }| async move {
            catalog.leader_for_reader(&by, volume).await?.state().await.shard_page(volume, gfid, page).await
        });
    }

    fn serve_quotas(&self, router: &mut Router) {
        let (members, admins) = (Role::is_member, Role::is_admin);
        router.on(admins, self, |catalog, _, ListQuotas { volume, after }| async move {
            catalog.leader().await?.state().await.quotas(volume, after).await
        });
        router.on(admins, self, |catalog, _, IsCounting { volume }| async move {
            catalog.leader().await?.state().await.is_counting(volume).await
        });
        router.on(members, self, |catalog, by, GetQuotas { volume, gfid }| async move {
            catalog.leader_for_reader(&by, volume).await?.state().await.quotas_over(volume, gfid).await
        });
        router.on(members, self, |catalog, by, call: ClaimRoom| async move {
            catalog.leader_for(&by, Need::Volume(call.file.volume, Right::Write)).await?.quotas().claim_room(call).await
        });
        router.on(members, self, |catalog, by, call: TakeTurn| async move {
            catalog.leader_for_reader(&by, call.volume).await?.throttles().take_turn(call)
        });
    }

    fn serve_clients(&self, router: &mut Router) {
        let members = Role::is_member;
        router.on(members, self, |catalog, by, call: Poll| async move { catalog.poll_for(&by, call, None).await });
        router.on(members, self, |catalog, by, PollAs { poll, release }| async move {
            catalog.poll_for(&by, poll, Some(release)).await
        });
        router.on(members, self, |catalog, by, call: Acquire| async move {
            let right = if call.write { Right::Write } else { Right::Read };
            catalog.leader_for(&by, Need::Volume(call.file.volume, right)).await?.leases().acquire(call).await
        });
        router.on(members, self, |catalog, by, Release { file }| async move {
            let leader = catalog.leader_for_reader(&by, file.volume).await?;
            // Every reader is told the writer's lease.
            if let Err(refusal) = check(&leader, &by, Need::Volume(file.volume, Right::Write)) {
                let writer = leader.state().await.writer(file.volume, file.gfid).await?;
                if writer.is_some_and(|writer| writer.lease == file.lease) {
                    return Err(refusal);
                }
            }
            leader.leases().release(file).await
        });
        router.on(members, self, |catalog, by, HasWritten { client }| async move {
            catalog.leader_for(&by, Need::Client(client)).await?.cuts().has_written(client)
        });
        router.on(members, self, |catalog, by, Paused { client, question, notes }| async move {
            let (leader, (resume, resumed)) =
                (catalog.leader_for(&by, Need::Client(client)).await?, oneshot::channel());
            notes.iter().try_for_each(|note| check(&leader, &by, Need::Volume(note.file.volume, Right::Write)))?;
            leader.questions().answer(question, client, Answer::Paused { notes, resume });
            Ok(resumed.await.ok())
        });
        router.on(members, self, |catalog, by, Settled { client, question, sound }| async move {
            let leader = catalog.leader_for(&by, Need::Client(client)).await;
            leader.map(|leader| leader.questions().answer(question, client, Answer::Settled { sound }))
        });
        router.on(members, self, |catalog, by, StillOpen { client, question, files }| async move {
            let leader = catalog.leader_for(&by, Need::Client(client)).await;
            leader.map(|leader| leader.questions().answer(question, client, Answer::StillOpen(files)))
        });
    }
}
