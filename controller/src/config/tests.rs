//! Reading the configuration, and what its errors say.

use openflow::{Field, Match};

use super::*;

const STREAM: &str = r#"[[stream]]
name = "arm"
from = "10.0.0.1"
to = "10.0.0.2"
match = { udp_dst = 5001 }
sent = { from = "payload" }
deadline = "5ms"
"#;

fn parse(source: &str) -> std::result::Result<Config, String> {
    Config::parse(source, "c.toml".as_ref()).map_err(|error| error.to_string())
}

#[test]
fn the_example_is_valid() {
    let config = parse(include_str!("../../../contrib/controller.toml")).unwrap();
    assert_eq!((config.flows.len(), config.protection), (2, Protection::Link));
}

#[test]
fn a_stream_matches_its_ends_in_the_rules_and_in_the_guard() {
    let stream = parse(STREAM).unwrap().flows.remove(0);
    let expected = Match::default()
        .with(Field::EthType, 0x0800u16)
        .with(Field::IpProto, 17u8)
        .with(Field::Ipv4Src, 0x0a00_0001u32)
        .with(Field::Ipv4Dst, 0x0a00_0002u32)
        .with(Field::UdpDst, 5001u16);
    assert_eq!(stream.fields, expected);
    let guard = stream_config::StreamConfig::parse(&format!(
        "name = 'x'\n{}",
        stream.stream.as_ref().unwrap().guard
    ));
    let mut guarded = guard.unwrap().selector.fields;
    guarded.0.sort_by_key(|oxm| oxm.field);
    assert_eq!(guarded, expected);
    assert_eq!(serde_json::from_value::<Declaration>(serde_json::json!(stream)).unwrap(), stream);
}

#[test]
fn a_fault_names_its_line_its_key_and_the_remedy() {
    let domain = "[domain]\nname = 'D1'\nprefixes = ['10.1.0.0/16']\ngateways = []\nlisten = '127.0.0.1:1'\ntls = {}\n";
    let peer = "[[domain.peer]]\nname = 'D2'\naddresses = []\nprefixes = ['10.0.0.0/24']\n";
    for (source, fault) in [
        (
            "[routing]\nprotecton = 'link'".into(),
            "c.toml:2: routing.protecton: unknown key; did you mean `protection`?",
        ),
        ("api_token = 'secret'".into(), "c.toml:1: api_token: a token has at least 16"),
        (
            "[cluster]\nheartbeat = 25".into(),
            "2: cluster.heartbeat = 25: a duration is a number with a unit",
        ),
        (STREAM.replace("deadline = \"5ms\"", ""), "`deadline` is missing"),
        (STREAM.replace("sent =", "#"), "stream.deadline = \"5ms\": a window needs a send time"),
        (
            STREAM.replace("10.0.0.2", "fd00::2"),
            "4: stream.to = \"fd00::2\": IPv4 and IPv6 do not mix",
        ),
        (STREAM.replace("10.0.0.2", "s2:1"), "it would catch frames for other hosts"),
        (STREAM.replace("10.0.0.2", "printer"), "write a host's IP or Ethernet address"),
        (STREAM.repeat(2), "8: stream: another flow or stream is named `arm`"),
        (
            STREAM.to_owned() + &STREAM.replace("arm", "leg").replace("udp_dst", "udp_src"),
            "would belong to `arm` too",
        ),
        (
            domain.to_owned() + &peer.replace("10.0.0", "10.1.7"),
            "10: domain.peer.prefixes = '10.1.7.0/24': it overlaps 10.1.0.0/16 of D1",
        ),
        ([domain, peer, STREAM].concat(), "from: it is in another domain"),
    ] {
        let error = parse(&source).unwrap_err();
        assert!(error.contains(fault), "{error}");
    }
}

#[test]
fn a_stream_may_be_a_part_of_a_flow() {
    let flow = "[[flow]]\nname = 'all'\nfrom = '10.0.0.1'\nto = '10.0.0.2'\n";
    let flows = parse(&[flow, STREAM].concat()).unwrap().flows;
    assert!(flows[0].matched_bits() < flows[1].matched_bits());
}

const HOSTS: &str = "host = [
    { name = 'a', mac = '02:00:00:00:00:01', ip = '10.0.0.1' },
    { name = 'b', mac = '02:00:00:00:00:02', ip = '10.0.0.2', at = 's2:1' },
    { name = 'c', at = 's3:1' },
]\n";

#[test]
fn a_flow_that_names_hosts_is_kept_with_their_addresses() {
    for (keys, ends) in [
        ("from = 'a'\nto = 'b'", "02:00:00:00:00:01 02:00:00:00:00:02"),
        ("from = 'a'\nto = 'b'\nmatch = { udp_dst = 1 }", "10.0.0.1 10.0.0.2"),
        ("from = '10.0.0.9'\nto = 'b'", "10.0.0.9 10.0.0.2"),
        ("from = 'c'\nto = 'b'", "s3:1 02:00:00:00:00:02"),
    ] {
        let text = format!("{HOSTS}[[flow]]\nname = 'f'\n{keys}");
        let flow = &Config::parse(&text, Path::new("f")).unwrap().flows[0];
        assert_eq!(format!("{} {}", flow.from, flow.to), ends);
        assert_eq!(Declaration::parse(&flow.definition, false).ok().as_ref(), Some(flow));
    }
}

#[test]
fn a_bad_host_or_list_of_vlans_is_refused_with_its_cause() {
    for (text, cause) in [
        ("host = [{ name = 'a' }]", "at least one of"),
        ("host = [{ name = '10.0.0.1', at = 's1:1' }]", "take it for an address"),
        ("host = [{ name = 'a', mac = '01:00:00:00:00:01' }]", "unicast"),
        ("host = [{ name = 'a', ip = '10.0.0.1' }, { name = 'b', ip = '10.0.0.1' }]", "host `a`"),
        ("flow = [{ name = 'f', from = 'x', to = '10.0.0.1' }]", "name of a [[host]]"),
        ("port = [{ at = 's1:1', vlans = [] }]", "1 to 256"),
        ("port = [{ at = 's1:1', vlans = [4095] }]", "4094"),
    ] {
        let error = Config::parse(text, Path::new("f")).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
