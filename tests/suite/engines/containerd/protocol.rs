//! The ten calls, made straight to the snapshotter's socket.

use std::collections::BTreeMap;
use std::path::PathBuf;

use prost::Message;
use rustix::fs::{Mode, OFlags};
use tonic::{Code, Status};

use super::grpc::call_for_all;
use super::node::{Process, SOCKET, await_empty, chain_id, content_of, import, in_private_namespaces, layer_with};
use crate::support::archive::Tar;
use crate::support::{Scratch, eventually, flip, is_mounted, names};

type Labels = BTreeMap<String, String>;

/// Serves for all calls but `Update`: `first` is a key, a commit's name or a filter, and `second` a parent or a key.
#[derive(Message)]
struct Request {
    #[prost(string, tag = "2")]
    first: String,
    #[prost(string, tag = "3")]
    second: String,
    #[prost(btree_map = "string, string", tag = "4")]
    labels: Labels,
    #[prost(string, tag = "5")]
    parent_at_commit: String,
}

#[derive(PartialEq, Message)]
struct Info {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    parent: String,
    #[prost(int32, tag = "3")]
    kind: i32,
    #[prost(btree_map = "string, string", tag = "6")]
    labels: Labels,
}

#[derive(Message)]
struct Mount {
    #[prost(string, tag = "2")]
    source: String,
    #[prost(string, repeated, tag = "4")]
    options: Vec<String>,
}

#[derive(Message)]
struct Infos {
    #[prost(message, repeated, tag = "1")]
    infos: Vec<Info>,
}

#[derive(Message)]
struct Mounts {
    #[prost(message, repeated, tag = "1")]
    mounts: Vec<Mount>,
}

#[derive(Message)]
struct Mask {
    #[prost(string, repeated, tag = "1")]
    paths: Vec<String>,
}

#[derive(Message)]
struct Update {
    #[prost(message, tag = "2")]
    info: Option<Info>,
    #[prost(message, tag = "3")]
    mask: Option<Mask>,
}

#[derive(Message)]
struct Usage {
    #[prost(int64, tag = "1")]
    bytes: i64,
    #[prost(int64, tag = "2")]
    inodes: i64,
}

pub const REF: &str = "containerd.io/snapshot.ref";

fn labels(pairs: &[(&str, &str)]) -> Labels {
    pairs.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())).collect()
}

pub struct Client(pub PathBuf);

impl Client {
    fn send<A: Message + Default + 'static>(
        &self,
        call: &str,
        request: impl Message + 'static,
    ) -> Result<Vec<A>, Status> {
        call_for_all(&self.0, &format!("/containerd.services.snapshots.v1.Snapshots/{call}"), request)
    }

    #[track_caller]
    fn ask<A: Message + Default + 'static>(&self, call: &str, first: &str, second: &str) -> A {
        let request = Request { first: first.into(), second: second.into(), ..Request::default() };
        self.send(call, request).unwrap().remove(0)
    }

    pub fn code(&self, call: &str, first: &str, second: &str, pairs: &[(&str, &str)]) -> Code {
        let request =
            Request { first: first.into(), second: second.into(), labels: labels(pairs), ..Request::default() };
        self.send::<()>(call, request).map_or_else(|status| status.code(), |_| Code::Ok)
    }

    fn list(&self, filter: &str) -> Vec<String> {
        let answers = self.send::<Infos>("List", Request { first: filter.into(), ..Request::default() }).unwrap();
        answers.into_iter().flat_map(|answer| answer.infos).map(|info| info.name).collect()
    }

    fn update(&self, name: &str, pairs: &[(&str, &str)], paths: &[&str]) -> Result<Labels, Code> {
        let info = Some(Info { name: name.into(), labels: labels(pairs), ..Info::default() });
        let mask = Some(Mask { paths: paths.iter().map(ToString::to_string).collect() });
        let mut answers = self.send::<Infos>("Update", Update { info, mask }).map_err(|status| status.code())?;
        Ok(answers.remove(0).infos.remove(0).labels)
    }
}

/// Runs `script` at the top of an active snapshot or a view that has a parent, and returns what it printed.
#[track_caller]
fn in_snapshot(scratch: &Scratch, client: &Client, key: &str, script: &str) -> String {
    let options = client.ask::<Mounts>("Mounts", key, "").mounts.remove(0).options.join(",");
    let mount = format!("mkdir -p merged; mount -t overlay -o {options} overlay merged; trap 'umount merged' EXIT");
    scratch.shell(&format!("{mount}; (cd merged; {script})"))
}

