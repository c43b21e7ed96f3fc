//! `push`, and sources on nginx and on an S3 server. Every command has explicit credentials and an endpoint.
#![cfg(feature = "remote")]

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use crate::support::archive::{Layout, Tar};
use crate::support::servers::{Fault, Proxy, Server, header};
use crate::support::*;

const LARGE: usize = 30_000_000;

fn scratch_with_repository() -> Scratch {
    let scratch = Scratch::new();
    let files = (0..200).fold(Tar::new(), |tar, n| tar.file(&format!("d/{n}"), random_bytes(n, 20_000)));
    scratch.write("a.tar", files.file("large", random_bytes(1, LARGE)).finish());
    Layout(&scratch.path("image")).image(
        "t",
        &(0..40).map(|n| Tar::new().file(&format!("f{n}"), random_bytes(n, 100)).finish()).collect::<Vec<_>>(),
    );
    scratch.shell(": > $'odd %\\xff'; mpkgfs import repo a.tar image odd* $FIXTURES/wasm/original/component.wasm $FIXTURES/packages/hello@0.1.0.mpkg");
    scratch
}

fn pushed_to_nginx(directives: &str) -> (Scratch, Server, Proxy) {
    let scratch = scratch_with_repository();
    scratch.run("push repo www");
    let server = Server::nginx(&scratch, directives);
    let proxy = Proxy::new(&server);
    (scratch, server, proxy)
}

fn fetched_bytes(proxy: &Proxy) -> usize {
    proxy.take_log().iter().map(|(_, bytes)| bytes).sum()
}

#[test]
fn every_view_is_the_same_from_s3_and_from_nginx() {
    let mut scratch = scratch_with_repository();
    let (_s3, nginx) = (Server::s3(&mut scratch), Server::nginx(&scratch, ""));
    let local = scratch.mount("repo");
    for (destination, url) in [
        ("s3://bucket/some/prefix", "s3://bucket/some/prefix".to_owned()),
        ("www/store", format!("{}/store/", nginx.url())),
    ] {
        let (first, second) = (
            scratch.run(&format!("push repo {destination} --json")).json(),
            scratch.run(&format!("push repo {destination} --json")).json(),
        );
        assert_eq!((&second["uploaded_bytes"], &second["catalogue"]), (&0.into(), &first["catalogue"]));
        scratch.shell("rm -rf home out");
        assert_same_tree(&scratch.mount(&url).point, &local.point);
        scratch.shell(&format!("mpkgfs fsck {url}; mpkgfs info {url}; mpkgfs extract {url} files/a.tar out; cmp out a.tar; test -d home/.cache/mpkgfs"));
    }
}

#[test]
fn listings_walks_and_small_reads_fetch_little() {
    let (scratch, _server, proxy) = pushed_to_nginx("");
    let mount = scratch.mount(&proxy.url());
    scratch.shell("ls -l mnt0/files mnt0/packages mnt0/images mnt0/wasm; ls mnt0/layers; df mnt0");
    assert_eq!(proxy.take_log().len(), 1);
    scratch.shell("find mnt0/images/image@t/rootfs mnt0/layers/a.tar -ls");
    assert!(proxy.take_log().len() <= 3);
    std::thread::scope(|scope| {
        (0..8).for_each(|_| {
            _ = scope.spawn(|| {
                scratch.shell("dd if=mnt0/layers/a.tar/large iflag=direct bs=4096 skip=4000 count=1 of=/dev/null")
            })
        })
    });
    assert!(fetched_bytes(&proxy) < 1_200_000, "the hashes and one chunk, once");
    assert!(mount.read("layers/a.tar/large") == random_bytes(1, LARGE));
    assert!(fetched_bytes(&proxy) < LARGE + 500_000);
}

#[test]
fn a_slow_fetch_holds_up_nobody_else() {
    let (scratch, _server, proxy) = pushed_to_nginx("");
    let mount = scratch.mount(&proxy.url());
    names(mount.path("layers/a.tar"));
    let gate = Arc::new(Mutex::new(()));
    let (closed, (held, holding)) = (gate.lock().unwrap(), std::sync::mpsc::channel());
    let mut fault = Some(Fault::Hold(gate.clone()));
    proxy.set(move |_| fault.take().inspect(|_| held.send(()).unwrap()).unwrap_or(Fault::None));
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| mount.read("layers/a.tar/large"));
        holding.recv().unwrap();
        assert!(mount.read("layers/a.tar/d/100") == random_bytes(100, 20_000) && !slow.is_finished());
        drop(closed);
        assert!(slow.join().unwrap() == random_bytes(1, LARGE));
    });
}

