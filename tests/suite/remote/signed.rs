//! Pushed stores with a signed catalogue.

use crate::support::servers::Server;
use crate::support::{Scratch, eventually, flip, names, random_bytes, write_keys};

fn with_files(files: &[(&str, &str)]) -> Scratch {
    let scratch = Scratch::new();
    write_keys(&scratch);
    for (seed, (repository, name)) in files.iter().enumerate() {
        scratch.write(name, random_bytes(seed as u64, 10_000));
        scratch.run(&format!("import {repository} {name}"));
    }
    scratch
}

#[test]
fn a_key_accepts_only_what_it_has_signed_and_never_an_older_catalogue() {
    let scratch = with_files(&[("repo", "a")]);
    let server = Server::nginx(&scratch, "");
    let list = |flags: &str| scratch.attempt(&format!("ls {} files {flags}", server.url()));
    scratch.run("push repo www");
    list("").succeeded();
    list("--key one.pub").failed_with(&["catalogue", "not signed"]);
    let first = scratch.run("push repo www --sign-key one.pem --json").json()["catalogue"].take();
    assert_eq!(scratch.run("push repo www --sign-key one.pem --json").json()["catalogue"], first);
    list("--key two.pub").failed_with(&["none of the keys"]);
    for flags in ["--key two.pub --key one.pub", ""] {
        assert_eq!(list(flags).succeeded().text(), "a\n");
    }
    scratch.attempt("push repo www").failed_with(&["signed", "--sign-key"]);
    scratch.attempt("ls repo --key one.pub").failed_with(&["only a URL"]);

    let mount = scratch.mount(&format!("{} --key one.pub --refresh 0.2", server.url()));
    scratch.shell("cp www/catalogue old; echo b > b; mpkgfs import repo b; mpkgfs push repo www --sign-key one.pem");
    eventually("the mount follows", || mount.path("files/b").exists());
    scratch.shell("cp old www/catalogue");
    eventually("the mount warns", || mount.log().contains("older than"));
    assert_eq!(names(mount.path("files")), ["a", "b"]);

    // A command without a key takes the older one, and does not make the cache forget.
    assert_eq!(list("").succeeded().text(), "a\n");
    list("--key one.pub").failed_with(&["older than"]);
    scratch.attempt(&format!("fsck {} --key one.pub", server.url())).failed_with(&["older than"]);
    mount.kill_server();
    assert_eq!(names(mount.path("files")), ["a", "b"]);
    let expect = format!("--expect {}", first.as_str().unwrap());
    assert_eq!(list(&format!("--key one.pub {expect}")).succeeded().text(), "a\n");
    list(&format!("--key two.pub {expect}")).failed_with(&["none of the keys"]);

    // Someone else's catalogue does not pass with our signature after it.
    scratch.run("push repo other");
    let old = scratch.read("old");
    let signature = &old[zstd::zstd_safe::find_frame_compressed_size(&old).unwrap()..];
    scratch.write("www/catalogue", [&scratch.read("other/catalogue"), signature].concat());
    list("--key one.pub --cache fresh").failed_with(&["none of the keys"]);
    let url = server.url();
    drop(server);
    assert_eq!(scratch.run(&format!("ls {url} files --key one.pub")).text(), "a\nb\n");
}

#[test]
fn other_pushers_names_are_signed_only_if_their_signature_was_verified() {
    let scratch = with_files(&[("ours", "a"), ("theirs", "b")]);
    let kept = |arguments: &str| scratch.run(&format!("push {arguments} --json")).json()["other_items"].take();
    scratch.run("push theirs www");
    scratch.attempt("push ours www --sign-key one.pem").failed_with(&["--prune"]);
    assert_eq!(kept("ours www --sign-key one.pem --prune"), 0);
    scratch.attempt("push theirs www --sign-key two.pem").failed_with(&["--prune", "--key"]);
    assert_eq!(kept("theirs www --sign-key two.pem --key one.pub"), 1);
    assert_eq!(kept("ours www --sign-key two.pem"), 1);
}

#[test]
fn a_signed_push_believes_no_unsigned_index() {
    let scratch = with_files(&[("repo", "a")]);
    scratch.run("push repo www");
    scratch.shell("cp -a www sound");
    assert_eq!(scratch.run("push repo sound --sign-key one.pem --json").json()["uploaded_packs"], 0);

    let largest = scratch.shell("ls -S www/packs/* | head -n 1");
    flip(scratch.path(largest.trim()), 5000);
    assert!(scratch.run("push repo www --sign-key one.pem").stderr.contains("uploaded again"));
    let server = Server::nginx(&scratch, "");
    scratch.run(&format!("fsck {} --key one.pub", server.url()));
}

#[test]
fn a_bucket_is_signed_too() {
    let mut scratch = with_files(&[("repo", "a")]);
    let _server = Server::s3(&mut scratch);
    scratch.run("push repo s3://bucket/store --sign-key three.pem");
    scratch.run("fsck s3://bucket/store --key three.pub");
    scratch.attempt("ls s3://bucket/store --key one.pub").failed_with(&["none of the keys"]);
    scratch.attempt("push repo s3://bucket/store --prune").failed_with(&["--sign-key"]);
}

#[test]
fn keys_are_read_as_editors_save_them_and_a_wrong_one_is_named() {
    let scratch = with_files(&[("repo", "a")]);
    let server = Server::nginx(&scratch, "");
    scratch.shell(
        "for kind in pem pub; do sed 's/$/\\r/' one.$kind | iconv -t UTF-16 > saved.$kind; done; cat two.pub one.pub > both.pub
        openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384 -out wide.pem; openssl pkey -in wide.pem -pubout -out wide.pub
        openssl genpkey -algorithm ed25519 -out other.pem; openssl pkey -in one.pem -aes128 -passout pass:secret -out locked.pem",
    );
    scratch.run("push repo www --sign-key saved.pem");
    for key in ["saved.pub", "both.pub"] {
        scratch.run(&format!("ls {} --key {key}", server.url()));
    }
    let private = [
        ("wide.pem", "P-256"),
        ("other.pem", "P-256"),
        ("locked.pem", "encrypted"),
        ("one.pub", "PRIVATE KEY"),
        ("absent", "No such"),
    ];
    for (key, cause) in private {
        scratch.attempt(&format!("push repo www --sign-key {key}")).failed_with(&[key, cause]);
    }
    for (key, cause) in [("wide.pub", "P-256"), ("one.pem", "-pubout"), ("a", "PEM")] {
        scratch.attempt(&format!("ls {} --key {key}", server.url())).failed_with(&[key, cause]);
    }
}
