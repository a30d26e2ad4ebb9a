//! A link's speed and offloads. The `ethtool` crate cannot set features, so this uses the ioctl.
//!
//! Every request is a C structure of 32-bit words, the first of which is the command.

use std::{
    io,
    os::{fd::AsRawFd, unix::net::UnixDatagram},
};

use super::raw::text;

const ETHTOOL_GSET: u32 = 0x01;
const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GLINK: u32 = 0x0a;
const ETHTOOL_GSTRINGS: u32 = 0x1b;
const ETHTOOL_GSTATS: u32 = 0x1d;
const ETHTOOL_GSSET_INFO: u32 = 0x37;
const ETHTOOL_GFEATURES: u32 = 0x3a;
const ETHTOOL_SFEATURES: u32 = 0x3b;
const ETH_SS_STATS: u32 = 1;
const ETH_SS_FEATURES: u32 = 4;
const ETH_GSTRING_LEN: usize = 32;

/// # Safety
/// `request` has to be as long as the kernel's answer to its command.
unsafe fn ioctl(interface: &str, request: &mut [u32]) -> io::Result<()> {
    let mut ifr_name = [0; libc::IFNAMSIZ];
    ifr_name
        .iter_mut()
        .zip(interface.bytes().take(libc::IFNAMSIZ - 1))
        .for_each(|(place, byte)| *place = byte as _);
    let mut argument = libc::ifreq {
        ifr_name,
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: request.as_mut_ptr().cast() },
    };
    let socket = UnixDatagram::unbound()?;
    // SAFETY: the name ends in NUL, and the caller vouches for the length of the data.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut argument) } {
        ..0 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// In bits a second, if the link tells.
pub fn speed(interface: &str) -> Option<u64> {
    let mut request = [0; 11];
    request[0] = ETHTOOL_GSET;
    // SAFETY: `struct ethtool_cmd` has 44 bytes.
    unsafe { ioctl(interface, &mut request) }.ok()?;
    let megabits = request[7] << 16 | request[3] & 0xffff;
    (!matches!(megabits, 0 | 0xffff | u32::MAX)).then(|| u64::from(megabits) * 1_000_000)
}

/// Whether the driver has a link at this moment, if it tells.
pub fn has_link(interface: &str) -> Option<bool> {
    let mut request = [ETHTOOL_GLINK, 0];
    // SAFETY: `struct ethtool_value` has 8 bytes.
    unsafe { ioctl(interface, &mut request) }.ok()?;
    Some(request[1] != 0)
}

/// The most names in a set. The kernel writes as many as there are at that moment, whatever room it
/// is told of, and a driver's statistics grow with its queues.
const MAX_STRINGS: usize = 1 << 15;

fn strings(interface: &str, set: u32) -> io::Result<Vec<String>> {
    let mut info = [ETHTOOL_GSSET_INFO, 0, 1 << set, 0, 0];
    // SAFETY: the answer has one word after the header for the one set that is asked about.
    unsafe { ioctl(interface, &mut info) }?;
    if info[4] as usize > MAX_STRINGS / 2 {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let mut request = vec![0; 3 + MAX_STRINGS * ETH_GSTRING_LEN / 4];
    request[..3].copy_from_slice(&[ETHTOOL_GSTRINGS, set, info[4]]);
    // SAFETY: there is room for twice as many names as there just were, and more than any driver has.
    unsafe { ioctl(interface, &mut request) }?;
    let names = bytemuck::cast_slice::<_, u8>(&request[3..]).chunks(ETH_GSTRING_LEN);
    Ok(names.take(request[2] as usize).map(text).collect())
}

/// The driver's own counters, as in `ethtool -S`.
pub fn statistics(interface: &str) -> io::Result<Vec<(String, u64)>> {
    let names = strings(interface, ETH_SS_STATS)?;
    let mut request = vec![0; 2 + 2 * MAX_STRINGS];
    request[..2].copy_from_slice(&[ETHTOOL_GSTATS, names.len() as u32]);
    // SAFETY: there is room for a value for each name that `strings` has room for.
    unsafe { ioctl(interface, &mut request) }?;
    Ok(names
        .into_iter()
        .zip(request[2..].as_chunks::<2>().0.iter().map(|&halves| bytemuck::must_cast(halves)))
        .collect())
}

pub fn driver(interface: &str) -> Option<String> {
    let mut request = [0; 49];
    request[0] = ETHTOOL_GDRVINFO;
    // SAFETY: `struct ethtool_drvinfo` has 196 bytes.
    unsafe { ioctl(interface, &mut request) }.ok()?;
    Some(text(bytemuck::cast_slice(&request[1..9])))
}

/// An interface's offloads, by the names that `ethtool -k` uses where it has no shorter one.
pub struct Features<'a> {
    interface: &'a str,
    names: Vec<String>,
}

impl<'a> Features<'a> {
    pub fn of(interface: &'a str) -> io::Result<Self> {
        Ok(Self { interface, names: strings(interface, ETH_SS_FEATURES)? })
    }

    /// The block of 32 features that `name` is in, and its bit there.
    fn locate(&self, name: &str) -> Option<(usize, u32)> {
        self.names
            .iter()
            .position(|known| known == name)
            .map(|index| (index / 32, 1 << (index % 32)))
    }

    fn request(&self, command: u32, words_per_block: usize) -> Vec<u32> {
        let blocks = self.names.len().div_ceil(32);
        let mut request = vec![command, blocks as u32];
        request.resize(2 + blocks * words_per_block, 0);
        request
    }

    pub fn is_on(&self, name: &str) -> io::Result<bool> {
        self.has_bit(name, 2)
    }

    /// Whether it can be turned on and off.
    pub fn is_changeable(&self, name: &str) -> io::Result<bool> {
        self.has_bit(name, 0)
    }

    /// The names of those that are on.
    pub fn active(&self) -> io::Result<Vec<&str>> {
        let blocks = self.read()?;
        let names = self.names.iter().map(String::as_str);
        Ok(names.filter(|name| self.is_set(&blocks, name, 2)).collect())
    }

    fn has_bit(&self, name: &str, word: usize) -> io::Result<bool> {
        Ok(self.is_set(&self.read()?, name, word))
    }

    fn read(&self) -> io::Result<Vec<u32>> {
        let mut request = self.request(ETHTOOL_GFEATURES, 4);
        // SAFETY: the kernel writes no more blocks than the request counts.
        unsafe { ioctl(self.interface, &mut request) }?;
        Ok(request.split_off(2))
    }

    /// The words of a block are: available, requested, active, never changed.
    fn is_set(&self, blocks: &[u32], name: &str, word: usize) -> bool {
        self.locate(name).is_some_and(|(block, bit)| blocks[block * 4 + word] & bit != 0)
    }

    /// A driver may ignore the request, so read the feature back.
    pub fn set(&self, name: &str, on: bool) -> io::Result<()> {
        let (block, bit) = self.locate(name).ok_or(io::ErrorKind::Unsupported)?;
        let mut request = self.request(ETHTOOL_SFEATURES, 2);
        request[2 + block * 2..][..2].copy_from_slice(&[bit, if on { bit } else { 0 }]);
        // SAFETY: the kernel reads as many blocks as the request counts, and writes none.
        unsafe { ioctl(self.interface, &mut request) }
    }
}
