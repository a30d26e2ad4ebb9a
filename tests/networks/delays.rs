//! Links and control channels with delays, since this may be a kernel without netem.
//!
//! One thread delivers everything in the order in which it is due. So if that thread is held up,
//! no frame overtakes a rule for it.

use std::{
    collections::BTreeMap,
    io::{Read, Write},
    net::TcpStream,
    sync::{Arc, Mutex, Weak, mpsc},
    thread,
    time::{Duration, Instant},
};

use bytes::BytesMut;
use openflow::{Message, PacketIn, split_frame};
use testbed::Wire;

type Delivery = Box<dyn FnOnce() + Send>;

/// Its threads end soon after it is dropped.
pub struct Delays {
    post: mpsc::Sender<(Instant, Delivery)>,
    /// Each that has passed, with the port that its switch dials.
    pub packet_ins: Arc<Mutex<Vec<(u16, PacketIn)>>>,
}

impl Delays {
    pub fn start() -> Self {
        let (post, inbox) = mpsc::channel::<(Instant, Delivery)>();
        thread::spawn(move || {
            let mut waiting = BTreeMap::<(Instant, u64), Delivery>::new();
            for serial in 0.. {
                let wait =
                    waiting.first_key_value().map_or(Duration::from_secs(1), |((due, _), _)| {
                        due.saturating_duration_since(Instant::now())
                    });
                match inbox.recv_timeout(wait) {
                    Ok((due, delivery)) => _ = waiting.insert((due, serial), delivery),
                    Err(mpsc::RecvTimeoutError::Timeout) => {
                        waiting.pop_first().into_iter().for_each(|(_, deliver)| deliver())
                    }
                    Err(mpsc::RecvTimeoutError::Disconnected) => break,
                }
            }
        });
        Self { post, packet_ins: Arc::default() }
    }

    pub fn link(&self, ends: [Wire; 2], delay: Duration) {
        let ends = ends.map(Arc::new);
        for [from, to] in [[0, 1], [1, 0]].map(|way| way.map(|end| ends[end].clone())) {
            let (post, owner) = (self.post.clone(), Arc::downgrade(&self.packet_ins));
            thread::spawn(move || {
                while owner.strong_count() > 0 {
                    let (Some(frame), to) =
                        (from.receive_within(Duration::from_millis(200)), to.clone())
                    else {
                        continue;
                    };
                    let _ = post.send((Instant::now() + delay, Box::new(move || to.send(&frame))));
                }
            });
        }
    }

    /// Passes one connection to `port` on to the controller's.
    pub fn channel(&self, port: u16, controller: u16, delay: Duration) {
        let (listener, post, seen) = (
            testbed::listen(&format!("127.0.0.1:{port}")),
            self.post.clone(),
            Arc::downgrade(&self.packet_ins),
        );
        thread::spawn(move || {
            let ends = [
                listener.accept().unwrap().0,
                TcpStream::connect(("127.0.0.1", controller)).unwrap(),
            ]
            .map(Arc::new);
            for [from, to] in [[0, 1], [1, 0]].map(|way| way.map(|end| ends[end].clone())) {
                let (post, seen) = (post.clone(), seen.clone());
                to.set_nodelay(true).unwrap();
                thread::spawn(move || {
                    relay(&from, &seen, port, |bytes| {
                        let to = to.clone();
                        let _ = post.send((
                            Instant::now() + delay,
                            Box::new(move || _ = (&*to).write_all(&bytes)),
                        ));
                    })
                });
            }
        });
    }
}

fn relay(
    mut from: &TcpStream,
    seen: &Weak<Mutex<Vec<(u16, PacketIn)>>>,
    port: u16,
    pass: impl Fn(Vec<u8>),
) {
    let (mut buffer, mut input) = ([0; 16 << 10], BytesMut::new());
    while let (Ok(len @ 1..), Some(seen)) = (from.read(&mut buffer), seen.upgrade()) {
        pass(buffer[..len].to_vec());
        input.extend(&buffer[..len]);
        while let Some((_, message)) = split_frame(&mut input).unwrap() {
            if let Ok(Message::PacketIn(packet)) = Message::decode(&message) {
                seen.lock().unwrap().push((port, packet));
            }
        }
    }
}
