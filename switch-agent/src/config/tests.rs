//! What configuration files mean, and the errors that faulty ones get.

use std::fs;

use openflow::{Field, Match};
use switch_common::guard::{Clock, PayloadField, Unit, Windows};

use super::*;

const EXAMPLE: &str = r#"# Fünf Achsen
[[port]]
name = "eth1"
speed = "100Mbit"

[[stream]]
name = "arm"
match = { udp_dst = 5001 }
sent = { from = "payload", offset = 4, format = "u64-ns-le", clock = "utc" }
hard = "2ms"
idle = "1 ms"
skew = "50µs"
"#;

fn parse(source: &str) -> anyhow::Result<Config> {
    Config::parse(source, Path::new("sw.toml"))
}

#[test]
fn the_example_means_what_it_says() {
    let config = parse(EXAMPLE).unwrap();
    assert_eq!(config.ports[0].bits_per_second, Some(100_000_000));
    let stream = &config.streams[0];
    assert_eq!(
        stream.selector.fields,
        Match::default().with(Field::UdpDst, 5001u16).with(Field::IpProto, 17u8)
    );
    assert_eq!(stream.selector.priorities, 1 << 7);
    assert_eq!(stream.guard.windows, Windows { hard: 2_000_000, idle: 1_000_000, skew: 50_000 });
    assert_eq!(
        stream.guard.sent,
        PayloadField { offset: 4, len: 8, unit: Unit::Nanos as u8, little_endian: 1 }
    );
    assert_eq!(stream.guard.clock, Clock::Utc as u8);
}

#[test]
fn every_way_of_saving_reads_the_same() {
    let crlf = EXAMPLE.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in [
        marked.clone().into_bytes(),
        EXAMPLE.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&crlf, u16::to_le_bytes),
    ] {
        fs::write(&file, bytes).unwrap();
        assert_eq!(
            Config { path: None, ..Config::load(file.path()).unwrap() },
            parse(EXAMPLE).unwrap()
        );
    }

    fs::write(&file, b"\n# 50\xb5s\n").unwrap();
    let error = Config::load(file.path()).unwrap_err().to_string();
    assert!(error.ends_with(":2: this is not UTF-8 text; save the file as UTF-8"), "{error}");
}

#[test]
fn an_identity_or_a_rate_that_cannot_work_is_refused() {
    for (keys, cause) in [
        ("sent.from = 'rtp'", "rate"),
        ("sent = { from = 'c37.118', rate = 50, time_base = 0 }", "time_base"),
        ("sent.from = 'enip'\nhard = '1ms'", "carries no send time"),
        ("sent = { from = 'rtp', rate = 90000 }\nhard = '25200s'", "tells ages only up to"),
        ("sent.from = 'goose'\nmatch.sv_id = 'MU01'", "no frame has this"),
        ("sent.from = 'enip'\nmatch.ssrc = 1", "no frame has this"),
        ("match = { ssrc = 1, idcode = 1 }", "no frame has this"),
        ("match.idcode = 65536", "idcode"),
        ("match.sv_id = ''", "1 to 129 bytes"),
        ("match.simulation = true", "say whose it is"),
        ("sent.from = 'avtp'\nmatch.simulation = true", "only sampled values and GOOSE"),
        ("match = { vlan_vid = 1, vlan_pcp = 'untagged' }", "has no vlan_vid"),
        ("on_clock_trouble = 'forward'", "report"),
    ] {
        let fault = StreamConfig::parse(&format!("name = 'a'\n{keys}")).unwrap_err();
        assert!(fault.contains(cause), "{fault}");
    }
}

