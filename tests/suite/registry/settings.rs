//! `pull` with podman's and docker's settings. Every name here leads to loopback, and none is looked up.

use crate::support::archive::{Layout, Tar};
use crate::support::registry::{Registry, Reply, socks_proxy};
use crate::support::servers::Server;
use crate::support::*;

fn scratch_with_image() -> Scratch {
    let scratch = Scratch::new();
    Layout(&scratch.path("layout")).image("1", &[Tar::new().file("f", "text").finish()]);
    // With a file of the user's own, the machine's are not read.
    scratch.write("home/.config/containers/registries.conf", "");
    scratch
}

/// The real registry with `team/app:1`, behind TLS with `cert.pem` and `key.pem`.
fn tls_registry(scratch: &Scratch, more: &str) -> (Server, String) {
    let plain = Server::registry(scratch, "", "");
    let target = format!("docker://127.0.0.1:{}/team/app:1", plain.port);
    scratch.shell(&format!("skopeo copy -q --dest-tls-verify=false oci:layout:1 {target}"));
    let server = Server::registry(scratch, &format!("tls: {{certificate: cert.pem, key: key.pem, {more}}}"), "");
    let host = format!("127.0.0.1:{}", server.port);
    (server, host)
}

fn self_sign(scratch: &Scratch, files: &str, address: &str) {
    scratch.shell(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test {files} \
         -addext subjectAltName=IP:{address}"
    ));
}

#[test]
fn a_self_signed_certificate_is_trusted_only_where_it_is_named() {
    let mut scratch = scratch_with_image();
    self_sign(&scratch, "-keyout key.pem -out cert.pem", "127.0.0.1");
    self_sign(&scratch, "-keyout other.key -out other.pem", "127.0.0.1");
    let (_server, host) = tls_registry(&scratch, "");
    let (pull, folder) = (format!("pull repo {host}/team/app:1"), format!("home/.config/containers/certs.d/{host}"));
    scratch.attempt(&pull).failed_with(&["certificate", "certs.d", "--tls-verify=false"]);
    scratch.run(&format!("{pull} --tls-verify=false"));
    scratch.write("named/ca.crt", scratch.read("cert.pem"));
    scratch.run(&format!("{pull} --cert-dir named"));

    scratch.write(format!("{folder}/ca.crt"), scratch.read("cert.pem"));
    scratch.run(&pull);
    scratch.write(format!("{folder}/ca.crt"), scratch.read("other.pem"));
    scratch.attempt(&pull).failed_with(&["certificate"]);
    scratch.environment.push(("SSL_CERT_FILE".into(), "cert.pem".into()));
    scratch.run(&pull);
}

#[test]
fn a_trusted_certificate_must_still_be_for_the_host_and_in_date() {
    let scratch = scratch_with_image();
    let refused_as = |cause: &str| {
        scratch.write("named/ca.crt", scratch.read("cert.pem"));
        let (_server, host) = tls_registry(&scratch, "");
        scratch.attempt(&format!("pull repo {host}/team/app:1 --cert-dir named")).failed_with(&[cause]);
    };
    self_sign(&scratch, "-keyout key.pem -out cert.pem", "127.0.0.2");
    refused_as("not valid for name");
    self_sign(&scratch, "-keyout key.pem -out fresh.pem", "127.0.0.1");
    scratch.shell("openssl x509 -in fresh.pem -key key.pem -days -1 -out cert.pem");
    refused_as("xpired");
}

#[test]
fn a_certificate_that_is_marked_as_an_authority_is_held_to_the_rules_of_any_other() {
    let scratch = scratch_with_image();
    let issue = |name: &str, more: &str| {
        scratch.shell(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}.key -out {name}.pem {more}"
        ))
    };
    let attempt = |issuer: &str, address: &str, more: &str| {
        issue("server", &format!("-CA {issuer}.pem -CAkey {issuer}.key -addext subjectAltName=IP:{address} {more}"));
        assert!(scratch.shell("openssl x509 -in server.pem -noout -text").contains("CA:TRUE"));
        scratch.shell(&format!("cat server.pem {issuer}.pem > cert.pem; cp server.key key.pem"));
        let (_server, host) = tls_registry(&scratch, "");
        scratch.attempt(&format!("pull repo {host}/team/app:1 --cert-dir named"))
    };
    issue("root", "");
    scratch.write("named/ca.crt", scratch.read("root.pem"));
    issue("middle", "-CA root.pem -CAkey root.key");
    issue("narrow", "-CA root.pem -CAkey root.key -addext 'nameConstraints=permitted;IP:10.0.0.0/255.0.0.0'");
    attempt("root", "127.0.0.1", "").succeeded();
    attempt("middle", "127.0.0.1", "").succeeded();
    attempt("root", "127.0.0.2", "").failed_with(&["not valid for name"]);
    attempt("narrow", "127.0.0.1", "").failed_with(&["NameConstraintViolation"]);
    attempt("root", "127.0.0.1", "-addext extendedKeyUsage=clientAuth").failed_with(&["extended key usage"]);
    // The trusted name, with another key.
    issue("root", "");
    attempt("root", "127.0.0.1", "").failed_with(&["BadSignature"]);
}

