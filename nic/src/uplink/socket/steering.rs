//! Classic BPF programs with which the kernel chooses a worker's socket. They need no privilege.
//!
//! Each depends only on what all of a circuit's packets have in common, so that they take one way
//! and stay in order. A wrong choice costs a hand-over, and no packet.

use std::cmp::Reverse;

use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_H, BPF_IND, BPF_JA, BPF_JGE, BPF_JMP, BPF_JSET,
    BPF_K, BPF_LD, BPF_LDX, BPF_MISC, BPF_MOD, BPF_MSH, BPF_RET, BPF_RSH, BPF_TAX, BPF_W, BPF_X,
    sock_filter,
};
use plesio_dataplane::{Label, MAX_LABELS};

/// The first of the ports that RFC 7510 wants as the source.
pub(super) const FIRST_DYNAMIC_PORT: u16 = 49_152;
/// Each takes four steps. That many fit in 20 KiB, the lowest default of `net.core.optmem_max`.
const MAX_STRETCHES: usize = 512;

pub(super) fn step(code: u32, value: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k: value }
}

/// Skips so many steps if the test holds, and so many if it does not.
pub(super) fn branch(test: u32, value: u32, then: u8, otherwise: u8) -> sock_filter {
    sock_filter { code: (BPF_JMP | test | BPF_K) as u16, jt: then, jf: otherwise, k: value }
}

/// For UDP. The label won't do there: the kernel asks once for a whole run, so a circuit would go
/// wherever the first of its run does, and its packets could pass each other on the way back.
pub(super) fn by_source_port(workers: usize) -> [sock_filter; 8] {
    const SOURCE_ADDRESS: u32 = 12;
    let ip_header = libc::SKF_NET_OFF as u32;
    [
        // The source port is the first thing after the IP header, whose length varies.
        step(BPF_LDX | BPF_B | BPF_MSH, ip_header),
        step(BPF_LD | BPF_H | BPF_IND, ip_header),
        branch(BPF_JGE, FIRST_DYNAMIC_PORT.into(), 3, 0),
        // Peers with a fixed port may all have the same one, so their addresses tell them apart.
        step(BPF_MISC | BPF_TAX, 0),
        step(BPF_LD | BPF_W | BPF_ABS, ip_header + SOURCE_ADDRESS),
        step(BPF_ALU | BPF_ADD | BPF_X, 0),
        step(BPF_ALU | BPF_MOD | BPF_K, workers as u32),
        step(BPF_RET | BPF_A, 0),
    ]
}

/// Labels whose owner is `(label + shift) % workers`, from `first` up to the next stretch. Lines
/// are dealt to the workers in turn, and labels are given out in order, so stretches are long.
#[derive(Debug, PartialEq)]
struct Stretch {
    first: u32,
    shift: u32,
    labels: usize,
}

fn stretches(owners: impl Iterator<Item = (Label, usize)>, workers: u32) -> Vec<Stretch> {
    let mut stretches: Vec<Stretch> = Vec::new();
    for (label, owner) in owners {
        let shift = (owner as u32 + workers - label.value() % workers) % workers;
        match stretches.last_mut() {
            Some(last) if last.shift == shift => last.labels += 1,
            _ => stretches.push(Stretch { first: label.value(), shift, labels: 1 }),
        }
    }
    // The longest are kept. Among equals the higher are the newer, and likelier to be in use.
    stretches.sort_unstable_by_key(|stretch| Reverse((stretch.labels, stretch.first)));
    stretches.truncate(MAX_STRETCHES);
    stretches.sort_unstable_by_key(|stretch| stretch.first);
    stretches
}

/// A binary search for the label in the accumulator, which returns the label plus its shift.
fn search(stretches: &[Stretch]) -> Vec<sock_filter> {
    if stretches.len() <= 1 {
        let shift = stretches.first().map_or(0, |stretch| stretch.shift);
        return vec![step(BPF_ALU | BPF_ADD | BPF_K, shift), step(BPF_RET | BPF_A, 0)];
    }
    let (lower, upper) = stretches.split_at(stretches.len() / 2);
    let lower_steps = search(lower);
    // A branch reaches only 255 steps, and a plain jump any distance.
    let fork = vec![
        branch(BPF_JGE, upper[0].first, 0, 1),
        step(BPF_JMP | BPF_JA, lower_steps.len() as u32),
    ];
    [fork, lower_steps, search(upper)].concat()
}

/// For packet sockets, where a program sees a frame from its label stack on, and the kernel takes
/// the result modulo the number of sockets. `owners` are in the order of their labels.
pub(super) fn by_bottom_label(
    owners: impl Iterator<Item = (Label, usize)>,
    workers: usize,
) -> Vec<sock_filter> {
    const BOTTOM_OF_STACK: u32 = 0x100;
    const LABEL_SHIFT: u32 = 12;
    let mut program = Vec::new();
    for depth in 0..MAX_LABELS {
        let steps_left = 2 * (MAX_LABELS - 1 - depth);
        program.push(step(BPF_LD | BPF_W | BPF_ABS, 4 * depth as u32));
        program.push(branch(BPF_JSET, BOTTOM_OF_STACK, steps_left as u8, 0));
    }
    program.push(step(BPF_ALU | BPF_RSH | BPF_K, LABEL_SHIFT));
    program.extend(search(&stretches(owners, workers as u32)));
    program
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn circuits_that_were_dealt_in_turn_are_one_stretch() {
        let owners = (0..10_000).map(|at| (Label::new(32_768 + at).unwrap(), at as usize % 3));
        assert_eq!(stretches(owners, 3), [Stretch { first: 32_768, shift: 1, labels: 10_000 }]);
    }

    proptest! {
        #[test]
        fn stretches_give_each_label_its_owner(
            workers in 2..=64u32,
            owners in prop::collection::btree_map(0..=Label::MAX.value(), 0..64u32, 0..200),
        ) {
            let owner_of = |label: u32| owners[&label] % workers;
            let entry = |&label: &u32| (Label::new(label).unwrap(), owner_of(label) as usize);
            let stretches = stretches(owners.keys().map(entry), workers);
            for &label in owners.keys() {
                let stretch = stretches.iter().rfind(|stretch| stretch.first <= label).unwrap();
                prop_assert_eq!((label + stretch.shift) % workers, owner_of(label));
            }
        }
    }
}
