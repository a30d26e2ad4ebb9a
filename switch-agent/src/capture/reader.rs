//! Reading captures in constant memory.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};
use switch_common::guard::NANOS_PER_SECOND;

use super::Captured;
use crate::link::PacketSocket;

/// The longest block. Capture programs keep at most 256 KiB of a frame.
const BUFFER_LEN: usize = 4 << 20;
/// A shorter file is read before a progress bar could be seen.
const BIG_FILE: u64 = 20 << 20;
const MAX_INTERFACES: usize = 65_536;

/// What the frames of one interface have in common.
struct Interface {
    linktype: Linktype,
    ticks_per_second: u64,
    offset_seconds: i64,
}

#[derive(Default)]
struct Decoder {
    interfaces: Vec<Interface>,
    frames: u64,
    /// How many frames were not Ethernet, and what the last of them was.
    foreign: Option<(u64, Linktype)>,
}

/// Gives `visit` each frame. After an error, it has had all the frames before the fault.
pub fn read_file(path: &Path, visit: impl FnMut(&Captured<'_>)) -> Result<()> {
    let read = || {
        let file = File::open(path)?;
        let len = file.metadata()?.len();
        let bar = if len < BIG_FILE { ProgressBar::hidden() } else { ProgressBar::new(len) };
        let style =
            ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {eta} left")?;
        read_stream(
            bar.with_style(style).with_finish(ProgressFinish::AndClear).wrap_read(file),
            visit,
        )
    };
    read().with_context(|| path.display().to_string())
}

fn read_stream(mut input: impl Read + Send, mut visit: impl FnMut(&Captured<'_>)) -> Result<()> {
    // The parser wants the whole header from its first read, which a pipe need not give.
    let mut start = Vec::new();
    input.by_ref().take(64 << 10).read_to_end(&mut start)?;
    let mut reader = pcap_parser::create_reader(BUFFER_LEN, start.chain(input))
        .map_err(|_| unknown_format(&start))?;
    let mut decoder = Decoder::default();
    loop {
        let frames = decoder.frames;
        match reader.next() {
            Ok((len, block)) => {
                decoder
                    .decode(&block, &mut visit)
                    .with_context(|| format!("after frame {frames}"))?;
                reader.consume_noshift(len);
            }
            Err(PcapError::Eof) => break,
            Err(PcapError::Incomplete(_)) => {
                reader.refill().map_err(|_| anyhow!("it cannot be read after frame {frames}"))?
            }
            Err(PcapError::UnexpectedEof) => bail!("the capture is cut off after frame {frames}"),
            Err(_) => bail!("the capture is damaged after frame {frames}"),
        }
    }
    if let Some((count, linktype)) = decoder.foreign {
        let mend = if matches!(linktype, Linktype::LINUX_SLL | Linktype::LINUX_SLL2) {
            "; capture on one interface, and not on `any`"
        } else {
            ""
        };
        bail!(
            "{count} of its {} frames are not Ethernet but of link type {linktype}, and were skipped{mend}",
            decoder.frames
        );
    }
    Ok(())
}

fn unknown_format(start: &[u8]) -> anyhow::Error {
    anyhow!(match start {
        [] => "the file is empty",
        [0x1f, 0x8b, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0x04, 0x22, 0x4d, 0x18, ..]
        | [b'P', b'K', 3, 4, ..] => "the file is compressed; unpack it first",
        [0x0a, 0x0d, 0x0d, 0x0a, ..]
        | [0xd4 | 0x4d, 0xc3 | 0x3c, 0xb2, 0xa1, ..]
        | [0xa1, 0xb2, ..] => "the capture is cut off or damaged in its header",
        _ => "this is no pcap or pcapng capture",
    })
}

impl Decoder {
    fn decode(
        &mut self,
        block: &PcapBlockOwned<'_>,
        visit: &mut impl FnMut(&Captured<'_>),
    ) -> Result<()> {
        let (interface, ticks, bytes, len) = match block {
            PcapBlockOwned::LegacyHeader(header) => {
                let ticks_per_second =
                    if header.is_nanosecond_precision() { NANOS_PER_SECOND } else { 1_000_000 };
                // The upper bits tell of check sequences.
                return self.add_interface(
                    Linktype(header.network.0 & 0xffff),
                    Some(ticks_per_second),
                    0,
                );
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(interface)) => {
                return self.add_interface(
                    interface.linktype,
                    interface.ts_resolution(),
                    interface.ts_offset(),
                );
            }
            PcapBlockOwned::NG(Block::SectionHeader(_)) => {
                self.interfaces.clear();
                return Ok(());
            }
            PcapBlockOwned::Legacy(frame) => {
                let seconds = u64::from(frame.ts_sec) * self.interface(0)?.ticks_per_second;
                (0, seconds + u64::from(frame.ts_usec), frame.data, frame.origlen)
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(frame)) => {
                let ticks = u64::from(frame.ts_high) << 32 | u64::from(frame.ts_low);
                (
                    frame.if_id,
                    ticks,
                    frame.data.get(..frame.caplen as usize).unwrap_or(frame.data),
                    frame.origlen,
                )
            }
            PcapBlockOwned::NG(Block::SimplePacket(_)) => bail!("its frames have no times"),
            PcapBlockOwned::NG(_) => return Ok(()),
        };
        let &Interface { linktype, ticks_per_second, offset_seconds } =
            self.interface(interface)?;
        self.frames += 1;
        if linktype != Linktype::ETHERNET {
            self.foreign = Some((self.foreign.map_or(1, |(count, _)| count + 1), linktype));
            return Ok(());
        }
        let second = i128::from(NANOS_PER_SECOND);
        let time = i128::from(ticks) * second / i128::from(ticks_per_second)
            + i128::from(offset_seconds) * second;
        // The bounds keep the guard's sums from wrapping.
        let (time, len) =
            (time.clamp(0, i64::MAX.into()) as u64, (len as usize).clamp(bytes.len(), BUFFER_LEN));
        visit(&Captured { time, bytes, len });
        Ok(())
    }

    fn add_interface(
        &mut self,
        linktype: Linktype,
        ticks_per_second: Option<u64>,
        offset_seconds: i64,
    ) -> Result<()> {
        ensure!(self.interfaces.len() < MAX_INTERFACES, "it has over {MAX_INTERFACES} interfaces");
        let ticks_per_second = ticks_per_second
            .filter(|&ticks| ticks != 0)
            .context("its times have an unknown unit")?;
        self.interfaces.push(Interface { linktype, ticks_per_second, offset_seconds });
        Ok(())
    }

    fn interface(&self, id: u32) -> Result<&Interface> {
        self.interfaces
            .get(id as usize)
            .context("a frame names an interface that the capture does not describe")
    }
}

/// Gives `visit` each frame that arrives on an interface for `duration`.
pub fn read_interface(
    name: &str,
    duration: Duration,
    mut visit: impl FnMut(&Captured<'_>),
) -> Result<()> {
    let index = nix::net::if_::if_nametoindex(name)?;
    let socket =
        PacketSocket::listen(index, Duration::from_millis(50)).map_err(|error| {
            match error.kind() {
                io::ErrorKind::PermissionDenied => {
                    anyhow!("missing privileges: run as root, or with CAP_NET_RAW")
                }
                _ => anyhow!("cannot listen on {name}: {error}"),
            }
        })?;
    eprintln!("listening on {name} for {duration:?}");
    let (began, mut frame) = (Instant::now(), Vec::new());
    while began.elapsed() < duration {
        if let Some(time) =
            socket.receive(&mut frame).with_context(|| format!("cannot listen on {name}"))?
        {
            visit(&Captured { time: time.as_nanos() as u64, bytes: &frame, len: frame.len() });
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::capture::Recorder;

    fn saved() -> Vec<u8> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("saved.pcapng");
        for time in [1, 2] {
            Recorder::open(&path, 1000)
                .unwrap()
                .append(time << 60, &[time as u8; 61], "why")
                .unwrap();
        }
        std::fs::read(path).unwrap()
    }

    #[test]
    fn what_was_saved_reads_back_and_a_cut_loses_only_the_last_frame() {
        let saved = saved();
        let read = |bytes| {
            let mut frames = Vec::new();
            let end =
                read_stream(bytes, |frame| frames.push((frame.time >> 60, frame.bytes.len())));
            (frames, end.err().map(|error| error.to_string()))
        };
        assert_eq!(read(&saved[..]), (vec![(1, 61), (2, 61)], None));
        let cut = Some("the capture is cut off after frame 1".into());
        assert_eq!(read(&saved[..saved.len() - 1]), (vec![(1, 61)], cut));
    }

    #[test]
    fn a_damaged_capture_yields_no_more_than_it_holds() {
        let (saved, mut random) = (saved(), fastrand::Rng::with_seed(1));
        for _ in 0..2000 {
            let mut damaged = saved.clone();
            (0..3).for_each(|_| damaged[random.usize(..saved.len())] = random.u8(..));
            let mut total = 0;
            let _ = read_stream(&damaged[..], |frame| total += frame.bytes.len());
            assert!(total < saved.len());
        }
    }
}
