//! The blocks of pcap and pcapng files (draft-ietf-opsawg-pcap and -pcapng), in constant memory.

use std::{io::Read, rc::Rc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use pcap_parser::{
    Block, InterfaceDescriptionBlock, Linktype, PcapBlockOwned, PcapError, PcapHeader, PcapNGOption,
};
use switch_common::guard::NANOS_PER_SECOND;

/// The longest block. Capture programs keep at most 256 KiB of a frame.
const BUFFER_LEN: usize = 4 << 20;
/// The parser wants the whole header from its first read, which a pipe need not give.
const HEADER_LEN: u64 = 64 << 10;
const MAX_INTERFACES: usize = 65_536;

const OBSOLETE_PACKET_BLOCK: u32 = 2;
const EPB_FLAGS: u16 = 2;
const IF_NAME: u16 = 2;
const IF_TSRESOL: u16 = 9;
const IF_FCSLEN: u16 = 13;
const IF_TSOFFSET: u16 = 14;
/// In a pcap's link type: the top four bits give the length of the FCS, in words of 16 bits.
const HAS_FCS_LEN: u32 = 1 << 26;

/// What the frames of one interface have in common.
pub struct Interface {
    /// Its place in its section, from 0.
    pub index: usize,
    pub name: Option<String>,
    pub linktype: Linktype,
    ticks_per_second: u64,
    offset_seconds: i64,
    fcs_len: usize,
}

/// A frame as the file has it.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub number: u64,
    pub interface: &'a Rc<Interface>,
    /// Whether its section has other interfaces too.
    pub is_one_of_several: bool,
    /// In nanoseconds of UTC.
    pub time: u64,
    pub bytes: &'a [u8],
    /// Its length on the wire.
    pub len: usize,
    /// How much of `len` the file declares to be the frame check sequence.
    pub fcs_len: usize,
}

/// Reads both formats as pcapng: a pcap file is one section with one interface.
#[derive(Default)]
pub struct Decoder {
    /// Those of the current section.
    pub interfaces: Vec<Rc<Interface>>,
    pub frames: u64,
    is_big_endian: bool,
}

/// The fields that every kind of packet block has.
struct PacketBlock<'a> {
    interface: u32,
    ticks: u64,
    bytes: &'a [u8],
    len: u32,
    flags: u32,
}

