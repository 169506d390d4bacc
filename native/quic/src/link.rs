//! A connection as one pipe of bytes: its streams are carried one after another.

use std::collections::HashMap;
use std::future::Future;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};

use napi::threadsafe_function::{ErrorStrategy, ThreadsafeFunction, ThreadsafeFunctionCallMode};
use quinn::rustls::pki_types::CertificateDer;
use quinn::{Connecting, Connection, RecvStream};
use tokio::sync::{mpsc, Semaphore};

const CHUNK_BYTES: usize = 128 * 1024;
/// Chunks that JavaScript may hold for one connection before reading stops.
const MAX_CHUNKS: usize = 4;
/// A server hears of its writes in steps of this much, since each report wakes JavaScript's thread.
const REPORTED_BYTES: usize = 128 * 1024;

/// Its kind, the connection, a text and bytes.
pub struct Event(pub &'static str, pub u32, pub String, pub Vec<u8>);
type Events = ThreadsafeFunction<Event, ErrorStrategy::Fatal>;

pub enum Order {
    Write(Vec<u8>),
    FinishStream,
}

struct Link {
    connection: Connection,
    /// JavaScript bounds it, by counting `written` events.
    orders: mpsc::UnboundedSender<Order>,
    credit: Arc<Semaphore>,
}

pub struct Links {
    events: Mutex<Option<Events>>,
    last_id: AtomicU32,
    by_id: Mutex<HashMap<u32, Link>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under these locks")
}

/// The DER of each certificate, end to end, the holder's first.
fn peer_chain(connection: &Connection) -> Option<Vec<u8>> {
    let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?;
    Some(chain.iter().flat_map(|certificate| certificate.iter().copied()).collect())
}

/// Whether the end came with the last bytes that were read, so that one event can tell both.
fn has_ended(stream: &mut RecvStream) -> bool {
    let ending = pin!(stream.received_reset());
    matches!(ending.poll(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(None)))
}

impl Links {
    pub fn new(events: Events) -> Arc<Self> {
        Arc::new(Self {
            events: Mutex::new(Some(events)),
            last_id: AtomicU32::new(0),
            by_id: Mutex::default(),
        })
    }

    pub fn emit(&self, kind: &'static str, id: u32, text: String, bytes: Vec<u8>) {
        if let Some(events) = &*locked(&self.events) {
            events.call(Event(kind, id, text, bytes), ThreadsafeFunctionCallMode::NonBlocking);
        }
    }

    /// Lets go of the listener, which refers to the endpoint and would keep both for ever.
    pub fn silence(&self) {
        locked(&self.events).take();
    }

    pub fn order(&self, id: u32, order: Order) {
        if let Some(link) = locked(&self.by_id).get(&id) {
            // A connection that has just ended reports that by itself.
            let _ = link.orders.send(order);
        }
    }

    pub fn consumed(&self, id: u32) {
        if let Some(link) = locked(&self.by_id).get(&id) {
            link.credit.add_permits(1);
        }
    }

    pub fn connection(&self, id: u32) -> Option<Connection> {
        locked(&self.by_id).get(&id).map(|link| link.connection.clone())
    }

    pub fn disconnect(&self, id: u32) {
        if let Some(connection) = self.connection(id) {
            connection.close(0u32.into(), b"");
        }
    }

    pub async fn carry(self: Arc<Self>, connecting: Connecting) {
        let id = self.last_id.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        let connection = match connecting.await {
            Ok(connection) => connection,
            Err(error) => return self.emit("closed", id, error.to_string(), Vec::new()),
        };
        let (orders, inbox) = mpsc::unbounded_channel();
        let credit = Arc::new(Semaphore::new(MAX_CHUNKS));
        locked(&self.by_id)
            .insert(id, Link { connection: connection.clone(), orders, credit: credit.clone() });
        let chain = peer_chain(&connection).unwrap_or_default();
        self.emit("opened", id, connection.remote_address().to_string(), chain);
        tokio::spawn(self.clone().carry_streams(id, connection.clone(), inbox, credit.clone()));

        let reason = connection.closed().await;
        locked(&self.by_id).remove(&id);
        credit.close();
        self.emit("closed", id, reason.to_string(), Vec::new());
    }

    async fn carry_streams(
        self: Arc<Self>,
        id: u32,
        connection: Connection,
        mut orders: mpsc::UnboundedReceiver<Order>,
        credit: Arc<Semaphore>,
    ) {
        let mut buffer = vec![0; CHUNK_BYTES];
        let mut written = 0;
        loop {
            let is_client = connection.side().is_client();
            let opened = if is_client { connection.open_bi().await } else { connection.accept_bi().await };
            let Ok((mut send, receive)) = opened else { return };
            let reader =
                tokio::spawn(self.clone().read_stream(id, receive, buffer, credit.clone(), !is_client));
            while let Some(Order::Write(bytes)) = orders.recv().await {
                written += bytes.len();
                // A peer may give up on one reply and go on to its next request.
                let _ = send.write_chunk(bytes.into()).await;
                if is_client || written >= REPORTED_BYTES {
                    self.emit("written", id, std::mem::take(&mut written).to_string(), Vec::new());
                }
            }
            let _ = send.finish();
            let Ok(returned) = reader.await else { return };
            buffer = returned;
        }
    }

    async fn read_stream(
        self: Arc<Self>,
        id: u32,
        mut stream: RecvStream,
        mut buffer: Vec<u8>,
        credit: Arc<Semaphore>,
        joins_end: bool,
    ) -> Vec<u8> {
        while let Ok(permit) = credit.acquire().await {
            match stream.read(&mut buffer).await {
                Ok(Some(length)) => {
                    permit.forget();
                    let is_last = joins_end && has_ended(&mut stream);
                    let kind = if is_last { "streamEnded" } else { "data" };
                    self.emit(kind, id, String::new(), buffer[..length].to_vec());
                    if is_last {
                        break;
                    }
                }
                Err(quinn::ReadError::ConnectionLost(_)) => break,
                Ok(None) | Err(_) => {
                    self.emit("streamEnded", id, String::new(), Vec::new());
                    break;
                }
            }
        }
        buffer
    }
}
