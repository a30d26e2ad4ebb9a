"""The usual learning switch, for os-ken: Debian's package leaves its own example out."""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import ethernet, packet
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser


def install(datapath, priority, fields, port):
    apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port)])
    match = parser.OFPMatch(**fields)
    datapath.send_msg(
        parser.OFPFlowMod(datapath, priority=priority, match=match, instructions=[apply])
    )


class LearningSwitch(OSKenApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.ports = {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, event):
        install(event.msg.datapath, 0, {}, ofp.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        message = event.msg
        datapath, in_port = message.datapath, message.match["in_port"]
        frame = packet.Packet(message.data).get_protocol(ethernet.ethernet)
        self.ports[datapath.id, frame.src] = in_port
        port = self.ports.get((datapath.id, frame.dst), ofp.OFPP_FLOOD)
        if port != ofp.OFPP_FLOOD:
            install(datapath, 1, {"eth_src": frame.src, "eth_dst": frame.dst}, port)
        actions = [parser.OFPActionOutput(port)]
        datapath.send_msg(
            parser.OFPPacketOut(datapath, message.buffer_id, in_port, actions, message.data)
        )
