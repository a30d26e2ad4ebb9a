//! aya's maps, for the types of `switch_common`.

use aya::maps::{self, MapData, MapError};
use bytemuck::Pod;

/// Lets aya copy a value whose safety `bytemuck` has proven.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Plain<T>(pub T);

// SAFETY: `T` has no padding and no invalid bit pattern, and the wrapper has its layout.
unsafe impl<T: Pod> aya::Pod for Plain<T> {}

/// Has a lookup copy the value under the spin lock that it holds.
pub const BPF_F_LOCK: u64 = 4;

pub type Array<V> = maps::Array<MapData, Plain<V>>;
pub type PerCpuArray<V> = maps::PerCpuArray<MapData, Plain<V>>;
pub type HashMap<K, V> = maps::HashMap<MapData, Plain<K>, Plain<V>>;

/// Stores a value, or with `None` removes it.
pub fn put<K: Pod, V: Pod>(
    map: &mut HashMap<K, V>,
    key: K,
    value: Option<V>,
) -> Result<(), MapError> {
    match value {
        Some(value) => map.insert(Plain(key), Plain(value), 0),
        None => map.remove(&Plain(key)),
    }
}
