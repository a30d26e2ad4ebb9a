//! Network interfaces: reading their state, and making them ports and back.

mod attachment;
mod ethtool;
mod hooks;
mod netlink;
mod packet_socket;
mod shaping;
mod xdp_features;

pub use attachment::Attachment;
pub use netlink::{Changes, Interface, Netlink};
pub use packet_socket::PacketSocket;
