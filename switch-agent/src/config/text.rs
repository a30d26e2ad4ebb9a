//! Reading a text file as editors save it.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Some hundred bytes for each of the most streams there can be, in UTF-16.
const MAX_LEN: u64 = 16 << 20;

pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_LEN + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_LEN,
        "{}: a configuration has at most {} MiB",
        path.display(),
        MAX_LEN >> 20
    );

    // TOML begins with ASCII, so UTF-16 gives itself away even without a byte-order mark.
    let (encoding, mark_len) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark_len..]);
    if malformed {
        let line = text
            .chars()
            .take_while(|&c| c != char::REPLACEMENT_CHARACTER)
            .filter(|&c| c == '\n')
            .count()
            + 1;
        bail!(
            "{}:{line}: this is not {} text; save the file as UTF-8",
            path.display(),
            encoding.name()
        );
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
