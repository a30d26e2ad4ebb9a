//! Asking the kernel about interfaces, and changing them.

use std::io;

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt};
use genetlink::GenetlinkHandle;
use rtnetlink::{
    Handle, LinkGetRequest, LinkUnspec,
    packet_core::{
        NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage, NetlinkPayload,
    },
    packet_route::{
        RouteNetlinkMessage,
        link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp},
    },
    proto::{self, ConnectionHandle},
    sys::{SocketAddr, protocols::NETLINK_ROUTE},
};

use super::{
    ethtool, raw,
    xdp_features::{self, XdpFeatures},
};
use crate::switch::{Link, LinkErrors};

/// An interface at one moment.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub is_ethernet: bool,
    /// Whether software is at the other end, as with veth and tap.
    pub is_virtual: bool,
    pub is_vlan: bool,
    /// Whether Linux is slow to tell of its carrier, and its driver can be asked.
    pub is_carrier_polled: bool,
    pub promiscuous: bool,
    /// The ids of the programs on its XDP hooks, each with `ip link`'s word for its mode.
    pub xdp_programs: Vec<(u32, &'static str)>,
    /// The kind of device that it belongs to, such as a bridge or a bond.
    pub master: Option<String>,
    pub tx_dropped: u64,
    pub link: Link,
}

impl From<LinkMessage> for Interface {
    fn from(message: LinkMessage) -> Self {
        let flags = message.header.flags;
        let mut interface = Self {
            index: message.header.index,
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            is_carrier_polled: true,
            promiscuous: flags.contains(LinkFlags::Promisc),
            link: Link {
                admin_up: flags.contains(LinkFlags::Up),
                carrier: flags.contains(LinkFlags::LowerUp),
                ..Link::default()
            },
            ..Self::default()
        };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Mtu(mtu) => interface.link.mtu = mtu,
                LinkAttribute::Address(address) => {
                    interface.link.address = address.try_into().unwrap_or_default()
                }
                // The link watch has no delay for an interface that has a peer or a lower device.
                LinkAttribute::Link(lower) => {
                    interface.is_carrier_polled = lower == interface.index
                }
                LinkAttribute::LinkInfo(infos) => {
                    for info in infos {
                        match info {
                            LinkInfo::Kind(kind) => {
                                interface.is_virtual = true;
                                interface.is_vlan = kind == InfoKind::Vlan;
                            }
                            LinkInfo::PortKind(kind) => interface.master = Some(kind.to_string()),
                            _ => {}
                        }
                    }
                }
                LinkAttribute::Xdp(details) => {
                    let programs = details.into_iter().filter_map(|detail| match detail {
                        LinkXdp::DrvProgId(id) => Some((id, "xdp")),
                        LinkXdp::SkbProgId(id) => Some((id, "xdpgeneric")),
                        LinkXdp::HwProgId(id) => Some((id, "xdpoffload")),
                        _ => None,
                    });
                    interface.xdp_programs = programs.collect();
                }
                LinkAttribute::Controller(_) => {
                    interface.master.get_or_insert("master device".into());
                }
                LinkAttribute::Stats64(stats) => {
                    interface.tx_dropped = stats.tx_dropped;
                    interface.link.errors = LinkErrors {
                        rx: stats.rx_errors,
                        tx: stats.tx_errors,
                        frame: stats.rx_frame_errors,
                        overrun: stats.rx_over_errors,
                        crc: stats.rx_crc_errors,
                        collisions: stats.collisions,
                    };
                }
                _ => {}
            }
        }
        interface
    }
}

/// The netlink sockets. The modules beside this one build their requests on it.
#[derive(Clone)]
pub struct Netlink {
    route: Handle,
    raw: ConnectionHandle<raw::Message>,
    generic: GenetlinkHandle,
}

impl Netlink {
    pub fn connect() -> Result<Self> {
        let (requests, route, _) =
            rtnetlink::new_connection().context("cannot open a netlink socket")?;
        let (raw_requests, raw, _) = proto::new_connection(NETLINK_ROUTE)?;
        let (generic_requests, generic, _) = genetlink::new_connection()?;
        tokio::spawn(requests);
        tokio::spawn(raw_requests);
        tokio::spawn(generic_requests);
        Ok(Self { route, raw, generic })
    }

