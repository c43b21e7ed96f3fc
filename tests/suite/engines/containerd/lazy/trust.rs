//! Which images start lazily, and what a false copy can and cannot do.

use tonic::Code;

use super::super::node::{SOCKET, busybox, chain_id, content_of, in_private_namespaces, layer_with};
use super::super::protocol::{Client, REF};
use super::{FILE_BYTES, kubelet, layer_of, node_with};
use crate::support::archive::Tar;
use crate::support::copies::RegistrySite;
use crate::support::servers::{Fault, Server};
use crate::support::{eventually, names};

#[test]
fn a_signed_image_starts_with_only_what_it_reads_and_any_other_is_downloaded() {
    in_private_namespaces(|| {
        let node = node_with("--key one.pub --fill off");
        let layers = [layer_of(0..8), layer_of(8..9)];
        let image = node.publish_packed("app:1", &layers, "--sign-key one.pem");
        node.cri.pull(&image).unwrap();
        node.assert_logged(&[busybox(), layers[0].clone()], &format!("copy of {image}, which a key has signed"));
        assert_eq!(node.unpacked_files(), "\n");
        let pod = node.cri.run_pod(&image);
        pod.assert_reads(3..4);
        let log = node.proxy.take_log();
        assert_eq!(log.iter().filter(|(head, _)| head.contains(".mpkgfs ")).count(), 1);
        assert!(log.iter().map(|(_, bytes)| bytes).sum::<usize>() < 2 * FILE_BYTES);
        pod.assert_reads(0..9);
        let status = node.scratch.run("status state/mount").text();
        assert_eq!(status.matches("--fill is off").count(), 2, "{status}");
        node.scratch.shell("mpkgfs gc repo; mpkgfs fsck repo");

        for (name, flags) in [("unsigned:1", ""), ("foreign:1", "--sign-key two.pem")] {
            let layers = [layer_with(name), layer_with("second")];
            node.cri.pull(&node.publish_packed(name, &layers, flags)).unwrap();
            assert_eq!(node.downloads(&layers[..1]), [1]);
            assert!(node.log().contains(&format!("{name}: none of the keys has signed its packed copy")));
            assert!(!node.is_lazy(&layers[0]));
        }
    });
}

#[test]
fn a_trusted_repository_is_matched_on_whole_parts_and_only_by_tag() {
    in_private_namespaces(|| {
        let mut node = node_with("");
        let asks_for_copy = |node: &super::Node, image: &str| {
            node.cri.pull(image).unwrap();
            node.proxy.take_log().iter().filter(|(head, _)| head.contains("mpkgfs/0")).count()
        };
        assert_eq!(asks_for_copy(&node, &node.publish_packed("team/early:1", &[layer_with("early")], "")), 0);

        node.use_flags("--trust HOST/team --fill off");
        assert_eq!(asks_for_copy(&node, &node.publish_packed("team-b/app:1", &[layer_with("b")], "")), 0);
        assert!(node.log().contains("team-b/app:1: --trust does not take in its repository"));
        let pinned = node.publish_packed("team/pinned:1", &[layer_with("pinned")], "");
        assert_eq!(
            asks_for_copy(&node, &pinned.replace("pinned:1", &format!("pinned@{}", node.digest("team/pinned:1")))),
            0
        );
        assert!(node.log().contains("it is named by a digest"));

        // An image without a copy costs one look, however many layers it has.
        let bare = node.publish("team/bare:1", &[layer_with("one"), layer_with("two"), layer_with("three")]);
        assert_eq!(asks_for_copy(&node, &bare), 2, "one request finds the scheme, and one the copy missing");
        assert!(node.log().contains("team/bare:1: it has no packed copy"));

        let image = node.publish_packed("team/app:1", &[layer_with("app")], "");
        node.cri.pull(&image).unwrap();
        assert_eq!(node.cri.run_pod(&image).shell("cat /app"), content_of("app"));
        assert_eq!(node.downloads(&[layer_with("app")]), [0]);
        assert_eq!(node.fills().len(), 1);
    });
}

