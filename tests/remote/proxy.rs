//! A loopback HTTP proxy that logs requests and spoils those that a test picks.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

#[derive(Clone, Debug)]
pub enum Fault {
    None,
    Delay(Duration),
    /// Pauses this long after each 64 KiB of the request's body.
    SlowUpload(Duration),
    /// Closes the connection without passing the request on.
    Drop,
    /// Lets the server act, then closes the connection without its answer.
    DropAnswer,
    /// Closes the connection halfway through the answer's body.
    CutAnswer,
    /// Reads no body and sends nothing.
    Stall,
    /// Falls silent halfway through the answer's body.
    StallAnswer,
    /// Answers with this status and body, without passing the request on.
    Answer(u16, String),
    /// Answers a range with 200 and the whole file, and with this `Content-Range` if there is one.
    /// The bucket must let anyone read.
    IgnoreRange(Option<String>),
    /// Answers a range with 200 and the right bytes, but does not say which those are.
    HideRange,
}

impl Fault {
    /// An error as S3 words it.
    pub fn error(status: u16, code: &str) -> Self {
        Self::Answer(status, format!("<Error><Code>{code}</Code></Error>"))
    }

    /// An error whose message matters.
    pub fn explained(status: u16, code: &str, message: &str) -> Self {
        let body = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>");
        Self::Answer(status, body)
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// With its query.
    pub path: String,
    /// In lower case.
    pub headers: Vec<String>,
    /// The size of the server's answer, without its head.
    pub bytes_returned: usize,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
    }
}

type Rule = Box<dyn FnMut(&Request) -> Fault + Send>;

struct Shared {
    upstream: SocketAddr,
    rule: Mutex<Rule>,
    log: Mutex<Vec<Request>>,
    stopped: AtomicBool,
}

pub struct Proxy {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

impl Proxy {
    pub fn start(upstream: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let rule = Mutex::new(Box::new(|_: &Request| Fault::None) as Rule);
        let shared =
            Arc::new(Shared { upstream, rule, log: Mutex::default(), stopped: false.into() });
        let proxy = Self { address: listener.local_addr().unwrap(), shared: shared.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.is_stopped()) {
                let shared = shared.clone();
                thread::spawn(move || shared.serve(&client));
            }
        });
        proxy
    }

    /// Decides the fate of every request from now on.
    pub fn set_rule(&self, rule: impl FnMut(&Request) -> Fault + Send + 'static) {
        *self.shared.rule.lock().unwrap() = Box::new(rule);
    }

    /// Spoils the next request with this method, and no other.
    pub fn spoil_next(&self, method: &'static str, fault: Fault) {
        let mut fault = Some(fault);
        self.set_rule(move |request| {
            fault.take_if(|_| request.method == method).unwrap_or(Fault::None)
        });
    }

    /// The requests since the last call, spoiled ones too.
    pub fn take_log(&self) -> Vec<Request> {
        std::mem::take(&mut self.shared.log.lock().unwrap())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        // Wakes the listener.
        let _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::SeqCst)
    }

    /// Serves one request. Every answer says that the connection closes.
    fn serve(&self, mut client: &TcpStream) -> io::Result<()> {
        client.set_nodelay(true)?;
        let mut input = BufReader::new(client);
        let lines = input.by_ref().lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let mut words = head.first().ok_or(io::ErrorKind::UnexpectedEof)?.split(' ');
        let mut request = Request {
            method: words.next().unwrap_or_default().into(),
            path: words.next().unwrap_or_default().into(),
            headers: head[1..].iter().map(|line| line.to_lowercase()).collect(),
            bytes_returned: 0,
        };
        let fault = (self.rule.lock().unwrap())(&request);

        let mut answer = Vec::new();
        if !matches!(fault, Fault::Drop | Fault::Stall) {
            let len = request.header("content-length").map_or(0, |len| len.parse().unwrap());
            let mut body = vec![0; len];
            for piece in body.chunks_mut(64 << 10) {
                input.read_exact(piece)?;
                if let Fault::SlowUpload(pause) = fault {
                    thread::sleep(pause);
                }
            }
            answer = self.answer(&fault, &head, &body)?;
        }
        let head_end = answer.windows(4).position(|bytes| bytes == b"\r\n\r\n");
        let body_len = head_end.map_or(0, |end| answer.len() - end - 4);
        request.bytes_returned = body_len;
        self.log.lock().unwrap().push(request);

        match fault {
            Fault::DropAnswer => answer.clear(),
            Fault::CutAnswer | Fault::StallAnswer => answer.truncate(answer.len() - body_len / 2),
            Fault::Delay(delay) => thread::sleep(delay),
            _ => {}
        }
        client.write_all(&answer)?;
        while matches!(fault, Fault::Stall | Fault::StallAnswer) && !self.is_stopped() {
            thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    fn answer(&self, fault: &Fault, head: &[String], body: &[u8]) -> io::Result<Vec<u8>> {
        const CLOSE: &str = "Connection: close\r\n\r\n";
        if let Fault::Answer(status, text) = fault {
            let head = format!("HTTP/1.1 {status} Spoiled\r\nContent-Length: {}", text.len());
            return Ok(format!("{head}\r\n{CLOSE}{text}").into());
        }
        let mut head = head.to_vec();
        if matches!(fault, Fault::IgnoreRange(_)) {
            // The signature covers the range, so it must go too.
            let dropped = ["range:", "authorization:"];
            head.retain(|line| !dropped.iter().any(|name| line.to_lowercase().starts_with(name)));
        }
        let mut server = TcpStream::connect(self.upstream)?;
        server.set_nodelay(true)?;
        server.write_all(format!("{}\r\n{CLOSE}", head.join("\r\n")).as_bytes())?;
        server.write_all(body)?;
        let mut answer = Vec::new();
        server.read_to_end(&mut answer)?;
        Ok(match fault {
            Fault::IgnoreRange(content_range) => with_status_200(&answer, content_range.as_deref()),
            Fault::HideRange => with_status_200(&answer, None),
            _ => answer,
        })
    }
}

/// An answer that was a success, with 200 for its status and with another `Content-Range` or none.
fn with_status_200(answer: &[u8], content_range: Option<&str>) -> Vec<u8> {
    if !answer.starts_with(b"HTTP/1.1 2") {
        return answer.to_vec();
    }
    let head_end = answer.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap();
    let (head, rest) = answer.split_at(head_end);
    let mut lines = vec!["HTTP/1.1 200 OK".to_owned()];
    lines.extend(content_range.map(|range| format!("Content-Range: {range}")));
    let headers = str::from_utf8(head).unwrap().lines().skip(1).map(String::from);
    lines.extend(headers.filter(|line| !line.to_lowercase().starts_with("content-range:")));
    [lines.join("\r\n").as_bytes(), rest].concat()
}
