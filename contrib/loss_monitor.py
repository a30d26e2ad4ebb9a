"""An os-ken application that prints Tidegate's loss reports.

Run it alone, or beside the application that forwards:

    osken-manager --ofp-listen-host 127.0.0.1 contrib/loss_monitor.py

docs/loss-reports.md gives the format that it reads.
"""

import struct
from typing import NamedTuple

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3

EXPERIMENTER_ID = 0x00025447
LOSS_REPORT = 1

LAYOUT = struct.Struct("!IIBB2xIQqQ64s")
REASONS = {1: "early", 2: "hard", 3: "idle"}
HAS_SEQUENCE = 1
FORWARDED = 2


class LossReport(NamedTuple):
    """Frames of one stream that failed the same check; the details are the latest's."""

    stream: str
    port: int
    reason: str
    frames: int
    lateness_ns: int
    sequence: int | None
    forwarded: bool
    headers: bytes


def parse(body: bytes) -> LossReport:
    """Read the body of an experimenter message."""
    _, port, reason, flags, _, frames, lateness, sequence, name = LAYOUT.unpack_from(body)
    return LossReport(
        stream=name.rstrip(b"\0").decode(errors="replace"),
        port=port,
        reason=REASONS.get(reason, f"reason {reason}"),
        frames=frames,
        lateness_ns=lateness,
        sequence=sequence if flags & HAS_SEQUENCE else None,
        forwarded=bool(flags & FORWARDED),
        headers=body[LAYOUT.size :],
    )


def describe(report: LossReport) -> str:
    """Put a report on one line."""
    fate = "forwarded" if report.forwarded else "dropped"
    sequence = "" if report.sequence is None else f", sequence {report.sequence}"
    return (
        f"stream {report.stream} on port {report.port}: {report.frames} {fate} "
        f"({report.reason}), lateness {report.lateness_ns / 1e6:.3f} ms{sequence}"
    )


class LossMonitor(OSKenApp):
    """Logs each report of every switch that connects."""

    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    @set_ev_cls(ofp_event.EventOFPExperimenter, MAIN_DISPATCHER)
    def experimenter(self, event: ofp_event.EventOFPMsgBase) -> None:
        """Handle a vendor's message, if it is ours."""
        message = event.msg
        if (message.experimenter, message.exp_type) == (EXPERIMENTER_ID, LOSS_REPORT):
            report = parse(bytes(message.data))
            self.logger.info("switch %016x: %s", message.datapath.id, describe(report))