#[test]
fn a_silent_registry_is_waited_for_once() {
    in_private_namespaces(|| {
        let node = node_with("--trust HOST");
        let hold = std::sync::Arc::new(std::sync::Mutex::new(()));
        let (_held, for_proxy) = (hold.lock().unwrap(), hold.clone());
        node.proxy
            .set(move |head| if head.contains("mpkgfs/0") { Fault::Hold(for_proxy.clone()) } else { Fault::None });
        for name in ["first", "second"] {
            let image = node.publish_packed(&format!("{name}:1"), &[layer_with(name), layer_with("top")], "");
            node.cri.pull(&image).unwrap();
            assert_eq!(node.cri.run_pod(&image).shell(&format!("cat /{name}")), content_of(name));
        }
        assert_eq!(node.log().matches("its registry did not answer within 1.8 s").count(), 1, "{}", node.log());
    });
}

#[test]
fn a_hostile_image_cannot_put_a_false_base_layer_under_others() {
    in_private_namespaces(|| {
        let node = node_with("--trust HOST/team --key one.pub");
        let (base, forged) = ([Tar::new().file("base", "true").finish()], [Tar::new().file("base", "false").finish()]);
        let hostile = node.publish("evil/app:1", &base);
        node.publish("evil/app:forged", &forged);
        node.scratch.run("import ci layout --name evil/app:forged");
        node.push_copy("evil/app:forged", "--sign-key two.pem");
        node.forge_copy("evil/app:1", "evil/app:forged");

        // A manifest's annotations can become these labels, which name a trusted repository.
        let (chain_id, manifest) = (chain_id(&base), node.digest("evil/app:1"));
        for (key, image) in
            [("claims-team", hostile.replace("evil", "team")), ("climbs", hostile.replace("evil", "team/../evil"))]
        {
            let labels = [
                (REF, &*chain_id),
                ("containerd.io/snapshot/cri.image-ref", &image),
                ("containerd.io/snapshot/cri.manifest-digest", &manifest),
            ];
            assert_eq!(Client(SOCKET.into()).code("Prepare", key, "", &labels), Code::Ok);
        }
        node.cri.pull(&hostile).unwrap();
        assert!(!node.log().contains("lazily"), "{}", node.log());

        let honest = node.publish("team/app:1", &[base[0].clone(), busybox()]);
        node.cri.pull(&honest).unwrap();
        assert_eq!(node.cri.run_pod(&honest).shell("cat /base"), "true");
    });
}

#[test]
fn a_false_layer_from_a_trusted_repository_gives_errors_once_it_is_found_and_is_replaced() {
    in_private_namespaces(|| {
        let mut node = node_with("--trust HOST --fill off");
        let layer = |word: &str, mode| {
            Tar::new().directory("etc", mode).file("etc/small", word).file("etc/large", word.repeat(100)).finish()
        };
        let upper = Tar::new().file("etc/upper", "").finish();
        let image = node.publish("app:1", &[layer("true", 0o750), upper.clone(), busybox()]);
        node.publish("app:forged", &[layer("false", 0o777), upper, busybox()]);
        node.scratch.run("import ci layout --name app:forged");
        node.push_copy("app:forged", "");
        node.forge_copy("app:1", "app:forged");
        node.cri.pull(&image).unwrap();
        let early = node.cri.run_pod(&image);
        assert_eq!(early.shell("cat /etc/large > /dev/null; cat /etc/small; stat -c ' %a' /etc"), "false 777\n");

        node.use_flags("--trust HOST");
        node.await_whole();
        assert!(node.log().contains("is false; the containers that have run it"), "{}", node.log());
        for path in ["/etc/small", "/etc/large"] {
            eventually("the false layer gives errors", || early.gets_eio(path));
        }
        node.kill_servers();
        assert!(early.gets_eio("/etc/large"));
        let later = node.cri.run_pod(&image);
        assert_eq!(later.shell("cat /etc/small /etc/large; stat -c ' %a' /etc"), "true".repeat(101) + " 750\n");
    });
}

