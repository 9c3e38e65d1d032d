//! Multi-write: which bricks the client sends a block to, and whom each passes it on to. It does
//! no I/O. Bricks go by their rank here, from 0 for the best.

use shardvol_format::options::MultiWrite;

/// One copy of a block that leaves the client.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Send {
    pub receiver: usize,
    pub duty: Vec<usize>,
    /// The copies that the receiver waits for, its own included.
    pub confirms: usize,
}

/// The bricks that get one of `sequences` from the client.
fn receivers(bricks: usize, sequences: usize, redundancy: usize, sequence: usize) -> Vec<usize> {
    let wanted = (0..redundancy).map(|copy| {
        if redundancy == 1 || sequences % 2 == 1 {
            // A ladder: each sequence shares a brick with the one before.
            (sequence + sequences - copy) % sequences
        } else {
            // A checkerboard: half of the sequences go to every other brick.
            let half = sequences / 2;
            2 * ((sequence % half + copy) % half.max(redundancy)) + sequence / half
        }
    });
    let mut found = Vec::new();
    for wanted in wanted {
        // With too few bricks for the pattern, the next free one stands in.
        found.extend((wanted..wanted + bricks).map(|brick| brick % bricks).find(|brick| !found.contains(brick)));
    }
    found
}

/// How block number `turn` reaches each of `bricks` exactly once. The settings are lowered to fit
/// the bricks that are up. `distance` is that from one brick to another.
pub(super) fn plan(
    settings: &MultiWrite,
    bricks: usize,
    turn: usize,
    distance: impl Fn(usize, usize) -> u8,
) -> Vec<Send> {
    let sequences = settings.sequences.unwrap_or(bricks).min(bricks);
    let receivers = match sequences {
        0 => (0..bricks).collect(),
        _ => receivers(
            bricks,
            sequences,
            settings.redundancy.min(MultiWrite::most_redundancy(sequences)),
            turn % sequences,
        ),
    };
    let mut sends: Vec<_> =
        receivers.iter().map(|receiver| Send { receiver: *receiver, duty: Vec::new(), confirms: 0 }).collect();
    for brick in (0..bricks).filter(|brick| !receivers.contains(brick)) {
        if let Some(nearest) = sends.iter_mut().min_by_key(|send| (distance(send.receiver, brick), send.duty.len())) {
            nearest.duty.push(brick);
        }
    }
    let confirms = settings.confirms.min(bricks);
    let share = confirms.div_ceil(sends.len().max(1));
    sends.iter_mut().for_each(|send| send.confirms = share.min(1 + send.duty.len()));
    // Where links have made the duties uneven, the larger ones make up for the smaller.
    let mut short = confirms.saturating_sub(sends.iter().map(|send| send.confirms).sum());
    for send in &mut sends {
        let more = short.min(1 + send.duty.len() - send.confirms);
        (send.confirms, short) = (send.confirms + more, short - more);
    }
    sends
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(sequences: usize, confirms: usize, redundancy: usize) -> MultiWrite {
        MultiWrite { sequences: Some(sequences), confirms, redundancy, ..MultiWrite::default() }
    }

    /// For each sequence, its receivers as digits from 1.
    fn pattern(bricks: usize, sequences: usize, redundancy: usize) -> String {
        let digits = |turn| {
            let sends = plan(&settings(sequences, 1, redundancy), bricks, turn, |_, _| 0);
            let mut digits: Vec<_> = sends.iter().map(|send| (send.receiver + 1).to_string()).collect();
            digits.sort();
            digits.concat()
        };
        (0..sequences.max(1)).map(digits).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn receivers_form_a_ladder_or_a_checkerboard() {
        assert_eq!(pattern(3, 3, 2), "13 12 23");
        assert_eq!(pattern(4, 2, 2), "13 24");
        assert_eq!(pattern(4, 4, 2), "13 13 24 24");
        assert_eq!(pattern(7, 7, 2), "17 12 23 34 45 56 67");
        assert_eq!(pattern(7, 3, 2), "13 12 23");
        assert_eq!(
            [pattern(3, 3, 1), pattern(4, 4, 1), pattern(3, 1, 1), pattern(3, 0, 1)],
            ["1 2 3", "1 2 3 4", "1", "123"]
        );
    }

    #[test]
    fn in_every_plan_each_replica_gets_each_block_once_and_enough_confirm() {
        let distances: [fn(usize, usize) -> u8; 3] =
            [|_, _| 0, |from, _| from as u8, |from, to| (from * 5 + to * 3) as u8 % 4];
        for (replicas, sequences, confirms, redundancy) in (1..=7)
            .flat_map(|n| (0..=n).flat_map(move |s| (1..=n).flat_map(move |w| (1..=n).map(move |r| (n, s, w, r)))))
        {
            let settings = settings(sequences, confirms, redundancy);
            let cases = (1..=replicas)
                .flat_map(|up| (0..7).flat_map(move |turn| distances.map(|distance| (up, turn, distance))));
            for (up, turn, distance) in cases.filter(|_| settings.check(replicas).is_ok()) {
                let sends = plan(&settings, up, turn, distance);
                let mut reached: Vec<_> =
                    sends.iter().flat_map(|send| send.duty.iter().copied().chain([send.receiver])).collect();
                reached.sort_unstable();
                assert_eq!(reached, Vec::from_iter(0..up), "{settings:?}");
                assert!(up < replicas || sends.len() == if sequences == 0 { up } else { redundancy }, "{settings:?}");
                assert!(sends.iter().all(|send| (1..=1 + send.duty.len()).contains(&send.confirms)));
                assert!(sends.iter().map(|send| send.confirms).sum::<usize>() >= confirms.min(up), "{settings:?}");
            }
        }
    }

    #[test]
    fn a_duty_goes_to_the_nearer_receiver_and_each_confirms_its_share() {
        let send = |receiver, duty: &[usize], confirms| Send { receiver, duty: duty.to_vec(), confirms };
        assert_eq!(plan(&settings(3, 3, 2), 5, 1, |_, _| 0), [send(1, &[2, 4], 2), send(0, &[3], 2)]);
        assert_eq!(plan(&settings(3, 4, 2), 5, 1, |from, _| from as u8), [send(1, &[], 1), send(0, &[2, 3, 4], 3)]);
    }
}
