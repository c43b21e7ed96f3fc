//! Pulls and pods through CRI, as the kubelet makes them, with the registry's log as the witness.

use super::node::{Node, busybox, content_of, import, in_private_namespaces, layer_with, with_repository};
use crate::support::engine::Containerd;
use crate::support::eventually;
#[cfg(feature = "remote")]
use crate::support::{
    Scratch,
    servers::{Fault, Proxy, Server},
};

#[test]
fn a_pod_runs_and_no_layer_is_fetched() {
    in_private_namespaces(|| {
        let node = Node::new();
        let layers = [busybox(), layer_with("app")];
        import(&node.scratch, "another-name:7", &layers);
        node.publish("pause:1", &layers[..1]);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        assert_eq!(node.unpacked_files(), "\n");
        let pod = node.cri.run_pod(&image);
        assert_eq!(pod.shell("echo $GREETING; cat /app"), format!("hello\n{}", content_of("app")));
        assert_eq!(node.downloads(&layers), [0, 0]);
        node.assert_logged(&layers, "served from the store");
    });
}

#[test]
fn a_pod_runs_from_a_registered_image_and_a_tar_serves_as_a_layer() {
    in_private_namespaces(|| {
        let node = Node::new();
        node.scratch.write("busybox.tar", busybox());
        node.scratch.run("import repo busybox.tar");
        node.cri.pull(&node.publish("pause:1", &[busybox()])).unwrap();
        assert_eq!(node.downloads(&[busybox()]), [0]);

        import(&node.scratch, "example.test/app:1", &[busybox(), layer_with("app")]);
        node.register("example.test/app:1 --namespace k8s.io").succeeded();
        eventually("CRI learns of the image", || node.cri.has("example.test/app:1"));
        assert_eq!(node.cri.run_pod("example.test/app:1").shell("cat /app"), content_of("app"));
    });
}

#[test]
fn without_a_differ_containerd_unpacks_what_the_store_lacks_and_the_log_says_once_what_to_add() {
    in_private_namespaces(|| {
        let node = Node::start(with_repository(), Containerd::V1_6, "repo --plain-http --authfile absent.json");
        let layers = [busybox(), layer_with("tmp/lacking"), layer_with("tmp/stored"), layer_with("tmp/last")];
        import(&node.scratch, "parts:1", &[layers[2].clone(), layers[0].clone()]);
        node.publish("pause:1", &layers[..1]);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        assert_eq!(node.unpacked_files(), "lacking last\n");
        node.assert_logged(&layers[..2], "left to containerd to download: the source does not have it");
        node.assert_logged(&layers[..3], "served from the store");
        assert_eq!(node.log().matches(r#"proxy plugin of type "diff""#).count(), 1);

        let wanted = ["tmp/lacking", "tmp/stored", "tmp/last"].map(content_of).concat() + "1777\n";
        assert_eq!(node.cri.run_pod(&image).shell("cd /tmp; cat lacking stored last; stat -c %a ."), wanted);
    });
}

#[cfg(feature = "remote")]
#[test]
fn a_new_node_runs_other_images_while_its_store_is_silent_and_waits_for_it_once() {
    in_private_namespaces(|| {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let source = format!("http://{} --cache cache", silent.local_addr().unwrap());
        let node = Node::start(Scratch::new(), Containerd::V2, &source);
        let layers = [busybox(), layer_with("first"), layer_with("second")];
        node.publish("pause:1", &layers[..1]);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        assert_eq!(node.cri.run_pod(&image).shell("cat /second"), content_of("second"));
        assert_eq!(node.log().matches("did not answer within 1.8 s").count(), 1, "{}", node.log());
        assert_eq!(node.log().matches("has not answered since").count(), 2, "{}", node.log());
    });
}

#[cfg(feature = "remote")]
#[test]
fn a_store_that_was_down_at_the_start_is_used_once_it_answers() {
    in_private_namespaces(|| {
        let (scratch, layers) = (Scratch::new(), [busybox()]);
        import(&scratch, "app:1", &layers);
        let digest = scratch.run("push repo www --json").json()["catalogue"].as_str().unwrap().to_owned();
        let server = Server::nginx(&scratch, "");
        let store = Proxy::new(&server);
        store.set(|_| Fault::Status(503));
        let node = Node::start(scratch, Containerd::V1_6, &format!("{} --cache cache --expect {digest}", store.url()));
        eventually("it warns", || node.log().contains("until the source answers"));
        store.set(|_| Fault::None);
        node.cri.pull(&node.publish("app:1", &layers)).unwrap();
        assert_eq!(node.downloads(&layers), [0]);
    });
}

#[cfg(feature = "remote")]
#[test]
fn layers_from_a_url_outlast_a_prune_and_a_reboot() {
    in_private_namespaces(|| {
        let (scratch, layers) = (Scratch::new(), [busybox(), layer_with("pushed"), layer_with("absent")]);
        scratch.write("note", "keeps the store from being empty");
        scratch.shell("mpkgfs import repo note; mpkgfs push repo www");
        let server = Server::nginx(&scratch, "");
        let mut node = Node::start(scratch, Containerd::V1_6, &format!("{} --cache cache", server.url()));
        import(&node.scratch, "app:1", &layers[..2]);
        node.scratch.run("push repo www");

        node.publish("pause:1", &layers[..1]);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        assert_eq!(node.downloads(&layers), [0, 0, 1]);
        node.assert_logged(&layers, "the source does not have it");

        node.scratch.shell("mpkgfs rm repo images/app@1; mpkgfs push repo www --prune; rm -r cache");
        node.reboot();
        assert_eq!(node.scratch.shell("ls state/mount/images"), "");
        assert_eq!(node.cri.run_pod(&image).shell("cat /pushed /absent"), content_of("pushed") + &content_of("absent"));
    });
}