fn start(scratch: &Scratch, flags: &str) -> (Process, Client) {
    if !scratch.path("repo").exists() {
        scratch.run("init repo");
    }
    (Process::snapshotter(scratch, &format!("repo {flags}")), Client(scratch.path(SOCKET)))
}

#[test]
fn each_call_answers_with_containerds_codes() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        let (_snapshotter, client) = start(&scratch, "");
        let steps = [
            ("Prepare", "work", "", Code::Ok),
            ("Prepare", "work", "", Code::AlreadyExists),
            ("Prepare", "", "", Code::InvalidArgument),
            ("Prepare", "child", "work", Code::InvalidArgument),
            ("Prepare", "child", "absent", Code::NotFound),
            ("Commit", "base", "absent", Code::NotFound),
            ("Commit", "base", "work", Code::Ok),
            ("Stat", "work", "", Code::NotFound),
            ("Mounts", "base", "", Code::FailedPrecondition),
            ("Mounts", "absent", "", Code::NotFound),
            ("Usage", "absent", "", Code::NotFound),
            ("View", "view", "base", Code::Ok),
            ("View", "base", "", Code::AlreadyExists),
            ("Commit", "other", "view", Code::FailedPrecondition),
            ("Prepare", "child", "base", Code::Ok),
            ("Commit", "base", "child", Code::AlreadyExists),
            ("Commit", "top", "child", Code::Ok),
            ("List", "name=x", "", Code::InvalidArgument),
            ("Remove", "view", "", Code::Ok),
            ("Remove", "base", "", Code::FailedPrecondition),
            ("Remove", "top", "", Code::Ok),
            ("Remove", "base", "", Code::Ok),
            ("Remove", "base", "", Code::NotFound),
            ("Cleanup", "", "", Code::Ok),
            ("Other", "", "", Code::Unimplemented),
        ];
        for (call, first, second, code) in steps {
            assert_eq!(client.code(call, first, second, &[]), code, "{call} {first} {second}");
        }
        assert_eq!(client.code("Prepare", "long", "", &[("key", &"x".repeat(4094))]), Code::InvalidArgument);
        assert_eq!(names(scratch.path("state/snapshots")), [""; 0]);
    });
}

#[test]
fn a_commit_that_names_another_parent_is_refused() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        let (_snapshotter, client) = start(&scratch, "");
        client.ask::<()>("Prepare", "work", "");
        client.ask::<()>("Commit", "base", "work");
        for (key, parent, is_accepted) in [("alone", "", false), ("stacked", "base", true)] {
            client.ask::<()>("Prepare", key, parent);
            let (first, second, parent_at_commit) = (format!("{key} done"), key.into(), "base".into());
            let outcome =
                client.send::<()>("Commit", Request { first, second, parent_at_commit, ..Request::default() });
            assert_eq!(outcome.is_ok(), is_accepted, "{outcome:?}");
        }
        assert_eq!(client.list("kind==committed"), ["base", "stacked done"]);
    });
}

#[test]
fn a_commit_syncs_each_of_its_files_and_not_the_whole_disk() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        let (snapshotter, client) = start(&scratch, "");
        let files = client.ask::<Mounts>("Prepare", "work", "").mounts.remove(0).source;
        scratch.shell(&format!("cd {files}; mkdir d; for name in $(seq 300); do echo $name > d/$name; done"));
        let mut command = scratch.command("strace");
        command.args(["-fy", "-e", "trace=sync,syncfs,fsync", "-o", "calls", "-p", &snapshotter.0.id().to_string()]);
        let mut tracer = Process(command.stderr(std::fs::File::create(scratch.path("said")).unwrap()).spawn().unwrap());
        eventually("strace attaches", || !scratch.read("said").is_empty());
        client.ask::<()>("Commit", "done", "work");
        scratch.shell(&format!("kill -INT {}", tracer.0.id()));
        tracer.0.wait().unwrap();

        let calls = String::from_utf8(scratch.read("calls")).unwrap();
        assert_eq!(calls.matches(&files).count(), 302, "{calls}");
        assert!(!calls.contains("syncfs(") && !calls.contains(" sync("), "{calls}");
    });
}

