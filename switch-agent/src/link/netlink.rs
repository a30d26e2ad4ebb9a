//! Asking the kernel about interfaces, and hearing when they change.

use std::io;

use anyhow::{Context, Result};
use futures_util::{Stream, StreamExt, TryStreamExt};
use genetlink::GenetlinkHandle;
use rtnetlink::{
    Handle, LinkGetRequest, LinkUnspec, MulticastGroup,
    packet_core::{NLM_F_ACK, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload},
    packet_route::{
        RouteNetlinkMessage,
        link::{LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp},
    },
};

use super::ethtool;
use crate::switch::{Link, LinkErrors};

/// An interface at one moment.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub is_ethernet: bool,
    /// Whether software is at the other end, as with veth and tap.
    pub is_virtual: bool,
    pub promiscuous: bool,

    /// The id of the program on its XDP hook.
    pub xdp_program: Option<u32>,
    /// Whether it belongs to a bridge or a bond.
    pub has_master: bool,
    pub tx_dropped: u64,
    pub link: Link,
}

impl From<LinkMessage> for Interface {
    fn from(message: LinkMessage) -> Self {
        let flags = message.header.flags;
        let mut interface = Self {
            index: message.header.index,
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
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
                LinkAttribute::LinkInfo(infos) => {
                    interface.is_virtual =
                        infos.iter().any(|info| matches!(info, LinkInfo::Kind(_)))
                }
                LinkAttribute::Xdp(details) => {
                    interface.xdp_program = details.iter().find_map(|detail| match detail {
                        LinkXdp::ProgId(id) => Some(*id),
                        _ => None,
                    });
                }
                LinkAttribute::Controller(_) => interface.has_master = true,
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

/// Yields the index and name of an interface that changed; or `None`, if news was lost.
pub type News = std::pin::Pin<Box<dyn Stream<Item = Option<(u32, String)>>>>;

#[derive(Clone)]
pub struct Netlink {
    pub(super) route: Handle,
    pub(super) generic: GenetlinkHandle,
}

impl Netlink {
    pub fn connect() -> Result<(Self, News)> {
        // News has a socket of its own, so that a burst of it cannot crowd out a reply.
        let (requests, route, _) =
            rtnetlink::new_connection().context("cannot open a netlink socket")?;
        let (news, _, messages) = rtnetlink::new_multicast_connection(&[MulticastGroup::Link])?;
        let (generic_requests, generic, _) = genetlink::new_connection()?;
        tokio::spawn(requests);
        tokio::spawn(news);
        tokio::spawn(generic_requests);
        let changes = messages.map(|(message, _)| match message.payload {
            NetlinkPayload::InnerMessage(
                RouteNetlinkMessage::NewLink(link) | RouteNetlinkMessage::DelLink(link),
            ) => {
                let Interface { index, name, .. } = link.into();
                Some((index, name))
            }
            _ => None,
        });
        Ok((Self { route, generic }, Box::pin(changes)))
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
        if interface.xdp_program.is_some() {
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
}

pub(super) fn to_io(error: rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(error) => error.to_io(),
        other => io::Error::other(other),
    }
}
