//! Clients that keep unwrapping while a test breaks things.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use keytrail_tests::{ANN, DEK, FILE, Node, Reply, eventually};
use serde_json::json;

const CLIENTS: usize = 4;
const MAX_REQUESTS_PER_CLIENT: usize = 100_000;

pub(crate) struct Load {
    tally: Arc<Tally>,
    clients: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Tally {
    /// The request ids of the replies that held the key.
    released: Mutex<Vec<String>>,
    others: AtomicUsize,
    stop: AtomicBool,
}

impl Load {
    /// Each client waits for `pause` between its requests.
    pub(crate) fn start(node: &Node, pause: Duration) -> Self {
        let body = node.body(ANN, "reader", FILE, &json!({"wrapped_key": crate::await_service(node)}));
        let (request, tally) =
            (node.http.post(node.method_url("unwrap")).json(&body), Arc::<Tally>::default());
        let start_client = |_| {
            let (request, tally) = (request.try_clone().unwrap(), Arc::clone(&tally));
            thread::spawn(move || {
                for _ in (0..MAX_REQUESTS_PER_CLIENT).take_while(|_| !tally.stop.load(Ordering::Relaxed)) {
                    match Reply::to(request.try_clone().unwrap()) {
                        Ok(reply) if reply.body.to_string().contains(DEK) => {
                            tally.released.lock().unwrap().push(reply.request_id().into());
                        }
                        _ => {
                            tally.others.fetch_add(1, Ordering::Relaxed);
                            thread::sleep(Duration::from_millis(10));
                        }
                    }
                    thread::sleep(pause);
                }
            })
        };
        Self { clients: (0..CLIENTS).map(start_client).collect(), tally }
    }

    pub(crate) fn await_more_keys(&self, count: usize) {
        let released = || self.tally.released.lock().unwrap().len();
        let target = released() + count;
        eventually("more keys", || (released() >= target).then_some(()));
    }

    /// The request ids of the released keys, and the number of requests that got none.
    pub(crate) fn finish(mut self) -> (Vec<String>, usize) {
        self.tally.stop.store(true, Ordering::Relaxed);
        self.clients.drain(..).for_each(|client| client.join().unwrap());
        (self.tally.released.lock().unwrap().clone(), self.tally.others.load(Ordering::Relaxed))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.tally.stop.store(true, Ordering::Relaxed);
    }
}
