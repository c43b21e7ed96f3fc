//! `pull`, against the real registry on loopback.

use std::io::{BufRead, BufReader, Write};

use crate::support::archive::{Layout, Tar};
use crate::support::servers::{Fault, Proxy, Server};
use crate::support::*;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::json;

/// Has `team/app:1`, and `team/app:2` with one more layer and Docker's media types.
fn filled_registry(scratch: &Scratch) -> Server {
    let layers: Vec<_> = (0..3).map(|n| Tar::new().file(&format!("f{n}"), random_bytes(n, 400_000)).finish()).collect();
    let server = Server::registry(scratch, "", "");
    for (tag, format) in [(1, "oci"), (2, "v2s2")] {
        Layout(&scratch.path(format!("layout{tag}"))).image("t", &layers[..=tag]);
        scratch.shell(&format!("skopeo copy -q --format {format} --dest-tls-verify=false oci:layout{tag}:t docker://127.0.0.1:{}/team/app:{tag}", server.port));
    }
    server
}

fn log_in(scratch: &Scratch, file: &str, port: u16, password: &str) {
    scratch.write(
        file,
        json!({"auths": {format!("127.0.0.1:{port}"): {"auth": BASE64_STANDARD.encode(format!("user:{password}"))}}})
            .to_string(),
    );
}

#[test]
fn a_pull_fetches_only_the_layers_that_are_missing() {
    let scratch = Scratch::new();
    let server = filled_registry(&scratch);
    let proxy = Proxy::new(&server);
    let large_responses = || proxy.take_log().iter().filter(|(_, bytes)| *bytes > 100_000).count();
    scratch.run(&format!("pull repo 127.0.0.1:{}/team/app:1 --plain-http", proxy.port));
    assert_eq!(large_responses(), 2);
    scratch.run(&format!("pull repo 127.0.0.1:{}/team/app:2 --plain-http --name app:2", proxy.port));
    assert_eq!(large_responses(), 1);
    scratch.shell(
        "umoci raw unpack --image layout2:t umoci; cfsctl --repo repo oci fsck; cfsctl --repo repo oci inspect app:2",
    );
    let mount = scratch.mount("repo");
    assert_same_tree(mount.path("images/app@2/rootfs"), scratch.path("umoci"));
    assert_eq!(names(mount.path(format!("images/127.0.0.1@{}/team/app@1/rootfs", proxy.port))), ["f0", "f1"]);
    scratch
        .attempt(&format!("pull repo 127.0.0.1:{}/team/app:9 --plain-http", server.port))
        .failed_with(&["app:9", "unknown"]);
    scratch.attempt(&format!("pull repo 127.0.0.1:{}/team/app:1", server.port)).failed_with(&["--plain-http"]);
}

#[test]
fn transient_faults_are_retried_and_wrong_bytes_leave_no_tag() {
    let scratch = Scratch::new();
    let server = filled_registry(&scratch);
    let proxy = Proxy::new(&server);
    let pull = format!("pull repo 127.0.0.1:{}/team/app:1 --plain-http --name app:1", proxy.port);
    let layer = names(scratch.path("layout1/blobs/sha256"))
        .into_iter()
        .find(|name| scratch.read(format!("layout1/blobs/sha256/{name}")).len() > 100_000)
        .unwrap();
    let wrong = layer.clone();
    proxy.set(move |head| if head.contains(&wrong) { Fault::Corrupt } else { Fault::None });
    scratch.attempt(&pull).failed_with(&[&layer, "does not match its digest"]);
    assert!(scratch.objects("repo").is_empty() && scratch.run("ls repo images").stdout.is_empty());

    let mut attempts = std::collections::HashMap::new();
    proxy.set(move |head| {
        let path = head.split(' ').nth(1).unwrap().to_owned();
        let faults = [Fault::Status(503), Fault::Status(429), Fault::Cut];
        if path == "/v2/" {
            Fault::None
        } else {
            faults.get(*attempts.entry(path).and_modify(|n| *n += 1).or_insert(0)).cloned().unwrap_or(Fault::None)
        }
    });
    scratch.run(&pull);
    assert!(scratch.run("cat repo images/app@1/rootfs/f1").stdout == random_bytes(1, 400_000));
    assert!(proxy.take_log().iter().any(|(head, _)| head.contains("range: bytes=")), "a cut download is resumed");
}

#[test]
fn tls_is_checked_and_basic_credentials_come_from_docker_and_podman_files() {
    let mut scratch = Scratch::new();
    drop(filled_registry(&scratch));
    scratch.shell(
        "htpasswd -Bbc users user hunter2
         openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=authority -keyout ca.key -out ca.pem
         openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=registry -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    let server = Server::registry(
        &scratch,
        "tls: {certificate: cert.pem, key: key.pem}",
        "auth: {htpasswd: {realm: test, path: users}}",
    );
    let pull = format!("pull repo 127.0.0.1:{}/team/app:1", server.port);
    scratch.attempt(&pull).failed_with(&["certificate"]);
    scratch.environment.push(("SSL_CERT_FILE".into(), "ca.pem".into()));
    scratch.attempt(&pull).failed_with(&["podman login"]);
    log_in(&scratch, "home/.docker/config.json", server.port, "hunter2");
    scratch.run(&pull);
    log_in(&scratch, "run/containers/auth.json", server.port, "not-this-one");
    assert!(!scratch.attempt(&pull).failed_with(&["denied"]).stderr.contains("not-this-one"));
    scratch.run(&format!("{pull} --authfile home/.docker/config.json"));
}

#[test]
fn a_token_is_fetched_with_the_users_credentials() {
    let scratch = Scratch::new();
    drop(filled_registry(&scratch));
    let certificate = scratch.shell("openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=issuer -keyout key.pem -out cert.pem; openssl x509 -in cert.pem -outform der | base64 -w0");
    let access = json!([{"type": "repository", "name": "team/app", "actions": ["pull"]}]);
    let parts = [
        json!({"alg": "RS256", "typ": "JWT", "x5c": [certificate]}),
        json!({"iss": "issuer", "aud": "registry", "sub": "user", "exp": 1u64 << 32, "access": access}),
    ];
    let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let signature =
        scratch.attempt_shell(&format!("printf {signed} | openssl dgst -sha256 -sign key.pem")).succeeded().stdout;
    let token = json!({"token": format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))}).to_string();

    let issuer = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let auth = format!(
        "auth: {{token: {{realm: 'http://{}/token', service: registry, issuer: issuer, rootcertbundle: cert.pem}}}}",
        issuer.local_addr().unwrap()
    );
    std::thread::spawn(move || {
        for mut client in issuer.incoming().flatten() {
            let head: String =
                BufReader::new(&client).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let (status, body) =
                if head.contains(&BASE64_STANDARD.encode("user:hunter2")) { (200, &token[..]) } else { (401, "") };
            let _ = write!(
                client,
                "HTTP/1.1 {status} -\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
                body.len()
            );
        }
    });
    let server = Server::registry(&scratch, "", &auth);
    let pull = format!("pull repo 127.0.0.1:{}/team/app:1 --plain-http --name app:1", server.port);
    scratch.attempt(&pull).failed_with(&["denied"]);
    log_in(&scratch, "home/.config/containers/auth.json", server.port, "hunter2");
    scratch.run(&pull);
    assert_eq!(scratch.run("ls repo images/app@1/rootfs").text(), "f0\nf1\n");
}
