use plesio_control::gmpls::*;
use proptest::prelude::*;

use crate::network::*;

fn reason(network: &Network) -> String {
    network.nodes[0].own_lsp("a").unwrap().reason.unwrap()
}

#[test]
fn every_kind_of_lsp_is_set_up_kept_and_deleted_gracefully() {
    let kinds = [
        (["stm-16", "oc-48"], "VC-4-7v", 7),
        (["otu3", "otu2"], "ODU2", 4),
        (["stm-4", "stm-4"], "STM-4 MS transparent", 1),
        (["vc-4", "stm-0"], "VC-12", 1),
        (["packet"; 2], "packet", 1),
        (["lambda"; 2], "waveband-4", 3),
        (["lambda"; 2], "OCh-10G", 1),
        (["fiber"; 2], "fiber", 1),
        (["pdh"; 2], "E1", 1),
    ];
    for ((links, name, labels), (protocol, is_bidirectional)) in kinds
        .into_iter()
        .flat_map(|kind| BOTH.into_iter().flat_map(move |p| [true, false].map(|b| (kind, (p, b)))))
    {
        let mut network = Network::chain(&links);
        let mut intent = intent(1, protocol, name, &[1, 2]);
        intent.is_bidirectional = is_bidirectional;
        network.add(0, "a", intent);
        network.run(0);
        let before = network.connections.clone();
        network.run(1000);
        assert!(
            network.up_counts() == [1, 1, 1] && network.agrees() && network.connections == before,
            "{name} {protocol:?}: {:?}",
            network.nodes[0].lsps()
        );
        let first = before[0][0].to.as_ref().unwrap();
        assert_eq!(
            (first.tx.as_ref().unwrap().values.len(), first.rx.is_some()),
            (labels, is_bidirectional)
        );
        assert_eq!(network.nodes[2].incoming_lsp(address(0), 1).unwrap().connection.signal, name);
        assert!(
            protocol == Protocol::CrLdp
                || network.nodes.iter().all(|node| node.lsps()[0].route == [0, 1, 2].map(address))
        );
        network.rsvp.clear();
        network.nodes[0].remove_lsp("a", network.now);
        network.run(0);
        let admin: Vec<_> = network
            .rsvp
            .iter()
            .map(|(_, packet)| (packet.kind, packet.find(196).map(|status| status.value.clone())))
            .collect();
        let [asked, reflected] = [0x80, 0].map(|first| Some(vec![first, 0, 0, 1]));
        assert!(
            protocol == Protocol::CrLdp
                || admin
                    == [
                        (1, asked.clone()),
                        (1, asked),
                        (2, reflected.clone()),
                        (2, reflected),
                        (5, None),
                        (5, None)
                    ],
            "{admin:?}"
        );
        assert!(network.is_clear());
    }
}

#[test]
fn each_refusal_reaches_the_ingress_by_name_and_leaves_nothing() {
    type Change = fn(&mut Intent, &mut Network);
    let cases: [(&str, Change); 10] = [
        ("unsupported encoding (24/14) at 192.0.2.3", |_, network| {
            network.change_link(2, "west", |link| link.link_type = LinkType::Otu(1))
        }),
        ("service unsupported (21/2) at 192.0.2.3", |_, network| {
            network.change_link(2, "west", |link| link.link_type = LinkType::Vc3)
        }),
        ("unsupported G-PID (24/10) at 192.0.2.3", |intent, _| intent.signal.payload = 999),
        ("unsupported switching type (24/12) here", |intent, _| intent.signal.switching = 51),
        ("bad strict node (24/2) at 192.0.2.2", |intent, _| {
            intent.route[1] = Hop::strict(address(7))
        }),
        ("unknown interface (24/16) at 192.0.2.3", |_, network| {
            network.change_link(2, "west", |link| link.remote_id = Some(9))
        }),
        ("unsupported link protection (24/15) at 192.0.2.2", |intent, network| {
            intent.protection = 0x10;
            [(0, "east"), (1, "west")].into_iter().for_each(|(node, name)| {
                network.change_link(node, name, |link| link.protection = 0x10)
            });
        }),
        ("no label in the label set (24/11) at 192.0.2.2", |intent, _| {
            intent.route.push(Hop::Label { labels: Labels::new(vec![9 << 16]), is_upstream: false })
        }),
        ("bad explicit route (24/1) at 192.0.2.2", |intent, _| {
            intent.route.push(Hop::Label { labels: Labels::new(vec![9 << 16]), is_upstream: true })
        }),
        ("the fabric failed (22/0) at 192.0.2.2", |_, network| network.failing_fabric = Some(1)),
    ];
    for ((expected, change), protocol) in
        cases.into_iter().flat_map(|case| BOTH.map(|protocol| (case, protocol)))
    {
        let mut network = Network::chain(&["stm-4"; 2]);
        let mut intent = intent(1, protocol, "VC-4", &[1, 2]);
        change(&mut intent, &mut network);
        network.add(0, "a", intent);
        network.run(0);
        assert_eq!((&reason(&network)[..], network.is_clear()), (expected, true), "{protocol:?}");
    }
}

