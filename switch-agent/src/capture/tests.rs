//! What `tests/streams/files.rs` does not reach: damage, and the frames that the switch saves.

use super::{Captured, Recorder, reader::read};

fn read_stream(bytes: &[u8], mut visit: impl FnMut(&Captured<'_>)) -> anyhow::Result<()> {
    let visit = |frame: &Captured<'_>| {
        visit(frame);
        Ok(())
    };
    read(Box::new(bytes), None, visit).ended
}

fn saved() -> Vec<u8> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("saved.pcapng");
    for time in [1, 2] {
        Recorder::open(&path, 1000).unwrap().append(time << 60, &[time as u8; 61], "why").unwrap();
    }
    std::fs::read(path).unwrap()
}

#[test]
fn what_was_saved_reads_back_and_a_cut_loses_only_the_last_frame() {
    let saved = saved();
    let read = |bytes| {
        let mut frames = Vec::new();
        let end = read_stream(bytes, |frame| frames.push((frame.time >> 60, frame.bytes.len())));
        (frames, end.err().map(|error| error.to_string()))
    };
    assert_eq!(read(&saved[..]), (vec![(1, 61), (2, 61)], None));
    let truncated = Some("the capture is cut off after frame 1".into());
    assert_eq!(read(&saved[..saved.len() - 1]), (vec![(1, 61)], truncated));
}

#[test]
fn a_damaged_capture_yields_no_more_than_it_holds() {
    let saved = saved();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut damaged = saved.clone();
        (0..3).for_each(|_| damaged[random.usize(..saved.len())] = random.u8(..));
        let mut total = 0;
        let _ = read_stream(&damaged[..], |frame| total += frame.bytes.len());
        assert!(total < saved.len());
    }
}
