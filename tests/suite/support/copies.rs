//! What tests read of packed copies in the real registry, and how they forge one.

use serde_json::Value;

use super::servers::Server;
use super::{Scratch, sha256};

pub trait RegistrySite {
    fn scratch(&self) -> &Scratch;

    fn server(&self) -> &Server;

    /// Returns an image's name in the registry.
    fn direct(&self, name: &str) -> String {
        format!("127.0.0.1:{}/{name}", self.server().port)
    }

    fn manifest(&self, name: &str) -> String {
        self.scratch().shell(&format!("skopeo inspect --raw --tls-verify=false docker://{}", self.direct(name)))
    }

    fn digest(&self, name: &str) -> String {
        format!("sha256:{}", sha256(self.manifest(name)))
    }

    /// Returns the name of an image's packed copy.
    fn copy_of(&self, name: &str) -> String {
        format!("{}:{}.mpkgfs", name.split(':').next().unwrap(), self.digest(name).replace(':', "-"))
    }

    /// Does what anyone who may push can: puts a manifest under a tag. The blobs must be there.
    fn put_manifest(&self, name: &str, manifest: &str) {
        let url = format!("{}/v2/{}", self.server().url(), name.replace(':', "/manifests/"));
        self.scratch().write("manifest.json", manifest);
        let header = "Content-Type: application/vnd.oci.image.manifest.v1+json";
        self.scratch().shell(&format!("curl -fsS -X PUT -H '{header}' --data-binary @manifest.json {url}"));
    }

    /// Gives `name` a copy that claims to be its own and has the files of `other`, which is in the same repository.
    fn forge_copy(&self, name: &str, other: &str) {
        use base64::prelude::{BASE64_STANDARD, Engine};
        let mut copy: Value = serde_json::from_str(&self.manifest(&self.copy_of(other))).unwrap();
        let mut description: Value =
            serde_json::from_slice(&BASE64_STANDARD.decode(copy["config"]["data"].as_str().unwrap()).unwrap()).unwrap();
        let image: Value = serde_json::from_str(&self.manifest(name)).unwrap();
        let config = self
            .scratch()
            .attempt_shell(&format!("skopeo inspect --config --tls-verify=false docker://{}", self.direct(name)))
            .json();
        (description["manifest"], description["config"]) =
            (self.digest(name).into(), image["config"]["digest"].clone());
        description["layers"][0]["diff_id"] = config["rootfs"]["diff_ids"][0].clone();

        let (bytes, repository) = (description.to_string(), name.split(':').next().unwrap());
        let digest = format!("sha256:{}", sha256(&bytes));
        self.scratch().write("description.json", &bytes);
        self.scratch().shell(&format!(
            "place=$(curl -fsS -X POST -w '%header{{location}}' {}/v2/{repository}/blobs/uploads/)
            curl -fsS -X PUT -H Content-Type: --data-binary @description.json \"$place&digest={digest}\"",
            self.server().url()
        ));
        copy["config"] =
            serde_json::json!({"mediaType": copy["config"]["mediaType"], "digest": digest, "size": bytes.len()});
        self.put_manifest(&self.copy_of(name), &copy.to_string());
    }
}