#[test]
fn transient_faults_end_in_the_right_bytes_and_lasting_ones_in_eio() {
    let (scratch, _server, proxy) = pushed_to_nginx("");
    for (number, fault) in [Fault::Status(503), Fault::Status(429), Fault::Cut, Fault::Corrupt].into_iter().enumerate()
    {
        let (mut seen, once) = (std::collections::HashSet::new(), fault.clone());
        proxy.set(move |head| if seen.insert(head.to_owned()) { once.clone() } else { Fault::None });
        let mount = scratch.mount(&format!("{} --cache cache{number}", proxy.url()));
        assert!(mount.read("layers/a.tar/d/0") == random_bytes(0, 20_000));
        proxy.set(move |_| fault.clone());
        assert_eio(mount.try_read("layers/a.tar/d/199"));
        proxy.set(|_| Fault::None);
        eventually("it recovers", || {
            mount.try_read("layers/a.tar/d/199").is_ok_and(|bytes| bytes == random_bytes(199, 20_000))
        });
    }
    scratch.shell("for file in cache*/chunks/*; do echo \"${file##*/}  $file\"; done | sha256sum --check --quiet");
}

#[test]
fn a_server_that_never_answers_ends_in_eio() {
    let (scratch, _server, proxy) = pushed_to_nginx("");
    let (mount, gate) = (scratch.mount(&proxy.url()), Arc::new(Mutex::new(())));
    names(mount.path("layers/a.tar"));
    let (_closed, held) = (gate.lock().unwrap(), gate.clone());
    proxy.set(move |_| Fault::Hold(held.clone()));
    assert_eio(mount.try_read("layers/a.tar/d/199"));
    assert!(mount.log().contains("did not answer in time"));
}

#[test]
fn a_server_that_ignores_range_still_serves() {
    let (scratch, _server, proxy) = pushed_to_nginx("max_ranges 0;");
    let outcome = scratch.run(&format!("cat {} files/a.tar", proxy.url()));
    assert!(outcome.stdout == scratch.read("a.tar") && outcome.stderr.contains("ignores Range"));
    assert!(fetched_bytes(&proxy) < 2 * LARGE);
}

#[test]
fn one_whole_reply_does_not_turn_ranges_off() {
    let (scratch, _server, proxy) = pushed_to_nginx("");
    let mount = scratch.mount(&proxy.url());
    names(mount.path("layers/a.tar"));
    let mut fault = Some(Fault::Whole);
    proxy.set(move |_| fault.take().unwrap_or(Fault::None));
    assert!(mount.read("layers/a.tar/d/100") == random_bytes(100, 20_000));
    assert!(fetched_bytes(&proxy) > 4_000_000);
    scratch.shell("dd if=mnt0/layers/a.tar/large iflag=direct bs=4096 skip=4000 count=1 of=/dev/null");
    assert!(fetched_bytes(&proxy) < 1_200_000 && !mount.log().contains("ignores Range"));
}

#[test]
fn a_server_that_sends_no_lengths_serves_a_machine_that_has_no_certificates() {
    // nginx drops the length of a body that it adds to, and passes the body on unread. What it adds here is empty.
    let directives = "addition_types *; add_after_body /empty; location = /empty { return 200 ''; }";
    let (mut scratch, server, _proxy) = pushed_to_nginx(directives);
    let (mut connection, mut response) = (TcpStream::connect(("127.0.0.1", server.port)).unwrap(), Vec::new());
    connection.write_all(b"GET /catalogue HTTP/1.0\r\n\r\n").unwrap();
    connection.read_to_end(&mut response).unwrap();
    let head = response.strip_suffix(&scratch.read("www/catalogue")[..]).unwrap();
    assert_eq!(header(str::from_utf8(head).unwrap(), "content-length"), None);

    scratch.environment.extend(["SSL_CERT_FILE", "SSL_CERT_DIR"].map(|name| (name.into(), "/nonexistent".into())));
    assert!(scratch.run(&format!("cat {} layers/a.tar/d/7", server.url())).stdout == random_bytes(7, 20_000));
}

