//! The credentials that a kubelet sends with a pull, and how a node's processes share them.
//!
//! They are in a [`LoginTable`], in the memory of a mount. The others ask for them on a socket, with one line of JSON
//! for the request and one for the answer.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Login;
use super::file::login_in;
use crate::error::{Context, Result, error};
use crate::limits;
use crate::network::{AttemptError, RetryPolicy};
use crate::registry::reference::canonical_host;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// A server that is killed drops the request that it had taken, and the next one answers it.
const RETRIES: RetryPolicy = RetryPolicy {
    attempts: 5,
    first_pause: Duration::from_millis(10),
    time_limit: Duration::from_secs(5),
    retry_after_limit: Duration::ZERO,
};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct PodLogin {
    login: Login,
    /// The only host that may be sent the login. Without one, the repository's mirrors get it too, as from containerd.
    host: Option<String>,
}

impl fmt::Debug for PodLogin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PodLogin").field("host", &self.host).finish_non_exhaustive()
    }
}

impl PodLogin {
    /// `entry` has the fields of an entry in docker's `config.json`. Returns `None` if they hold no login.
    pub(crate) fn new(entry: &serde_json::Value, server: &str) -> Option<Self> {
        let host = server.split_once("://").map_or(server, |(_, rest)| rest).split('/').next();
        Some(Self { login: login_in(entry).ok()??, host: host.filter(|host| !host.is_empty()).map(str::to_owned) })
    }

    pub(super) fn for_host(self, host: &str) -> Option<Login> {
        self.host
            .is_none_or(|own| canonical_host(&own).eq_ignore_ascii_case(canonical_host(host)))
            .then_some(self.login)
    }
}

/// A later release may be at either end, so variants may be added, and none changed.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Request {
    Get(String),
    Put(String, PodLogin),
    /// The logins of all other repositories are forgotten.
    Retain(Vec<String>),
}

/// The logins by repository.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct LoginTable(BTreeMap<String, PodLogin>);

fn write_line(mut socket: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    socket.set_write_timeout(Some(ANSWER_TIMEOUT))?;
    socket.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

fn read_line<T: DeserializeOwned>(socket: &UnixStream) -> io::Result<T> {
    socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    let mut line = Vec::new();
    BufReader::new(socket.take(limits::JSON_BYTES)).read_until(b'\n', &mut line)?;
    // The parser's own message could quote a secret.
    serde_json::from_slice(&line).map_err(|_| io::Error::other("no whole message came"))
}

impl LoginTable {
    /// Answers one request. A change is passed to `save` before the client hears of it.
    pub(crate) fn answer(&mut self, client: &UnixStream, save: impl Fn(&Self) -> io::Result<()>) -> io::Result<()> {
        match read_line(client)? {
            Request::Get(repository) => return write_line(client, &self.0.get(&repository)),
            Request::Put(repository, login) => _ = self.0.insert(repository, login),
            Request::Retain(kept) => self.0.retain(|repository, _| kept.contains(repository)),
        }
        save(self)?;
        write_line(client, &None::<PodLogin>)
    }
}

/// The socket behind which a [`LoginTable`] is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LoginSocket(PathBuf);

impl LoginSocket {
    /// Returns the socket of the mount that serves the layers in a snapshotter's folder `held`.
    pub(crate) fn beside(held: &Path) -> Self {
        Self(held.with_added_extension("logins"))
    }

    /// Passes a short path of the socket to `call`. Its own may be over the 107 bytes that an address can have.
    fn with_short_path<T>(&self, call: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
        let folder = File::open(self.0.parent().unwrap_or(&self.0))?;
        call(Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(self.0.file_name().unwrap_or_default()))
    }

    /// Makes the socket, in place of one that an earlier mount has left.
    pub(crate) fn listen(&self) -> Result<UnixListener> {
        let _ = std::fs::remove_file(&self.0);
        self.with_short_path(UnixListener::bind).at_path(&self.0)
    }

    fn ask(&self, request: &Request) -> Result<Option<PodLogin>> {
        let attempt = |_: &mut Duration| {
            let socket = self.with_short_path(UnixStream::connect).map_err(|cause| {
                error!(
                    NotFound,
                    "no mount keeps pods' logins ({cause}); one of an earlier release needs `mpkgfs reload`"
                )
            })?;
            let answer = write_line(&socket, request).and_then(|()| read_line(&socket));
            answer.map_err(|cause| AttemptError::transient(error!(Io, "the mount does not answer: {cause}")))
        };
        RETRIES.run("pods' logins", attempt).at_path(&self.0)
    }

    /// Without a mount there is no login, and that is no error.
    pub(crate) fn get(&self, repository: &str) -> Result<Option<PodLogin>> {
        match self.ask(&Request::Get(repository.to_owned())) {
            Err(error) if error.kind() == crate::ErrorKind::NotFound => Ok(None),
            outcome => outcome,
        }
    }

    pub(crate) fn put(&self, repository: &str, login: &PodLogin) -> Result<()> {
        self.ask(&Request::Put(repository.to_owned(), login.clone())).map(drop)
    }

    pub(crate) fn retain(&self, repositories: Vec<String>) -> Result<()> {
        self.ask(&Request::Retain(repositories)).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_login_that_names_a_server_goes_to_no_other_and_is_never_shown() {
        let entry = json!({"username": "me", "password": "secret"});
        let named = PodLogin::new(&entry, "https://index.docker.io/v1/").unwrap();
        assert!(!format!("{named:?}").contains("secret"));
        assert!(named.clone().for_host("docker.io").is_some());
        assert!(named.for_host("mirror.test").is_none());
        assert!(PodLogin::new(&entry, "").unwrap().for_host("mirror.test").is_some());
        assert_eq!(PodLogin::new(&json!({"username": "", "auth": ""}), ""), None);
    }
}
