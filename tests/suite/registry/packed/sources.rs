//! `docker://` as the source of the commands that read.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::json;

use super::{FILE_BYTES, Site, content, layer_of};
use crate::support::copies::RegistrySite;
use crate::support::registry::{Registry, Reply};
use crate::support::servers::{Fault, Proxy, Server};
use crate::support::{Outcome, Scratch, assert_eio, assert_same_tree, eventually, names, sha256};

#[test]
fn every_command_reads_an_image_lazily_and_a_mount_follows_its_tag_and_outlives_its_server() {
    let site = Site::new();
    site.publish("app:1", &[layer_of(0..100), layer_of(100..101)]);
    site.push("app:1", "");
    site.scratch.shell("umoci raw unpack --image layout:1 umoci");
    let (source, path) = (site.watched("app:1"), site.path_of("app:1"));
    site.downloaded();
    let read = site.scratch.run(&format!("cat {source} {path}/rootfs/f50"));
    assert!(read.stdout == content(50) && read.stderr.is_empty(), "{}", read.stderr);
    assert!(site.downloaded() < 20 * FILE_BYTES);

    site.scratch.shell(&format!(
        "mpkgfs ls {source} {path}/rootfs | grep -x f100; mpkgfs info {source} {path} | grep image; mpkgfs fsck {source}
        mpkgfs extract {source} {path}/rootfs extracted; mpkgfs export {source} -o app.tar; mpkgfs import other app.tar"
    ));
    assert_same_tree(site.scratch.path("extracted"), site.scratch.path("umoci"));
    assert_eq!(site.scratch.attempt("export repo -o none.tar").code, Some(2));

    let mount = site.scratch.mount(&format!("{source} --cache fresh --refresh 0.2"));
    assert!(mount.read(format!("{path}/rootfs/f0")) == content(0));
    mount.kill_server();
    assert_same_tree(mount.path(format!("{path}/rootfs")), site.scratch.path("umoci"));
    assert!(mount.status()["source"].as_str().unwrap().starts_with("docker://127.0.0.1"));
    site.import("app:1", &[layer_of(300..301)]);
    site.push("app:1", "--force");
    eventually("the mount follows the tag", || mount.path(format!("{path}/rootfs/f300")).exists());
    assert!(mount.read(format!("{path}/rootfs/f300")) == content(300));

    site.proxy.take_log();
    eventually("it asks again", || site.proxy.take_log().iter().any(|(head, _)| head.starts_with("HEAD")));
    site.proxy.set(|_| Fault::Status(503));
    let offline = site.scratch.run(&format!("cat {source} {path}/rootfs/f300 --cache fresh"));
    assert!(offline.stdout == content(300) && offline.stderr.contains("does not answer"), "{}", offline.stderr);
}

#[test]
fn an_image_without_a_copy_or_pinned_by_its_digest_is_pulled_whole_once() {
    let site = Site::new();
    site.publish("app:1", &[layer_of(0..10)]);
    let mount = site.scratch.mount(&site.watched("app:1"));
    let file = format!("{}/rootfs/f3", site.path_of("app:1"));
    assert!(mount.log().contains("no packed copy") && site.downloaded() > 10 * FILE_BYTES, "{}", mount.log());
    mount.kill_server();
    assert!(mount.read(&file) == content(3));
    assert!(site.scratch.run(&format!("cat {} {file}", site.watched("app:1"))).stdout == content(3));
    assert!(site.downloaded() < FILE_BYTES);

    // Whoever can push can attach a false copy, which a digest does not cover.
    site.publish("app:false", &[layer_of(666..667)]);
    site.push("app:false", "");
    site.forge_copy("app:1", "app:false");
    let pinned = site.watched(&format!("app:1@{}", site.digest("app:1")));
    let read = site.scratch.run(&format!("cat {pinned} {file}"));
    assert!(read.stdout == content(3) && read.stderr.contains("does not cover"), "{}", read.stderr);

    site.scratch.attempt(&format!("ls {}", site.watched("app:absent"))).failed_with(&["app:absent", "unknown"]);
    site.scratch
        .attempt(&format!("ls {} --expect {}", site.watched("app:1"), site.digest("app:1")))
        .failed_with(&["--key"]);
}

