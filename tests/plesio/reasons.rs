//! What `show` and the log say of a circuit that does not work.

use crate::support::*;

#[test]
fn wrong_labels_a_wrong_size_and_a_small_mtu_are_each_named_and_logged() {
    needs!("root");
    let ends = linked(1);
    let config = |side, keys| head(side, "af-packet") + &e1(side, "a", keys);
    let near = Pe::start(Some(&ends[0]), &config(0, "labels = { in = 50, out = 51 }"));
    let far = Pe::start(Some(&ends[1]), &config(1, STATIC));
    far.wait_for_words(REASON, "nothing comes with label 50, but packets come with label 51");
    near.wait_for_words(REASON, "that its `in` label is 51");
    far.wait_for_log("packets come with label 51");
    stdout(near.reload(&config(0, STATIC)));
    far.wait_for("/pseudowires/0/state", "up");
    stdout(near.reload(&config(0, "labels = { in = 50, out = 50 }; payload-bytes = 512")));
    far.wait_for_words(REASON, "every packet is malformed");
    ip(&ends[0], "link set core mtu 400");
    near.wait_for_words(REASON, "needs an MTU of 520, and core has 400");
    near.wait_for_log("needs an MTU of 520");
}

#[test]
fn a_missing_route_or_address_is_not_blamed_on_the_ldp_peer() {
    needs!("root");
    let ends = linked(1);
    let circuit = e1(0, "a", "id = 1").replace("192.0.2.2", "203.0.113.2");
    let pe = Pe::start(Some(&ends[0]), &(head(0, "af-packet") + &circuit));
    for (command, words) in [
        ("link set core up", "there is no route to 203.0.113.2"),
        ("route add 203.0.113.2 via 192.0.2.2", "no Hello is coming"),
        ("address flush dev core", "router-id 192.0.2.1 is not an address of this host"),
    ] {
        ip(&ends[0], command);
        pe.wait_for_words("/neighbors/0/reason", words);
        pe.wait_for_log(&format!("no LDP session with 203.0.113.2: {words}"));
    }
}

#[test]
fn a_customer_without_crc4_is_carried_and_the_mismatch_is_named() {
    let folder = Folder::new();
    // Timeslot 0 has the alignment word and its complement in turn, with bit 1 always set.
    let frames =
        (0..8000).flat_map(|frame| [[0x9B, 0xDF][frame % 2]].into_iter().chain([0x54; 31]));
    folder.write("rx.bin", frames.collect::<Vec<u8>>());
    let circuit = circuit(
        0,
        "a",
        "type = 'e1'; framing = 'crc4'; rx = 'rx.bin'",
        &format!("mode = 'cesopsn'; {STATIC}"),
    );
    folder.write("pe.toml", head(0, "udp") + &circuit.replace("'pattern'", "'file'"));
    let line = folder.json("replay pe.toml --duration 450ms")["lines"][0].clone();
    assert!(
        line["alarms"] == serde_json::json!([]) && line["reason"].to_string().contains("no CRC-4"),
        "{line}"
    );
}
