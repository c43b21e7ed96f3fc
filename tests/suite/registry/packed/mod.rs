//! Packed copies, in the real registry on loopback.

mod pull;
mod push;
mod signatures;
mod sources;

use serde_json::Value;

use crate::support::archive::{Layout, Tar};
use crate::support::copies::RegistrySite;
use crate::support::servers::{Proxy, Server};
use crate::support::{Scratch, random_bytes};

const FILE_BYTES: usize = 100_000;

fn content(seed: u64) -> Vec<u8> {
    random_bytes(seed, FILE_BYTES)
}

/// Returns a layer with a file for each seed, which is the same in every layer.
fn layer_of(seeds: impl IntoIterator<Item = u64>) -> Vec<u8> {
    seeds.into_iter().fold(Tar::new(), |tar, seed| tar.file(&format!("f{seed}"), content(seed))).finish()
}

/// A registry that allows deleting, with a proxy in front of it for reading.
struct Site {
    scratch: Scratch,
    server: Server,
    proxy: Proxy,
}

impl RegistrySite for Site {
    fn scratch(&self) -> &Scratch {
        &self.scratch
    }

    fn server(&self) -> &Server {
        &self.server
    }
}

impl Site {
    fn new() -> Self {
        let mut scratch = Scratch::new();
        scratch.environment.push(("REGISTRY_STORAGE_DELETE_ENABLED".into(), "true".into()));
        let server = Server::registry(&scratch, "", "");
        Self { proxy: Proxy::new(&server), server, scratch }
    }

    /// Returns an image's name behind the proxy, with the flag that it needs.
    fn watched(&self, name: &str) -> String {
        format!("docker://127.0.0.1:{}/{name} --plain-http", self.proxy.port)
    }

    /// Returns the path in a mount of the image that [`Self::watched`] names.
    fn path_of(&self, name: &str) -> String {
        format!("images/127.0.0.1@{}/{}", self.proxy.port, name.replace(':', "@"))
    }

    /// Puts an image into `repo` under `name`, and leaves it in `layout`.
    fn import(&self, name: &str, layers: &[Vec<u8>]) {
        let _ = std::fs::remove_dir_all(self.scratch.path("layout"));
        Layout(&self.scratch.path("layout")).image("1", layers);
        self.scratch.run(&format!("import repo layout --name {name}"));
    }

    /// Puts an image into `repo`, and has skopeo put it into the registry.
    fn publish(&self, name: &str, layers: &[Vec<u8>]) {
        self.import(name, layers);
        self.scratch
            .shell(&format!("skopeo copy -q --dest-tls-verify=false oci:layout:1 docker://{}", self.direct(name)));
    }

    /// Pushes the item `name` under the same name, and returns the report.
    #[track_caller]
    fn push(&self, name: &str, flags: &str) -> Value {
        self.scratch.run(&format!("push repo {} --item {name} --json {flags}", self.watched(name))).json()
    }

    fn tags(&self, repository: &str) -> Vec<String> {
        crate::support::names(
            self.scratch.path(format!("registry/docker/registry/v2/repositories/{repository}/_manifests/tags")),
        )
    }

    /// Returns how many bytes have been downloaded through the proxy since the last call.
    fn downloaded(&self) -> usize {
        self.proxy.take_log().iter().map(|(_, bytes)| bytes).sum()
    }

    fn stored_bytes(&self) -> usize {
        self.scratch.shell("find registry -name data -type f -exec cat {} + | wc -c").trim().parse().unwrap()
    }

    fn collect_garbage(&self, flags: &str) {
        self.scratch.shell(&format!("docker-registry garbage-collect {flags} registry{}.yml", self.server.port));
    }

    fn delete(&self, name: &str) {
        self.scratch.shell(&format!("skopeo delete --tls-verify=false docker://{}", self.direct(name)));
    }
}