#[test]
fn a_client_certificate_is_shown_to_a_registry_that_wants_one() {
    let scratch = scratch_with_image();
    self_sign(&scratch, "-keyout key.pem -out cert.pem", "127.0.0.1");
    self_sign(&scratch, "-keyout client.key -out client.cert", "127.0.0.1");
    let (_server, host) = tls_registry(&scratch, "clientcas: [client.cert]");
    scratch.write("named/ca.crt", scratch.read("cert.pem"));
    let pull = format!("pull repo {host}/team/app:1 --cert-dir named");
    scratch.attempt(&pull).failed_with(&[&host]);
    scratch.shell("cp client.cert named/");
    scratch.attempt(&pull).failed_with(&["client.key"]);
    scratch.shell("cp client.key named/");
    scratch.run(&pull);
}

#[test]
fn plain_http_needs_no_certificates_and_is_what_an_unverified_pull_falls_back_to() {
    let mut scratch = scratch_with_image();
    let registry = Registry::new(scratch.path("layout"));
    scratch.environment.extend([("SSL_CERT_FILE".into(), "none".into()), ("SSL_CERT_DIR".into(), "none".into())]);
    for flag in ["--plain-http", "--tls-verify=false"] {
        assert!(!scratch.run(&format!("pull repo {}/app:1 {flag}", registry.host)).stderr.contains("certificate"));
    }
}

#[test]
fn an_alias_leads_through_the_mirrors_to_the_first_that_has_the_image() {
    let scratch = scratch_with_image();
    let [empty, mirror, origin] = [(); 3].map(|()| Registry::new(scratch.path("layout")));
    empty.set(|request| request.path.contains("/manifests/").then(|| Reply::new(404, "")));
    let (first, second, last) = (&empty.host, &mirror.host, &origin.host);
    scratch.write(
        "home/.config/containers/registries.conf",
        format!(
            "aliases = {{app = 'registry.invalid/team/app'}}
             [[registry]]
             prefix = 'registry.invalid/team'
             location = '{last}/origin'
             insecure = true
             mirror = [{{location = '{first}', insecure = true}}, {{location = '{second}/copy', insecure = true}}]"
        ),
    );
    scratch.run("pull repo app:1");
    assert_eq!(scratch.run("cat repo images/registry.invalid/team/app@1/rootfs/f").text(), "text");
    assert!(mirror.take_log().iter().any(|request| request.path == "/v2/copy/app/manifests/1"));
    assert!(origin.take_log().is_empty());
    mirror.set(|request| request.path.contains("/blobs/").then(|| Reply::new(404, "")));
    scratch.run("pull other app:1");
    assert!(origin.take_log().iter().any(|request| request.path.starts_with("/v2/origin/app/blobs/")));
    scratch.attempt("pull repo app:2").failed_with(&[first, second, last, "manifest unknown"]);
    scratch.attempt("pull repo app:1 --tls-verify").failed_with(&["does not speak TLS"]);

    let block = "[[registry]]\nprefix = 'registry.invalid/team'\nblocked = true\nlocation = '127.0.0.1:1'";
    scratch.write("home/.config/containers/registries.conf.d/block.conf", block);
    scratch.attempt("pull repo app:1").failed_with(&["blocked"]);
}

#[test]
fn settings_and_credentials_are_read_as_windows_saves_them() {
    let scratch = scratch_with_image();
    let registry = Registry::new(scratch.path("layout"));
    registry.set(|request| {
        (request.header("authorization") != "Basic YTpi").then(|| Reply::new(401, "").with("WWW-Authenticate", "Basic"))
    });
    let host = &registry.host;
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        let settings = format!("\u{feff}[[registry]]\r\nlocation = '{host}'\r\ninsecure = true\r\n");
        scratch.write("home/.config/containers/registries.conf", encode(&settings));
        let auths = serde_json::json!({"auths": {host: {"auth": "YTpi"}}});
        scratch.write("home/.docker/config.json", encode(&format!("\u{feff}{auths}")));
        scratch.run(&format!("pull repo {host}/app:1"));
        scratch.run(&format!("pull repo {host}/app:1 --authfile home/.docker/config.json"));
    }
}

#[test]
fn a_socks_proxy_is_given_the_name_unless_the_registry_is_exempt() {
    let mut scratch = scratch_with_image();
    let registry = Registry::new(scratch.path("layout"));
    let proxy = socks_proxy("registry.invalid", &registry.host);
    scratch.environment.push(("ALL_PROXY".into(), format!("socks5://{proxy}")));
    scratch.environment.push(("no_proxy".into(), registry.host.clone()));
    scratch.run("pull repo registry.invalid/app:1 --plain-http");
    scratch.run(&format!("pull repo {}/app:1 --plain-http", registry.host));
    assert_eq!(scratch.run("ls repo images").text().lines().count(), 2);

    scratch.environment.push(("HTTP_PROXY".into(), "gopher://me:hunter2@127.0.0.1".into()));
    let outcome = scratch.attempt(&format!("pull repo {}/app:1 --plain-http", registry.host));
    assert!(!outcome.failed_with(&["HTTP_PROXY"]).stderr.contains("hunter2"));
}