#[test]
fn labels_filters_and_usage_follow_the_snapshots() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        let (_snapshotter, client) = start(&scratch, "");
        let files = client.ask::<Mounts>("Prepare", "work", "").mounts.remove(0).source;
        scratch.shell(&format!("cd {files}; mkdir d; head -c 1M /dev/urandom > d/a; ln d/a b; ln -s / c"));
        let active: Usage = client.ask("Usage", "work", "");
        assert!(active.inodes == 4 && (1 << 20..2 << 20).contains(&active.bytes), "{active:?}");
        assert_eq!(client.code("Commit", "base", "work", &[("a", "1"), ("b", "2"), ("empty", "")]), Code::Ok);
        assert_eq!(client.ask::<Usage>("Usage", "base", "").inodes, 4);
        let wanted =
            Info { name: "base".into(), parent: "".into(), kind: 3, labels: labels(&[("a", "1"), ("b", "2")]) };
        assert_eq!(client.ask::<Infos>("Stat", "base", "").infos, [wanted]);

        let changed = client.update("base", &[("c", "3"), ("b", "unasked")], &["labels.a", "labels.c"]);
        assert_eq!(changed, Ok(labels(&[("b", "2"), ("c", "3")])));
        assert_eq!(client.update("base", &[("d.e", "4")], &[]), Ok(labels(&[("d.e", "4")])));
        assert_eq!(client.update("base", &[], &["labels", "parent"]), Err(Code::InvalidArgument));
        assert_eq!(client.update("absent", &[], &[]), Err(Code::NotFound));

        let options = client.ask::<Mounts>("Prepare", "child", "base").mounts.remove(0).options;
        assert!(options.contains(&"xino=on".to_owned()) && options.contains(&format!("lowerdir={files}")));
        assert_eq!(client.ask::<Mounts>("Mounts", "child", "").mounts[0].options, options);
        assert_eq!(client.list(""), ["base", "child"]);
        assert_eq!(client.list(r#"labels."d.e"==4"#), ["base"]);
        assert_eq!(client.list("kind==active,parent==base"), ["child"]);
    });
}

#[test]
fn a_snapshot_is_measured_committed_and_deleted_however_deep_it_is_and_wherever_its_symlinks_lead() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        let (_snapshotter, client) = start(&scratch, "");
        let files = client.ask::<Mounts>("Prepare", "work", "").mounts.remove(0).source;
        scratch.write("outside/file", "stays");
        let mut directory = rustix::fs::open(files, OFlags::DIRECTORY, Mode::empty()).unwrap();
        rustix::fs::symlinkat(scratch.path("outside"), &directory, "link").unwrap();
        for _ in 0..20_000 {
            rustix::fs::mkdirat(&directory, "d", Mode::empty()).unwrap();
            directory = rustix::fs::openat(&directory, "d", OFlags::DIRECTORY, Mode::empty()).unwrap();
        }
        // Opening a pipe would wait for a writer.
        rustix::fs::mknodat(&directory, "pipe", rustix::fs::FileType::Fifo, Mode::empty(), 0).unwrap();
        assert_eq!(client.ask::<Usage>("Usage", "work", "").inodes, 20_003);
        client.ask::<()>("Commit", "done", "work");
        assert_eq!(client.ask::<Usage>("Usage", "done", "").inodes, 20_003);
        client.ask::<()>("Remove", "done", "");
        client.ask::<()>("Cleanup", "", "");
        assert_eq!(names(scratch.path("state/snapshots")), [""; 0]);
        assert_eq!(scratch.read("outside/file"), b"stays");
    });
}

#[test]
fn a_layer_is_skipped_only_under_the_chain_id_that_it_gives() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        let layers = [layer_with("base"), Tar::new().file("a/b", "12345").hard_link("c", "a/b").finish()];
        import(&scratch, "app:1", &layers);
        let (_snapshotter, client) = start(&scratch, "");
        let (base, top) = (chain_id(&layers[..1]), chain_id(&layers));
        assert_eq!(client.code("Prepare", "no parent", "", &[(REF, &top)]), Code::Ok);
        assert_eq!(client.code("Prepare", "no digest", "", &[(REF, "../x")]), Code::Ok);
        for key in ["base", "base again"] {
            assert_eq!(client.code("Prepare", key, "", &[(REF, &base)]), Code::AlreadyExists);
        }
        assert_eq!(client.code("Prepare", "wrong parent", "base", &[(REF, &base)]), Code::Ok);
        assert_eq!(client.code("Prepare", "top", "base", &[(REF, &top)]), Code::AlreadyExists);
        assert_eq!(client.list("kind==committed"), ["base", "top"]);
        let usage: Usage = client.ask("Usage", "top", "");
        assert_eq!((usage.bytes, usage.inodes), (5, 2));
    });
}

