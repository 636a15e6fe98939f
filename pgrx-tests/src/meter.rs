//! A relay on loopback that counts what passes between clients and one server.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// In both directions, without the headers of TCP and IP.
    pub bytes: u64,
    /// The times that the server answered after a client had spoken.
    pub round_trips: u64,
    pub connections: u64,
}

impl std::iter::Sum for Traffic {
    fn sum<I: Iterator<Item = Traffic>>(all: I) -> Traffic {
        all.fold(Traffic::default(), |sum, one| Traffic {
            bytes: sum.bytes + one.bytes,
            round_trips: sum.round_trips + one.round_trips,
            connections: sum.connections + one.connections,
        })
    }
}

/// It relays until the process ends.
pub struct Meter {
    pub port: u16,
    traffic: Arc<Mutex<Traffic>>,
}

impl Meter {
    pub fn before(server: u16) -> Meter {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port");
        let meter = Meter { port: listener.local_addr().expect("an address").port(), traffic: Arc::default() };
        let traffic = meter.traffic.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, server)) else { continue };
                traffic.lock().expect("no panic under the lock").connections += 1;
                let ends = [client, server].map(Arc::new);
                let asked = Arc::new(AtomicBool::new(false));
                for from in 0..2 {
                    let ends = ends.clone();
                    let asked = asked.clone();
                    let traffic = traffic.clone();
                    thread::spawn(move || {
                        relay(&ends[from], &ends[1 - from], |bytes| {
                            let mut traffic = traffic.lock().expect("no panic under the lock");
                            traffic.bytes += bytes;
                            traffic.round_trips += u64::from(asked.swap(from == 0, Ordering::SeqCst) && from == 1);
                        });
                    });
                }
            }
        });
        meter
    }

    /// What has passed since the last [`Meter::take`].
    pub fn read(&self) -> Traffic {
        *self.traffic.lock().expect("no panic under the lock")
    }

    pub fn take(&self) -> Traffic {
        std::mem::take(&mut self.traffic.lock().expect("no panic under the lock"))
    }
}

fn relay(mut from: &TcpStream, mut to: &TcpStream, count: impl Fn(u64)) {
    let mut buffer = vec![0; 1 << 16];
    to.set_nodelay(true).ok();
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        count(length as u64);
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    to.shutdown(Shutdown::Both).ok();
}
