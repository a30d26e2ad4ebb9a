//! Writing and reading the state file, also when it is damaged or from an earlier release.

use std::{fs, path::Path, time::Duration};

use super::*;

fn flow(counter: u32, byte: u8) -> Record {
    let created = Duration::new(5, 6);
    Record::Flow(Flow { counter, message: vec![byte; 100], created, baseline: [1, 60] })
}

/// One of each kind, with a different value in each field.
fn records() -> Vec<Record> {
    let created = Duration::new(7, 8);
    let message = vec![4, 15];
    let changes = Changes {
        mtu_before: None,
        ifindex: 4,
        programs: vec![70, 71],
        added_clsact: true,
        made_promiscuous: false,
        turned_off: vec!["rx-vlan-hw-parse".into()],
        was_up: Some(false),
    };
    vec![
        Record::DataPlane(DataPlane {
            boot_id: "boot".into(),
            namespace: 9,
            persistent_maps: vec![("LOSSES".into(), 300)],
        }),
        Record::Settings(Settings {
            datapath_id: 0xab,
            generation_id: Some(u64::MAX),
            standalone: true,
            flags: 1,
            miss_send_len: 128,
            table_names: vec![(2, "acl".into())],
        }),
        Record::Attachment(Attachment {
            number: 1,
            name: "eth1".into(),
            added_later: true,
            changes: Some(changes),
        }),
        Record::Port(Port {
            ifindex: 4,
            slot: 2,
            config: 0x20,
            added: created,
            baseline: [1, 2, 3, 4, 5, 6],
            drops_before: 7,
        }),
        flow(1, 1),
        flow(2, 2),
        Record::Gone(Key::Flow(1)),
        Record::Group(Group {
            id: 9,
            message: message.clone(),
            created,
            counter: 3,
            bucket_counters: vec![4, 5],
        }),
        Record::Meter(Meter { id: 8, message, created, counter: 6, band_counters: vec![7] }),
        Record::Stream(Stream {
            id: 3,
            rank: 99,
            from_controller: true,
            definition: "name = 'arm'".into(),
        }),
        Record::Watch(Watch {
            stream: 3,
            missed_deadline: Some(1),
            outages_seen: 2,
            silences: 4,
            missing: 5,
        }),
        Record::Reported(Reported { stream: 3, port: 1, verdict: 2, total: 1000 }),
    ]
}

fn written(path: &Path) -> Journal {
    let mut journal = Journal::create(path).unwrap();
    journal.append(records()).unwrap();
    journal.publish().unwrap();
    journal
}

fn expected() -> State {
    records().into_iter().filter(|record| *record != flow(1, 1)).collect()
}

#[test]
fn a_file_of_version_1_opens_whole() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/state/version-1.state");
    assert_eq!(Journal::read(&path).unwrap(), Some(expected()));
}

#[test]
fn a_write_that_is_cut_off_counts_for_nothing() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut journal = written(file.path());
    let before = fs::read(file.path()).unwrap().len();
    journal.append(vec![flow(2, 3), flow(4, 4)]).unwrap();
    let whole = fs::read(file.path()).unwrap();
    assert_eq!(Journal::read(file.path()).unwrap().unwrap().flows.len(), 2);
    for len in before..whole.len() {
        fs::write(file.path(), &whole[..len]).unwrap();
        assert_eq!(Journal::read(file.path()).unwrap(), Some(expected()), "{len}");
    }
}

#[test]
fn no_flipped_bit_goes_unnoticed() {
    let file = tempfile::NamedTempFile::new().unwrap();
    written(file.path()).append(vec![flow(4, 4)]).unwrap();
    let whole = fs::read(file.path()).unwrap();
    for bit in 0..8 * whole.len() {
        let mut damaged = whole.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        fs::write(file.path(), damaged).unwrap();
        assert!(Journal::read(file.path()).is_err(), "{bit}");
    }
}

#[test]
fn outdated_records_do_not_pile_up() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut journal = written(file.path());
    for byte in (2..=255).rev() {
        journal.append(vec![flow(2, byte); 200]).unwrap();
    }
    assert!(fs::metadata(file.path()).unwrap().len() < 1_100_000);
    assert_eq!(Journal::read(file.path()).unwrap(), Some(expected()));
}

#[test]
fn an_attachment_is_read_with_and_without_its_earlier_mtu() {
    for mtu_before in [None, Some(1500)] {
        let changes = Some(Changes { mtu_before, ..Changes::default() });
        let name = "eth1".into();
        let record =
            Record::Attachment(Attachment { number: 1, name, added_later: false, changes });
        let bytes = postcard::to_extend(&record, Vec::new()).unwrap();
        assert_eq!(postcard::from_bytes(&bytes), Ok(record));
    }
}