#[test]
fn push_refuses_an_image_reference_unless_it_is_given_as_a_path() {
    let scratch = Scratch::new();
    scratch.shell("echo one > f; mpkgfs import repo f");
    let pinned = format!("registry.example/app@sha256:{}", sha256(""));
    for reference in
        ["localhost:1/team/app:1", "localhost:1/app", "localhost/app:1", "registry.example/a/b:v2", &pinned]
    {
        scratch.attempt(&format!("push repo {reference}")).failed_with(&["registry", &format!("docker://{reference}")]);
    }
    assert_eq!(names(scratch.path(".")), ["f", "repo"]);
    for folder in ["./localhost/app:1", "localhost/app:1", "www.example/store", "backups/12:00", "../x/../store:1"] {
        scratch.shell(&format!("mkdir -p in; cd in; mpkgfs push ../repo {folder}; test -f {folder}/catalogue"));
    }
}

#[test]
fn damage_on_the_server_is_never_served_and_a_push_replaces_a_lost_pack() {
    let (scratch, server, _proxy) = pushed_to_nginx("");
    for folder in ["packs", "maps"] {
        let files = || {
            names(scratch.path("www").join(folder)).into_iter().map(|name| scratch.path("www").join(folder).join(name))
        };
        let victim = files().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
        flip(&victim, 500);
        assert!(
            scratch.attempt(&format!("fsck {}", server.url())).failed_with(&[]).text().contains("affects files/a.tar")
        );
        scratch.attempt(&format!("cat {} files/a.tar --cache {folder}", server.url())).failed_with(&["digest"]);
        fs::remove_file(victim).unwrap();
        assert_eq!(scratch.run("push repo www --json").json()["uploaded_packs"], usize::from(folder == "packs"));
        scratch.run(&format!("fsck {}", server.url()));
    }
    flip(scratch.path("www/catalogue"), 100);
    scratch.attempt(&format!("ls {} --cache fresh", server.url())).failed_with(&["catalogue", "damaged"]);
}

#[test]
fn the_cache_works_offline_keeps_to_its_size_and_survives_torn_files() {
    let (scratch, server, _proxy) = pushed_to_nginx("");
    let url = server.url();
    scratch.shell(&format!("for n in 1 2; do mpkgfs cat {url} files/a.tar --cache small --cache-size 8M | cmp - a.tar & done; wait -n; wait -n"));
    let used: u64 = names(scratch.path("small/chunks"))
        .iter()
        .map(|name| scratch.path("small/chunks").join(name).metadata().unwrap().len())
        .sum();
    assert!((4 << 20..=12 << 20).contains(&used), "{used}");

    let read = format!("mpkgfs cat {url} files/a.tar --cache cache | cmp - a.tar");
    scratch.shell(&read);
    for (number, name) in names(scratch.path("cache/chunks")).iter().enumerate() {
        let file = scratch.path("cache/chunks").join(name);
        if number % 2 == 0 { flip(file, 50) } else { fs::write(file, "").unwrap() }
    }
    scratch.shell(&read);
    drop(server);
    let mount = scratch.mount(&format!("{url} --cache cache"));
    assert!(mount.read("layers/a.tar/large") == random_bytes(1, LARGE));
    assert_eio(mount.try_read("images/image@t/config.json"));
}

#[test]
fn chunks_leave_the_page_cache_once_they_have_been_served() {
    let (scratch, _server, proxy) = pushed_to_nginx("");
    // The scratch folder can be on a tmpfs, whose pages cannot be dropped.
    let cache = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mount = scratch.mount(&format!("{} --cache {}", proxy.url(), cache.path().display()));
    assert!(mount.read("layers/a.tar/large") == random_bytes(1, LARGE));
    let bytes = |column: &str| -> usize {
        let sizes = scratch.shell(&format!("fincore -nbo {column} {}/chunks/*", cache.path().display()));
        sizes.split_whitespace().map(|size| size.parse::<usize>().unwrap()).sum()
    };
    eventually("the chunks are on disk alone", || bytes("RES") < LARGE / 20);
    assert!(bytes("SIZE") >= LARGE);
}

