"""An os-ken application that prints Tidegate's reports, and can manage its streams.

Run it alone, or beside the application that forwards:

    osken-manager --ofp-listen-host 127.0.0.1 contrib/loss_monitor.py

If TIDEGATE_STREAMS names a directory, each switch gets exactly the streams of the TOML files there.
A file holds the keys of one stream, without the [[stream]] header.

docs/messages.md gives the formats.
"""

import os
import struct
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.controller import Datapath
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3, ofproto_v1_3_parser

EXPERIMENTER_ID = 0x00025447
LOSS_REPORT, ADD_STREAM, DELETE_STREAM, LIST_STREAMS, STREAM_STATS = range(1, 6)

REPORT = struct.Struct("!IIBB2xIQqQ64s")
REASONS = {
    1: "early",
    2: "hard",
    3: "idle",
    4: "missing",
    5: "silence",
    6: "resumed",
    7: "excess",
}
HAS_SEQUENCE = 1
FORWARDED = 2

RECORD_HEADER = struct.Struct("!H2xI")
STATS = struct.Struct("!64s7Q")
COUNTS = ("passed", "early", "hard", "idle", "untimed", "silence", "missing")
STATS_INTERVAL_SECONDS = 2


class LossReport(NamedTuple):
    """What has befallen a stream some number of times; the details are the latest's."""

    stream: str
    port: int
    reason: str
    times: int
    lateness_ns: int
    sequence: int | None
    forwarded: bool
    headers: bytes


def text(padded: bytes) -> str:
    """Read text that zeros may follow."""
    return padded.rstrip(b"\0").decode(errors="replace")


def parse(body: bytes) -> LossReport:
    """Read the body of an experimenter message."""
    _, port, reason, flags, _, times, lateness, sequence, name = REPORT.unpack_from(body)
    return LossReport(
        stream=text(name),
        port=port,
        reason=REASONS.get(reason, f"reason {reason}"),
        times=times,
        lateness_ns=lateness,
        sequence=sequence if flags & HAS_SEQUENCE else None,
        forwarded=bool(flags & FORWARDED),
        headers=body[REPORT.size :],
    )


def describe(report: LossReport) -> str:
    """Put a report on one line."""
    amount = f"{report.lateness_ns / 1e6:.3f} ms"
    fate = "forwarded" if report.forwarded else "dropped"
    what = {
        "missing": f"{report.times} missing",
        "silence": f"silent for {amount}",
        "resumed": f"resumed after {amount}",
    }.get(report.reason, f"{report.times} {fate} ({report.reason}), lateness {amount}")
    sequence = "" if report.sequence is None else f", sequence {report.sequence}"
    return f"stream {report.stream} on port {report.port}: {what}{sequence}"


def records(body: bytes) -> Iterator[bytes]:
    """Split the body of a multipart reply, and leave out each record's header."""
    offset = 0
    while offset < len(body):
        length, _ = RECORD_HEADER.unpack_from(body, offset)
        yield body[offset + RECORD_HEADER.size : offset + length]
        offset += max(length, RECORD_HEADER.size)


def change(switch: Datapath, exp_type: int, body: str) -> None:
    """Add or delete a stream."""
    switch.send_msg(
        ofproto_v1_3_parser.OFPExperimenter(switch, EXPERIMENTER_ID, exp_type, body.encode())
    )


def ask(switch: Datapath, exp_type: int) -> bool:
    """Ask about all streams, and tell whether the switch is still connected."""
    request = ofproto_v1_3_parser.OFPExperimenterStatsRequest(
        switch, 0, EXPERIMENTER_ID, exp_type, b""
    )
    return bool(switch.send_msg(request))


class LossMonitor(OSKenApp):
    """Logs the reports and the counts of every switch that connects."""

    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args: object, **kwargs: object) -> None:
        """Read the streams, if there are any to manage."""
        super().__init__(*args, **kwargs)
        self.streams: dict[str, str] | None = None
        if directory := os.environ.get("TIDEGATE_STREAMS"):
            files = sorted(path for path in Path(directory).iterdir() if path.suffix == ".toml")
            definitions = [file.read_text(encoding="utf-8-sig") for file in files]
            self.streams = {tomllib.loads(keys)["name"]: keys for keys in definitions}

    def log(self, switch: Datapath, line: str) -> None:
        """Log a line about a switch."""
        self.logger.info("switch %016x: %s", switch.id, line)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def connected(self, event: ofp_event.EventOFPStateChange) -> None:
        """Give a switch its streams, and ask which others it has."""
        if self.streams is not None:
            for keys in self.streams.values():
                change(event.datapath, ADD_STREAM, keys)
            ask(event.datapath, LIST_STREAMS)
        hub.spawn(self.poll, event.datapath)

    def poll(self, switch: Datapath) -> None:
        """Ask for the counts until the switch is gone."""
        while ask(switch, STREAM_STATS):
            hub.sleep(STATS_INTERVAL_SECONDS)

    @set_ev_cls(ofp_event.EventOFPExperimenter, MAIN_DISPATCHER)
    def reported(self, event: ofp_event.EventOFPMsgBase) -> None:
        """Handle a vendor's message, if it is ours."""
        message = event.msg
        if (message.experimenter, message.exp_type) == (EXPERIMENTER_ID, LOSS_REPORT):
            self.log(message.datapath, describe(parse(bytes(message.data))))

    @set_ev_cls(ofp_event.EventOFPExperimenterStatsReply, MAIN_DISPATCHER)
    def answered(self, event: ofp_event.EventOFPMsgBase) -> None:
        """Log the streams' counts, or delete those of the listed streams that are not ours."""
        switch, reply = event.msg.datapath, event.msg.body
        for record in records(bytes(reply.data)) if reply.experimenter == EXPERIMENTER_ID else ():
            if reply.exp_type == STREAM_STATS:
                name, *counts = STATS.unpack_from(record)
                listed = (f"{count} {what}" for count, what in zip(counts, COUNTS, strict=True))
                self.log(switch, f"stream {text(name)} has {', '.join(listed)}")
            elif reply.exp_type == LIST_STREAMS and self.streams is not None:
                name = tomllib.loads(text(record))["name"]
                if name not in self.streams:
                    change(switch, DELETE_STREAM, name)

    @set_ev_cls(ofp_event.EventOFPErrorMsg, MAIN_DISPATCHER)
    def refused(self, event: ofp_event.EventOFPMsgBase) -> None:
        """Log why a stream was refused."""
        error = event.msg
        if error.type == ofproto_v1_3.OFPET_EXPERIMENTER and error.experimenter == EXPERIMENTER_ID:
            self.log(error.datapath, f"refused: {text(bytes(error.data))}")
