use plesio_control::gmpls::*;
use proptest::prelude::*;

pub(crate) fn signal(name: &str) -> Signal {
    name.parse().unwrap()
}

fn space(link_type: &str) -> Space {
    Space::new(link_type.parse().unwrap(), 80, f64::INFINITY)
}

fn suklm([s, u, k, l, m]: [u32; 5]) -> u32 {
    s << 16 | u << 12 | k << 8 | l << 4 | m
}

fn odu([t3, t2, t1]: [u32; 3]) -> u32 {
    t3 << 4 | t2 << 1 | t1
}

fn takes(link_type: &str, name: &str, labels: &[u32]) -> bool {
    space(link_type).take(&signal(name), &Labels::new(labels.to_vec()))
}

#[test]
fn the_fourteen_signals_of_rfc_4606() {
    for (name, (signal_type, rcc, ncc, nvc, multiplier, transparency)) in [
        ("VC-4", (6, 0, 0, 0, 1, 0)),
        ("VC-4-7v", (6, 0, 0, 7, 1, 0)),
        ("VC-4-16c", (6, 1, 16, 0, 1, 0)),
        ("STM-16 MS transparent", (10, 0, 0, 0, 1, 2)),
        ("STM-4 MS transparent", (9, 0, 0, 0, 1, 2)),
        ("STM-256 MS transparent", (12, 0, 0, 0, 1, 2)),
        ("STS-1 SPE", (5, 0, 0, 0, 1, 0)),
        ("STS-3c SPE", (6, 1, 1, 0, 1, 0)),
        ("STS-48c SPE", (6, 1, 16, 0, 1, 0)),
        ("STS-1-3v SPE", (5, 0, 0, 3, 1, 0)),
        ("STS-3c-9v SPE", (6, 1, 1, 9, 1, 0)),
        ("STS-12 Section transparent", (9, 0, 0, 0, 1, 1)),
        ("3 x STS-768c SPE", (6, 1, 256, 0, 3, 0)),
        ("5 x VC-4-13v", (6, 0, 0, 13, 5, 0)),
    ] {
        assert_eq!(
            signal(name).traffic,
            Traffic::Sonet { signal_type, rcc, ncc, nvc, multiplier, transparency },
            "{name}"
        );
        assert_eq!(signal(&signal(name).to_string()), signal(name));
    }
    assert!(
        ["VC-4-4c-2v", "VC-4-5c", "STS-4c", "0 x VC-4", "STM-1", "OCh-10G-2v"]
            .iter()
            .all(|name| name.parse::<Signal>().is_err())
    );
}

#[test]
fn the_labels_of_rfc_4606() {
    for (link_type, name, label) in [
        ("stm-4", "VC-4", [2, 0, 0, 0, 0]),
        ("stm-4", "VC-3", [2, 0, 3, 0, 0]),
        ("oc-12", "STS-1", [2, 3, 0, 0, 0]),
        ("stm-4", "VC-2", [2, 3, 0, 7, 0]),
        ("oc-12", "VT1.5", [2, 3, 0, 7, 8]),
        ("stm-16", "VC-4-4c", [9, 0, 0, 0, 0]),
        ("vc-3", "VC-12", [0, 0, 0, 2, 4]),
        ("stm-0", "VC-3", [0; 5]),
        ("stm-1", "VC-3-AU-3", [1, 2, 0, 0, 0]),
        ("stm-4", "STM-4 RS transparent", [0; 5]),
    ] {
        assert!(takes(link_type, name, &[suklm(label)]), "{name}");
    }
    for (link_type, name, label) in [
        ("stm-16", "VC-4-4c", [2, 0, 0, 0, 0]),
        ("stm-4", "VC-4", [5, 0, 0, 0, 0]),
        ("stm-4", "VT3", [1, 1, 0, 1, 1]),
        ("stm-1", "VC-12", [1, 0, 1, 1, 6]),
        ("stm-1", "VC-3-AU-3", [1, 0, 2, 0, 0]),
        ("oc-3", "STS-1", [1, 0, 1, 0, 0]),
        ("stm-4", "STM-1 RS transparent", [0; 5]),
    ] {
        assert!(!takes(link_type, name, &[suklm(label)]), "{name}");
    }
}