/// Starts a server that grants `user` every scope that is asked for, with a token that expires in a second or two.
fn token_server(scratch: &Scratch) -> (Registry, Arc<AtomicUsize>) {
    let certificate = scratch.shell("openssl x509 -in cert.pem -outform der | base64 -w0");
    let (server, issued, key) =
        (Registry::new(scratch.path("none")), Arc::new(AtomicUsize::new(0)), scratch.path("key.pem"));
    let count = issued.clone();
    server.set(move |request| {
        if request.header("authorization") != format!("Basic {}", BASE64_STANDARD.encode("user:hunter2")) {
            return Some(Reply::new(401, ""));
        }
        let grant = |(_, scope): (_, std::borrow::Cow<str>)| {
            let parts: Vec<_> = scope.split(':').collect();
            json!({"type": parts[0], "name": parts[1], "actions": Vec::from_iter(parts[2].split(','))})
        };
        let query = url::form_urlencoded::parse(request.path.split_once('?').unwrap().1.as_bytes());
        let access: Vec<_> = query.filter(|(key, _)| key == "scope").map(grant).collect();
        // The registry allows a minute for clocks that differ.
        let expiry = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() - 58;
        let claims = json!({"iss": "test", "aud": "test", "sub": "user", "nbf": 0, "exp": expiry, "access": access});
        let header = json!({"typ": "JWT", "alg": "RS256", "x5c": [certificate]});
        let signed = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let mut sign = std::process::Command::new("sh");
        let signature =
            Outcome::of(sign.args(["-c", r#"printf "$0" | openssl dgst -sha256 -sign "$1""#, &signed]).arg(&key));
        count.fetch_add(1, SeqCst);
        Some(Reply::token(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature.stdout))))
    });
    (server, issued)
}

#[test]
fn tls_tokens_that_expire_and_redirects_that_expire_cost_no_error() {
    let site = Site::new();
    let scratch = &site.scratch;
    site.import("app:1", &[layer_of(0..60)]);
    scratch.shell(
        "mkdir certs; ln -s registry www; ln -s ../cert.pem certs/ca.crt
        openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem",
    );
    let ((tokens, issued), storage) = (token_server(scratch), Server::nginx(scratch, ""));
    let storage = (Proxy::new(&storage), storage);
    let settings = format!(
        "auth: {{token: {{realm: 'http://{}/token', service: test, issuer: test, rootcertbundle: cert.pem}}}}
middleware: {{storage: [{{name: redirect, options: {{baseurl: '{}'}}}}]}}",
        tokens.host,
        storage.0.url()
    );
    let server = Server::registry(scratch, "tls: {certificate: cert.pem, key: key.pem}", &settings);
    let host = format!("127.0.0.1:{}", server.port);
    scratch.write("auth.json", json!({"auths": {&host: {"auth": BASE64_STANDARD.encode("user:hunter2")}}}).to_string());
    let source = format!("docker://{host}/app:1 --cert-dir certs --authfile auth.json");
    scratch
        .attempt(&format!("push repo docker://{host}/app:1 --item app:1 --cert-dir certs"))
        .failed_with(&["podman login"]);
    scratch.run(&format!("push repo {source} --item app:1"));

    // The daemon leaves the directory in which the flags named their files.
    scratch.shell(&format!("mkdir mnt; mpkgfs mount {source} mnt --refresh 1000 --log-file log"));
    let read = |seed: u64| {
        assert!(scratch.read(format!("mnt/images/{}/app@1/rootfs/f{seed}", host.replace(':', "@"))) == content(seed))
    };
    read(0);
    std::thread::sleep(std::time::Duration::from_secs(3));
    let before = issued.load(SeqCst);
    read(20);
    assert_eq!(issued.load(SeqCst), before, "the redirect is kept, so the registry is not asked");
    let mut is_first = true;
    storage.0.set(move |_| if std::mem::take(&mut is_first) { Fault::Status(403) } else { Fault::None });
    read(40);
    assert!(issued.load(SeqCst) > before);
    scratch.run("reload mnt");
    read(59);
    scratch.run("unmount mnt");
    assert!(storage.0.take_log().iter().all(|(head, _)| !head.contains("authorization")));
    assert!(!String::from_utf8(scratch.read("log")).unwrap().contains("warning"));
}

#[test]
fn a_cold_mirror_serves_a_mount_and_a_push_passes_it_by() {
    let (mut site, elsewhere) = (Site::new(), Scratch::new());
    let mirror = Server::registry(&elsewhere, "", &format!("proxy: {{remoteurl: '{}'}}", site.server.url()));
    let rule = format!(
        "[[registry]]\nlocation = '127.0.0.1:{}'\n[[registry.mirror]]\nlocation = '127.0.0.1:{}'",
        site.proxy.port, mirror.port
    );
    site.scratch.write("registries.conf", rule);
    site.scratch.environment.push(("CONTAINERS_REGISTRIES_CONF".into(), "registries.conf".into()));
    site.publish("app:1", &[layer_of(0..120)]);
    site.push("app:1", "");
    assert!(!elsewhere.path("registry/docker").exists());

    site.downloaded();
    let mount = site.scratch.mount(&site.watched("app:1"));
    let root = format!("{}/rootfs", site.path_of("app:1"));
    assert_eq!(names(mount.path(&root)).len(), 120);
    assert!(mount.read(format!("{root}/f10")) == content(10));
    assert_eq!(site.downloaded(), 0);
    drop(mirror);
    assert!(mount.read(format!("{root}/f110")) == content(110));
}

#[test]
fn a_fill_finds_a_false_copy_out() {
    let site = Site::new();
    site.publish("app:1", &[layer_of([1])]);
    site.publish("app:other", &[layer_of([2])]);
    site.push("app:other", "");
    // The image's own summary names the layer, so the forger imports the other tar under its diff id.
    let (true_name, false_name) = (sha256(layer_of([1])), sha256(layer_of([2])));
    site.scratch.shell(&format!(
        "mpkgfs rm repo app:1; cd repo/streams; ln -sf $(readlink oci-layer-sha256:{false_name}) oci-layer-sha256:{true_name}"
    ));
    site.scratch.run(&format!("pull repo {} --name app:1 --no-packed", site.watched("app:1")));
    site.push("app:1", "");
    let path = format!("{}/rootfs/f2", site.path_of("app:1"));
    let mount = site.scratch.mount(&format!("{} --fill --fill-rate 100K", site.watched("app:1")));
    let other = site.scratch.mount(&site.watched("app:1"));
    let files = [&mount, &other].map(|mount| std::fs::File::open(mount.path(&path)).unwrap());
    eventually("it is found out", || mount.log().contains("is false"));
    eventually("reads fail", || files.iter().all(|file| file.read_at(&mut [0], 0).is_err()));
    assert_eio(mount.try_read(&path));
    other.kill_server();
    assert_eio(other.try_read(&path));
}