#[test]
fn new_names_appear_unless_the_catalogue_is_pinned() {
    let (scratch, server, proxy) = pushed_to_nginx("");
    let digest = format!("sha256:{}", sha256(scratch.read("www/catalogue")));
    let (following, pin) = (
        scratch.mount(&format!("{} --refresh 0.2", proxy.url())),
        format!("{} --refresh 0.2 --expect {digest}", server.url()),
    );
    let pinned = scratch.mount(&pin);
    assert!(!following.path("files/new").exists());
    eventually("polling stops downloading", || {
        proxy.take_log().iter().any(|(head, _)| head.starts_with("HEAD /catalogue"))
    });
    scratch.shell("echo new > new; mpkgfs import other new; mpkgfs push other www");
    eventually("the name appears", || following.path("files/new").exists());
    assert_eq!(following.read("files/new"), b"new\n");
    assert!(following.path("files/a.tar").exists() && !pinned.path("files/new").exists());
    assert!(!scratch.mount(&format!("{pin} --cache fresh")).path("files/new").exists());
    scratch.shell("for file in www/catalogues/*; do cp www/catalogue $file; done");
    scratch
        .attempt(&format!("ls {} --cache other-cache --expect {digest}", server.url()))
        .failed_with(&["expected digest"]);

    let digest = sha256(scratch.read("www/catalogue"));
    flip(scratch.path("www/catalogues").join(&digest), 20);
    scratch.run("push other www --repair");
    scratch.run(&format!("ls {} --cache other-cache --expect sha256:{digest}", server.url()));
}

#[test]
fn an_interrupted_push_shows_nothing_and_resumes() {
    let mut scratch = scratch_with_repository();
    let server = Server::s3(&mut scratch);
    let proxy = Proxy::new(&server);
    scratch.environment.push(("AWS_ENDPOINT_URL".into(), proxy.url()));
    let mut allowed = 0..3;
    proxy.set(move |head| {
        if head.starts_with("PUT /bucket/packs/") && allowed.next().is_none() {
            Fault::Status(403)
        } else {
            Fault::None
        }
    });
    scratch.attempt("push repo s3://bucket").failed_with(&["denied"]);
    scratch.attempt("ls s3://bucket").failed_with(&["mpkgfs push"]);
    proxy.set(|_| Fault::None);
    let resumed = scratch.run("push repo s3://bucket --json").json();
    assert_eq!(resumed["uploaded_packs"], names(scratch.path("s3/bucket/packs")).len() - 3);
    scratch.run("fsck s3://bucket");
}

#[test]
fn pushers_at_once_lose_none_of_each_others_names() {
    let mut scratch = Scratch::new();
    let (_s3, nginx) = (Server::s3(&mut scratch), Server::nginx(&scratch, ""));
    scratch.shell("for n in 1 2 3 4 5 6; do echo $n > f$n; mpkgfs import repo$n f$n; done");
    for (destination, url) in [("s3://bucket", "s3://bucket".to_owned()), ("www", nginx.url())] {
        scratch.shell(&format!("seq 6 | xargs -P6 -I% mpkgfs push repo% {destination}"));
        assert_eq!(scratch.run(&format!("ls {url} files")).text(), "f1\nf2\nf3\nf4\nf5\nf6\n");
    }
}

#[test]
fn credentials_reach_the_server_and_nothing_else() {
    let mut scratch = scratch_with_repository();
    scratch.shell("mpkgfs push repo www; htpasswd -bc users user hunter2");
    let directives = format!("auth_basic test; auth_basic_user_file {};", scratch.path("users").display());
    let (_s3, nginx) = (Server::s3(&mut scratch), Server::nginx(&scratch, &directives));
    let proxy = Proxy::new(&nginx);
    scratch.attempt(&format!("ls {}", proxy.url())).failed_with(&["credentials"]);
    let mount =
        scratch.mount(&format!("http://user:hunter2@127.0.0.1:{}/?token=hunter2 --log-level debug", proxy.port));
    assert!(mount.read("layers/a.tar/d/0") == random_bytes(0, 20_000));
    proxy.set(|_| Fault::Status(500));
    assert_eio(mount.try_read("layers/a.tar/d/199"));
    scratch.environment.push(("AWS_SECRET_ACCESS_KEY".into(), "hunter2".into()));
    let refusal = scratch.attempt("push repo s3://bucket --log-level debug").failed_with(&[]).stderr;
    let said = [mount.log(), refusal, scratch.shell("findmnt mnt0; grep -rl hunter2 home || true")].concat();
    assert!(
        said.contains("500") && !said.contains("hunter2") && !said.contains("test-key") && !said.contains("home/"),
        "{said}"
    );
}

