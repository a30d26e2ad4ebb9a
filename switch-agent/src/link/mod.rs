//! Network interfaces: reading their state, and making them ports and back.

mod attachment;
mod drops;
pub mod ethtool;
mod hooks;
mod netlink;
mod packet_socket;
mod shaping;
mod xdp_features;

pub use attachment::{Attachment, VLAN_STRIPPING, tries_xdp};
pub use hooks::is_tidegate_xdp;
pub use netlink::{Interface, Netlink, News};
pub use packet_socket::PacketSocket;
