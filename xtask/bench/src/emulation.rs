//! A grid of emulated switches on real connections, in one thread.

use std::{
    io::{ErrorKind, Read, Write},
    net::TcpStream,
    os::fd::AsFd,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use bytes::{Buf, Bytes, BytesMut};
use nix::poll::{PollFd, PollFlags, poll};
use openflow::{Message, split_frame};
use testbed::{
    Frame,
    emulated::{Emulated, Reaction},
    frame::{BROADCAST, Mac},
    wait_for,
};

const TEST_FRAME: u16 = 0x88b5;
/// Ports 1 to 4 lead west, east, north and south, where there is a switch.
const LINK_PORTS: u32 = 4;
const HOST_PORTS: u32 = 4;

/// A switch's number, and one of its hosts'.
pub type Host = (usize, usize);

struct Node {
    switch: Emulated,
    stream: TcpStream,
    input: BytesMut,
    output: BytesMut,
}

pub struct Grid {
    nodes: Vec<Node>,
    /// Without one, there are no links.
    width: Option<usize>,
    /// Whether the controller has to be asked again at each switch.
    is_hop_by_hop: bool,
    /// The frames that have been sent on their whole way.
    pub delivered: u64,
}

fn mac((switch, host): Host) -> Mac {
    [2, 0, 0, (switch >> 8) as u8, switch as u8, host as u8]
}

fn host_port((_, host): Host) -> u32 {
    1 + LINK_PORTS + host as u32 % HOST_PORTS
}

impl Grid {
    pub fn connect(
        port: u16,
        size: usize,
        width: Option<usize>,
        is_hop_by_hop: bool,
    ) -> Result<Self> {
        let mut grid = Self { nodes: Vec::new(), width, is_hop_by_hop, delivered: 0 };
        for number in 0..size {
            let stream = wait_for("the controller to listen", || {
                TcpStream::connect(("127.0.0.1", port)).ok()
            });
            stream.set_nodelay(true).and(stream.set_nonblocking(true))?;
            let mut switch = Emulated::new(number as u64 + 1, LINK_PORTS + HOST_PORTS, false);
            let hello = switch.connect(0);
            grid.nodes.push(Node {
                switch,
                stream,
                input: BytesMut::new(),
                output: BytesMut::new(),
            });
            grid.react(number, vec![hello]);
        }
        Ok(grid)
    }

    /// How many flows all switches have been given.
    pub fn additions(&self) -> u64 {
        self.nodes.iter().map(|node| node.switch.additions).sum()
    }

    /// The switch and the port at the other end.
    fn across(&self, switch: usize, port: u32) -> Option<(usize, u32)> {
        let width = self.width?;
        let other = match port {
            1 => switch.checked_sub(1).filter(|_| !switch.is_multiple_of(width)),
            2 => Some(switch + 1).filter(|next| !next.is_multiple_of(width)),
            3 => switch.checked_sub(width),
            4 => Some(switch + width),
            _ => None,
        };
        other.filter(|&other| other < self.nodes.len()).map(|other| (other, ((port - 1) ^ 1) + 1))
    }

    fn packet_in(&mut self, switch: usize, port: u32, frame: Bytes) {
        self.react(switch, self.nodes[switch].switch.packet_in(port, frame));
    }

    /// Shows the controller a broadcast from `host`: at every switch, if it learns at each.
    pub fn introduce(&mut self, host: Host) {
        let frame =
            Bytes::from(Frame::other(TEST_FRAME, [0; 46]).between(mac(host), BROADCAST).bytes());
        self.packet_in(host.0, host_port(host), frame.clone());
        let Some(width) = self.width.filter(|_| self.is_hop_by_hop) else { return };
        for switch in (0..self.nodes.len()).filter(|&switch| switch != host.0) {
            let ways = [
                host.0 % width < switch % width,
                host.0 % width > switch % width,
                host.0 < switch,
                true,
            ];
            self.packet_in(
                switch,
                1 + ways.iter().take_while(|is_it| !**is_it).count() as u32,
                frame.clone(),
            );
        }
    }

    pub fn send(&mut self, from: Host, to: Host) {
        self.packet_in(
            from.0,
            host_port(from),
            Frame::other(TEST_FRAME, [0; 46]).between(mac(from), mac(to)).bytes().into(),
        );
    }

    fn react(&mut self, switch: usize, reactions: Vec<Reaction>) {
        for reaction in reactions {
            match reaction {
                Reaction::Send(_, xid, message) => self.nodes[switch]
                    .output
                    .extend_from_slice(&message.encode(xid).unwrap_or_default()),
                Reaction::Emit(port, frame)
                    if frame[..6] != BROADCAST && port != Some(openflow::port::FLOOD) =>
                {
                    let is_ours = frame[12..14] == TEST_FRAME.to_be_bytes();
                    match port
                        .and_then(|port| self.across(switch, port))
                        .filter(|_| self.is_hop_by_hop || !is_ours)
                    {
                        Some((next, port)) => self.packet_in(next, port, frame),
                        None => self.delivered += u64::from(is_ours),
                    }
                }
                _ => {}
            }
        }
    }

    /// Writes what waits, and handles what comes within a millisecond.
    pub fn turn(&mut self) -> Result<()> {
        for node in self.nodes.iter_mut().filter(|node| !node.output.is_empty()) {
            match node.stream.write(&node.output) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                written => node.output.advance(written?),
            }
        }
        let mut sockets: Vec<_> = self
            .nodes
            .iter()
            .map(|node| PollFd::new(node.stream.as_fd(), PollFlags::POLLIN))
            .collect();
        poll(&mut sockets, 1u8)?;
        let (ready, mut buffer): (Vec<_>, _) = (
            (0..sockets.len()).filter(|&index| sockets[index].any() == Some(true)).collect(),
            [0; 64 << 10],
        );
        for index in ready {
            let len @ 1.. = self.nodes[index].stream.read(&mut buffer)? else {
                bail!("the controller has dropped a switch")
            };
            self.nodes[index].input.extend_from_slice(&buffer[..len]);
            while let Some((header, message)) = split_frame(&mut self.nodes[index].input)? {
                let reactions =
                    self.nodes[index].switch.handle(0, header.xid, Message::decode(&message)?);
                self.react(index, reactions);
            }
        }
        Ok(())
    }

    pub fn run_for(&mut self, span: Duration) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < span {
            self.turn()?;
        }
        Ok(())
    }
}
