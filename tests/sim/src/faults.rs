//! What can be done to the world. Only the victim's disks lose or spoil what was synced, so every
//! shard keeps a majority of sound replicas.

use rand::Rng;
use shardvol_format::catalog::Command;

use crate::disk::Disk;
use crate::network::Weather;
use crate::workload::MARKER;
use crate::world::{Due, HostId, World};

impl World {
    /// `kill -9`: what the process has written stays in the page cache.
    pub fn kill(&mut self, host: HostId) {
        tracing::warn!(now = self.now, host, "kill");
        let target = &mut self.hosts[host];
        (target.life, target.is_up, target.is_frozen, target.is_done) = (target.life + 1, false, false, false);
        self.history.end_writes_of(host, |write| write.cells.start == MARKER);
    }

    pub fn cut_power(&mut self, host: HostId) {
        tracing::warn!(now = self.now, host, "power cut");
        self.kill(host);
        self.hosts[host].disks.iter_mut().for_each(|disk| disk.cut_power(&mut self.rng));
    }

    pub fn cut_power_of_primary(&mut self) {
        self.nodes(0).chain(self.writers()).for_each(|host| self.cut_power(host));
    }

    pub fn freeze(&mut self, host: HostId) {
        tracing::warn!(now = self.now, host, "freeze");
        self.hosts[host].is_frozen = self.hosts[host].is_up;
    }

    /// Starts or thaws it.
    pub fn revive(&mut self, host: HostId) {
        (self.hosts[host].is_up, self.hosts[host].is_frozen) = (true, false);
    }

    pub fn revive_all(&mut self) {
        tracing::warn!(now = self.now, "all hosts run");
        self.mortals().for_each(|host| self.revive(host));
    }

    pub fn block(&mut self, a: HostId, b: HostId) {
        tracing::warn!(now = self.now, a, b, "block");
        self.weather.blocked.extend((a != b).then_some((a.min(b), a.max(b))));
    }

    pub fn isolate(&mut self, host: HostId) {
        self.mortals().for_each(|other| self.block(host, other));
    }

    pub fn reconnect(&mut self) {
        tracing::warn!(now = self.now, "all hosts are connected");
        self.weather.blocked.clear();
    }

    pub fn back_up_victim(&mut self) {
        for disk in &mut self.hosts[self.victim].disks {
            disk.backup = None;
            let mut copy = disk.clone();
            (copy.is_full, copy.fails_to_sync) = (false, false);
            copy.cut_power(&mut self.rng);
            disk.backup = Some(Box::new(copy));
        }
    }

    /// Puts the victim's backup back, or empty disks. A copy that is younger than the last stamp in
    /// the catalog cannot be told from the disk itself, and is not used.
    pub fn restore_victim(&mut self) {
        tracing::warn!(now = self.now, host = self.victim, "restore");
        self.cut_power(self.victim);
        let log = &self.groups[0].log;
        for disk in &mut self.hosts[self.victim].disks {
            let stamps = log
                .iter()
                .flat_map(|(term, batch)| batch.proposals.iter().filter(move |proposal| proposal.term == *term));
            let stamps = stamps.filter_map(|proposal| match &proposal.command {
                Command::RaiseStamp(raise) if raise.brick == disk.brick => Some(raise.stamp),
                _ => None,
            });
            let known = stamps.max().unwrap_or(0);
            *disk = disk
                .backup
                .take()
                .filter(|backup| backup.stamp < known)
                .map_or(Disk::new(disk.brick), |backup| *backup);
        }
    }

    fn harm_victim(&mut self) {
        let (victim, disk) = (self.victim, self.pick(0..self.hosts[self.victim].disks.len()));
        let kind = self.pick(0..6);
        tracing::warn!(now = self.now, victim, kind, "harm");
        match kind {
            0 => self.back_up_victim(),
            1 => self.restore_victim(),
            2 => {
                self.kill(victim);
                self.hosts[victim].disks[disk].lose_changelog();
            }
            3 => {
                if let Some(shard) = self.hosts[victim].disks[disk].remove_a_piece(&mut self.rng) {
                    self.schedule(victim, 5, Due::Notice(disk, shard));
                }
            }
            _ => self.hosts[victim].disks[disk].rot(&mut self.rng),
        }
    }

    /// One fault, often on the host that has just done something.
    pub fn strike(&mut self, actor: HostId) {
        let other = self.pick(self.mortals());
        let host = if self.mortals().contains(&actor) && self.chance(40) { actor } else { self.pick(self.mortals()) };
        let node = self.pick(0..self.nodes(1).end);
        match self.pick(0..23) {
            0..2 => self.kill(host),
            2..5 => self.cut_power(host),
            5..7 => self.cut_power_of_primary(),
            7..9 => self.freeze(host),
            9 => self.isolate(host),
            10 => self.block(host, other),
            11 => {
                let side: u32 = self.rng.random();
                let pairs = self.mortals().flat_map(|a| (0..a).map(move |b| (a, b)));
                pairs.filter(|(a, b)| (side >> a ^ side >> b) & 1 == 1).for_each(|(a, b)| self.block(a, b));
            }
            12..14 => {
                let [loss, lateness, repetition] = [(); 3].map(|()| [0, 10, 80][self.pick(0..3)]);
                tracing::warn!(now = self.now, loss, lateness, repetition, "bad weather");
                self.weather =
                    Weather { loss, lateness, repetition, blocked: std::mem::take(&mut self.weather.blocked) };
            }
            14 => self.hosts[host].skew = self.rng.random_range(-40_000..40_000) * [1, 100][self.pick(0..2)],
            15 => self.hosts[node].disks.iter_mut().for_each(|disk| disk.fails_to_sync = true),
            16 => self.hosts[node..]
                .iter_mut()
                .take(2)
                .flat_map(|host| &mut host.disks)
                .for_each(|disk| disk.is_full = true),
            17..20 => self.harm_victim(),
            _ => {
                tracing::warn_span!("fault", now = self.now, host = node)
                    .in_scope(|| self.hosts[node].catalog.rot(&mut self.rng));
                // Otherwise its cache hides most rot.
                if self.chance(70) {
                    self.kill(node);
                }
            }
        }
    }

    /// Ends every fault. A node whose sync has failed is restarted, as its log asks.
    pub fn end_faults(&mut self) {
        self.weather = Weather::default();
        for host in self.mortals() {
            self.hosts[host].lag = 0;
            let mut has_failed = false;
            for disk in &mut self.hosts[host].disks {
                has_failed |= std::mem::take(&mut disk.has_failed);
                (disk.is_full, disk.fails_to_sync) = (false, false);
            }
            if has_failed {
                self.kill(host);
            }
        }
        self.revive_all();
    }
}
