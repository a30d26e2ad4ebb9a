//! Saving frames to a pcapng file (draft-ietf-opsawg-pcapng) of limited size.

use std::{
    fs::{File, OpenOptions},
    io::{Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};

const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE_DESCRIPTION: u32 = 1;
const ENHANCED_PACKET: u32 = 6;
const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
const OPT_COMMENT: u32 = 1;
const IF_TSRESOL: u32 = 9;

/// Each block goes to the file in one write, so the file can be read while it grows.
pub struct Recorder {
    file: File,
    path: PathBuf,
    len: u64,
    limit: u64,
}

/// Each of `parts` is padded to a whole word.
fn block(kind: u32, words: &[u32], parts: &[&[u8]]) -> Vec<u8> {
    let mut body: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    for part in parts {
        body.extend_from_slice(part);
        body.resize(body.len().next_multiple_of(4), 0);
    }
    let len = (body.len() as u32 + 12).to_le_bytes();
    [&kind.to_le_bytes()[..], &len, &body, &len].concat()
}

impl Recorder {
    /// Begins a new section, after any that the file has.
    pub fn open(path: &Path, limit: u64) -> Result<Self> {
        let opened = OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path);
        let mut file = opened.with_context(|| format!("cannot open {}", path.display()))?;
        let len = file.metadata()?.len();
        let mut start = [0; 4];
        let is_capture = len == 0
            || file.read_exact(&mut start).is_ok() && start == SECTION_HEADER.to_le_bytes();
        ensure!(is_capture, "{} exists and is no pcapng file; choose another", path.display());

        let section = block(SECTION_HEADER, &[BYTE_ORDER_MAGIC, 1, u32::MAX, u32::MAX], &[]);
        // Ethernet, whole frames, and times in nanoseconds.
        let interface = block(INTERFACE_DESCRIPTION, &[1, 0, 1 << 16 | IF_TSRESOL, 9, 0], &[]);
        let mut recorder = Self { file, path: path.into(), len, limit };
        if recorder.write(&[section, interface].concat()).is_err() {
            // A full file must not keep the switch from starting. The first frame will tell of it.
            recorder.limit = 0;
        }
        Ok(recorder)
    }

    /// `time` is in nanoseconds of UTC.
    pub fn append(&mut self, time: u64, frame: &[u8], comment: &str) -> Result<()> {
        let len = frame.len() as u32;
        let option = ((comment.len() as u32) << 16 | OPT_COMMENT).to_le_bytes();
        let words = [0, (time >> 32) as u32, time as u32, len, len];
        self.write(&block(ENHANCED_PACKET, &words, &[frame, &option, comment.as_bytes(), &[0; 4]]))
    }

    fn write(&mut self, blocks: &[u8]) -> Result<()> {
        let len = self.len + blocks.len() as u64;
        ensure!(len <= self.limit, "{} has reached its size limit", self.path.display());
        if let Err(error) = self.file.write_all(blocks) {
            // Half a block would hide all that is appended later.
            let _ = self.file.set_len(self.len);
            return Err(error).with_context(|| format!("cannot write to {}", self.path.display()));
        }
        self.len = len;
        Ok(())
    }
}