#[test]
fn a_fault_has_its_file_line_key_and_remedy() {
    let cases = [
        (
            "hard = \"2ms\"",
            "hard = 2",
            "sw.toml:10: stream.hard = 2: a duration is a number with a unit",
        ),
        ("hard = \"2ms\"", "hard = 2ms", "sw.toml:10: `hard = 2ms`:"),
        ("hard = \"2ms\"", "hard = “2ms”", "use plain quotes"),
        ("hard =", "hrad =", "sw.toml:10: stream.hrad: unknown key; did you mean `hard`?"),
        ("5001", "70000", "sw.toml:8: stream.match.udp_dst = 70000: the largest value is 65535"),
        (
            "5001",
            "1, vlan_pcp = [7, 8]",
            "sw.toml:8: stream.match.vlan_pcp = 8: write a priority from 0 to 7",
        ),
        (
            "5001",
            "1, eth_type = 0x88ba",
            "sw.toml:8: stream.match.udp_dst = 1: no frame has this together",
        ),
        (
            "\"utc\"",
            "\"gps\"",
            "sw.toml:9: stream.sent.clock = \"gps\": use one of tai, utc, monotonic",
        ),
        ("sent =", "# sent =", "sw.toml:10: stream.hard = \"2ms\": a window needs a send time"),
        ("name = \"arm\"", "", "sw.toml:6: stream: `name` is missing; add `name = \"arm\"`"),
        ("name = \"arm\"", "name = \"a\\u001b\"", "sw.toml:7: stream.name"),
        ("100Mbit", "100", "sw.toml:4: port.speed = \"100\": a rate is a number with a unit"),
        (
            "[[stream]]",
            "[[port]]\nname = \"eth1\"\n[[stream]]",
            "sw.toml:7: port.name = \"eth1\": eth1 is a port already",
        ),
        (
            "[[stream]]",
            "[[stream]]\nname = \"arm\"\n[[stream]]",
            "sw.toml:9: stream.name = \"arm\": an earlier stream",
        ),
    ];
    for (right, wrong, expected) in cases {
        let error = parse(&EXAMPLE.replace(right, wrong)).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains('\n'), "{wrong}: {error}");
    }
}

#[test]
fn a_source_that_does_not_fit_its_stream_is_refused() {
    let cases = [
        ("sent.from = 'sv'", "`rate` is missing; add `rate = 4000`"),
        ("sent.from = 'ipref2'", "did you mean `iperf2`?"),
        ("sent = { from = 'sv', rate = 4000, offset = '30ms' }", "use `clock_offset`"),
        ("sent = { from = 'iperf3', rate = 1 }", "sent.rate: unknown key"),
        ("sent.from = 'goose'\nhard = '1ms'", "carries no send time"),
        ("sent.from = 'goose'\nmatch.udp_dst = 1", "no frame has this together"),
        ("sent.from = 'iperf2'\nmatch.frame_id = 1", "no frame has this together"),
        ("sent.from = 'avtp'\nsequence.offset = 1", "has its own sequence numbers"),
        ("sent = { from = 'cycle', period = '1ms' }\nhard = '1ms'", "only up to 1ms"),
        ("sent = { from = 'cycle', period = '0s' }", "above zero"),
        ("match.appid = 1", "say whose it is"),
        ("sent.from = 'goose'\nmatch.appid = 0x10000", "up to 16 bits"),
        ("silence = 10", "a duration is a number with a unit"),
    ];
    for (keys, expected) in cases {
        let error = StreamConfig::parse(&format!("name = 'a'\n{keys}")).unwrap_err();
        assert!(error.contains(expected), "{keys}: {error}");
    }
}

#[test]
fn a_definition_reads_back_as_the_same_stream() {
    let written = "[[stream]]\nname = 'a \"b\"' # c\nsent.from = 'avtp'\n[stream.match]\n\
                   vlan_pcp = [\n2, 3,\n]\nstream_id = '00-1B-21-AA-BB-CC-00-01'";
    let stream = parse(written).unwrap().streams.remove(0);
    assert_eq!(stream.selector.fields.exact(Field::Metadata), Some(0x001b_21aa_bbcc_0001));
    assert_eq!(StreamConfig::parse(&stream.definition), Ok(stream));
}

#[test]
fn endless_nesting_is_refused() {
    assert!(parse(&format!("port = {}", "[".repeat(100_000))).is_err());
}