#[test]
fn a_prepare_does_not_wait_for_gc() {
    in_private_namespaces(|| {
        let (scratch, layers) = (Scratch::new(), [layer_with("base")]);
        import(&scratch, "app:1", &layers);
        let (_snapshotter, client) = start(&scratch, "");
        let gc = std::fs::File::open(scratch.path("repo")).unwrap();
        gc.lock().unwrap();
        assert_eq!(client.code("Prepare", "during", "", &[(REF, &chain_id(&layers))]), Code::Ok);
        assert!(String::from_utf8_lossy(&scratch.read("snapshotter.log")).contains("gc is running"));
        client.ask::<()>("Commit", "done", "during");
        drop(gc);
        assert_eq!(client.code("Prepare", "after", "", &[(REF, &chain_id(&layers))]), Code::AlreadyExists);
    });
}

#[test]
fn labels_that_map_ids_must_be_whole_and_count_for_no_layer() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        let (_snapshotter, client) = start(&scratch, "");
        let (uids, gids) = ("containerd.io/snapshot/uidmapping", "containerd.io/snapshot/gidmapping");
        assert_eq!(client.code("Prepare", "half", "", &[(uids, "0:7:1")]), Code::InvalidArgument);
        assert_eq!(client.code("Prepare", "wrong", "", &[(uids, "0:7:1"), (gids, "0:8")]), Code::InvalidArgument);
        for (key, owner) in [("container", "7:8\n"), (&*format!("extract-1 {}", chain_id(&[layer_with("a")])), "0:0\n")]
        {
            assert_eq!(client.code("Prepare", key, "", &[(uids, "0:7:1"), (gids, "0:8:1")]), Code::Ok);
            let files = client.ask::<Mounts>("Mounts", key, "").mounts.remove(0).source;
            assert_eq!(scratch.shell(&format!("stat -c %u:%g {files}")), owner);
        }
    });
}

#[test]
fn a_damaged_layer_is_left_to_containerd() {
    in_private_namespaces(|| {
        let (scratch, layers) = (Scratch::new(), [layer_with("base")]);
        import(&scratch, "app:1", &layers);
        flip(scratch.path(format!("repo/streams/oci-layer-{}", chain_id(&layers))), 150);
        let (_snapshotter, client) = start(&scratch, "");
        assert_eq!(client.code("Prepare", "base", "", &[(REF, &chain_id(&layers))]), Code::Ok);
        assert_eq!(client.list("kind==committed"), [""; 0]);
    });
}

#[test]
fn a_tar_that_ends_inside_a_header_is_left_to_containerd() {
    in_private_namespaces(|| {
        let (scratch, cut) = (Scratch::new(), Tar::new().file("a", "").file("b", "").finish()[..600].to_vec());
        scratch.write("cut.tar", &cut);
        scratch.run("import repo cut.tar");
        let (_snapshotter, client) = start(&scratch, "");
        assert_eq!(client.code("Prepare", "base", "", &[(REF, &chain_id(&[cut]))]), Code::Ok);
        assert!(String::from_utf8_lossy(&scratch.read("snapshotter.log")).contains("truncated in the headers"));
    });
}