#[test]
fn a_conflict_on_an_upload_is_retried_and_rival_pushers_of_one_name_both_finish() {
    let mut scratch = Scratch::new();
    let server = Server::s3(&mut scratch);
    let proxy = Proxy::new(&server);
    scratch.environment.push(("AWS_ENDPOINT_URL".into(), proxy.url()));
    let mut seen = std::collections::HashSet::new();
    proxy.set(move |head| {
        if head.starts_with("PUT /bucket/packs/") && seen.insert(head.lines().next().unwrap().to_owned()) {
            Fault::Status(409)
        } else {
            Fault::None
        }
    });
    scratch.shell("for n in 1 2 3; do echo $n > f; mpkgfs import repo$n f; done; seq 3 | xargs -P3 -I% mpkgfs push repo% s3://bucket");
    assert_eq!(scratch.run("fsck s3://bucket --json").json()["items"], 1);
    scratch.attempt("import s3://bucket f").failed_with(&["mpkgfs push"]);
}

#[test]
fn repair_mends_a_pack_under_a_running_mount_and_prune_withdraws_names() {
    let (scratch, server, _proxy) = pushed_to_nginx("");
    let mount = scratch.mount(&format!("{} --refresh 0.2", server.url()));
    names(scratch.path("www/packs")).iter().for_each(|name| flip(scratch.path("www/packs").join(name), 100));
    assert_eio(mount.try_read("files/a.tar"));
    scratch.run("rm repo images/image@t");
    assert_eq!(scratch.run("push repo www --json").json()["other_items"], 1);
    scratch.shell(&format!("mpkgfs push repo www --repair --prune; mpkgfs fsck {}", server.url()));
    eventually("the mount reads it", || {
        mount.try_read("files/a.tar").is_ok_and(|bytes| bytes == scratch.read("a.tar"))
    });
    eventually("the name goes", || names(mount.path("images")).is_empty());
}

#[test]
fn a_small_cache_keeps_what_it_needs_to_find_its_data_offline() {
    let (scratch, server, _proxy) = pushed_to_nginx("");
    let source = format!("{} --cache-size 16M", server.url());
    scratch.shell(&format!("mpkgfs cat {source} layers/a.tar/large > /dev/null; mpkgfs cat {source} layers/a.tar/d/7"));
    drop(server);
    assert!(scratch.run(&format!("cat {source} layers/a.tar/d/7")).stdout == random_bytes(7, 20_000));
}

#[test]
fn a_password_does_not_follow_a_redirect_to_another_server() {
    let scratch = Scratch::new();
    scratch.shell("echo one > f; mpkgfs import repo f; mpkgfs push repo www/moved/store");
    let server = Server::nginx(&scratch, "");
    let (named, other) = (Proxy::new(&server), Proxy::new(&server));
    let redirect = |head: &str, base: &str| {
        Fault::Reply(302, format!("Location: {base}{}\r\n", head.split(' ').nth(1).unwrap()), String::new())
    };
    let elsewhere = other.url();
    named.set(move |head| redirect(head, &elsewhere));
    other.set(move |head| if head.contains(" /moved/") { Fault::None } else { redirect(head, "/moved") });
    let url = format!("http://user:hunter2@127.0.0.1:{}/store", named.port);
    assert_eq!(scratch.run(&format!("cat {url} files/f")).text(), "one\n");
    for (proxy, gets_it) in [(&named, true), (&other, false)] {
        let log = proxy.take_log();
        assert!(!log.is_empty() && log.iter().all(|(head, _)| header(head, "authorization").is_some() == gets_it));
    }
}

