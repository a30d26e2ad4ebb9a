//! Each refusal names its cause.

use crate::rig::*;

/// Two triangles that meet at c, and a tail from e to f.
const BOW_TIE: &str = "source,target,delay\na,b,1\nb,c,1\nc,a,1\nc,d,1\nd,e,1\ne,c,1\ne,f,1\n";

#[test]
fn an_impossible_request_says_what_makes_it_so() {
    let desk = Desk::new()
        .with("net.csv", BOW_TIE)
        .with("flows.csv", "source,target,rate\na,d,30\nb,d,30\n")
        .with("domains.csv", "id,domain\na,A\nb,A\nc,B\nd,C\ne,C\nf,C\n");
    for (line, cause) in [
        (
            "protect net.csv --from a --to f",
            "a > f cannot be protected: every path crosses the bridge link e - f",
        ),
        ("protect net.csv --from a --to d --protect node", "every path crosses the cut node c"),
        (
            "protect net.csv --from a --to f --protect path",
            "the cut node c, the cut node e, the bridge link e - f",
        ),
        ("protect net.csv --from a --to d --metric capacity", "link a - b has no capacity"),
        ("protect net.csv --from a --to a", "where it begins"),
        ("protect net.csv --from a --to d --only a,d", "no link joins a and d"),
        (
            "protect net.csv --from a --to z",
            "--to: the network has no node with the id or label `z`",
        ),
        (
            "place net.csv -k 2 --capacity 2",
            "room for 4 switches, which is 2 short of 6; it takes 3 controllers, or --capacity 3",
        ),
        ("place net.csv -k 6 --biconnected", "from 1 to 5"),
        ("place net.csv -k 0", "from 1 to 6"),
        ("place net.csv", "-k <N>"),
        (
            "backup net.csv --controllers a,d --capacity 4",
            "2 short of 6; it takes 3 controllers, or --capacity 6",
        ),
        ("backup net.csv --controllers a", "it takes 2 controllers"),
        ("backup net.csv --controllers a,a", "node a is named twice"),
        (
            "balance net.csv --flows flows.csv --capacity 50",
            "switch c alone causes 60 packet-ins a second",
        ),
        (
            "balance net.csv --flows flows.csv --capacity 60 --max-switches 2 --controllers x,y",
            "only 2 controllers",
        ),
        ("install net.csv --from a --to f", "node a has no control_delay"),
        ("install net.csv --controller a --path a,d", "no link joins a and d"),
        ("domains net.csv --from a --to f", "node a has no domain"),
        (
            "domains net.csv --nodes domains.csv --from a --to f --without B",
            "no path leads from a to f without B",
        ),
    ] {
        desk.refuses(line, cause);
    }
}

#[test]
fn unlocated_nodes_and_parts_are_named_with_the_options_for_them() {
    let desk = Desk::new().with(
        "net.gml",
        "graph [ node [ id 0 lat 0 lon 0 ] node [ id 1 lat 0 lon 1 ] node [ id 2 label \"Lost\" ] node [ id 3 lat 0 lon 3 ]
         node [ id 4 label \"Isle\" lat 5 lon 5 ] edge [ source 0 target 1 ] edge [ source 1 target 2 ] edge [ source 2 target 3 ] ]",
    );
    desk.refuses(
        "place net.gml -k 1",
        "no coordinates: 2 (Lost); use --unlocated drop or --unlocated infer",
    );
    desk.refuses(
        "place net.gml -k 1 --unlocated infer",
        "cut off from 4 (Isle); use --disconnected largest",
    );
    for (options, kept) in
        [("--unlocated drop", 2), ("--unlocated infer --disconnected largest", 4)]
    {
        assert_eq!(
            desk.json(&format!("place net.gml -k 1 {options}"))["switches"]
                .as_array()
                .unwrap()
                .len(),
            kept
        );
    }
    desk.refuses(
        "place net.gml -k 1 --distance hops --disconnected keep",
        "no path leads from 0 to 4 (Isle)",
    );
    desk.with("bare.csv", "source,target\na,b\n")
        .refuses("place bare.csv -k 1", "use --distance hops");
}

#[test]
fn a_faulty_file_is_refused_with_the_line_and_the_cause() {
    let files: &[(&[u8], &str)] = &[
        (b"", "1: the file is empty"),
        (b"a,b,1\nb,c,2\n", "no header row names the columns `source` and `target`"),
        (b"PK\x03\x04\x14\x00", "save the sheet as CSV"),
        (b"source,target\n\nK\xf6ln,b\n", "3: this is not UTF-8 text"),
        (b"source,target,delay\n\n\na,b,-1\n", "4: delay `-1`: it cannot be below zero"),
        (b"source,target,delay\na,b,1,5\n", "2: this row has 4 cells, and the header 3"),
        (
            b"source;target;delay\na;b;1,5\nb;c;2.5\n",
            "3: `2.5` does not fit this file's decimal comma",
        ),
        (b"source,target,delay (km)\na,b,1\n", "2: delay `1 km`: a duration is"),
        (b"source,target,capacity\na,b,10MB/s\n", "2: capacity `10MB/s`: a rate is"),
        (b"source,target,delay,latency\na,b,1,2\n", "`delay` and `latency` mean the same"),
        (b"source,target,delay\na,b,1\nTotal,,1\n", "3: the target is missing"),
        (b"source,target,delay\na,b,1\nB,c,1\n", "3: `B` and `b` differ only in case"),
        (b"source,target\na,\"b\nb,c\n", "2: a quote opens here"),
        (b"graph [ node [ id 0 ]\nnode [ id 0 ] ]", "2: the id `0` is on line 1 too"),
        (b"graph [ node [ id 0 ]\nedge [ source 0 target 9 ] ]", "2: no node has the id `9`"),
        (
            b"graph [ node [ id 0 Latitude 91 Longitude 0 ] ]",
            "latitude `91`: it has to be from -90 to 90",
        ),
        (b"graph [\nnode [ id 0", "2: the list `node` is not closed"),
        (b"graph [ ]", "no nodes"),
        (b"<html></html>", "<html> is not GraphML"),
        (b"<graphml><graph>\n<node id='a'/>", "<graph> is not closed"),
        (
            b"<!DOCTYPE g [<!ENTITY a 'aa'><!ENTITY b '&a;&a;'>]><graphml>&b;</graphml>",
            "`&b;` is none of XML's own references",
        ),
    ];
    for (content, cause) in files {
        Desk::new().with("net", content).refuses("place net -k 1", cause);
    }
    Desk::new().refuses("place absent.gml -k 1", "cannot read absent.gml");
}

#[test]
fn oversized_and_endlessly_nested_files_are_refused_at_their_limits() {
    let nodes: String = (0..5001).map(|id| format!("node [ id {id} ]")).collect();
    for (content, cause) in [
        ("graph [ ".repeat(1_000_000), "nested at most 64 deep"),
        (format!("<graphml>{}", "<a>".repeat(1_000_000)), "nested at most 64 deep"),
        (format!("graph [ {nodes} ]"), "at most 5000 nodes"),
        (format!("source,target\n{}", "a,b\n".repeat(100_001)), "at most 100000 rows"),
    ] {
        Desk::new().with("net", content).refuses("place net -k 1", cause);
    }
    Desk::new().refuses("place /dev/zero -k 1", "at most 16 MiB");
}
