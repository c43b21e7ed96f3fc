//! A registry that serves an OCI layout and misbehaves on demand, and a SOCKS proxy, both on loopback.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use serde_json::Value;

#[derive(Clone)]
pub struct Request {
    pub path: String,
    head: String,
    pub body: String,
}

impl Request {
    /// Returns a header's value, which is empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        let value = |line| str::split_once(line, ": ").filter(|(key, _)| key.eq_ignore_ascii_case(name));
        self.head.lines().find_map(value).map_or("", |(_, value)| value)
    }
}

pub struct Reply {
    head: String,
    body: Box<dyn Read>,
}

impl Reply {
    pub fn new(status: u16, body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref().to_vec();
        let length = body.len();
        Self::streamed(status, io::Cursor::new(body)).with("Content-Length", length)
    }

    /// The body ends where the connection does.
    pub fn streamed(status: u16, body: impl Read + 'static) -> Self {
        Self { head: format!("HTTP/1.1 {status} -\r\nConnection: close\r\n"), body: Box::new(body) }
    }

    pub fn with(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.head += &format!("{name}: {value}\r\n");
        self
    }

    /// Asks for a token from `/token` on the same server.
    pub fn challenge(request: &Request) -> Self {
        let challenge = format!("Bearer realm=\"http://{}/token\",service=\"test\"", request.header("host"));
        Self::new(401, "").with("WWW-Authenticate", challenge)
    }

    pub fn token(token: impl std::fmt::Display) -> Self {
        Self::new(200, format!("{{\"access_token\": \"{token}\"}}"))
    }
}

type Policy = Box<dyn FnMut(&Request) -> Option<Reply> + Send>;

struct Shared {
    layout: PathBuf,
    policy: Policy,
    log: Vec<Request>,
}

/// Every repository has the layout's tags. Ranges are ignored.
pub struct Registry {
    pub host: String,
    shared: Arc<Mutex<Shared>>,
}

fn listen(serve: impl Fn(TcpStream) -> io::Result<()> + Clone + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let host = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let serve = serve.clone();
            std::thread::spawn(move || serve(client));
        }
    });
    host
}

impl Registry {
    pub fn new(layout: PathBuf) -> Self {
        let shared = Arc::new(Mutex::new(Shared { layout, policy: Box::new(|_| None), log: Vec::new() }));
        let served = shared.clone();
        Self { host: listen(move |client| answer(client, &served)), shared }
    }

    /// Where `policy` gives no reply, the layout does.
    pub fn set(&self, policy: impl FnMut(&Request) -> Option<Reply> + Send + 'static) {
        self.shared.lock().unwrap().policy = Box::new(policy);
    }

    /// Returns the requests since the last call.
    pub fn take_log(&self) -> Vec<Request> {
        std::mem::take(&mut self.shared.lock().unwrap().log)
    }
}

fn answer(mut client: TcpStream, shared: &Mutex<Shared>) -> io::Result<()> {
    let (mut reader, mut head) = (BufReader::new(client.try_clone()?), String::new());
    if !reader.fill_buf()?.first().is_some_and(u8::is_ascii_uppercase) {
        return client.write_all(b"HTTP/1.1 400 This is not TLS\r\n\r\n");
    }
    while !head.ends_with("\r\n\r\n") && reader.read_line(&mut head)? > 0 {}
    let mut request = Request { path: head.split(' ').nth(1).unwrap().to_owned(), head, body: String::new() };
    reader.take(request.header("content-length").parse().unwrap_or(0)).read_to_string(&mut request.body)?;
    let mut reply = {
        let mut shared = shared.lock().unwrap();
        shared.log.push(request.clone());
        (shared.policy)(&request).unwrap_or_else(|| from_layout(&shared.layout, &request.path))
    };
    client.write_all(format!("{}\r\n", reply.head).as_bytes())?;
    io::copy(&mut reply.body, &mut client).map(drop)
}

fn from_layout(layout: &Path, path: &str) -> Reply {
    if path == "/v2/" {
        return Reply::new(200, "{}");
    }
    let wanted = path.rsplit('/').next().unwrap();
    let index: Value = serde_json::from_slice(&std::fs::read(layout.join("index.json")).unwrap()).unwrap();
    let mut entries = index["manifests"].as_array().unwrap().iter();
    let tagged = entries.find(|entry| entry["annotations"]["org.opencontainers.image.ref.name"] == wanted);
    let digest = tagged.map_or(wanted, |entry| entry["digest"].as_str().unwrap());
    match std::fs::read(layout.join("blobs").join(digest.replace(':', "/"))) {
        Ok(bytes) => Reply::new(200, bytes),
        Err(_) => Reply::new(404, r#"{"errors": [{"code": "MANIFEST_UNKNOWN", "message": "manifest unknown"}]}"#),
    }
}

/// Starts a SOCKS 5 proxy that knows one name, and leads it to `upstream`. Returns its own address.
pub fn socks_proxy(name: &'static str, upstream: &str) -> String {
    let upstream = upstream.to_owned();
    listen(move |mut client| {
        let mut reader = client.try_clone()?;
        let mut take = |count: usize| {
            let mut bytes = vec![0; count];
            reader.read_exact(&mut bytes).map(|()| bytes)
        };
        let methods = take(2)?[1];
        take(methods.into())?;
        client.write_all(&[5, 0])?;
        let request = take(5)?;
        let is_by_name = request[3] == 3;
        if !is_by_name || take(request[4].into())? != name.as_bytes() {
            return Ok(());
        }
        let _port = take(2)?;
        let mut server = TcpStream::connect(&upstream)?;
        client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0])?;
        let mut to_server = server.try_clone()?;
        std::thread::spawn(move || io::copy(&mut reader, &mut to_server));
        io::copy(&mut server, &mut client)?;
        client.shutdown(Shutdown::Both)
    })
}
