//! Pods that start from packed copies, on containerd 2 with the manual's config.

mod fill;
mod logins;
mod metrics;
mod trust;

use std::ops::Range;

use serde_json::Value;

use super::cri::{Cri, Pod};
use super::node::{Node, SOCKET, busybox, with_repository};
use crate::support::archive::Tar;
use crate::support::copies::RegistrySite;
use crate::support::engine::Containerd;
use crate::support::servers::Server;
use crate::support::{Scratch, eventually, random_bytes, sha256, write_keys};

/// Each file has chunks of its own, and is fetched apart from the others.
const FILE_BYTES: usize = 1_500_000;

fn content(seed: u64) -> Vec<u8> {
    random_bytes(seed, FILE_BYTES)
}

/// Returns a layer with a file for each seed, which is the same in every layer.
fn layer_of(seeds: Range<u64>) -> Vec<u8> {
    seeds.fold(Tar::new(), |tar, seed| tar.file(&format!("f{seed}"), content(seed))).finish()
}

/// Returns a node that runs pods, and has the keys `one`, `two` and `three`. In `flags`, HOST stands for its registry.
fn node_with(flags: &str) -> Node {
    let scratch = with_repository();
    write_keys(&scratch);
    let mut node = Node::start(scratch, Containerd::V2, "repo --cache cache");
    node.cri.pull(&node.publish("pause:1", &[busybox()])).unwrap();
    node.use_flags(flags);
    node.proxy.take_log();
    node
}

/// The image service that a kubelet is pointed at.
fn kubelet() -> Cri {
    Cri(SOCKET.into())
}

impl RegistrySite for Node {
    fn scratch(&self) -> &Scratch {
        &self.scratch
    }

    fn server(&self) -> &Server {
        &self.registry
    }
}

impl Node {
    fn use_flags(&mut self, flags: &str) {
        let flags = flags.replace("HOST", &format!("127.0.0.1:{}", self.proxy.port));
        self.reconfigure(&format!("repo --cache cache {flags}"));
    }

    /// Puts an image of busybox and `layers` into the registry with a copy, and returns its name behind the proxy.
    fn publish_packed(&self, name: &str, layers: &[Vec<u8>], push_flags: &str) -> String {
        let image = self.publish(name, &[&[busybox()], layers].concat());
        self.scratch.run(&format!("import ci layout --name {name}"));
        self.push_copy(name, push_flags);
        image
    }

    fn push_copy(&self, name: &str, flags: &str) {
        self.scratch.run(&format!("push ci docker://{} --item {name} --plain-http {flags}", self.direct(name)));
    }

    /// Returns how many bytes the registry has sent since the last call.
    fn sent_bytes(&self) -> usize {
        self.proxy.take_log().iter().map(|(_, bytes)| bytes).sum()
    }

    fn status(&self) -> Value {
        self.scratch.run("status state/mount --json").json()
    }

    fn fills(&self) -> Vec<Value> {
        self.status()[0]["fills"].as_array().cloned().unwrap_or_default()
    }

    fn is_lazy(&self, layer: &[u8]) -> bool {
        self.fills().iter().any(|fill| fill["layer"] == format!("sha256:{}", sha256(layer)))
    }

    #[track_caller]
    fn await_whole(&self) {
        eventually("the fills end", || self.fills().is_empty());
    }

    /// Kills the servers of both mounts.
    fn kill_servers(&self) {
        for mount in self.status().as_array().unwrap() {
            let server = rustix::process::Pid::from_raw(mount["server_pid"].as_i64().unwrap() as i32).unwrap();
            rustix::process::kill_process(server, rustix::process::Signal::KILL).unwrap();
        }
    }
}

impl Pod {
    #[track_caller]
    fn assert_reads(&self, seeds: Range<u64>) {
        for seed in seeds {
            assert_eq!(self.shell(&format!("busybox sha256sum < /f{seed}"))[..64], sha256(content(seed)));
        }
    }

    fn gets_eio(&self, path: &str) -> bool {
        self.shell(&format!("cat {path} 2>&1 > /tmp/read || true")).contains("Input/output error")
    }
}
