//! `pull` from a registry that fails in the ways that real ones do.

use std::collections::HashSet;

use crate::support::archive::{Layout, Tar, gzip, host_architecture};
use crate::support::registry::{Registry, Reply, Request};
use crate::support::*;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

fn layer(number: u64) -> Vec<u8> {
    Tar::new().file(&format!("f{number}"), random_bytes(number, 100_000)).finish()
}

/// Serves an image of two layers as `1`. Also returns the command that pulls it as `app:1`.
fn registry(scratch: &Scratch) -> (Registry, String) {
    Layout(&scratch.path("layout")).image("1", &[layer(0), layer(1)]);
    let registry = Registry::new(scratch.path("layout"));
    let pull = format!("pull repo {}/team/app:1 --plain-http --name app:1", registry.host);
    (registry, pull)
}

#[track_caller]
fn assert_pulled(scratch: &Scratch) {
    assert!(scratch.run("cat repo images/app@1/rootfs/f1").stdout == random_bytes(1, 100_000));
}

/// Gives a token to the requests that `is_user` accepts, and the image to those with the token.
fn require_token(registry: &Registry, is_user: impl Fn(&Request) -> bool + Send + 'static) {
    registry.set(move |request| {
        if request.path.starts_with("/token") {
            return Some(if is_user(request) { Reply::token("good") } else { Reply::new(401, "") });
        }
        (request.header("authorization") != "Bearer good").then(|| Reply::challenge(request))
    });
}

fn install_helper(scratch: &mut Scratch, script: &str) {
    scratch.write("bin/docker-credential-test", format!("#!/bin/sh\n{script}\n"));
    scratch.shell("chmod +x bin/*");
    scratch.environment.push(("PATH".into(), format!("{}:/usr/bin:/bin", scratch.path("bin").display())));
}

#[test]
fn a_token_that_serves_one_request_is_renewed_and_every_server_may_fail_once() {
    let scratch = Scratch::new();
    let (registry, pull) = registry(&scratch);
    let (mut failed, mut unused, mut issued) = (HashSet::new(), HashSet::new(), 0);
    registry.set(move |request| {
        if failed.insert(request.path.clone()) {
            return Some(Reply::new(503, "try later"));
        }
        if request.path.starts_with("/token") {
            issued += 1;
            unused.insert(format!("Bearer {issued}"));
            // The third is refused, as a token server that lags behind its own database might.
            return Some(if issued == 3 { Reply::new(401, "") } else { Reply::token(issued) });
        }
        if unused.remove(request.header("authorization")) {
            return None;
        }
        Some(if request.path.contains("/blobs/") { Reply::new(403, "expired") } else { Reply::challenge(request) })
    });
    scratch.run(&pull);
    assert_pulled(&scratch);
}

#[test]
fn a_server_that_says_when_to_come_back_is_given_more_attempts_unless_that_is_far_off() {
    let scratch = Scratch::new();
    let (registry, pull) = registry(&scratch);
    registry.set(|_| Some(Reply::new(429, "").with("Retry-After", 3600)));
    scratch.attempt(&pull).failed_with(&["429", "3600 s"]);
    assert_eq!(registry.take_log().len(), 1);

    let mut refusals = 0..7;
    registry.set(move |_| refusals.next().map(|n| Reply::new(429, "").with("Retry-After", u8::from(n == 0))));
    assert!(scratch.run(&pull).stderr.contains("waiting 1 s"));
    assert_pulled(&scratch);
}

#[test]
fn a_failed_pull_keeps_its_finished_layers_until_gc() {
    let scratch = Scratch::new();
    let (registry, pull) = registry(&scratch);
    let [first, second] = [0, 1].map(|number| sha256(gzip(&layer(number))));
    let fail = || {
        let second = second.clone();
        registry.set(move |request| request.path.ends_with(&second).then(|| Reply::new(404, "")));
        scratch.attempt(&pull).failed_with(&["404"]);
        assert!(scratch.run("ls repo images").stdout.is_empty() && !scratch.objects("repo").is_empty());
        scratch.run("fsck repo");
    };
    fail();
    scratch.run("gc repo");
    assert!(scratch.objects("repo").is_empty());

    fail();
    registry.set(|_| None);
    registry.take_log();
    scratch.run(&pull);
    assert!(!registry.take_log().iter().any(|request| request.path.ends_with(&first)));
    assert_pulled(&scratch);
}