#[test]
fn a_route_can_prescribe_labels() {
    for protocol in BOTH {
        let mut network = Network::chain(&["stm-4"; 2]);
        let mut intent = intent(1, protocol, "VC-4", &[1, 2]);
        intent.label_set = LabelSet::of(vec![2 << 16]);
        intent.route.extend([(3, false), (4, true)].map(|(s, is_upstream)| Hop::Label {
            labels: Labels::new(vec![s << 16]),
            is_upstream,
        }));
        network.add(0, "a", intent);
        network.run(0);
        let CrossConnect { from, to, .. } = network.connections[1][0].clone();
        assert_eq!(
            [from, to]
                .map(|end| end
                    .map(|end| [end.rx, end.tx].map(|labels| labels.unwrap().values[0] >> 16))),
            [Some([2, 2]), Some([4, 3])]
        );
    }
}

#[test]
fn crossing_requests_are_settled_for_the_higher_node() {
    for (protocol, names) in BOTH.into_iter().flat_map(|protocol| {
        [["VC-4"; 2], ["VC-4", "VC-12"], ["VC-11", "VC-4"]].map(|names| (protocol, names))
    }) {
        let mut network = Network::chain(&["stm-4"]);
        (0..2)
            .for_each(|node| network.add(node, "a", intent(1, protocol, names[node], &[1 - node])));
        network.run(0);
        let first_aug = |node: usize| {
            network.nodes[node].own_lsp("a").unwrap().connection.to.unwrap().tx.unwrap().values[0]
                >> 16
        };
        assert_eq!(
            (network.up_counts(), network.agrees(), [0, 1].map(first_aug)),
            (vec![2, 2], true, [2, 1]),
            "{names:?}"
        );
    }
}

#[test]
fn circuits_outlive_their_control_channel_and_are_reconciled_after() {
    for protocol in BOTH {
        let mut network = Network::chain(&["stm-4"; 2]);
        ["a", "b"]
            .into_iter()
            .zip(1..)
            .for_each(|(name, id)| network.add(0, name, intent(id, protocol, "VC-4", &[1, 2])));
        network.run(5);
        let kept: Vec<_> = network.connections.iter().map(|all| vec![all[0].clone()]).collect();
        network.set_sessions(1, false);
        network.run(3600);
        assert_eq!(network.up_counts(), [2, 2, 2]);
        network.nodes[0].remove_lsp("b", network.now);
        network.run(60);
        network.set_sessions(1, true);
        network.run(400);
        assert_eq!(network.connections, kept, "{protocol:?}");
        network.restart(1);
        network.run(2);
        assert!(network.up_counts() == [1, 1, 1] && network.agrees());
    }
}

#[test]
fn administrative_status_reaches_every_node_and_moves_no_label() {
    for protocol in BOTH {
        let mut network = Network::chain(&["stm-4"; 2]);
        let mut intent = intent(1, protocol, "VC-4", &[1, 2]);
        for (is_admin_down, state) in
            [(false, LspState::Up), (true, LspState::AdminDown), (false, LspState::Up)]
        {
            intent.is_admin_down = is_admin_down;
            network.add(0, "a", intent.clone());
            network.run(100);
            assert!(network.nodes.iter().all(|node| node.lsps()[0].state == state));
        }
        assert!(network.rsvp.iter().all(|(_, packet)| packet.kind <= 2));
    }
}

#[test]
fn a_packet_link_counts_its_bandwidth() {
    let mut network = Network::chain(&["packet"]);
    let mut configured = intent(1, Protocol::RsvpTe, "packet", &[1]);
    network.change_link(1, "west", |link| link.bytes_per_second = 1500.0);
    configured.signal.traffic = Traffic::Rate(1000.0);
    network.add(0, "b", configured.clone());
    configured.id = 2;
    network.add(0, "a", configured);
    network.run(0);
    assert_eq!(reason(&network), "bandwidth unavailable (1/2) at 192.0.2.2");
    network.nodes[0].remove_lsp("b", network.now);
    network.run(2);
    assert_eq!(network.nodes[0].own_lsp("a").unwrap().state, LspState::Up);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn after_any_history_what_is_wanted_is_up_and_then_all_is_freed(
        steps in prop::collection::vec((0..10, 0..3usize, 1..4u16, "VC-12|VC-11|VC-3|VC-4|VC-4-4c|VC-12-3v", any::<(bool, bool)>(), 0..4u64), 0..30),
        reducing: [bool; 3],
    ) {
        let mut network = Network::chain(&["stm-64"; 2]);
        network.reducing = reducing.to_vec();
        (0..3).for_each(|node| network.restart(node));
        for (action, node, id, name, (is_rsvp, is_bidirectional), pause) in steps {
            let mut configured = intent(id, BOTH[usize::from(is_rsvp)], &name, [&[1, 2][..], &[2], &[1, 0]][node]);
            configured.is_bidirectional = is_bidirectional;
            match action {
                0 => network.nodes[node].remove_lsp(&id.to_string(), network.now),
                1 if network.isolated.is_none() => network.restart(node),
                2 => network.set_sessions(network.isolated.unwrap_or(node), network.isolated.is_some()),
                _ => network.add(node, &id.to_string(), configured),
            }
            if pause > 0 {
                network.run((pause - 1) * 5);
            }
        }
        network.isolated.into_iter().for_each(|node| network.set_sessions(node, true));
        network.run(500);
        let all: Vec<_> = network.nodes.iter().flat_map(Signaller::lsps).collect();
        prop_assert!(all.iter().all(|lsp| lsp.state == LspState::Up) && network.agrees(), "{:#?}", all);
        (0..3).flat_map(|node| (1..4).map(move |id| (node, id))).for_each(|(node, id)| network.nodes[node].remove_lsp(&id.to_string(), network.now));
        network.run(1);
        prop_assert!(network.is_clear());
    }
}
