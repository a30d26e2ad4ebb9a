//! Linux network interfaces: reading their state, attaching the programs, and restoring them.

mod attachment;
mod bpf;
mod carrier;
mod drops;
pub mod ethtool;
mod filters;
mod findings;
mod hook_choice;
pub mod hooks;
pub mod host_use;
mod netlink;
pub mod notifications;
mod packet_socket;
pub mod qdiscs;
mod raw;
mod repair;
mod segmenter;
mod shaping;
pub mod snapshot;
mod taprio;
mod xdp_features;

pub use attachment::{Attachment, VLAN_DEVICE, VLAN_STRIPPING};
pub use carrier::{CarrierLosses, CarrierWatch};
pub use findings::{Finding, findings};
pub use hook_choice::{harm_of_xdp, tries_xdp};
pub use host_use::HostUse;
pub use netlink::{Interface, Netlink};
pub use packet_socket::PacketSocket;
pub use qdiscs::Qdisc;
pub use repair::Defect;
pub use segmenter::Segmenter;
pub use snapshot::Snapshot;