#[test]
fn a_layer_that_no_blob_of_its_image_has_is_taken_from_the_next_image_that_has_it() {
    in_private_namespaces(|| {
        let node = node_with("--trust HOST/team");
        let (base, forged) = (Tar::new().file("base", "true").finish(), Tar::new().file("base", "false").finish());
        let hostile = node.publish("team/app:1", std::slice::from_ref(&base));
        node.publish("team/app:forged", &[forged]);
        node.scratch.run("import ci layout --name team/app:forged");
        node.push_copy("team/app:forged", "");
        node.forge_copy("team/app:1", "team/app:forged");
        let blob = format!("team/app{}", super::super::node::blob_path(&base));
        node.proxy.set(move |head| if head.contains(&blob) { Fault::Status(404) } else { Fault::None });
        kubelet().pull(&hostile).unwrap();
        eventually("it is found to be false", || node.log().contains("is not whole yet"));
        assert!(node.cri.has(&hostile) && !kubelet().has(&hostile));

        let honest = node.publish("other/app:1", &[base, busybox()]);
        kubelet().pull(&honest).unwrap();
        assert_eq!(node.cri.run_pod(&honest).shell("cat /base"), "true");
        assert!(kubelet().has(&honest));
    });
}

#[test]
fn mirrors_and_certificates_come_from_hosts_toml() {
    in_private_namespaces(|| {
        let scratch = super::with_repository();
        scratch.shell(
            "mkdir -p hosts/registry.test; cd hosts/registry.test
             openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout tls.key -out tls.pem \
                 -subj /CN=test -addext subjectAltName=IP:127.0.0.1",
        );
        let secure = Server::registry(
            &scratch,
            "tls: {certificate: hosts/registry.test/tls.pem, key: hosts/registry.test/tls.key}",
            "",
        );
        let hosts = scratch.path("hosts");
        let config = format!(
            "{}[plugins.'io.containerd.cri.v1.images'.registry]\nconfig_path = {hosts:?}",
            super::Containerd::V2.config()
        );
        let flags = "repo --cache cache --hosts-dir hosts --trust registry.test --fill off";
        let node = super::Node::configured(scratch, super::Containerd::V2, &config, flags);
        node.cri.pull(&node.publish("pause:1", &[busybox()])).unwrap();
        node.scratch.write(
            "hosts/registry.test/hosts.toml",
            format!(
                "server = 'https://127.0.0.1:{}'\nca = 'tls.pem'\n[host.'{}']\ncapabilities = ['pull']\nheader.x-team = 'ours'",
                secure.port,
                node.proxy.url()
            ),
        );
        node.publish_packed("app:1", &[layer_of(0..2)], "");
        node.proxy.take_log();
        node.cri.pull("registry.test/app:1").unwrap();
        let pod = node.cri.run_pod("registry.test/app:1");
        pod.assert_reads(0..1);
        assert_eq!(node.fills().len(), 1);
        let log = node.proxy.take_log();
        let ours: Vec<_> = log
            .iter()
            .map(|(head, _)| head)
            .filter(|head| head.contains("mpkgfs/0") && head.contains("/app/"))
            .collect();
        assert!(!ours.is_empty());
        for head in ours {
            assert!(
                head.contains("/blobs/") && head.contains("?ns=registry.test") && head.contains("x-team: ours"),
                "{head}"
            );
        }
        node.proxy.set(|_| Fault::Status(404));
        pod.assert_reads(1..2);
        assert!(!names(node.scratch.path("cache/chunks")).is_empty());
    });
}

#[test]
fn flags_that_cannot_work_together_are_refused() {
    let scratch = super::with_repository();
    let attempt = |flags: &str| scratch.attempt(&format!("snapshotter --state state --address socket {flags}"));
    attempt("repo --trust a.test --no-pull").failed_with(&["--no-pull"]);
    attempt("http://127.0.0.1:1 --trust a.test").failed_with(&["needs a repository"]);
    for (flags, words) in [("--trust team", "such as registry.example/team"), ("--fill-rate 0", "above 0")] {
        let outcome = attempt(&format!("repo {flags}"));
        assert!(outcome.code == Some(2) && outcome.stderr.contains(words), "{}", outcome.stderr);
    }
}