/// Rewrites the JSON of the catalogue in `www/`.
fn edit_catalogue(scratch: &Scratch, edit: impl FnOnce(&mut serde_json::Value)) {
    let mut catalogue = serde_json::from_slice(&zstd::decode_all(&scratch.read("www/catalogue")[..]).unwrap()).unwrap();
    edit(&mut catalogue);
    let edited = scratch.write("edited", zstd::encode_all(catalogue.to_string().as_bytes(), 1).unwrap());
    fs::rename(edited, scratch.path("www/catalogue")).unwrap();
}

#[test]
fn a_push_renews_the_summary_of_an_item_whose_content_is_unchanged() {
    let scratch = Scratch::new();
    scratch.write("a.tar", Tar::new().file("f", "one").finish());
    scratch.shell("mpkgfs import repo a.tar; mpkgfs push repo www");
    let server = Server::nginx(&scratch, "");
    // A release that does not know a format pushes it as a plain file.
    edit_catalogue(&scratch, |catalogue| catalogue["items"][0]["summary"]["kind"] = "file".into());
    let mount = scratch.mount(&format!("{} --refresh 0.2", server.url()));
    assert!(names(mount.path("layers")).is_empty());
    scratch.run("push repo www");
    eventually("the mount shows the tar's tree", || mount.path("layers/a.tar/f").exists());

    scratch.shell("touch -h -d @1000000000 repo/streams/refs/a.tar; mpkgfs push repo www");
    assert_eq!(scratch.run(&format!("ls --json {} files", server.url())).json()[0]["mtime"], 1_000_000_000);
}

#[test]
fn a_name_that_clashes_with_a_pushed_one_is_refused_before_any_upload_and_fsck_reports_a_clash() {
    let scratch = Scratch::new();
    scratch.shell("echo one > one; echo two > two; mpkgfs import a one --name app; mpkgfs import b two --name app/v2");
    scratch.run("push a www");
    let (server, packs) = (Server::nginx(&scratch, ""), names(scratch.path("www/packs")));
    scratch.attempt("push b www").failed_with(&["app and app/v2", "--prune"]);
    assert_eq!(names(scratch.path("www/packs")), packs);
    scratch.run("push b www --prune");
    assert_eq!(scratch.run(&format!("cat {} files/app/v2", server.url())).text(), "two\n");
    scratch.attempt("push a www").failed_with(&["app and app/v2", "--prune"]);

    scratch.shell(&format!("mpkgfs import c one; mpkgfs push c www; mpkgfs fsck {}", server.url()));
    edit_catalogue(&scratch, |catalogue| catalogue["items"][1]["name"] = "app".into());
    let report = scratch.attempt(&format!("fsck {} --json", server.url())).failed_with(&[]).json();
    assert_eq!(report["faults"][0]["affects"], serde_json::json!(["files/app", "files/app/v2"]));
    // The clash is between other pushers' names.
    scratch.run("push c www");
}

#[test]
fn tags_that_clash_within_a_repository_are_not_pushed() {
    let scratch = Scratch::new();
    Layout(&scratch.path("image")).image("t", &[Tar::new().file("f", "one").finish()]);
    scratch.shell("mpkgfs import repo image --name host:5000; mpkgfs import repo image --name host:5000/app:1");
    scratch.attempt("push repo www --prune").failed_with(&["host:5000 and host:5000/app:1", "mpkgfs rm"]);
    assert!(scratch.attempt("fsck repo").failed_with(&[]).text().contains("at images/host@5000"));
}

#[test]
fn a_clash_that_a_rival_pusher_brings_meanwhile_is_refused() {
    let mut scratch = Scratch::new();
    let server = Server::s3(&mut scratch);
    let proxy = Proxy::new(&server);
    scratch.shell("echo one > f; mpkgfs import rival f --name app; mpkgfs import repo f --name app/v2");
    let mut rival = scratch.command(MPKGFS);
    rival.args(["push", "rival", "s3://bucket"]);
    let mut rival = Some(rival);
    proxy.set(move |head| {
        if let Some(mut rival) = rival.take_if(|_| head.starts_with("PUT /bucket/catalogue ")) {
            Outcome::of(&mut rival).succeeded();
        }
        Fault::None
    });
    let push = format!("AWS_ENDPOINT_URL={} mpkgfs push repo s3://bucket", proxy.url());
    scratch.attempt_shell(&push).failed_with(&["app and app/v2", "--prune"]);
    assert_eq!(scratch.run("fsck s3://bucket --json").json()["items"], 1);
}

