//! A loopback port that hands each connection to a function.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

pub struct Listener {
    pub port: u16,
    /// The connections so far; `None` once it is stopped.
    connections: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Listener {
    pub fn start(handle: impl Fn(TcpStream) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let connections = Arc::new(Mutex::new(Some(Vec::new())));
        let (shared, handle) = (connections.clone(), Arc::new(handle));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let Some(open) = &mut *shared.lock().unwrap() else { return };
                stream.set_nodelay(true).unwrap();
                let [kept, last] = [(); 2].map(|()| stream.try_clone().unwrap());
                open.push(kept);
                let handle = handle.clone();
                thread::spawn(move || {
                    handle(stream);
                    let _ = last.shutdown(Shutdown::Both);
                });
            }
        });
        Self { port, connections }
    }

    /// Cuts every connection, as a network that fails for a moment does.
    pub fn cut(&self) {
        let mut connections = self.connections.lock().unwrap();
        let open = connections.iter_mut().flat_map(|open| open.drain(..));
        open.for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }

    /// Cuts every connection and takes no more, as a machine that goes down does.
    pub fn stop(&self) {
        let Some(open) = self.connections.lock().unwrap().take() else { return };
        open.iter().for_each(|stream| _ = stream.shutdown(Shutdown::Both));
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stop();
    }
}
