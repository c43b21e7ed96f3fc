//! Signatures in a registry, with cosign 2 and 3 as the peers.

use super::{Site, content, layer_of};
use crate::support::copies::RegistrySite;
use crate::support::engine::Containerd;
use crate::support::{Outcome, write_keys};

/// Returns the command of each cosign, with what it needs to work offline when it signs.
fn cosigns() -> [(String, &'static str); 2] {
    let command = |debian: Containerd| format!("COSIGN_PASSWORD= {}/bin/cosign", debian.folder().display());
    [
        (command(Containerd::V1_7), "--tlog-upload=false"),
        (command(Containerd::V2), "--tlog-upload=false --use-signing-config=false"),
    ]
}

fn site_with_keys() -> Site {
    let site = Site::new();
    write_keys(&site.scratch);
    site
}

fn read(site: &Site, name: &str, flags: &str) -> Outcome {
    site.scratch.attempt(&format!("cat {} {}/rootfs/f1 {flags}", site.watched(name), site.path_of("app:1")))
}

#[track_caller]
fn assert_is_lazy(outcome: Outcome) {
    assert!(outcome.stdout == content(1) && outcome.stderr.is_empty(), "{}", outcome.stderr);
}

#[test]
fn cosign_verifies_what_we_sign_and_a_key_accepts_nothing_else() {
    let site = site_with_keys();
    site.publish("app:1", &[layer_of(0..3)]);
    site.push("app:1", "");
    read(&site, "app:1", "--key one.pub").failed_with(&["none of the keys has signed"]);
    site.push("app:1", "--sign-key one.pem");
    site.push("app:1", "--sign-key two.pem");
    for (cosign, _) in cosigns() {
        let verify = |key: &str| {
            let copy = site.direct(&site.copy_of("app:1"));
            site.scratch.attempt_shell(&format!("{cosign} verify --insecure-ignore-tlog --key {key} {copy}")).code
                == Some(0)
        };
        assert_eq!(["one.pub", "two.pub", "three.pub"].map(verify), [true, true, false], "{cosign}");
    }
    let pinned = format!("app:1@{}", site.digest("app:1"));
    assert_is_lazy(read(&site, &pinned, "--key three.pub --key one.pub"));
    read(&site, "app:1", "--key three.pub").failed_with(&["none of the keys has signed"]);
    site.scratch
        .attempt(&format!("pull node {} --key one.pub", site.watched("app:1")))
        .failed_with(&["none of the keys"]);
    site.scratch.attempt(&format!("push repo {} --item app:1", site.watched("app:1"))).failed_with(&["--sign-key"]);

    // A copy that is signed for another image does not pass, nor does the signature of another copy.
    site.publish("app:other", &[layer_of(1..9)]);
    site.push("app:other", "--sign-key one.pem");
    let signature_of = |name: &str| format!("app:{}.sig", site.digest(&site.copy_of(name)).replace(':', "-"));
    site.put_manifest(&site.copy_of("app:1"), &site.manifest(&site.copy_of("app:other")));
    read(&site, "app:1", "--key one.pub").failed_with(&["another image"]);
    site.forge_copy("app:1", "app:other");
    site.put_manifest(&signature_of("app:1"), &site.manifest(&signature_of("app:other")));
    read(&site, "app:1", "--key one.pub").failed_with(&["none of the keys has signed"]);

    let signature = signature_of("app:other");
    site.delete("app:other");
    site.push("app:1", "--prune --force --sign-key one.pem");
    assert!(!site.tags("app").contains(&signature.replace("app:", "")));
    assert_is_lazy(read(&site, "app:1", "--key one.pub"));
}

#[test]
fn what_cosign_2_and_3_sign_is_accepted_and_an_attestation_is_not() {
    for (cosign, offline) in cosigns() {
        let site = site_with_keys();
        site.publish("app:1", &[layer_of(0..3)]);
        site.scratch.write("claim.json", "{}");
        site.scratch.shell(&format!("{cosign} generate-key-pair"));
        let run = |verb: &str, name: &str| {
            let image = format!("{}@{}", site.direct("app"), site.digest(name));
            site.scratch.shell(&format!("{cosign} {verb} --yes {offline} --key cosign.key {image}"));
        };
        let pull = |key: &str| site.scratch.attempt(&format!("pull node {} --key {key}", site.watched("app:1")));
        run("attest --predicate claim.json", "app:1");
        pull("cosign.pub").failed_with(&["none of the keys has signed it"]);
        assert!(!site.scratch.path("node").exists());
        run("sign", "app:1");
        pull("two.pub").failed_with(&["none of the keys has signed it"]);
        pull("cosign.pub").succeeded();

        site.push("app:1", "");
        let whole = read(&site, "app:1", "--key cosign.pub").succeeded();
        assert!(whole.stdout == content(1) && whole.stderr.contains("pulled whole"), "{}", whole.stderr);
        run("sign", &site.copy_of("app:1"));
        assert_is_lazy(read(&site, "app:1", "--key cosign.pub"));
        site.scratch.attempt(&format!("push repo {} --item app:1", site.watched("app:1"))).failed_with(&["--sign-key"]);
    }
}

#[test]
fn a_signed_push_reuses_the_packs_of_an_unsigned_copy_only_if_they_are_what_it_says() {
    let site = site_with_keys();
    site.publish("app:0", &[layer_of(0..30)]);
    site.push("app:0", "");
    site.publish("app:1", &[layer_of(1..31)]);
    site.downloaded();
    assert_eq!(site.push("app:1", "--sign-key one.pem")["packed_copy"]["reused_packs"], 1);
    assert!(site.downloaded() > 29 * super::FILE_BYTES);

    site.publish("app:2", &[layer_of(2..32)]);
    site.push("app:2", "--sign-key one.pem");
    assert!(site.downloaded() < super::FILE_BYTES);
    site.scratch.run(&format!("fsck {} --key one.pub", site.watched("app:2")));

    site.scratch
        .shell("mkdir mnt; mpkgfs mount repo mnt --record; cat mnt/images/app@2/rootfs/f3 > read; mpkgfs unmount mnt");
    let by_another = format!("push repo {} --item app:2 --sign-key two.pem", site.watched("app:2"));
    site.scratch.attempt(&by_another).failed_with(&["another key", "--force"]);
    site.push("app:2", "--sign-key two.pem --key one.pub");
}

#[test]
fn a_signed_artifact_passes_a_pull_with_its_key_and_a_policy_that_is_not_met_gets_a_warning() {
    let site = site_with_keys();
    site.scratch.write("tool.wasm", b"\0asm\x01\0\0\0");
    site.scratch.run("import repo tool.wasm");
    site.scratch.run(&format!("push repo {} --item tool.wasm --sign-key one.pem", site.watched("tool:1")));
    let demand = serde_json::json!({"type": "sigstoreSigned", "keyPath": site.scratch.path("one.pub")});
    let scopes = serde_json::json!({format!("127.0.0.1:{}", site.proxy.port): [demand]});
    let policy = serde_json::json!({"default": [{"type": "insecureAcceptAnything"}], "transports": {"docker": scopes}});
    site.scratch.write("home/.config/containers/policy.json", policy.to_string());
    let warning = |flags: &str| site.scratch.run(&format!("pull node {} {flags}", site.watched("tool:1"))).stderr;
    assert_eq!(warning("--key one.pub"), "");
    assert!(warning("").contains("policy.json demands \"sigstoreSigned\""));
    assert!(warning("--key one.pub --key two.pub").contains("sigstoreSigned"));
}