    pub async fn interface(&self, name: &str) -> io::Result<Option<Interface>> {
        self.get(self.route.link().get().match_name(name)).await
    }

    pub async fn interface_at(&self, index: u32) -> io::Result<Option<Interface>> {
        self.get(self.route.link().get().match_index(index)).await
    }

    pub async fn interfaces(&self) -> io::Result<Vec<Interface>> {
        self.route.link().get().execute().map_ok(Interface::from).try_collect().await.map_err(to_io)
    }

    async fn get(&self, request: LinkGetRequest) -> io::Result<Option<Interface>> {
        let found = request.execute().try_next().await.map_err(to_io);
        let mut interface = match found {
            Ok(Some(message)) => Interface::from(message),
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => return Err(error),
            _ => return Ok(None),
        };
        interface.link.bits_per_second = ethtool::speed(&interface.name);
        if interface.is_carrier_polled {
            // Some drivers know of a loss before they have told the kernel.
            let has_link = ethtool::has_link(&interface.name);
            interface.link.carrier &= has_link != Some(false);
            interface.is_carrier_polled = has_link.is_some();
        }
        if !interface.xdp_programs.is_empty() {
            // Before Linux 6.3 there is no asking. A NIC's driver with XDP has both directions,
            // while veth depends on its peer, and silently loses frames if that is not set up.
            let told =
                self.xdp_features(interface.index).await.map(|features| features.takes_redirects);
            interface.link.takes_xdp_redirects = told.unwrap_or(!interface.is_virtual);
        }
        Ok(Some(interface))
    }

    pub async fn set_up(&self, index: u32, up: bool) -> io::Result<()> {
        let link = LinkUnspec::new_with_index(index);
        self.set(if up { link.up() } else { link.down() }.build()).await
    }

    pub async fn set_promiscuous(&self, index: u32, on: bool) -> io::Result<()> {
        self.set(LinkUnspec::new_with_index(index).promiscuous(on).build()).await
    }

    pub(super) async fn set_mtu(&self, index: u32, mtu: u32) -> io::Result<()> {
        self.set(LinkUnspec::new_with_index(index).mtu(mtu).build()).await
    }

    pub(super) async fn add(&self, message: LinkMessage) -> io::Result<()> {
        self.route.link().add(message).execute().await.map_err(to_io)
    }

    pub(super) async fn delete(&self, index: u32) -> io::Result<()> {
        self.route.link().del(index).execute().await.map_err(to_io)
    }

    pub(super) async fn set(&self, message: LinkMessage) -> io::Result<()> {
        self.route.link().set(message).execute().await.map_err(to_io)
    }

    /// Sends a request for which `rtnetlink` has no builder.
    pub(super) async fn request(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        let mut replies = self.route.clone().request(request).map_err(to_io)?;
        while let Some(reply) = replies.next().await {
            if let NetlinkPayload::Error(error) = reply.payload
                && error.code.is_some()
            {
                return Err(error.to_io());
            }
        }
        Ok(())
    }

    /// Gives `visit` each message of a dump.
    pub(super) async fn dump(
        &self,
        kind: u16,
        header: &[u8],
        visit: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        self.exchange(kind, NLM_F_DUMP, header, visit).await
    }

    /// Sends a request, and gives `visit` each reply.
    pub(super) async fn exchange(
        &self,
        kind: u16,
        flags: u16,
        payload: &[u8],
        mut visit: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        let payload = NetlinkPayload::InnerMessage(raw::Message { kind, payload: payload.into() });
        let mut request = NetlinkMessage::new(NetlinkHeader::default(), payload);
        request.header.flags = NLM_F_REQUEST | flags;
        let replies = self.raw.request(request, SocketAddr::new(0, 0));
        let mut replies = replies.map_err(|error| io::Error::other(error.to_string()))?;
        while let Some(reply) = replies.next().await {
            match reply.payload {
                NetlinkPayload::InnerMessage(message) => visit(&message.payload),
                NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                _ => {}
            }
        }
        Ok(())
    }

    /// `None` if the kernel cannot tell.
    pub async fn xdp_features(&self, index: u32) -> Option<XdpFeatures> {
        xdp_features::query(self.generic.clone(), index).await
    }
}

fn to_io(error: rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(error) => error.to_io(),
        other => io::Error::other(other),
    }
}
