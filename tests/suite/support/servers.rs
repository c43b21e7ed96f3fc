//! Real servers on loopback, and a proxy in front of them that counts requests and injects faults.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::{Scratch, eventually};

/// A server's process, which is killed on drop.
pub struct Server {
    pub port: u16,
    process: Child,
}

impl Server {
    fn start(command: impl Fn(u16) -> Command) -> Self {
        // The port is below the kernel's own range, so that no outgoing connection takes one meanwhile.
        let port = std::iter::repeat_with(|| fastrand::u16(10_000..30_000))
            .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
            .unwrap();
        let mut command = command(port);
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let server = Self {
            port,
            process: process.unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs it")),
        };
        eventually("the server listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        server
    }

    /// Serves `www/`. `directives` go in the server block.
    pub fn nginx(scratch: &Scratch, directives: &str) -> Self {
        Self::nginx_listening(scratch, "", directives)
    }

    /// `manner` follows the address in the `listen` directive.
    pub fn nginx_listening(scratch: &Scratch, manner: &str, directives: &str) -> Self {
        Self::start(|port| {
            let (root, folder) = (scratch.path("www"), scratch.path(format!("nginx{port}")));
            let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                .map(|kind| format!("{kind}_temp_path .; "))
                .concat();
            let server =
                format!("server {{ listen 127.0.0.1:{port} {manner}; root {}; {directives} }}", root.display());
            let config = format!(
                "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {temporary} {server} }}"
            );
            let mut command = scratch.command("nginx");
            command
                .args(["-e", "stderr", "-p"])
                .arg(&folder)
                .arg("-c")
                .arg(scratch.write(folder.join("nginx.conf"), config));
            command
        })
    }

    /// Starts a server with the bucket `bucket`, and points the scratch folder's commands at it.
    pub fn s3(scratch: &mut Scratch) -> Self {
        std::fs::create_dir_all(scratch.path("s3/bucket")).unwrap();
        let server = Self::start(|port| {
            let mut command = scratch.command("s3s-fs");
            command.args([
                "--host",
                "127.0.0.1",
                "--port",
                &port.to_string(),
                "--access-key",
                "test-key",
                "--secret-key",
                "test-secret",
                "s3",
            ]);
            command
        });
        let variables = [
            ("AWS_ACCESS_KEY_ID", "test-key"),
            ("AWS_SECRET_ACCESS_KEY", "test-secret"),
            ("AWS_REGION", "us-east-1"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("AWS_ENDPOINT_URL", &server.url()),
        ];
        scratch.environment.extend(variables.map(|(name, value)| (name.to_owned(), value.to_owned())));
        server
    }

    /// `http` goes in the section of that name, and `rest` at the top level. All share one storage.
    pub fn registry(scratch: &Scratch, http: &str, rest: &str) -> Self {
        Self::start(|port| {
            let storage = format!("storage: {{filesystem: {{rootdirectory: {}}}}}", scratch.path("registry").display());
            let config = format!("version: 0.1\n{storage}\nhttp: {{addr: '127.0.0.1:{port}', {http}}}\n{rest}\n");
            let mut command = scratch.command("docker-registry");
            command.arg("serve").arg(scratch.write(format!("registry{port}.yml"), config));
            command
        })
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// What the proxy does with one request.
#[derive(Clone)]
pub enum Fault {
    None,
    Status(u16),
    /// Answers with this status, these header lines and this body.
    Reply(u16, String, String),
    /// Answers with this status after a time.
    Late(Duration, u16),
    /// Passes the request on without its `Range`.
    Whole,
    /// Closes the connection halfway through the body.
    Cut,
    /// Flips a bit in the middle of the body.
    Corrupt,
    /// Answers once the lock is free.
    Hold(Arc<Mutex<()>>),
}

type Policy = Box<dyn FnMut(&str) -> Fault + Send>;

struct Shared {
    policy: Policy,
    /// Each request's head, and the bytes of its response.
    log: Vec<(String, usize)>,
}

pub struct Proxy {
    pub port: u16,
    shared: Arc<Mutex<Shared>>,
}

impl Proxy {
    pub fn new(server: &Server) -> Self {
        let (listener, upstream) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.port);
        let shared = Arc::new(Mutex::new(Shared { policy: Box::new(|_| Fault::None), log: Vec::new() }));
        let proxy = Self { port: listener.local_addr().unwrap().port(), shared: shared.clone() };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let shared = shared.clone();
                std::thread::spawn(move || relay(client, upstream, &shared));
            }
        });
        proxy
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// `policy` sees the head of each request.
    pub fn set(&self, policy: impl FnMut(&str) -> Fault + Send + 'static) {
        self.shared.lock().unwrap().policy = Box::new(policy);
    }

    /// Returns the requests since the last call, each with the size of its response.
    pub fn take_log(&self) -> Vec<(String, usize)> {
        std::mem::take(&mut self.shared.lock().unwrap().log)
    }
}

/// Returns the value of a header in a request's head.
pub fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let mut headers = head.lines().filter_map(|line| line.split_once(": "));
    headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// Relays one request for each connection, so that a response ends where the connection does.
fn relay(mut client: TcpStream, upstream: u16, shared: &Mutex<Shared>) -> std::io::Result<()> {
    let (mut reader, mut head) = (BufReader::new(client.try_clone()?), String::new());
    // A client that tries TLS first falls back when it gets an answer in plain HTTP, as from a real server.
    if reader.fill_buf()?.first() == Some(&0x16) {
        return client.write_all(b"HTTP/1.0 400 Bad Request\r\n\r\n");
    }
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head)? == 0 {
            return Ok(());
        }
    }
    let length = header(&head, "content-length").and_then(|length| length.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body)?;
    let fault = (shared.lock().unwrap().policy)(&head);
    let mut response = Vec::new();
    let reply = match &fault {
        Fault::Status(status) | Fault::Late(_, status) => Some((status, "", "")),
        Fault::Reply(status, headers, body) => Some((status, &headers[..], &body[..])),
        _ => None,
    };
    if let Some((status, headers, body)) = reply {
        let length = body.len();
        write!(
            response,
            "HTTP/1.1 {status} Fault\r\n{headers}Content-Length: {length}\r\nConnection: close\r\n\r\n{body}"
        )?;
    } else {
        let head = if matches!(fault, Fault::Whole) { head.replace("\nrange:", "\nx-range:") } else { head.clone() };
        let mut server = TcpStream::connect(("127.0.0.1", upstream))?;
        server.write_all(&[head.replacen("\r\n", "\r\nConnection: close\r\n", 1).as_bytes(), &body].concat())?;
        server.read_to_end(&mut response)?;
    }
    let body_start = response.windows(4).position(|bytes| bytes == b"\r\n\r\n").map_or(0, |at| at + 4);
    let middle = body_start.midpoint(response.len());
    match fault {
        Fault::Cut => response.truncate(middle),
        Fault::Corrupt => response[middle] ^= 1,
        Fault::Late(time, _) => std::thread::sleep(time),
        Fault::Hold(lock) => drop(lock.lock()),
        _ => {}
    }
    shared.lock().unwrap().log.push((head, response.len()));
    client.write_all(&response)
}