#[test]
fn ports_count_from_one_in_the_order_given_and_skip_taken_numbers() {
    let configured = parse("[[port]]\nname = \"file\"\n[[port]]\nname = \"c\"\nspeed = \"1kbit\"")
        .unwrap()
        .ports;
    let named = ["a", "b=2", "c"].map(|text| text.parse().unwrap()).into();
    let ports = port::merge(named, &configured, &[]).unwrap();
    let summary: Vec<_> = ports
        .iter()
        .map(|port| (port.name.as_str(), port.number.unwrap(), port.bits_per_second))
        .collect();
    assert_eq!(summary, [("a", 1, None), ("b", 2, None), ("c", 3, Some(1000)), ("file", 4, None)]);
}

const BUS: &str = "[[prp]]\nname = 'bus'\nports = ['a', 'b']\n";

#[test]
fn a_prp_port_takes_its_number_or_the_next_free_one() {
    let second = "[[prp]]\nname = 'other'\nports = ['c', 'd']\nnumber = 2\n";
    let mut config =
        parse(&format!("[[port]]\nname = 'b'\nshape = '1Mbit'\n{BUS}{second}")).unwrap();
    config.add_ports(["x", "y"].map(|name| name.parse().unwrap()).into()).unwrap();
    let plain = config.ports.iter().filter(|port| !port.is_prp_member());
    assert_eq!(plain.map(|port| port.number.unwrap()).collect::<Vec<_>>(), [1, 3]);
    assert_eq!(config.prp.iter().map(PrpConfig::number).collect::<Vec<_>>(), [4, 2]);
    let lan_b = config.ports.iter().find(|port| port.shape.is_some()).unwrap();
    assert_eq!(prp::membership(&config.prp, lan_b.number.unwrap()), Some((&config.prp[0], 1)));
}

#[test]
fn faults_in_redundancy_and_policing_are_named() {
    let stream = |keys| format!("[[stream]]\nname = 's'\n{keys}");
    let cases = [
        (
            format!("{BUS}[[prp]]\nname = 'x'\nports = ['c', 'a']"),
            "a is in the PRP port bus already",
        ),
        (
            format!("{BUS}[[prp]]\nname = 'bus'\nports = ['c', 'd']"),
            "bus is the name of a PRP port",
        ),
        (BUS.replace("'b']", "'a']"), "a is named twice"),
        (BUS.replace(", 'b'", ""), "name two interfaces"),
        (BUS.replace("'b']", "'b', 'c']"), "name two interfaces"),
        (BUS.replace("'bus'", "'a'"), "a is the name of a PRP port"),
        (format!("{BUS}number = 0"), "a port's number is from 1"),
        (
            format!("{BUS}number = 1\n[[port]]\nname = 'c'\nnumber = 1"),
            "c and bus both have number 1",
        ),
        (format!("{BUS}[[port]]\nname = 'a'\nnumber = 1"), "a has a number of its own"),
        (format!("{BUS}[[port]]\nname = 'a'\ntrunk = true"), "the same `trunk`"),
        (stream("frer = 'both'"), "generate"),
        (stream("frer = 'recover'\nmatch.eth_type = 0xf1c1"), "behind the R-TAG"),
        (stream("frer = 'generate'\nrecovery.history = 8"), "need `frer = \"recover\"`"),
        (stream("frer = 'recover'\nrecovery.history = 4001"), "4000"),
        (stream("frer = 'recover'\nrecovery.reset = '1ms'"), "at least 20ms"),
        (stream("burst = '1kB'"), "a burst needs a rate"),
        (stream("rate = '1Mbit'\nburst = '2GB'"), "from one byte to 1GB"),
    ];
    for (source, expected) in cases {
        let error = parse(&source).unwrap_err().to_string();
        assert!(error.contains(expected), "{source}: {error}");
    }
    let error = parse(BUS).unwrap().add_ports(vec!["a".parse().unwrap()]).unwrap_err();
    assert!(error.to_string().starts_with("a is an interface of the PRP port bus"), "{error}");
}
