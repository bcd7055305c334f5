//! A neighbour without a session says what is really missing.

use plesio_control::ldp::*;
use plesio_dataplane::Time;

use crate::pair::*;
use crate::scripted::*;

fn reason(agent: &Agent) -> String {
    agent.neighbors(Time::ZERO)[0].reason.clone().unwrap()
}

#[test]
fn a_refused_hello_is_not_taken_for_silence() {
    let with_transport = |address| [tlv(0x400, &hex("ffff c000")), tlv(0x401, &hex(address))];
    let stranger = [198, 51, 100, 9].into();
    for (datagram, source, words) in [
        (
            pdu(&message(0x100, &[tlv(0x400, &hex("ffff 0000"))])),
            ADDRESSES[1],
            "lack the targeted bit",
        ),
        (
            pdu(&message(0x100, &with_transport("e0000002"))),
            ADDRESSES[1],
            "224.0.0.2, is no host's",
        ),
        (pdu(&message(0x100, &with_transport("c0000201"))), ADDRESSES[1], "our own router-id"),
        (pdu(&message(0x100, &[tlv(0x400, &hex("ffff"))])), ADDRESSES[1], "can't be read"),
        (hello(), stranger, "their transport address is 198.51.100.9"),
    ] {
        let mut pinned = settings(0);
        pinned.pins_transport_addresses = true;
        let mut peer = Scripted::accepted(pinned);
        peer.agent.handle_hello(&datagram, source, None, Time::ZERO);
        assert!(reason(&peer.agent).contains(words), "{}", reason(&peer.agent));
        peer.wait(46);
        assert_eq!(reason(&peer.agent), "no Hello is coming from it");
    }
}

#[test]
fn a_peer_that_stalls_in_initialization_is_named_before_and_after_the_timeout() {
    let mut peer = Scripted::greeted();
    assert!(reason(&peer.agent).contains("has sent no Initialization"));
    peer.write(&initialization(USUAL_PARAMETERS));
    for seconds in [0, 16] {
        peer.wait(seconds);
        assert!(reason(&peer.agent).contains("not accepted our Initialization"));
    }
    assert!(peer.is_closed);
}

#[test]
fn a_peer_that_ignores_our_initialization_is_named_and_an_obstacle_comes_first() {
    let mut agent = Agent::new(settings(1), Time::ZERO);
    let hello =
        tlv(1, &[hex("c0000201 0000"), message(0x100, &[tlv(0x400, &hex("ffff c000"))])].concat());
    agent.handle_hello(&hello, ADDRESSES[0], None, Time::ZERO);
    agent.handle_timeout(Time::ZERO);
    let connection = std::iter::from_fn(|| agent.poll_action()).find_map(|action| match action {
        Action::Connect { connection, .. } => Some(connection),
        _ => None,
    });
    agent.handle_connected(connection.unwrap());
    for seconds in [0, 16, 17] {
        agent.handle_timeout(Time::from_nanos(seconds * 1_000_000_000));
        assert!(
            reason(&agent).contains("has not answered our Initialization"),
            "{}",
            reason(&agent)
        );
    }
    agent.set_obstacles(|address| Some(format!("no route to {address}")));
    assert_eq!(reason(&agent), "no route to 192.0.2.1");
}