#[test]
fn a_cut_download_is_finished_even_if_the_server_ignores_ranges() {
    let scratch = Scratch::new();
    let (registry, pull) = registry(&scratch);
    let blob = gzip(&layer(1));
    // More cuts than there are attempts, each a little further on.
    let (digest, mut cuts) = (sha256(&blob), (1..8).map(|n| n * 10_000));
    registry.set(move |request| {
        let cut = request.path.ends_with(&digest).then(|| cuts.next())??;
        Some(Reply::streamed(200, std::io::Cursor::new(blob[..cut].to_vec())))
    });
    scratch.run(&pull);
    assert_pulled(&scratch);
}

#[test]
fn a_manifest_that_is_endless_or_not_the_one_asked_for_is_refused() {
    let scratch = Scratch::new();
    let (registry, pull) = registry(&scratch);
    let serve = |reply: fn() -> Reply| registry.set(move |request| request.path.contains("/manifests/").then(reply));
    serve(|| Reply::streamed(200, std::io::repeat(b' ')));
    scratch.attempt(&pull).failed_with(&["manifest is over the limit"]);
    serve(|| Reply::new(200, "{}"));
    scratch.attempt(&pull.replacen(":1 ", &format!("@sha256:{} ", sha256("")), 1)).failed_with(&["does not match"]);
    serve(|| Reply::new(200, r#"{"schemaVersion": 1, "fsLayers": []}"#));
    scratch.attempt(&pull).failed_with(&["schema 1", "skopeo"]);
    assert!(!scratch.path("repo").exists());
}

#[test]
fn the_token_is_not_sent_to_the_server_that_a_blob_is_redirected_to() {
    let scratch = Scratch::new();
    let ((registry, pull), (storage, _)) = (registry(&scratch), registry(&scratch));
    let elsewhere = storage.host.clone();
    registry.set(move |request| match (request.path.as_str(), request.header("authorization")) {
        (path, _) if path.starts_with("/token") => Some(Reply::token("good")),
        (_, "") => Some(Reply::challenge(request)),
        (path, _) if path.contains("/blobs/") => {
            Some(Reply::new(307, "").with("Location", format!("http://{elsewhere}{path}")))
        }
        _ => None,
    });
    storage.set(|request| {
        let moved = Reply::new(302, "").with("Location", format!("/moved{}", request.path));
        (!request.path.starts_with("/moved")).then_some(moved)
    });
    scratch.run(&pull);
    let log = storage.take_log();
    assert!(!log.is_empty() && log.iter().all(|request| request.header("authorization").is_empty()));

    storage.set(|request| Some(Reply::new(302, "").with("Location", &request.path)));
    scratch.attempt(&pull).failed_with(&["redirected over"]);
}

#[test]
fn a_layer_that_the_registry_lacks_comes_from_its_urls_without_the_token() {
    let scratch = Scratch::new();
    let (registry, pull) = registry(&scratch);
    let (layout, elsewhere) = (Layout(&scratch.path("layout")), Registry::new(scratch.path("layout")));
    elsewhere.set(|request| (request.path == "/base.tar").then(|| Reply::new(200, layer(1))));
    let foreign = json!({
        "mediaType": "application/vnd.oci.image.layer.nondistributable.v1.tar",
        "digest": format!("sha256:{}", sha256(layer(1))),
        "size": layer(1).len(),
        "urls": (["gone.tar", "base.tar"].map(|name| format!("http://{}/{name}", elsewhere.host))),
    });
    let config = layout.blob("config.v1+json", Layout::config(&[layer(1)], host_architecture()).to_string().as_bytes());
    let manifest = json!({"schemaVersion": 2, "config": config, "layers": [foreign]});
    layout.index(vec![("1", layout.blob("manifest.v1+json", manifest.to_string().as_bytes()))]);
    require_token(&registry, |_| true);
    scratch.run(&pull);
    assert_pulled(&scratch);
    assert!(elsewhere.take_log().iter().all(|request| request.header("authorization").is_empty()));
}

#[test]
fn a_lone_store_is_asked_and_an_identity_token_is_exchanged() {
    let mut scratch = Scratch::new();
    let (registry, pull) = registry(&scratch);
    require_token(&registry, |request| {
        let fields = ["grant_type=refresh_token", "refresh_token=secret", "scope=repository%3Ateam%2Fapp%3Apull"];
        fields.iter().all(|field| request.body.split('&').any(|found| found == *field))
    });
    scratch.attempt(&pull).failed_with(&["denied", "docker login"]);
    let entry = json!({"auth": BASE64_STANDARD.encode("0000:"), "identitytoken": "secret"});
    scratch.write("home/.docker/config.json", json!({"auths": {&registry.host: entry}}).to_string());
    scratch.run(&pull);

    scratch.write("home/.docker/config.json", r#"{"credsStore": "test"}"#);
    scratch.attempt(&pull).failed_with(&["docker-credential-test", "denied"]);
    install_helper(&mut scratch, r#"cat > asked; echo '{"Username": "<token>", "Secret": "secret"}'"#);
    scratch.run(&pull);
    assert_eq!(scratch.read("asked"), registry.host.as_bytes());
}

#[test]
fn a_broken_file_and_a_stale_password_do_not_hide_the_store() {
    let mut scratch = Scratch::new();
    let (registry, pull) = registry(&scratch);
    require_token(&registry, |request| request.header("authorization").ends_with(&BASE64_STANDARD.encode("me:new")));
    install_helper(&mut scratch, r#"echo '{"Username": "me", "Secret": "new"}'"#);
    scratch.write("run/containers/auth.json", r#"{"auths": hunter2"#);
    let stale = json!({"auths": {&registry.host: {"auth": BASE64_STANDARD.encode("me:old")}}, "credsStore": "test"});
    scratch.write("home/.docker/config.json", stale.to_string());
    let said = scratch.run(&pull).stderr;
    assert!(said.contains("auth.json: it is malformed") && !said.contains("hunter2"), "{said}");
    scratch.attempt(&format!("{pull} --authfile run/containers/auth.json")).failed_with(&["malformed"]);
}

#[test]
fn the_scope_that_a_ping_announces_is_not_asked_for() {
    let scratch = Scratch::new();
    let (registry, pull) = registry(&scratch);
    registry.set(|request| match (request.path.as_str(), request.header("authorization")) {
        (path, _) if path.starts_with("/token") => Some(Reply::token("good")),
        (_, "Bearer good") => None,
        _ => Some(
            Reply::new(401, "").with("WWW-Authenticate", r#"Bearer realm="/token",scope="repository:user/image:pull""#),
        ),
    });
    scratch.run(&pull);
    let asked: Vec<_> =
        registry.take_log().into_iter().map(|request| request.path).filter(|path| path.starts_with("/token")).collect();
    assert_eq!(asked, ["/token?scope=repository%3Ateam%2Fapp%3Apull"]);
}

#[test]
fn a_login_is_found_in_the_home_of_the_user_database_when_home_is_unset() {
    let scratch = Scratch::new();
    let ((registry, pull), auth) = (registry(&scratch), BASE64_STANDARD.encode("me:secret"));
    scratch.write("elsewhere/.docker/config.json", json!({"auths": {&registry.host: {"auth": auth}}}).to_string());
    require_token(&registry, move |request| request.header("authorization").ends_with(&auth));
    scratch.write("passwd", format!("root:x:0:0::{}:/bin/sh\n", scratch.path("elsewhere").display()));
    scratch.shell(&format!("unshare --mount sh -c 'mount --bind passwd /etc/passwd && env -u HOME mpkgfs {pull}'"));
    assert_pulled(&scratch);
}

#[test]
fn an_identity_token_is_not_posted_to_the_server_that_the_token_server_redirects_to() {
    let scratch = Scratch::new();
    let ((registry, pull), (other, _)) = (registry(&scratch), registry(&scratch));
    scratch
        .write("home/.docker/config.json", json!({"auths": {&registry.host: {"identitytoken": "secret"}}}).to_string());
    let elsewhere = format!("http://{}/token", other.host);
    registry.set(move |request| match request.path.as_str() {
        "/token" => Some(Reply::new(307, "").with("Location", &elsewhere)),
        _ => Some(Reply::challenge(request)),
    });
    scratch.attempt(&pull).failed_with(&["token server", "307"]);
    assert!(other.take_log().is_empty());
}
