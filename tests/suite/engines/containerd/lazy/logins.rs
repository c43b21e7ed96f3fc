//! Registries that want a pod's secret, which comes through the snapshotter's image service.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::super::node::{content_of, in_private_namespaces, layer_with};
use super::{Node, kubelet, layer_of, node_with};
use crate::support::copies::RegistrySite;
use crate::support::eventually;
use crate::support::servers::{Fault, Server, header};

const PASSWORD: &str = "pods-own-secret";

/// Returns a second door to the node's registry, which asks for a password, and its address.
fn private_registry(node: &mut Node) -> (Server, String) {
    node.scratch.shell(&format!("htpasswd -Bbc users pod {PASSWORD}"));
    let server = Server::registry(&node.scratch, "", "auth: {htpasswd: {realm: test, path: users}}");
    let host = format!("127.0.0.1:{}", server.port);
    node.use_flags(&format!("--trust {host} --fill off -v"));
    (server, host)
}

#[test]
fn a_pods_secret_outlives_the_snapshotter_and_the_servers_and_reaches_no_disk() {
    in_private_namespaces(|| {
        let mut node = node_with("");
        let (_server, host) = private_registry(&mut node);
        node.publish_packed("app:1", &[layer_of(0..6)], "");
        let image = format!("{host}/app:1");
        assert!(kubelet().pull(&image).is_err());
        kubelet().pull_as(&image, "pod", PASSWORD).unwrap();
        let pod = node.cri.run_pod(&image);
        pod.assert_reads(0..1);

        assert!(kubelet().pull_as(&image, "pod", "wrong").is_err());
        node.snapshotter.lock().kill();
        node.kill_servers();
        pod.assert_reads(2..3);
        node.scratch.run("reload state/mount");
        pod.assert_reads(4..5);
        node.restart_snapshotter();
        assert!(kubelet().has(&image));

        let encoded = BASE64_STANDARD.encode(format!("pod:{PASSWORD}"));
        let search = format!(
            "grep -rlD skip -e {PASSWORD} -e {encoded} --exclude-dir 'mount*' state repo cache snapshotter.log"
        );
        assert_eq!(node.scratch.attempt_shell(&search).code, Some(1));
        node.use_flags(&format!("--trust {host}"));
        node.await_whole();
        pod.assert_reads(0..6);
        eventually("the secret is forgotten", || {
            let holder = &node.status()[0]["pid"];
            let tables = format!("find /proc/{holder}/fd -lname '*login-table*' -exec cat {{}} +");
            node.scratch.attempt_shell(&tables).text() == "{}"
        });
    });
}

#[test]
fn after_a_reboot_an_unfinished_image_is_absent_until_it_is_pulled_again() {
    in_private_namespaces(|| {
        let mut node = node_with("");
        let (_server, host) = private_registry(&mut node);
        let public = node.publish_packed("app:1", &[layer_of(0..3)], "").replace("app:1", "pause:1");
        let image = format!("{host}/app:1");
        kubelet().pull_as(&image, "pod", PASSWORD).unwrap();
        node.reboot();
        assert!(node.cri.has(&image) && !kubelet().has(&image) && kubelet().has(&public));
        kubelet().pull_as(&image, "pod", PASSWORD).unwrap();
        assert!(kubelet().has(&image));
        node.cri.run_pod(&image).assert_reads(0..3);

        node.use_flags(&format!("--trust {host}"));
        node.await_whole();
        node.reboot();
        assert!(kubelet().has(&image));
        assert!(kubelet().is_ready());
        kubelet().remove(&image);
        assert!(!kubelet().has(&image));
    });
}