#[test]
fn whenever_it_is_killed_what_was_answered_holds_and_nothing_leaks() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        let layers: Vec<_> = (0..60).map(|number| layer_with(&format!("file{number}"))).collect();
        import(&scratch, "app:1", &layers);
        let (mut random, mut done) = (fastrand::Rng::with_seed(1), 0usize);
        while done < layers.len() {
            let (mut snapshotter, client) = start(&scratch, "");
            // The call that was cut off may or may not have taken effect.
            assert!((done..=done + 1).contains(&client.list("kind==committed").len()));
            let (answered, answers) = std::sync::mpsc::channel();
            let (from, layers) = (done, &layers);
            std::thread::scope(|scope| {
                scope.spawn(move || {
                    for next in from..layers.len() {
                        let parent = next.checked_sub(1).map(|below| below.to_string()).unwrap_or_default();
                        let label = [(REF, &*chain_id(&layers[..=next]))];
                        if client.code("Prepare", &next.to_string(), &parent, &label) != Code::AlreadyExists {
                            break;
                        }
                        answered.send(()).unwrap();
                    }
                });
                answers.recv().expect("each life gets a layer done");
                std::thread::sleep(std::time::Duration::from_micros(random.u64(..60_000)));
                snapshotter.kill();
            });
            done += 1 + answers.iter().count();
        }

        scratch.shell("mpkgfs rm repo images/app@1; mpkgfs unmount state/mount; mpkgfs gc repo");
        let (_snapshotter, client) = start(&scratch, "");
        client.ask::<()>("View", "view", "59");
        assert_eq!(in_snapshot(&scratch, &client, "view", "cat * | wc -l"), "60\n");
        for key in std::iter::once("view".to_owned()).chain((0..60).rev().map(|key| key.to_string())) {
            client.ask::<()>("Remove", &key, "");
        }
        client.ask::<()>("Cleanup", "", "");
        assert_eq!(scratch.shell("find state/snapshots state/held repo/streams/refs -mindepth 1"), "");
        await_empty(&scratch);
    });
}

#[test]
fn its_mount_is_reloaded_from_the_symlink_that_it_was_started_by() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        scratch.shell("mpkgfs init repo; mkdir bin; ln -s \"$(command -v mpkgfs)\" bin/mpkgfs");
        let mut command = scratch.command(scratch.path("bin/mpkgfs"));
        command.args(["snapshotter", "repo", "--state", "state", "--address", SOCKET]);
        let (_snapshotter, client) = (Process(command.spawn().unwrap()), Client(scratch.path(SOCKET)));
        eventually("it answers", || client.code("Cleanup", "", "", &[]) == Code::Ok);
        scratch.run("reload state/mount");
        scratch.shell("rm bin/mpkgfs");
        scratch.attempt("reload state/mount").failed_with(&["bin/mpkgfs", "No such file"]);
    });
}

#[test]
fn it_refuses_to_start_where_it_would_do_harm() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        let (mut snapshotter, client) = start(&scratch, "");
        scratch.write("used/snapshots/1/fs/file", "someone's");
        let refusals = [
            ("repo --state state --address other.sock", "another snapshotter"),
            ("repo --state second --address /run/mpkgfs-snapshotter.sock", "another program listens"),
            ("repo --state second --address used/snapshots/1/fs/file", "not a socket"),
            ("repo --state used --address other.sock", "empty directory"),
            ("repo --state a:b --address other.sock", "mount options"),
            ("used --state second --address other.sock", "mpkgfs init"),
            ("repo --state second --address other.sock --no-mount", "not mounted"),
        ];
        for (arguments, words) in refusals {
            scratch.attempt(&format!("snapshotter {arguments}")).failed_with(&[words]);
        }
        assert_eq!(scratch.read("used/snapshots/1/fs/file"), b"someone's");
        assert_eq!(client.list(""), [""; 0]);

        scratch.shell(&format!("kill -TERM {}", snapshotter.0.id()));
        assert!(snapshotter.0.wait().unwrap().success());
        assert!(!scratch.path(SOCKET).exists() && is_mounted(&scratch.path("state/mount")));
    });
}

/// The archive has two stored layers, one of them corrected, an unpacked layer and a container, and no image.
#[test]
fn the_state_of_format_version_2_opens_whole() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        scratch.shell("tar -xf $FIXTURES/formats/version-2-snapshotter.tar.xz");
        let (_snapshotter, client) = start(&scratch, "");
        assert_eq!(client.list(""), ["base", "container", "corrected", "unpacked"]);
        assert_eq!(client.list("labels.note==kept"), ["unpacked"]);
        let seen = in_snapshot(&scratch, &client, "container", "cat base tmp/stored unpacked written; stat -c %a tmp");
        assert_eq!(seen, ["base", "stored", "unpacked", "written"].map(content_of).concat() + "1777\n");

        for key in ["container", "unpacked", "corrected", "base"] {
            client.ask::<()>("Remove", key, "");
        }
        client.ask::<()>("Cleanup", "", "");
        await_empty(&scratch);
    });
}
