use proptest::prelude::*;

use super::*;

const BASE: &str = r#"router-id = "192.0.2.1"
[uplink.core]
[line.a]
type = "e1"
framing = "crc4"
driver = "pattern"
[pseudowire.x]
line = "a"
mode = "cesopsn"
peer = "192.0.2.2"
id = 100
timeslots = "1-15,17"
jitter-buffer = "8ms"
"#;

fn parse(text: &str) -> Result<Config, String> {
    Config::parse(text, Path::new("pe.toml")).map_err(|error| error.0)
}

#[test]
fn errors_give_the_file_the_line_the_key_and_what_is_allowed() {
    let second = "\"8ms\"\n[pseudowire.y]\nline = 'a'\nmode = 'aal1'\npeer = '192.0.2.2'\n";
    for (from, to, expected) in [
        (
            "jitter-buffer",
            "jiter-buffer",
            "pe.toml:13: pseudowire.x.jiter-buffer: unknown key; did you mean jitter-buffer?",
        ),
        (
            "\"e1\"",
            "\"e2\"",
            "pe.toml:4: line.a.type: \"e2\" is not allowed; did you mean e1? The choices are: e1, t1, j1, e3, t3",
        ),
        ("\"crc4\"", "\"esf\"", "pe.toml:5: line.a.framing: E1 lines are unframed, g704 or crc4"),
        (
            "driver = \"pattern\"",
            "",
            "pe.toml:3: line.a.driver: is missing; give one of: pattern, file",
        ),
        (
            "\"pattern\"",
            "\"pattern\"\nrx = 'x'",
            "pe.toml:7: line.a.rx: does not apply to the pattern driver",
        ),
        (
            "line = \"a\"",
            "line = \"b\"",
            "pe.toml:8: pseudowire.x.line: \"b\" is not defined; did you mean a?",
        ),
        (
            "id = 100",
            "id = 0",
            "pe.toml:11: pseudowire.x.id: 0 is not allowed; give a whole number from 1 to 4294967295",
        ),
        (
            "id = 100",
            "labels = { in = 3, out = 20 }",
            "pe.toml:11: pseudowire.x.labels.in: 3 is not allowed; give a whole number from 16",
        ),
        (
            "id = 100",
            "id = [1]",
            "pe.toml:11: pseudowire.x.id: must be a single value, not a TOML array",
        ),
        (
            "id = 100",
            "id = 1\npayload-bytes = 100",
            "pe.toml:12: pseudowire.x.payload-bytes: 100 is not whole frames of 16 timeslots; the nearest legal values are 96 and 112",
        ),
        (
            "id = 100",
            "id = 1\npayload-bytes = 1600",
            "pe.toml:12: pseudowire.x.payload-bytes: 1600 exceeds the MTU, which leaves 1492 bytes for the payload; the nearest legal value is 1488",
        ),
        (
            "id = 100",
            "id = 1\nrtp = { frequency = '1MHz1' }",
            "pe.toml:12: pseudowire.x.rtp.frequency: \"1MHz1\" is not a frequency",
        ),
        ("\"8ms\"", "8", "pe.toml:13: pseudowire.x.jitter-buffer: \"8\" is not a time"),
        ("\"8ms\"", "\"1ms\"", "pe.toml:13: pseudowire.x.jitter-buffer: must be from 2 ms to 2 s"),
        (
            "\"8ms\"",
            &format!("{second}id = 1\ntimeslots = '15-18'"),
            "pe.toml:19: pseudowire.y.timeslots: 15,17 of line a overlap with pseudowire x",
        ),
        (
            "\"8ms\"",
            &format!("{second}id = 100\ntimeslots = 20"),
            "pe.toml:18: pseudowire.y.id: pseudowire x has id 100 with 192.0.2.2 already",
        ),
        (
            "\"pattern\"",
            "\"pattern\"\nclock = 'differential'",
            "pe.toml:7: line.a.clock: needs rtp = { differential = true } on pseudowire x",
        ),
        (
            "\"pattern\"",
            "\"file\"\nrx = 'f'\ntx = 'f'",
            "pe.toml:8: line.a.tx: line a uses this file too",
        ),
        (
            "[line.a]",
            "[line.\"{1..70000}\"]",
            "pe.toml:3: line.{1..70000}: there can be at most 65536",
        ),
        ("[uplink.core]", "", "pe.toml:1: uplink: is missing"),
        ("[uplink.core]", "[uplink.core", "pe.toml:2: "),
    ] {
        let error = parse(&BASE.replace(from, to)).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn pasted_text_gets_a_hint() {
    for (from, to, hint) in [
        ("router-id", "```toml\nrouter-id", "```"),
        ("\"e1\"", "“e1”", "straight quotes"),
        ("id = 100", "id\u{A0}= 100", "no-break"),
        ("id = 100", "id = # “\u{A0}", ""),
    ] {
        let error = parse(&BASE.replace(from, to)).unwrap_err();
        assert!(error.contains(hint) && error.contains("; ") != hint.is_empty(), "{error}");
    }
}

#[test]
fn a_key_is_never_shown() {
    let with_key =
        |key: &str| parse(&format!("{BASE}[neighbor.\"192.0.2.2\"]\npassword = '{key}'"));
    assert!(!format!("{:?}", with_key("sesame").unwrap()).contains("115, 101"));
    assert_eq!(
        with_key(&"sesame".repeat(14)).unwrap_err(),
        "pe.toml:15: neighbor.192.0.2.2.password: a key has 1 to 80 bytes"
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let load = |bytes: &[u8]| {
        std::fs::write(folder.path().join("pe.toml"), bytes).unwrap();
        Config::load(&folder.path().join("pe.toml")).unwrap()
    };
    let loose = BASE
        .replace("e1", "E1")
        .replace("cesopsn", "CESoPSN")
        .replace("8ms", "8000 µs")
        .replace(",17", ", 17")
        .replace('\n', " # café\r\n");
    let utf_16 = |unit: fn(u16) -> [u8; 2], mark: &str| {
        format!("{mark}{loose}").encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let latin_1 = loose.chars().map(|c| c as u8).collect();
    let files = [
        format!("\u{FEFF}{loose}").into_bytes(),
        utf_16(u16::to_le_bytes, "\u{FEFF}"),
        utf_16(u16::to_be_bytes, "\u{FEFF}"),
        utf_16(u16::to_le_bytes, ""),
        latin_1,
    ];
    files.iter().for_each(|bytes| assert_eq!(load(bytes), load(BASE.as_bytes())));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(3000))]

    #[test]
    fn any_config_is_refused_by_line_or_is_one_that_the_engine_takes(
        line_keys in prop::sample::subsequence(vec!["cas = true", "clock = 'adaptive'", "idle-code = 0x54"], 0..3),
        mode in "satop|cesopsn|aal1|aal2",
        keys in prop::collection::btree_map(
            prop::sample::select(pseudowire::KEYS[4..].to_vec()),
            "[0-9]{1,3}|4294967295|true|'[1-9]-[1-9]'|'[0-9]{1,3}(ms|us)'|'paired'|'voice'|\\[1\\]|\\{ tunnel = 20 \\}|\\{\\}",
            0..3,
        ),
    ) {
        let keys: String = keys.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        let head = BASE[..BASE.find("timeslots").unwrap()].replace("cesopsn", &mode).replace("[pseudowire", &format!("{}\n[pseudowire", line_keys.join("\n")));
        match parse(&(head + &keys)) {
            Err(error) => prop_assert!(error.starts_with("pe.toml:") && error.len() > 20),
            Ok(config) => {
                use plesio_dataplane::{Engine, LineId, PseudowireId, Time};
                let mut engine = Engine::default();
                let line = &config.lines[0];
                engine.add_line(LineId(0), line.setup, crate::drivers::Ports::new(None).open_line(line).unwrap(), Time::ZERO).unwrap();
                prop_assert_eq!(engine.add_pseudowire(PseudowireId(0), config.pseudowires[0].setup(vec![LineId(0)]), Time::ZERO), Ok(()));
            }
        }
    }
}