#[test]
fn a_secret_serves_only_its_repository_and_otherwise_the_nodes_own_login_is_used() {
    in_private_namespaces(|| {
        let node = node_with("--trust HOST --fill off");
        let (ours, theirs) = (
            node.publish_packed("ours:1", &[layer_with("ours")], ""),
            node.publish_packed("theirs:1", &[layer_with("theirs")], ""),
        );
        let basic = |login: &str| BASE64_STANDARD.encode(login);
        let auths = format!(r#"{{"auths": {{"127.0.0.1:{}": {{"auth": "{}"}}}}}}"#, node.proxy.port, basic("node:own"));
        node.scratch.write("home/.docker/config.json", auths);
        node.proxy.set(|head| match header(head, "authorization") {
            None if head.contains("mpkgfs/0") => {
                Fault::Reply(401, "WWW-Authenticate: Basic realm=\"x\"\r\n".into(), String::new())
            }
            _ => Fault::None,
        });
        kubelet().pull_as(&ours, "pod", PASSWORD).unwrap();
        kubelet().pull(&theirs).unwrap();
        assert_eq!(node.cri.run_pod(&ours).shell("cat /ours"), content_of("ours"));
        assert_eq!(node.cri.run_pod(&theirs).shell("cat /theirs"), content_of("theirs"));
        assert_eq!(node.fills().len(), 2);
        let mut logins: Vec<_> = (node.proxy.take_log().iter())
            .filter_map(|(head, _)| {
                Some((head.split('/').nth(2)?.to_owned(), header(head, "authorization")?.to_owned()))
            })
            .collect();
        logins.sort();
        logins.dedup();
        let expected = [("ours", format!("pod:{PASSWORD}")), ("theirs", "node:own".to_owned())];
        assert_eq!(logins, expected.map(|(name, login)| (name.to_owned(), format!("Basic {}", basic(&login)))));
    });
}

#[test]
fn a_token_that_expires_is_renewed_with_the_pods_secret() {
    in_private_namespaces(|| {
        let mut node = node_with("--trust HOST --fill off");
        let image = node.publish_packed("app:1", &[layer_of(0..6)], "");
        let (generation, url) = (Arc::new(AtomicUsize::new(0)), node.proxy.url());
        let (current, secret) = (generation.clone(), BASE64_STANDARD.encode(format!("pod:{PASSWORD}")));
        node.proxy.set(move |head| {
            let (token, given) =
                (format!("t{}", current.load(SeqCst)), header(head, "authorization").unwrap_or_default());
            if head.starts_with("POST /token") {
                Fault::Status(404)
            } else if head.starts_with("GET /token") && given == format!("Basic {secret}") {
                Fault::Reply(200, String::new(), format!(r#"{{"token": "{token}"}}"#))
            } else if given == format!("Bearer {token}") {
                Fault::None
            } else {
                Fault::Reply(
                    401,
                    format!("WWW-Authenticate: Bearer realm=\"{url}/token\",service=\"x\"\r\n"),
                    String::new(),
                )
            }
        });
        kubelet().pull_as(&image, "pod", PASSWORD).unwrap();
        let pod = node.cri.run_pod(&image);
        for seed in [0, 3] {
            pod.assert_reads(seed..seed + 1);
            generation.fetch_add(1, SeqCst);
        }
        node.use_flags("--trust HOST --fill-rate 2M");
        eventually("the fill begins", || node.fills()[0]["done_bytes"].as_u64() > Some(0));
        generation.fetch_add(1, SeqCst);
        node.await_whole();
        assert!(!node.log().contains("not whole yet"), "{}", node.log());
        pod.assert_reads(0..6);
    });
}

#[test]
fn an_image_that_shares_a_layer_whose_secret_is_lost_brings_that_layer_itself() {
    in_private_namespaces(|| {
        let mut node = node_with("");
        let (_server, host) = private_registry(&mut node);
        node.publish_packed("private:1", &[layer_of(0..2)], "");
        let public = node.publish_packed("public:1", &[layer_of(0..2), layer_with("top")], "");
        kubelet().pull_as(&format!("{host}/private:1"), "pod", PASSWORD).unwrap();
        kubelet().pull(&public).unwrap();
        node.reboot();
        assert!(!kubelet().has(&public));
        kubelet().pull(&public).unwrap();
        assert!(kubelet().has(&public));
        node.cri.run_pod(&public).assert_reads(0..2);
    });
}

#[test]
fn a_secret_that_expires_has_the_image_pulled_again_and_never_hides_its_user() {
    in_private_namespaces(|| {
        let node = node_with("--trust HOST --fill off");
        let image = node.publish_packed("app:1", &[layer_of(0..4)], "");
        let (direct, with_user) = (node.direct("app:user"), image.replace("app:1", "app:user"));
        node.scratch.shell(&format!(
            "umoci config --image layout:1 --config.user 1000
             skopeo copy -q --dest-tls-verify=false oci:layout:1 docker://{direct}"
        ));
        let accept_only = |login: &str| {
            let expected = format!("Basic {}", BASE64_STANDARD.encode(login));
            node.proxy.set(move |head| match header(head, "authorization") {
                Some(given) if given == expected => Fault::None,
                _ => Fault::Reply(401, "WWW-Authenticate: Basic realm=\"x\"\r\n".into(), String::new()),
            });
        };
        accept_only("pod:first");
        kubelet().pull_as(&image, "pod", "first").unwrap();
        kubelet().pull_as(&with_user, "pod", "first").unwrap();
        let pod = node.cri.run_pod(&image);
        accept_only("pod:second");
        assert!(kubelet().has_for_pod(&with_user) && pod.gets_eio("/f3"));
        assert!(!kubelet().has(&image) && !kubelet().has_for_pod(&with_user));
        assert!(kubelet().has(&with_user));

        kubelet().pull_as(&image, "pod", "second").unwrap();
        assert!(kubelet().has_for_pod(&with_user));
        eventually("the running pod reads again", || !pod.gets_eio("/f3"));
        assert_eq!(node.fills().len(), 1);
    });
}

#[test]
fn an_image_that_needs_no_secret_any_more_is_present_after_a_pull_without_one() {
    in_private_namespaces(|| {
        let mut node = node_with("--trust HOST --fill off");
        let image = node.publish_packed("app:1", &[layer_of(0..2)], "");
        kubelet().pull_as(&image, "pod", PASSWORD).unwrap();
        node.reboot();
        assert!(!kubelet().has(&image));
        kubelet().pull(&image).unwrap();
        assert!(kubelet().has(&image));
        node.cri.run_pod(&image).assert_reads(0..2);
    });
}
