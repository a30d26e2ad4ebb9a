//! Turning the records of a file into frames as they were on the wire, each of them once.

use std::{io, path::Path};

use anyhow::{Result, anyhow, bail};
use pcap_parser::Linktype;
use switch_common::protocol::eth_type;

use super::{
    Captured,
    blocks::{Decoder, Record},
    cooked::{self, Cooked},
    fcs::FcsFinder,
    headers::Headers,
    input::{self, Input, UntilError},
    merge::Merge,
    mirror::Mirrored,
    points::{CapturePoints, Location},
    prp::{Copy, DuplicateDiscard},
};

/// A capture from several queues runs backwards a little, but not by this much.
const TIME_REVERSAL: u64 = 1_000_000_000;

/// How reading went.
pub struct Outcome {
    /// What the user has to know to trust the counts, in sentences.
    pub notes: Vec<String>,
    /// After an error, all the frames before the fault have been given.
    pub ended: Result<()>,
}

/// Gives `visit` each frame of a file, or of standard input. `interface` chooses a capture point.
pub fn read_file(
    path: &Path,
    interface: Option<&str>,
    visit: impl FnMut(&Captured<'_>) -> Result<()>,
) -> Outcome {
    match input::open(path) {
        Ok(input) => read(input, interface, visit),
        Err(error) => Outcome { notes: Vec::new(), ended: Err(error) },
    }
}

pub(super) fn read(
    input: Input<'_>,
    interface: Option<&str>,
    visit: impl FnMut(&Captured<'_>) -> Result<()>,
) -> Outcome {
    let mut reader = Reader {
        visit,
        points: CapturePoints::new(interface),
        prp: DuplicateDiscard::default(),
        mirrored_fcs: FcsFinder::default(),
        seen: Observations::default(),
        buffers: Default::default(),
    };
    let ended = reader.read(input, interface.is_none());
    Outcome { notes: reader.notes(), ended }
}

/// What has come up that calls for a note or an error.
#[derive(Default)]
struct Observations {
    /// How many frames were not Ethernet, and what the last of them was.
    non_ethernet: Option<(u64, Linktype)>,
    cooked: Option<Linktype>,
    mirrored: u64,
    redundancy_tag: bool,
    prp: bool,
    truncated: bool,
    latest_time: u64,
    /// The number of the first frame whose time is far before that of an earlier one.
    time_reversal: Option<u64>,
}

/// Undoes what capturing did to each frame: the cooked header, a mirror's encapsulation, the FCS,
/// and second copies.
struct Reader<F> {
    visit: F,
    points: CapturePoints,
    prp: DuplicateDiscard,
    mirrored_fcs: FcsFinder,
    seen: Observations,
    /// One for each step that can rewrite a frame.
    buffers: [Vec<u8>; 3],
}

impl<F: FnMut(&Captured<'_>) -> Result<()>> Reader<F> {
    fn read(&mut self, input: Input<'_>, merges: bool) -> Result<()> {
        let mut input = UntilError { input: input::decompress(input)?, error: None };
        let mut decoder = Decoder::default();
        let mut merge = Merge::default();
        let decoded = decoder.read(&mut input, |record| {
            if !(merges && record.is_one_of_several) && merge.is_empty() {
                return self.take(record);
            }
            merge.push(record);
            while merge.is_full() {
                merge.pop(|record| self.take(record)).transpose()?;
            }
            Ok(())
        });
        while merge.pop(|record| self.take(record)).transpose()?.is_some() {}

        let frames = decoder.frames;
        match input.error {
            Some(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                bail!("the compressed capture is cut off after frame {frames}")
            }
            Some(error) => bail!("it cannot be read after frame {frames}: {error}"),
            None => decoded?,
        }
        self.points.check_choice(&decoder.interfaces)?;
        self.seen.non_ethernet.map_or(Ok(()), |(count, linktype)| {
            Err(anyhow!(
                "{count} of its {frames} frames are not Ethernet but of link type {linktype}, and were skipped"
            ))
        })
    }

    fn take(&mut self, record: Record<'_>) -> Result<()> {
        let Record { number, time, bytes, len, .. } = record;
        let [from_cooked, decapsulated, renamed] = &mut self.buffers;
        let mut frame = Captured { number, time, bytes, len, has_destination: true };
        let mut location = Location::default();
        frame.shorten(record.fcs_len);

        let linktype = record.interface.linktype;
        if cooked::is_cooked(linktype) {
            let cooked = Cooked::parse(linktype, frame.bytes);
            from_cooked.clear();
            if let Some(cooked) = cooked {
                cooked.to_ethernet(from_cooked);
                location = Location {
                    ifindex: cooked.ifindex,
                    is_outgoing: cooked.is_outgoing,
                    ..location
                };
            }
            let len = frame.len - frame.bytes.len() + from_cooked.len();
            frame = Captured { bytes: from_cooked, len, has_destination: false, ..frame };
        } else if linktype != Linktype::ETHERNET {
            if self.points.find(&record, location)?.1.is_chosen {
                let count = self.seen.non_ethernet.map_or(0, |(count, _)| count);
                self.seen.non_ethernet = Some((count + 1, linktype));
            }
            return Ok(());
        }

        let datagram = Headers::parse(frame.bytes).and_then(|headers| headers.datagram());
        if let Some(mirrored) = datagram.as_ref().and_then(Mirrored::parse) {
            location.session = Some(mirrored.session);
            location.is_outgoing |= mirrored.is_outgoing;
            frame = Captured {
                bytes: mirrored.bytes,
                len: mirrored.len,
                has_destination: true,
                ..frame
            };
            // The check sequence may or may not cover a tag that was taken out.
            self.mirrored_fcs.strip(&mut frame);
            if mirrored.tag.is_some() {
                Mirrored { bytes: frame.bytes, ..mirrored }.restore(decapsulated);
                frame = Captured { bytes: decapsulated, len: frame.len + 4, ..frame };
            }
        }

        let (index, point) = self.points.find(&record, location)?;
        if !point.is_chosen {
            return Ok(());
        }
        point.fcs.strip(&mut frame);
        self.seen.note(&frame, linktype, location);
        let Some(headers) = Headers::parse(frame.bytes) else { return (self.visit)(&frame) };
        self.seen.redundancy_tag |= headers.has_redundancy_tag;
        self.seen.prp |= headers.eth_type == eth_type::PRP;
        match self.prp.check(&frame, &headers, index) {
            Some(Copy::Second) => return Ok(()),
            Some(Copy::First(source)) if source != frame.bytes[6..12] => {
                frame.bytes.clone_into(renamed);
                renamed[6..12].copy_from_slice(&source);
                frame.bytes = renamed;
            }
            None if self.points.is_copy(index, frame.bytes, &headers) => return Ok(()),
            _ => {}
        }
        (self.visit)(&frame)
    }

    fn notes(&self) -> Vec<String> {
        let Observations {
            cooked, mirrored, redundancy_tag, prp, truncated, time_reversal, ..
        } = self.seen;
        let discarded = self.prp.discarded;
        let notes = [
            self.points.note(),
            cooked.map(|linktype| match linktype {
                Linktype::LINUX_SLL => "it is a Linux cooked capture of version 1: it has no destination addresses, so eth_dst is not matched, and a frame that came in on two interfaces counts twice".into(),
                _ => "it is a Linux cooked capture: it has no destination addresses, so eth_dst is not matched, and it may lack VLAN tags".into(),
            }),
            (mirrored != 0).then(|| {
                format!("{mirrored} frames came from a mirror, and their delays include the way to the collector")
            }),
            (discarded != 0).then(|| {
                format!("it has both LANs of PRP, and {discarded} second copies were left out")
            }),
            (truncated && (prp || discarded != 0)).then(|| {
                "the snap length has cut off PRP trailers, so frames may count once for each LAN".into()
            }),
            redundancy_tag.then(|| {
                "it has HSR tags or R-TAGs; each copy of a frame is judged, as in the switch".into()
            }),
            time_reversal.map(|number| {
                format!("its time runs backwards at frame {number}; if it was put together from several files, sort it with reordercap")
            }),
        ];
        notes.into_iter().flatten().collect()
    }
}

impl Observations {
    fn note(&mut self, frame: &Captured<'_>, linktype: Linktype, location: Location) {
        if !frame.has_destination {
            self.cooked = Some(linktype);
        }
        self.mirrored += u64::from(location.session.is_some());
        self.truncated |= frame.is_truncated();
        if frame.time + TIME_REVERSAL < self.latest_time {
            self.time_reversal.get_or_insert(frame.number);
        }
        self.latest_time = self.latest_time.max(frame.time);
    }
}
