//! Packed copies, in the real registry on loopback.

mod pull;
mod push;
mod signatures;
mod sources;

use serde_json::Value;

use crate::support::archive::{Layout, Tar};
use crate::support::servers::{Proxy, Server};
use crate::support::{Scratch, random_bytes, sha256};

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

impl Site {
    fn new() -> Self {
        let mut scratch = Scratch::new();
        scratch.environment.push(("REGISTRY_STORAGE_DELETE_ENABLED".into(), "true".into()));
        let server = Server::registry(&scratch, "", "");
        Self { proxy: Proxy::new(&server), server, scratch }
    }

    /// Returns an image's name in the registry.
    fn direct(&self, name: &str) -> String {
        format!("127.0.0.1:{}/{name}", self.server.port)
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

    fn manifest(&self, name: &str) -> String {
        self.scratch.shell(&format!("skopeo inspect --raw --tls-verify=false docker://{}", self.direct(name)))
    }

    fn digest(&self, name: &str) -> String {
        format!("sha256:{}", sha256(self.manifest(name)))
    }

    /// Returns the name of an image's packed copy.
    fn copy_of(&self, name: &str) -> String {
        format!("{}:{}.mpkgfs", name.split(':').next().unwrap(), self.digest(name).replace(':', "-"))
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

    /// Does what anyone who may push can: puts a manifest under a tag. The blobs must be there.
    fn put_manifest(&self, name: &str, manifest: &str) {
        let url = format!("{}/v2/{}", self.server.url(), name.replace(':', "/manifests/"));
        self.scratch.write("manifest.json", manifest);
        let header = "Content-Type: application/vnd.oci.image.manifest.v1+json";
        self.scratch.shell(&format!("curl -fsS -X PUT -H '{header}' --data-binary @manifest.json {url}"));
    }

    /// Gives `name` a copy that claims to be its own and has the files of `other`, which is in the same repository.
    fn forge_copy(&self, name: &str, other: &str) {
        use base64::prelude::{BASE64_STANDARD, Engine};
        let mut copy: Value = serde_json::from_str(&self.manifest(&self.copy_of(other))).unwrap();
        let mut description: Value =
            serde_json::from_slice(&BASE64_STANDARD.decode(copy["config"]["data"].as_str().unwrap()).unwrap()).unwrap();
        let image: Value = serde_json::from_str(&self.manifest(name)).unwrap();
        let config = self
            .scratch
            .attempt_shell(&format!("skopeo inspect --config --tls-verify=false docker://{}", self.direct(name)))
            .json();
        (description["manifest"], description["config"]) =
            (self.digest(name).into(), image["config"]["digest"].clone());
        description["layers"][0]["diff_id"] = config["rootfs"]["diff_ids"][0].clone();

        let (bytes, repository) = (description.to_string(), name.split(':').next().unwrap());
        let digest = format!("sha256:{}", sha256(&bytes));
        self.scratch.write("description.json", &bytes);
        self.scratch.shell(&format!(
            "place=$(curl -fsS -X POST -w '%header{{location}}' {}/v2/{repository}/blobs/uploads/)
            curl -fsS -X PUT -H Content-Type: --data-binary @description.json \"$place&digest={digest}\"",
            self.server.url()
        ));
        copy["config"] =
            serde_json::json!({"mediaType": copy["config"]["mediaType"], "digest": digest, "size": bytes.len()});
        self.put_manifest(&self.copy_of(name), &copy.to_string());
    }
}