#[test]
fn the_examples_of_rfc_4328() {
    for (link_type, name, labels) in [
        ("otu1", "ODU1", &[[0, 0, 1]][..]),
        ("otu2", "ODU2", &[[0, 1, 0]]),
        ("otu3", "ODU3", &[[1, 0, 0]]),
        ("otu2", "ODU1", &[[0, 3, 0]]),
        ("otu3", "ODU1", &[[5, 0, 0]]),
        ("otu2", "ODU1", &[[0, 4, 0]]),
        ("otu3", "ODU1", &[[2, 0, 0]]),
        ("otu3", "ODU1", &[[7, 0, 0]]),
        ("otu3", "ODU2", &[[18, 0, 0], [22, 0, 0], [23, 0, 0], [26, 0, 0]]),
        ("otu3", "4 x ODU1", &[[2, 0, 0], [10, 0, 0], [7, 0, 0], [6, 0, 0]]),
    ] {
        let labels: Vec<u32> = labels.iter().copied().map(odu).collect();
        assert!(
            takes(link_type, name, &labels)
                && !takes(link_type, name, &labels[1..])
                && !takes(link_type, name, &vec![0; labels.len()]),
            "{name}"
        );
    }
    let mut otu3 = space("otu3");
    assert!(otu3.take(&signal("ODU2"), &Labels::new([18, 22, 23, 26].map(|t3| t3 << 4).into())));
    assert_eq!(otu3.map(), ["#...##..#......."]);
    assert_eq!(otu3.allocate(&signal("ODU1-2v")).unwrap().values, [odu([3, 0, 0]), odu([4, 0, 0])]);
    assert_eq!(
        (
            otu3.allocate(&signal("ODU3")),
            space("lambda").allocate(&signal("OCh-40G")).unwrap().values.len()
        ),
        (None, 1)
    );
}

#[test]
fn the_rates_of_rfc_3471() {
    let encoded = ["DS0", "T1", "E1", "T2", "E2", "E3", "T3", "E4", "ethernet"]
        .map(|name| signal(name).traffic);
    let listed = [
        0x45FA_0000,
        0x483C_7A00,
        0x487A_0000,
        0x4940_A080,
        0x4980_E800,
        0x4A83_1A80,
        0x4AAA_A780,
        0x4B84_D000,
        0x4CEE_6B28,
    ];
    assert_eq!(encoded, listed.map(|bits| Traffic::Rate(f32::from_bits(bits))));
}

#[test]
fn each_link_holds_exactly_what_it_should() {
    for (link_type, name, count) in [
        ("stm-1", "VC-12", 63),
        ("stm-1", "VC-11", 84),
        ("oc-3", "VT3", 42),
        ("oc-1", "VT1.5", 28),
        ("vc-4", "VC-12", 63),
        ("stm-4", "VC-3", 12),
        ("stm-64", "VC-4-16c", 4),
        ("stm-16", "VC-4-7v", 2),
        ("otu3", "ODU2", 4),
        ("otu3", "ODU1", 16),
        ("lambda", "waveband-30", 2),
    ] {
        let mut space = space(link_type);
        assert_eq!(
            std::iter::from_fn(|| space.allocate(&signal(name))).count(),
            count,
            "{name} in {link_type}"
        );
    }
}

