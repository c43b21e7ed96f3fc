//! AWS's settings and the habits of S3 servers. Every command has an endpoint on loopback, and the
//! metadata service is switched off or is a mock on loopback.
#![cfg(feature = "remote")]

use std::sync::{Arc, Mutex};

use crate::support::archive::Tar;
use crate::support::servers::{Fault, Proxy, Server, header};
use crate::support::*;

const KEYS: &str = "aws_access_key_id = test-key\naws_secret_access_key = test-secret\n";
const ANSWER: &str = r#""AccessKeyId": "test-key", "SecretAccessKey": "test-secret""#;

fn set(scratch: &mut Scratch, name: &str, value: &str) {
    scratch.environment.retain(|(other, _)| other != name);
    scratch.environment.push((name.into(), value.into()));
}

fn unset(scratch: &mut Scratch, names: &[&str]) {
    scratch.environment.retain(|(name, _)| !names.contains(&&name[..]));
}

/// A bucket that has `files/f`, behind a proxy.
fn pushed() -> (Scratch, Server, Proxy) {
    let mut scratch = Scratch::new();
    let server = Server::s3(&mut scratch);
    let proxy = Proxy::new(&server);
    set(&mut scratch, "AWS_ENDPOINT_URL", &proxy.url());
    scratch.shell("echo one > f; mpkgfs import repo f; mpkgfs push repo s3://bucket");
    (scratch, server, proxy)
}