impl Decoder {
    /// Gives `visit` each frame. After an error, it has had all the frames before the fault.
    pub fn read(
        &mut self,
        mut input: impl Read + Send,
        mut visit: impl FnMut(Record<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut start = Vec::new();
        input.by_ref().take(HEADER_LEN).read_to_end(&mut start)?;
        let mut reader = pcap_parser::create_reader(BUFFER_LEN, start.chain(input))
            .map_err(|_| unknown_format(&start))?;
        loop {
            let frames = self.frames;
            match reader.next() {
                Ok((len, block)) => {
                    let record =
                        self.decode(&block).with_context(|| format!("after frame {frames}"))?;
                    record.map_or(Ok(()), &mut visit)?;
                    reader.consume_noshift(len);
                }
                Err(PcapError::Eof) => return Ok(()),
                Err(PcapError::Incomplete(_)) => reader
                    .refill()
                    .map_err(|_| anyhow!("it cannot be read after frame {frames}"))?,
                Err(PcapError::UnexpectedEof) => {
                    bail!("the capture is cut off after frame {frames}")
                }
                Err(_) => bail!("the capture is damaged after frame {frames}"),
            }
        }
    }

    fn decode<'a>(&'a mut self, block: &'a PcapBlockOwned<'_>) -> Result<Option<Record<'a>>> {
        let packet = match block {
            PcapBlockOwned::LegacyHeader(header) => return self.add_only(header).map(|()| None),
            PcapBlockOwned::NG(Block::InterfaceDescription(interface)) => {
                return self.add_described(interface).map(|()| None);
            }
            PcapBlockOwned::NG(Block::SectionHeader(section)) => {
                self.interfaces.clear();
                self.is_big_endian = section.big_endian();
                return Ok(None);
            }
            PcapBlockOwned::Legacy(frame) => PacketBlock {
                interface: 0,
                ticks: u64::from(frame.ts_sec) * self.interface(0)?.ticks_per_second
                    + u64::from(frame.ts_usec),
                bytes: frame.data,
                len: frame.origlen,
                flags: 0,
            },
            PcapBlockOwned::NG(Block::EnhancedPacket(frame)) => PacketBlock {
                interface: frame.if_id,
                ticks: u64::from(frame.ts_high) << 32 | u64::from(frame.ts_low),
                bytes: frame.data.get(..frame.caplen as usize).unwrap_or(frame.data),
                len: frame.origlen,
                flags: option(&frame.options, EPB_FLAGS)
                    .map_or(0, |flags| self.number(flags) as u32),
            },
            PcapBlockOwned::NG(Block::Unknown(block))
                if [block.block_type, block.block_type.swap_bytes()]
                    .contains(&OBSOLETE_PACKET_BLOCK) =>
            {
                self.obsolete_packet(block.data).context("a packet block is damaged")?
            }
            PcapBlockOwned::NG(Block::SimplePacket(_)) => bail!("its frames have no times"),
            PcapBlockOwned::NG(_) => return Ok(None),
        };
        self.frames += 1;
        let interface = self.interface(packet.interface)?;
        Ok(Some(Record {
            number: self.frames,
            interface,
            is_one_of_several: self.interfaces.len() > 1,
            time: interface.time(packet.ticks),
            bytes: packet.bytes,
            len: (packet.len as usize).clamp(packet.bytes.len(), BUFFER_LEN),
            fcs_len: match packet.flags >> 5 & 0xf {
                0 => interface.fcs_len,
                len => len as usize,
            },
        }))
    }

    /// The parser does not know this block, which old versions of Wireshark wrote.
    fn obsolete_packet<'a>(&self, body: &'a [u8]) -> Option<PacketBlock<'a>> {
        let (header, rest) = body.split_first_chunk::<20>()?;
        let word = |at: usize| self.number(&header[at..at + 4]);
        Some(PacketBlock {
            interface: self.number(&header[..2]) as u32,
            ticks: word(4) << 32 | word(8),
            bytes: rest.get(..word(12) as usize)?,
            len: word(16) as u32,
            flags: 0,
        })
    }

    /// In the byte order of the section.
    fn number(&self, bytes: &[u8]) -> u64 {
        let push = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        if self.is_big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rfold(0, push) }
    }

    fn add_only(&mut self, header: &PcapHeader) -> Result<()> {
        let link = header.network.0 as u32;
        self.add(Interface {
            index: 0,
            name: None,
            linktype: Linktype(header.network.0 & 0xffff),
            ticks_per_second: if header.is_nanosecond_precision() {
                NANOS_PER_SECOND
            } else {
                1_000_000
            },
            offset_seconds: 0,
            fcs_len: if link & HAS_FCS_LEN == 0 { 0 } else { 2 * (link >> 28) as usize },
        })
    }

    /// The parser's own reading of these options knows neither binary steps nor big-endian.
    fn add_described(&mut self, block: &InterfaceDescriptionBlock<'_>) -> Result<()> {
        let number = |code| option(&block.options, code).map(|value| self.number(value));
        let ticks_per_second = match number(IF_TSRESOL).unwrap_or(6) as u32 {
            exponent @ ..0x80 => 10u64.checked_pow(exponent),
            binary => 1u64.checked_shl(binary - 0x80),
        };
        let name = option(&block.options, IF_NAME).map(String::from_utf8_lossy);
        self.add(Interface {
            index: self.interfaces.len(),
            name: name.map(|name| notation::text::excerpt(name.trim_end_matches('\0'))),
            linktype: block.linktype,
            ticks_per_second: ticks_per_second.context("its times have an unknown unit")?,
            offset_seconds: number(IF_TSOFFSET).unwrap_or(0) as i64,
            // The draft counts it in bits, and most programs in bytes.
            fcs_len: match number(IF_FCSLEN).unwrap_or(0) as u8 {
                bytes @ ..8 => bytes.into(),
                bits => usize::from(bits / 8),
            },
        })
    }

    fn add(&mut self, interface: Interface) -> Result<()> {
        ensure!(self.interfaces.len() < MAX_INTERFACES, "it has over {MAX_INTERFACES} interfaces");
        self.interfaces.push(Rc::new(interface));
        Ok(())
    }

    fn interface(&self, id: u32) -> Result<&Rc<Interface>> {
        self.interfaces
            .get(id as usize)
            .context("a frame names an interface that the capture does not describe")
    }
}

impl Interface {
    /// In nanoseconds. The bounds keep the guard's sums from wrapping.
    fn time(&self, ticks: u64) -> u64 {
        let second = i128::from(NANOS_PER_SECOND);
        let nanos = match self.ticks_per_second {
            // The usual units need no wide division.
            NANOS_PER_SECOND => ticks.into(),
            1_000_000 => i128::from(ticks) * 1000,
            other => i128::from(ticks) * second / i128::from(other),
        };
        (nanos + i128::from(self.offset_seconds) * second).clamp(0, i64::MAX.into()) as u64
    }
}

fn option<'a>(options: &'a [PcapNGOption<'_>], code: u16) -> Option<&'a [u8]> {
    let option = options.iter().find(|option| option.code.0 == code)?;
    option.value.get(..option.len.into())
}

fn unknown_format(start: &[u8]) -> anyhow::Error {
    let pipe = |program| anyhow!("the file is compressed; pipe it from `{program}` and name `-`");
    match start {
        [] => anyhow!("the file is empty"),
        [0x1f, 0x8b, ..] => pipe("zcat"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => pipe("zstdcat"),
        [0x04, 0x22, 0x4d, 0x18, ..] => pipe("lz4cat"),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => pipe("xzcat"),
        [b'B', b'Z', b'h', ..] => pipe("bzcat"),
        [b'P', b'K', 3, 4, ..] => pipe("unzip -p"),
        [0x0a, 0x0d, 0x0d, 0x0a, ..]
        | [0xd4 | 0x4d, 0xc3 | 0x3c, 0xb2, 0xa1, ..]
        | [0xa1, 0xb2, ..] => anyhow!("the capture is cut off or damaged in its header"),
        _ => anyhow!("this is no pcap or pcapng capture"),
    }
}
