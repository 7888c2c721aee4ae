//! The threads that the S3 client runs on. They are started here and not by tokio, which panics
//! when the system refuses it a thread.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::thread;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Certificate, ClientBuilder, Url};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use super::settings::{is_localhost, is_loopback};

/// A tokio runtime with one thread, which ends when this is dropped. That thread only moves bytes;
/// callers hash and sign on their own.
pub struct Runtime {
    handle: Handle,
    _stop: oneshot::Sender<()>,
}

impl Runtime {
    pub fn start() -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let (stop, stopped) = oneshot::channel();
        thread::Builder::new()
            .name("s3".into())
            .spawn(move || runtime.block_on(stopped))
            .map_err(|error| io::Error::other(format!("cannot start a thread: {error}")))?;
        Ok(Self { handle, _stop: stop })
    }

    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.handle.block_on(work)
    }
}

/// The root certificates that a client trusts.
#[derive(Clone)]
pub enum Roots {
    Only(Vec<Certificate>),
    SystemAnd(Vec<Certificate>),
}

/// A client for the server of `url`.
pub fn client_for(url: &Url, roots: Roots) -> ClientBuilder {
    // This fails only if the process has chosen a provider already, which serves as well.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = reqwest::Client::builder()
        .user_agent(concat!("seqbak/", env!("CARGO_PKG_VERSION")))
        .dns_resolver(Resolver)
        .redirect(reqwest::redirect::Policy::none());
    let builder = match roots {
        Roots::Only(roots) => builder.tls_certs_only(roots),
        // Plain HTTP must work on a machine without root certificates.
        Roots::SystemAnd(more) if url.scheme() == "http" => builder.tls_certs_only(more),
        Roots::SystemAnd(more) => builder.tls_certs_merge(more),
    };
    if is_loopback(url) { builder.no_proxy() } else { builder }
}

/// Looks host names up on a thread of their own, so that a look-up that hangs can time out.
struct Resolver;

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let (sender, answer) = oneshot::channel();
            let host = name.as_str().to_owned();
            let thread = thread::Builder::new().name("s3-dns".into());
            let addresses = match thread.spawn(move || sender.send(look_up(&host))) {
                Ok(_) => answer.await??,
                // Holding up the other requests for a moment is better than failing.
                Err(_) => look_up(name.as_str())?,
            };
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

fn look_up(host: &str) -> io::Result<Vec<SocketAddr>> {
    // Not every system knows the names below `localhost`, and they must not go to a name server.
    let host = if is_localhost(host) { "localhost" } else { host };
    Ok((host, 0).to_socket_addrs()?.collect())
}