#[test]
fn small_signals_are_packed_so_that_large_ones_still_fit() {
    let mut stm16 = space("stm-16");
    assert!(stm16.take(&signal("VC-4"), &Labels::new(vec![suklm([7, 0, 0, 0, 0])])));
    ["VC-12", "VC-11", "VC-3", "VC-12", "VC-4", "VC-3"]
        .iter()
        .for_each(|name| drop(stm16.allocate(&signal(name)).unwrap()));
    assert_eq!(stm16.map()[4], "S=5 K: ##. #... - - - - - | VC-3 | VC-3");
    assert_eq!(std::iter::from_fn(|| stm16.allocate(&signal("VC-4-4c"))).count(), 3);
}

/// The columns of the frame that a label stands for: twelve for each group, interleaved as in G.707.
fn columns(name: &str, label: u32) -> Vec<u32> {
    let [s, u, k, l, m] =
        [label >> 16, label >> 12 & 15, label >> 8 & 15, label >> 4 & 15, label & 15];
    let third = (s - 1) * 252 + (u + k).saturating_sub(1) * 84;
    let every = |step: usize, first: u32| {
        (first..12).step_by(step).map(|column| third + (l - 1) * 12 + column).collect()
    };
    match name {
        "VC-11" => every(4, m - 6),
        "VC-12" | "VC-12-5v" => every(3, m - 3),
        "VC-2" => every(1, 0),
        "VC-3" | "VC-3-AU-3" => (third..third + 84).collect(),
        _ => (third..third + if name == "VC-4-4c" { 1008 } else { 252 }).collect(),
    }
}

proptest! {
    #[test]
    fn the_allocator_never_overlaps_and_frees_everything(
        link_type in "stm-4|stm-16|oc-12",
        steps in prop::collection::vec(("VC-11|VC-12|VC-12-5v|VC-2|VC-3|VC-3-AU-3|VC-4|2 x VC-4|VC-4-4c", 0..4, any::<prop::sample::Index>(), [1..5u32, 0..4, 0..4, 0..8, 0..10]), 0..150),
    ) {
        let mut link = space(&link_type);
        let mut live = Vec::<(String, Labels)>::new();
        for (name, action, index, wanted) in steps {
            let wanted = Labels::new(vec![suklm(match &name[..] {
                "VC-11" | "VC-12" | "VC-2" | "VC-3" if wanted[1] > 0 => [wanted[0], wanted[1], 0, wanted[3], wanted[4]],
                "VC-11" | "VC-12" | "VC-2" | "VC-3" => wanted,
                _ => [wanted[0], 0, 0, 0, 0],
            })]);
            match action {
                0 if !live.is_empty() => {
                    let (name, labels) = live.swap_remove(index.index(live.len()));
                    link.release(&signal(&name), &labels);
                }
                1 => live.extend(link.take(&signal(&name), &wanted).then_some((name, wanted))),
                _ => live.extend(link.allocate(&signal(&name)).map(|labels| (name, labels))),
            }
        }
        let labels = || live.iter().flat_map(|(name, labels)| labels.values.iter().map(move |label| (&name[..], *label)));
        let all: Vec<u32> = labels().flat_map(|(name, label)| columns(name, label)).collect();
        prop_assert_eq!(all.iter().collect::<std::collections::HashSet<_>>().len(), all.len());
        // An AUG is structured one way or the other.
        prop_assert!(labels().all(|(_, one)| labels().all(|(_, other)| one >> 16 != other >> 16 || (one & 0xF000 == 0) == (other & 0xF000 == 0))));
        live.iter().for_each(|(name, labels)| link.release(&signal(name), labels));
        prop_assert_eq!((link.load(), link.map()), (0.0, space(&link_type).map()));
    }

    #[test]
    fn any_name_is_refused_or_reads_back(name in "([0-9]{1,2} ?x ?)?(VC-[0-4]{1,2}|STS-[0-9]{1,2}c?|ODU[0-4]|STM-[0-9]|waveband-[0-9]|E[0-9])(-[0-9]{1,2}[cv]){0,2}( SPE| MS transparent)?") {
        if let Ok(parsed) = name.parse::<Signal>() {
            prop_assert_eq!(signal(&parsed.to_string()), parsed);
        }
    }
}