#[test]
fn a_cached_catalogue_stands_in_only_for_the_same_login_and_query() {
    let scratch = Scratch::new();
    let stores = ["", "ann", "bob", "-x", "-y"];
    for store in stores {
        scratch.shell(&format!(
            "echo > f; mpkgfs import repo{store} f --name f{store}; mpkgfs push repo{store} www/s{store}"
        ));
    }
    let server = Server::nginx(&scratch, "rewrite ^(.*)$ /s$remote_user$arg_store$1;");
    let urls = ["HOST", "ann:a@HOST", "bob:b@HOST", "HOST?store=-x", "HOST?store=-y"];
    let urls = urls.map(|url| format!("http://{}", url.replace("HOST", &format!("127.0.0.1:{}", server.port))));
    let list_all = || urls.each_ref().map(|url| scratch.run(&format!("ls {url} files")).text());
    let expected = stores.map(|store| format!("f{store}\n"));
    assert_eq!(list_all(), expected);
    drop(server);
    assert_eq!(list_all(), expected);
}

#[test]
fn a_catalogue_that_an_earlier_release_cached_goes_to_one_login() {
    let scratch = Scratch::new();
    scratch.shell("echo one > f; mpkgfs import repo f; mpkgfs push repo www");
    let server = Server::nginx(&scratch, "");
    let proxy = Proxy::new(&server);
    let url = |login: &str| format!("http://{login}127.0.0.1:{}", proxy.port);
    scratch.run(&format!("cat {} files/f --cache cache", url("")));
    proxy.set(|_| Fault::Reply(503, "Retry-After: 3600\r\n".into(), String::new()));
    let cat = |source: &str| scratch.attempt(&format!("cat {source} files/f --cache cache"));
    // What this release has cached for the bare URL must not pass for an earlier release's.
    cat(&url("ann:a@")).failed_with(&["503"]);

    let pinned = format!("{} --expect sha256:{}", url("ann:a@"), sha256(scratch.read("www/catalogue")));
    for source in [url(""), url("ann:a@"), url("") + "?store=x", pinned] {
        let earlier_key = sha256(format!("{} ", url("")));
        scratch.shell(&format!("rm cache/catalogues/*; cp www/catalogue cache/catalogues/{earlier_key}"));
        for _ in 0..2 {
            assert_eq!(cat(&source).succeeded().text(), "one\n");
            cat(&url("bob:b@")).failed_with(&["503"]);
        }
    }
}

#[test]
fn a_new_server_serves_cached_files_while_its_request_for_the_catalogue_is_unanswered() {
    let scratch = Scratch::new();
    scratch.shell("echo one > f; echo two > g; mpkgfs import repo f; mpkgfs push repo www");
    let server = Server::nginx(&scratch, "");
    let (proxy, gate) = (Proxy::new(&server), Arc::new(Mutex::new(())));
    let source = format!("{} --refresh 3600", proxy.url());
    let pinned = scratch.mount(&format!("{source} --expect sha256:{}", sha256(scratch.read("www/catalogue"))));
    scratch.shell("mpkgfs import repo g; mpkgfs push repo www");
    let following = scratch.mount(&source);
    scratch.run(&format!("cat {} files/f", proxy.url()));
    scratch.shell("mpkgfs import repo g --name later; mpkgfs push repo www");

    let (closed, held) = (gate.lock().unwrap(), gate.clone());
    proxy.set(move |_| Fault::Hold(held.clone()));
    for (mount, expected) in [(&following, &["f", "g"][..]), (&pinned, &["f"])] {
        mount.kill_server();
        assert_eq!(mount.read("files/f"), b"one\n");
        assert_eq!(names(mount.path("files")), expected);
        assert!(!mount.log().contains("cached catalogue"), "it waited until the request had failed");
    }
    drop(closed);
    eventually("the newer catalogue arrives", || following.path("files/later").exists());
}
