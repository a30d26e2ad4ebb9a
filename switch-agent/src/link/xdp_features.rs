//! Asking the kernel's `netdev` family whether XDP can redirect to an interface.

use futures_util::StreamExt;
use genetlink::GenetlinkHandle;
use netlink_packet_generic::{GenlFamily, GenlHeader, GenlMessage};
use rtnetlink::packet_core::{
    DecodeError, DefaultNla, Emitable, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload, NlasIterator,
    ParseableParametrized, parse_u64,
};

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;

/// A request gives the index, and its reply the features.
#[derive(Clone, Debug, Default)]
struct Device {
    index: u32,
    xdp_features: u64,
}

impl Device {
    fn attribute(&self) -> DefaultNla {
        DefaultNla::new(NETDEV_A_DEV_IFINDEX, self.index.to_ne_bytes().into())
    }
}

impl GenlFamily for Device {
    fn family_name() -> &'static str {
        "netdev"
    }

    fn command(&self) -> u8 {
        NETDEV_CMD_DEV_GET
    }

    fn version(&self) -> u8 {
        1
    }
}

impl Emitable for Device {
    fn buffer_len(&self) -> usize {
        self.attribute().buffer_len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        self.attribute().emit(buffer);
    }
}

impl ParseableParametrized<[u8], GenlHeader> for Device {
    fn parse_with_param(buffer: &[u8], _: GenlHeader) -> Result<Self, DecodeError> {
        let features = NlasIterator::new(buffer)
            .flatten()
            .find(|attribute| attribute.kind() == NETDEV_A_DEV_XDP_FEATURES);
        Ok(Self {
            xdp_features: features.map_or(Ok(0), |features| parse_u64(features.value()))?,
            ..Self::default()
        })
    }
}

/// `None` if the kernel cannot tell.
pub async fn takes_redirects(mut netlink: GenetlinkHandle, index: u32) -> Option<bool> {
    let mut request =
        NetlinkMessage::from(GenlMessage::from_payload(Device { index, ..Device::default() }));
    request.header.flags = NLM_F_REQUEST;
    match netlink.request(request).await.ok()?.next().await?.ok()?.payload {
        NetlinkPayload::InnerMessage(reply) => {
            Some(reply.payload.xdp_features & NETDEV_XDP_ACT_NDO_XMIT != 0)
        }
        _ => None,
    }
}
