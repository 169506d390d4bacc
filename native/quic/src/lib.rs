//! Carries QUIC streams for Galgo. `src/base/quic-addon.ts` describes the interface.

mod link;
mod settings;

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, OnceLock};

use napi::bindgen_prelude::{Buffer, Uint8Array};
use napi::threadsafe_function::ThreadSafeCallContext;
use napi::{Env, Error, JsFunction, Result};
use napi_derive::napi;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use link::{Event, Links, Order};
use settings::Identity;

fn runtime() -> &'static Runtime {
    static RUNTIME: OnceLock<Runtime> = OnceLock::new();
    RUNTIME.get_or_init(|| {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        Builder::new_multi_thread()
            .worker_threads((cpus / 2).clamp(1, 4))
            .thread_name("galgo-quic")
            .enable_all()
            .build()
            .expect("QUIC's threads cannot start")
    })
}

fn failure(error: impl ToString) -> Error {
    Error::from_reason(error.to_string())
}

#[napi]
pub struct Endpoint {
    endpoint: Option<quinn::Endpoint>,
    links: Arc<Links>,
    identity: watch::Sender<Option<Arc<quinn::ServerConfig>>>,
}

#[napi]
impl Endpoint {
    #[napi(constructor)]
    pub fn new(env: Env, address: String, on_event: JsFunction, mut landing: Option<Buffer>) -> Result<Self> {
        let socket = UdpSocket::bind(address.parse::<SocketAddr>().map_err(failure)?).map_err(failure)?;
        settings::widen_buffers(&socket);
        let _inside = runtime().enter();
        let endpoint =
            quinn::Endpoint::new(settings::endpoint(), None, socket, Arc::new(quinn::TokioRuntime))?;
        let mut events =
            on_event.create_threadsafe_function(0, move |call: ThreadSafeCallContext<Event>| {
                let Event(kind, id, text, bytes) = call.value;
                let mut arguments = vec![
                    call.env.create_string(kind)?.into_unknown(),
                    call.env.create_uint32(id)?.into_unknown(),
                    call.env.create_string(&text)?.into_unknown(),
                ];
                if bytes.is_empty() {
                    return Ok(arguments);
                }
                // This runs on JavaScript's thread just before the listener, so nothing else is using the landing.
                arguments.push(match landing.as_mut().and_then(|landing| landing.get_mut(..bytes.len())) {
                    Some(target) => {
                        target.copy_from_slice(&bytes);
                        call.env.create_uint32(bytes.len() as u32)?.into_unknown()
                    }
                    None => call.env.create_buffer_copy(bytes)?.into_unknown(),
                });
                Ok(arguments)
            })?;
        events.unref(&env)?;
        Ok(Self { endpoint: Some(endpoint), links: Links::new(events), identity: watch::Sender::new(None) })
    }

    fn open(&self) -> Result<quinn::Endpoint> {
        self.endpoint.clone().ok_or_else(|| failure("The endpoint is closed."))
    }

    #[napi]
    pub fn listen(&self, max_connections: u32) -> Result<u16> {
        let (endpoint, links, mut identity) = (self.open()?, self.links.clone(), self.identity.subscribe());
        let port = endpoint.local_addr()?.port();
        endpoint.set_server_config(Some(settings::server(None, Vec::new()).map_err(failure)?));
        runtime().spawn(async move {
            while let Some(incoming) = endpoint.accept().await {
                if endpoint.open_connections() >= max_connections as usize {
                    incoming.refuse();
                    continue;
                }
                if identity.borrow().is_none() {
                    links.emit("identityWanted", 0, String::new(), Vec::new());
                }
                let Ok(Some(config)) = identity.wait_for(Option::is_some).await.map(|known| known.clone())
                else {
                    return;
                };
                if let Ok(connecting) = incoming.accept_with(config) {
                    tokio::spawn(links.clone().carry(connecting));
                }
            }
        });
        Ok(port)
    }

    #[napi]
    pub fn set_identity(
        &self,
        chain: Vec<Buffer>,
        key: Buffer,
        client_authorities: Vec<Buffer>,
    ) -> Result<()> {
        let config = settings::server(Some(Identity { chain, key }), client_authorities).map_err(failure)?;
        self.identity.send_replace(Some(Arc::new(config)));
        Ok(())
    }

    #[napi]
    pub fn connect(
        &self,
        address: String,
        server_name: String,
        authorities: Option<Vec<Buffer>>,
        chain: Vec<Buffer>,
        key: Option<Buffer>,
    ) -> Result<()> {
        let config =
            settings::client(authorities, key.map(|key| Identity { chain, key })).map_err(failure)?;
        let _inside = runtime().enter();
        let connecting = self.open()?.connect_with(config, address.parse().map_err(failure)?, &server_name);
        tokio::spawn(self.links.clone().carry(connecting.map_err(failure)?));
        Ok(())
    }

    #[napi]
    pub fn write(&self, id: u32, pieces: Vec<Uint8Array>) {
        let slices: Vec<&[u8]> = pieces.iter().map(|piece| &piece[..]).collect();
        self.links.order(id, Order::Write(slices.concat()));
    }

    #[napi]
    pub fn finish_stream(&self, id: u32) {
        self.links.order(id, Order::FinishStream);
    }

    #[napi]
    pub fn consumed(&self, id: u32) {
        self.links.consumed(id);
    }

    #[napi]
    pub fn set_receive_window(&self, id: u32, bytes: u32) {
        if let Some(connection) = self.links.connection(id) {
            connection.set_receive_window(bytes.into());
        }
    }

    #[napi]
    pub fn set_send_window(&self, id: u32, bytes: u32) {
        if let Some(connection) = self.links.connection(id) {
            connection.set_send_window(bytes.into());
        }
    }

    #[napi]
    pub fn disconnect(&self, id: u32) {
        self.links.disconnect(id);
    }

    #[napi]
    pub fn close(&mut self) {
        if let Some(endpoint) = self.endpoint.take() {
            endpoint.close(0u32.into(), b"");
        }
        // Ends a wait for the identity.
        self.identity = watch::Sender::new(None);
        self.links.silence();
    }
}