fn pushed_and_logged_out() -> (Scratch, Server, Proxy) {
    let (mut scratch, server, proxy) = pushed();
    unset(&mut scratch, &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION"]);
    proxy.take_log();
    (scratch, server, proxy)
}

#[track_caller]
fn assert_readable(scratch: &Scratch) {
    assert_eq!(scratch.shell("rm -rf cache; mpkgfs cat s3://bucket files/f --cache cache"), "one\n");
}

fn s3_error(status: u16, code: &str) -> Fault {
    Fault::Reply(status, String::new(), format!("<Error><Code>{code}</Code><Key>test-key</Key></Error>"))
}

#[test]
fn profiles_give_keys_region_and_endpoint_and_variables_override_them() {
    let (mut scratch, _server, proxy) = pushed_and_logged_out();
    scratch.write("home/.aws/credentials", format!("[default]\n{KEYS}"));
    assert_readable(&scratch);

    let url = proxy.url();
    let wrong = "aws_access_key_id = test-key\naws_secret_access_key = wrong\n";
    scratch.write("home/.aws/credentials", format!("[default]\n{wrong}[work]\n{KEYS}"));
    scratch.attempt("ls s3://bucket").failed_with(&["denied", "SignatureDoesNotMatch"]);
    let config = format!(
        "[profile work]\nregion = eu-west-3\nendpoint_url = {url}\n{wrong}\n\
         [profile nested]\nendpoint_url = http://127.0.0.1:1\nservices = local\n{KEYS}\n\
         [services local]\ns3 =\n  endpoint_url = {url}\n"
    );
    scratch.write("elsewhere", config);
    set(&mut scratch, "AWS_CONFIG_FILE", "elsewhere");
    set(&mut scratch, "AWS_PROFILE", "work");
    proxy.take_log();
    assert_readable(&scratch);
    assert!(proxy.take_log()[0].0.contains("/eu-west-3/s3/"));
    set(&mut scratch, "AWS_PROFILE", "wrok");
    scratch.attempt("ls s3://bucket").failed_with(&["AWS_PROFILE", "wrok"]);
    set(&mut scratch, "AWS_PROFILE", "default");
    scratch.shell("AWS_ACCESS_KEY_ID=test-key AWS_SECRET_ACCESS_KEY=test-secret mpkgfs ls s3://bucket");

    // Should the files' endpoint be missed, the request goes to a closed port here and not to AWS.
    set(&mut scratch, "HTTPS_PROXY", "http://127.0.0.1:1");
    unset(&mut scratch, &["AWS_ENDPOINT_URL"]);
    for profile in ["work", "nested"] {
        set(&mut scratch, "AWS_PROFILE", profile);
        assert_readable(&scratch);
    }
}

#[test]
fn a_credential_process_runs_once_and_again_when_its_keys_expire() {
    let (scratch, _server, _proxy) = pushed_and_logged_out();
    scratch.write("home/.aws/config", "[default]\ncredential_process = sh \"my helper\"\n");
    let runs_with = |expiration: &str| {
        let answer = format!(r#"{{"Version": 1, {ANSWER}, "Expiration": "{expiration}"}}"#);
        scratch.write("my helper", format!("echo >> runs; echo '{answer}'"));
        scratch.write("runs", "");
        assert_readable(&scratch);
        scratch.read("runs").len()
    };
    assert_eq!(runs_with("2999-01-01T00:00:00Z"), 1);
    assert!(runs_with("2001-01-01T00:00:00+02:00") > 1);
    for (script, words) in [("exit 3", "exit status: 3"), ("echo hunter2", "not JSON"), ("yes", "failed")] {
        scratch.write("my helper", script);
        let said = scratch.attempt("ls s3://bucket").failed_with(&["credential_process", words]).stderr;
        assert!(!said.contains("hunter2"), "{said}");
    }
}

#[test]
fn the_files_are_read_as_editors_save_them() {
    let (scratch, _server, _proxy) = pushed_and_logged_out();
    let text = format!("[default]\n{KEYS}");
    let forms: [Vec<u8>; 4] = [
        format!("\u{feff}{text}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.replace('\n', "\r").into(),
        [b"# caf\xe9\n", text.as_bytes()].concat(),
        text.replace("test-key", "\"test-key\"").replace("test-secret", "'test-secret' # old").into(),
    ];
    for form in forms {
        scratch.write("home/.aws/credentials", form);
        assert_readable(&scratch);
    }
}

#[test]
fn a_program_that_a_mount_asks_for_keys_has_no_signal_blocked() {
    let (scratch, _server, _proxy) = pushed_and_logged_out();
    scratch.write("home/.aws/config", "[default]\nsso_session = corp\n");
    // No shell, since one may clear the mask by itself.
    let program = "#!/usr/bin/env python3\nopen('mask', 'w').write(open('/proc/self/status').read())\n";
    scratch.write("bin/aws", program);
    let attempt = scratch.attempt_shell("chmod +x bin/aws; mkdir m; PATH=$PWD/bin:$PATH mpkgfs mount s3://bucket m");
    attempt.failed_with(&["not JSON"]);
    assert_eq!(scratch.shell("grep SigBlk mask"), "SigBlk:\t0000000000000000\n");
}

#[test]
fn the_variables_of_the_connection_are_honoured() {
    let (scratch, _server, proxy) = pushed();
    let slowness = std::time::Duration::from_secs(5);
    let mut faults = vec![Fault::Late(slowness, 403)];
    proxy.set(move |_| faults.pop().unwrap_or(Fault::None));
    // The denial is not waited for, and the next attempt succeeds.
    scratch.shell("AWS_READ_TIMEOUT=1s AWS_POOL_MAX_IDLE_PER_HOST=0 AWS_USER_AGENT=mine mpkgfs ls s3://bucket");
    assert!(proxy.take_log().iter().any(|(head, _)| header(head, "user-agent") == Some("mine")));
}

#[test]
fn a_profile_with_a_role_or_a_login_is_resolved_by_the_aws_cli() {
    let (scratch, _server, _proxy) = pushed_and_logged_out();
    scratch.write("home/.aws/config", "[default]\nsso_session = corp\n");
    scratch.write("bin/aws", format!("#!/bin/sh\necho \"$*\" > asked; echo '{{\"Version\": 1, {ANSWER}}}'"));
    scratch.attempt_shell(&format!("PATH=none {MPKGFS} ls s3://bucket")).failed_with(&["sso_session", "cannot be run"]);
    scratch.shell("chmod +x bin/aws; PATH=$PWD/bin:$PATH mpkgfs ls s3://bucket");
    assert_eq!(scratch.read("asked"), b"configure export-credentials --format process --profile default\n");
}

#[test]
fn a_mount_takes_up_keys_that_were_replaced_in_the_file() {
    let (scratch, _server, proxy) = pushed_and_logged_out();
    scratch.write("home/.aws/credentials", format!("[default]\n{KEYS}aws_session_token = old\n"));
    let mount = scratch.mount("s3://bucket");
    assert_eq!(names(mount.path("files")), ["f"]);
    scratch.write("home/.aws/credentials", format!("[default]\n{KEYS}"));
    proxy.set(|head| if head.contains("token: old") { s3_error(400, "ExpiredToken") } else { Fault::None });
    assert_eq!(mount.read("files/f"), b"one\n");
}

#[test]
fn the_metadata_services_give_keys_unless_switched_off() {
    let (mut scratch, server, _proxy) = pushed_and_logged_out();
    let metadata = Proxy::new(&server);
    metadata.set(|head| {
        let keys = format!(r#"{{{ANSWER}, "Token": "", "Expiration": "2999-01-01T00:00:00Z"}}"#);
        let token = header(head, "x-aws-ec2-metadata-token").or(header(head, "authorization"));
        let body = match (head.split(' ').nth(1).unwrap(), token) {
            ("/latest/api/token", _) => "ticket",
            ("/latest/meta-data/iam/security-credentials/", Some("ticket")) => "role\n",
            ("/latest/meta-data/iam/security-credentials/role" | "/pod", Some("ticket")) => &keys,
            _ => return Fault::Status(401),
        };
        Fault::Reply(200, String::new(), body.to_owned())
    });
    set(&mut scratch, "AWS_EC2_METADATA_SERVICE_ENDPOINT", &metadata.url());
    scratch.attempt("ls s3://bucket").failed_with(&["no credentials were found"]);
    assert!(metadata.take_log().is_empty());
    set(&mut scratch, "AWS_EC2_METADATA_DISABLED", "false");
    assert_readable(&scratch);
    assert_eq!(metadata.take_log().len(), 3);

    scratch.write("token", "ticket\n");
    set(&mut scratch, "AWS_CONTAINER_CREDENTIALS_FULL_URI", &format!("{}/pod", metadata.url()));
    set(&mut scratch, "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "token");
    assert_readable(&scratch);
    assert_eq!(metadata.take_log().len(), 1);
}

#[test]
fn a_web_identity_is_exchanged_for_keys_once() {
    let (mut scratch, server, _proxy) = pushed_and_logged_out();
    let sts = Proxy::new(&server);
    let keys = "<AccessKeyId>test-key</AccessKeyId><SecretAccessKey>test-secret</SecretAccessKey><SessionToken/>";
    let answer = format!(
        "<Response><AssumeRoleWithWebIdentityResult><Credentials>{keys}<Expiration>2999-01-01T00:00:00Z</Expiration>\
         </Credentials></AssumeRoleWithWebIdentityResult></Response>"
    );
    sts.set(move |head| match head.contains("RoleArn=reader") && head.contains("WebIdentityToken=hunter2") {
        true => Fault::Reply(200, String::new(), answer.clone()),
        false => s3_error(400, "InvalidIdentityToken"),
    });
    scratch.write("token", "hunter2");
    set(&mut scratch, "AWS_ENDPOINT_URL_STS", &sts.url());
    set(&mut scratch, "AWS_WEB_IDENTITY_TOKEN_FILE", "token");
    set(&mut scratch, "AWS_ROLE_ARN", "reader");
    assert_readable(&scratch);
    assert_eq!(sts.take_log().len(), 1);
    set(&mut scratch, "AWS_ROLE_ARN", "other");
    assert!(!scratch.attempt("ls s3://bucket").failed_with(&["InvalidIdentityToken"]).stderr.contains("hunter2"));
}

#[test]
fn a_private_authority_is_trusted_only_when_it_is_named() {
    let mut scratch = Scratch::new();
    scratch.shell(
        "echo one > f; mpkgfs import repo f; mpkgfs push repo www/bucket
         new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
         $new -subj /CN=authority -keyout ca.key -out ca.pem
         $new -subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    let (certificate, key) = (scratch.path("server.pem"), scratch.path("server.key"));
    let directives = format!("ssl_certificate {}; ssl_certificate_key {};", certificate.display(), key.display());
    let server = Server::nginx_listening(&scratch, "ssl", &directives);
    let url = format!("https://127.0.0.1:{}", server.port);
    set(&mut scratch, "AWS_ENDPOINT_URL", &url);
    set(&mut scratch, "AWS_EC2_METADATA_DISABLED", "true");
    for (source, variable) in [("s3://bucket".to_owned(), "AWS_CA_BUNDLE"), (format!("{url}/bucket"), "SSL_CERT_FILE")]
    {
        scratch.attempt(&format!("ls {source}")).failed_with(&["certificate"]);
        assert_eq!(scratch.shell(&format!("{variable}=ca.pem mpkgfs cat {source} files/f")), "one\n");
    }
}

#[test]
fn a_public_bucket_is_read_without_credentials() {
    let mut scratch = Scratch::new();
    scratch.shell("echo one > f; mpkgfs import repo f; mpkgfs push repo www/bucket");
    let server = Server::nginx(&scratch, "if ($http_authorization) { return 403; }");
    set(&mut scratch, "AWS_ENDPOINT_URL", &server.url());
    set(&mut scratch, "AWS_EC2_METADATA_SERVICE_ENDPOINT", "http://127.0.0.1:1");
    for is_off in ["true", "false"] {
        set(&mut scratch, "AWS_EC2_METADATA_DISABLED", is_off);
        assert_readable(&scratch);
    }
}

#[test]
fn a_bucket_in_another_region_is_followed_there() {
    let (scratch, _server, proxy) = pushed();
    proxy.set(|head| match head.contains("/ap-south-1/s3/") {
        true => Fault::None,
        false => Fault::Reply(301, "x-amz-bucket-region: ap-south-1\r\n".into(), String::new()),
    });
    proxy.take_log();
    assert_readable(&scratch);
    assert_eq!(proxy.take_log().iter().filter(|(head, _)| head.contains("/us-east-1/")).count(), 1);
}

#[test]
fn errors_keep_their_code_and_only_transient_ones_are_retried() {
    let (scratch, _server, proxy) = pushed();
    for (status, code, words) in [
        (403, "RequestTimeTooSkewed", "clock"),
        (404, "NoSuchBucket", "bucket does not exist"),
        (403, "InvalidAccessKeyId", "credentials"),
        (400, "KMS.DisabledException", "refused"),
        (301, "PermanentRedirect", "AWS_REGION"),
        (501, "NotImplemented", "lacks"),
    ] {
        proxy.set(move |_| s3_error(status, code));
        for command in ["ls s3://bucket", "push repo s3://bucket"] {
            proxy.take_log();
            let said = scratch.attempt(command).failed_with(&[code, words]).stderr;
            assert!(!said.contains("test-key") && !said.contains("mpkgfs push"), "{said}");
            assert_eq!(proxy.take_log().len(), 1, "{code}");
        }
    }
    proxy.set(|_| Fault::Reply(503, "Retry-After: 3600\r\n".into(), String::new()));
    scratch.attempt("ls s3://bucket").failed_with(&["503"]);
    assert_eq!(proxy.take_log().len(), 1, "the pause that was asked for is longer than a read waits");
    let mut faults = vec![s3_error(400, "RequestTimeout"), s3_error(503, "SlowDown")];
    proxy.set(move |_| faults.pop().unwrap_or(Fault::None));
    assert_readable(&scratch);
}

#[test]
fn an_upload_that_fails_after_a_long_time_is_retried() {
    let (scratch, _server, proxy) = pushed();
    scratch.write("a.tar", Tar::new().file("large", random_bytes(1, 2 << 20)).finish());
    let mut fault = Some(Fault::Late(std::time::Duration::from_secs(16), 503));
    proxy.set(move |head| {
        let is_large = header(head, "content-length").is_some_and(|length| length.len() > 6);
        fault.take_if(|_| is_large).unwrap_or(Fault::None)
    });
    scratch.shell(
        "mpkgfs import repo a.tar; mpkgfs push repo s3://bucket; mpkgfs cat s3://bucket files/a.tar | cmp - a.tar",
    );
}

#[test]
fn the_catalogue_is_replaced_on_a_server_that_wants_its_tag_unquoted_and_is_not_to_be_cached() {
    let (scratch, _server, proxy) = pushed();
    let writes: Vec<_> = proxy.take_log().into_iter().filter(|(head, _)| head.starts_with("PUT")).collect();
    assert!(writes.iter().any(|(head, _)| head.starts_with("PUT /bucket/catalogue ")));
    for (head, _) in writes {
        let expected =
            if head.starts_with("PUT /bucket/catalogue ") { "no-cache" } else { "max-age=31536000, immutable" };
        assert_eq!(header(&head, "cache-control"), Some(expected));
    }
    let tags = Arc::new(Mutex::new(Vec::new()));
    let seen = tags.clone();
    proxy.set(move |head| {
        seen.lock().unwrap().extend(header(head, "if-match").map(str::to_owned));
        if header(head, "if-match").is_some_and(|tag| tag.starts_with('"')) { Fault::Status(412) } else { Fault::None }
    });
    scratch.shell("echo two > g; mpkgfs import repo g; mpkgfs push repo s3://bucket");
    assert_eq!(scratch.run("ls s3://bucket files").text(), "f\ng\n");
    let tags = tags.lock().unwrap();
    assert_eq!(*tags, [format!("\"{}\"", tags[1]), tags[1].clone()]);
}

#[test]
fn no_mistyped_setting_panics() {
    let (mut scratch, _server, proxy) = pushed();
    // Whatever is made of a mistyped endpoint, nothing leaves this machine.
    let proxies = ["HTTP_PROXY", "HTTPS_PROXY"].map(|name| (name.to_owned(), "http://127.0.0.1:1".to_owned()));
    scratch.environment.extend(proxies);
    set(&mut scratch, "NO_PROXY", "127.0.0.1");
    let long = format!("{}/{}", proxy.url(), "a".repeat(70_000));
    for (name, value) in [
        ("AWS_ENDPOINT_URL", "127.0.0.1:9000"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:99999"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1 :1"),
        ("AWS_ENDPOINT_URL", "\"http://127.0.0.1:1\""),
        ("AWS_ENDPOINT_URL", "http://user:hunter2@127.0.0.1:1"),
        ("AWS_ENDPOINT_URL", &long),
        ("AWS_ENDPOINT_URL_S3", "http://"),
        ("AWS_REGION", "us east 1"),
        ("AWS_REGION", "us\n1"),
        ("AWS_ACCESS_KEY_ID", "hunter2\nkey"),
        ("AWS_ACCESS_KEY_ID", "\u{201c}hunter2\u{201d}"),
        ("AWS_CA_BUNDLE", "f"),
        ("AWS_CONNECT_TIMEOUT", "soon"),
        ("AWS_READ_TIMEOUT", "18446744073709551615s"),
        ("AWS_POOL_IDLE_TIMEOUT", "18446744073709551615s"),
        ("AWS_CA_BUNDLE", "/dev/zero"),
        ("AWS_PROXY_URL", "http://user:hunter2@127.0.0.1:99999"),
        ("AWS_READ_TIMEOUT", "soon"),
        ("AWS_POOL_MAX_IDLE_PER_HOST", "-1"),
        ("AWS_USER_AGENT", "a\nb"),
        ("AWS_REQUEST_PAYER", "me"),
        ("AWS_SERVER_SIDE_ENCRYPTION", "yes"),
    ] {
        let outcome = Outcome::of(scratch.command(MPKGFS).args(["ls", "s3://bucket"]).env(name, value));
        assert!(!outcome.failed_with(&[name]).stderr.contains("hunter2"));
    }
    scratch.attempt_shell("AWS_SESSION_TOKEN=$'a\\nb' mpkgfs ls s3://bucket").failed_with(&["session token"]);
    scratch.attempt_shell("AWS_SESSION_TOKEN=$'\\xff' mpkgfs ls s3://bucket").failed_with(&["session token"]);
    scratch.attempt_shell("AWS_SECRET_ACCESS_KEY= mpkgfs ls s3://bucket").failed_with(&["secret access key"]);
    for (url, words) in
        [("s3://", "no bucket"), ("s3://a%20b", "URL"), ("s3://a,b", "letters"), ("s3://b:9000/s", "ENDPOINT")]
    {
        scratch.attempt(&format!("ls {url}")).failed_with(&[words]);
    }
    scratch.shell("AWS_REGION=$'us-east-1\\r' AWS_SESSION_TOKEN= AWS_PROFILE= AWS_TIMEOUT=x mpkgfs ls s3://bucket");
}

#[test]
fn a_cached_catalogue_stands_in_only_for_the_same_region_and_account() {
    let (scratch, _server, proxy) = pushed();
    scratch.write("home/.aws/config", "[profile other]\n");
    assert_readable(&scratch);
    proxy.set(|_| Fault::Reply(503, "Retry-After: 3600\r\n".into(), String::new()));
    let list = |setting: &str| scratch.attempt_shell(&format!("{setting} mpkgfs ls s3://bucket files --cache cache"));
    assert_eq!(list("").succeeded().text(), "f\n");
    for setting in ["AWS_REGION=eu-west-3", "AWS_ACCESS_KEY_ID=other", "AWS_PROFILE=other"] {
        list(setting).failed_with(&["503"]);
    }
}

#[test]
fn a_catalogue_that_an_earlier_release_cached_goes_to_one_region() {
    let (mut scratch, _server, proxy) = pushed();
    // The earlier key has the endpoint as it was written.
    let endpoint = format!("{}/", proxy.url());
    set(&mut scratch, "AWS_ENDPOINT_URL", &endpoint);
    scratch.run("cat s3://bucket files/f --cache cache");
    let earlier_key = sha256(format!("s3://bucket {endpoint}"));
    scratch.shell(&format!("mv cache/catalogues/* cache/catalogues/{earlier_key}"));
    proxy.set(|_| Fault::Reply(503, "Retry-After: 3600\r\n".into(), String::new()));
    for _ in 0..2 {
        assert_eq!(scratch.run("cat s3://bucket files/f --cache cache").text(), "one\n");
        scratch.attempt_shell("AWS_REGION=eu-west-3 mpkgfs ls s3://bucket --cache cache").failed_with(&["503"]);
    }
}

#[test]
fn no_credential_and_no_encryption_key_follows_a_redirect_to_another_server() {
    let (mut scratch, server, proxy) = pushed();
    let other = Proxy::new(&server);
    let redirect = |url: String| Fault::Reply(307, format!("Location: {url}\r\n"), String::new());
    let first = format!("{}/first", other.url());
    proxy.set(move |_| redirect(first.clone()));
    other.set(move |head| if head.contains("/first") { redirect("/second".into()) } else { Fault::Status(404) });
    set(&mut scratch, "AWS_SESSION_TOKEN", "hunter2");
    set(&mut scratch, "AWS_SERVER_SIDE_ENCRYPTION", "sse-c");
    set(&mut scratch, "AWS_SSE_CUSTOMER_KEY_BASE64", &"A".repeat(44));
    proxy.take_log();
    scratch.attempt("ls s3://bucket").failed_with(&["404"]);
    let secrets = ["authorization", "x-amz-security-token", "x-amz-server-side-encryption-customer-key"];
    let secrets_sent = |proxy: &Proxy| {
        let count = |head: &str| secrets.iter().filter(|name| header(head, name).is_some()).count();
        proxy.take_log().iter().map(|(head, _)| count(head)).collect::<Vec<_>>()
    };
    assert_eq!((secrets_sent(&proxy), secrets_sent(&other)), (vec![3], vec![0, 0]));
}

#[test]
fn sts_is_asked_at_the_common_endpoint_and_every_service_may_ask_for_a_pause() {
    let (mut scratch, _server, proxy) = pushed_and_logged_out();
    let mut paused = std::collections::HashSet::new();
    proxy.set(move |head| match head.split(' ').next().unwrap() {
        method if paused.insert(method.to_owned()) => Fault::Reply(429, "Retry-After: 1\r\n".into(), String::new()),
        "POST" => {
            let keys = "<AccessKeyId>test-key</AccessKeyId><SecretAccessKey>test-secret</SecretAccessKey>";
            Fault::Reply(200, String::new(), format!("<Credentials>{keys}</Credentials>"))
        }
        _ => Fault::None,
    });
    scratch.write("token", "hunter2");
    set(&mut scratch, "AWS_WEB_IDENTITY_TOKEN_FILE", "token");
    set(&mut scratch, "AWS_ROLE_ARN", "writer");
    // Should the endpoint be missed, the request goes to a closed port here and not to AWS.
    set(&mut scratch, "HTTPS_PROXY", "http://127.0.0.1:1");
    scratch.shell("echo two > g; mpkgfs import repo g");
    let said = scratch.run("push repo s3://bucket").stderr;
    assert_eq!(said.matches("waiting 1 s").count(), 4, "STS, a download, an upload and a deletion: {said}");
    assert!(!said.contains("hunter2"), "{said}");
}

#[test]
fn a_download_waits_as_it_is_asked_to_beyond_its_own_time_limit() {
    let (scratch, _server, proxy) = pushed();
    let mut fault = Some(Fault::Reply(503, "Retry-After: 16\r\n".into(), String::new()));
    proxy.set(move |_| fault.take().unwrap_or(Fault::None));
    assert!(scratch.run("ls s3://bucket").stderr.contains("waiting 16 s"));
}

#[test]
fn the_settings_choose_among_the_endpoints_of_aws() {
    let (mut scratch, _server, proxy) = pushed();
    // The proxy learns each host from a CONNECT, and refuses it. No name is looked up.
    proxy.set(|_| Fault::Status(403));
    set(&mut scratch, "HTTPS_PROXY", &proxy.url());
    set(&mut scratch, "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "true");
    scratch.write("home/.aws/config", "[profile six]\nuse_dualstack_endpoint = true\n");
    scratch.write("token", "hunter2");
    let web_identity = "AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY= AWS_ROLE_ARN=r AWS_WEB_IDENTITY_TOKEN_FILE=token";
    let cases = [
        ("AWS_REGION=cn-north-1".to_owned(), "s3.cn-north-1.amazonaws.com.cn"),
        ("AWS_USE_FIPS_ENDPOINT=true".to_owned(), "bucket.s3-fips.us-east-1.amazonaws.com"),
        ("AWS_PROFILE=six".to_owned(), "s3.dualstack.us-east-1.amazonaws.com"),
        (format!("AWS_PROFILE=six {web_identity}"), "sts.us-east-1.api.aws"),
    ];
    proxy.take_log();
    let scratch = &scratch;
    std::thread::scope(|scope| {
        for (settings, host) in &cases {
            scope.spawn(move || {
                scratch.attempt_shell(&format!("{settings} mpkgfs ls s3://bucket")).failed_with(&[host])
            });
        }
    });
    let log = proxy.take_log();
    for (_, host) in &cases {
        assert!(log.iter().any(|(head, _)| head.starts_with(&format!("CONNECT {host}:443 "))), "{host}");
    }
}
