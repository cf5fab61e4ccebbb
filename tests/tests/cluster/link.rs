//! A loopback proxy between one host and the broker.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use keytrail_testbed::Port;

const LOOK_EVERY: Duration = Duration::from_millis(100);
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Open,
    /// Connections are closed, and so are new ones.
    Cut,
    /// Connections stay up and carry nothing. What was sent arrives late, once the link is open again.
    Stalled,
}

#[derive(Clone, Copy)]
struct State {
    mode: Mode,
    /// A connection from an earlier generation is closed.
    generation: u64,
    is_dropped: bool,
}

pub(crate) struct Link {
    port: Port,
    state: Arc<Mutex<State>>,
}

impl Link {
    pub(crate) fn start(port: Port, upstream: String) -> Self {
        let listener = TcpListener::bind(port.to_string()).unwrap();
        let state = Arc::new(Mutex::new(State { mode: Mode::Open, generation: 0, is_dropped: false }));
        let shared = Arc::clone(&state);
        thread::spawn(move || accept(&listener, &upstream, &shared));
        Self { port, state }
    }

    pub(crate) fn address(&self) -> String {
        self.port.to_string()
    }

    /// Unless `mode` is open, nothing that either side sends after this call reaches the other until it is.
    pub(crate) fn set(&self, mode: Mode) {
        let mut state = self.state.lock().unwrap();
        state.mode = mode;
        state.generation += u64::from(mode == Mode::Cut);
    }

    pub(crate) fn close_connections(&self) {
        self.state.lock().unwrap().generation += 1;
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.state.lock().unwrap().is_dropped = true;
        self.close_connections();
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address());
    }
}

fn accept(listener: &TcpListener, upstream: &str, state: &Arc<Mutex<State>>) {
    for client in listener.incoming().flatten() {
        let State { mode, generation, is_dropped } = *state.lock().unwrap();
        if is_dropped {
            return;
        }
        if mode == Mode::Cut {
            continue;
        }
        let Ok(broker) = TcpStream::connect(upstream) else { continue };
        for (from, to) in [(&client, &broker), (&broker, &client)] {
            let (from, to, state) = (from.try_clone().unwrap(), to.try_clone().unwrap(), Arc::clone(state));
            thread::spawn(move || {
                let _ = forward(&from, &to, &state, generation);
                let _ = to.shutdown(Shutdown::Both);
            });
        }
    }
}

fn forward(
    mut from: &TcpStream,
    mut to: &TcpStream,
    state: &Mutex<State>,
    generation: u64,
) -> std::io::Result<()> {
    from.set_read_timeout(Some(LOOK_EVERY))?;
    to.set_write_timeout(Some(WRITE_TIMEOUT))?;
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 1 << 16];
    loop {
        let length = match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(length) => length,
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => 0,
            Err(error) => return Err(error),
        };
        // The state is read after the bytes are, so only bytes from before a cut can pass.
        loop {
            let state = *state.lock().unwrap();
            if state.generation != generation {
                return Ok(());
            }
            if state.mode == Mode::Open {
                break;
            }
            thread::sleep(LOOK_EVERY);
        }
        to.write_all(&buffer[..length])?;
    }
}
