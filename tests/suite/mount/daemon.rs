//! What a mount says of itself, the mistakes that it catches, and the options of FUSE's tradition.

use std::fs;

use crate::support::archive::Tar;
use crate::support::*;

fn scratch_with_repository() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("a.tar", Tar::new().file("good", random_bytes(1, 5000)).file("bad", random_bytes(2, 9000)).finish());
    scratch.shell("mpkgfs import repo a.tar; mkdir mnt");
    scratch
}

#[test]
fn status_explains_an_io_error_and_its_counts_outlive_the_server() {
    let scratch = scratch_with_repository();
    flip(scratch.object("repo", &random_bytes(2, 9000)), 5);
    let mount = scratch.mount("repo --log-level off");
    mount.read("layers/a.tar/good");
    assert_eio(mount.try_read("layers/a.tar/bad"));
    mount.kill_server();

    let status = mount.status();
    assert_eq!(status["mountpoint"], mount.point.to_str().unwrap());
    assert_eq!(status["source"], scratch.path("repo").to_str().unwrap());
    assert_eq!((&status["pid"], &status["restarts"]), (&mount.daemon.id().into(), &1.into()));
    assert_eq!((&status["served_bytes"], &status["version"]), (&5000.into(), &env!("CARGO_PKG_VERSION").into()));
    assert_eq!(
        status["items"].as_array().unwrap().iter().map(|item| &item["path"]).collect::<Vec<_>>(),
        ["layers/a.tar"]
    );
    let said = scratch.run("status mnt0").text();
    for words in ["layers/a.tar/bad: object", "does not match its digest", "SIGKILL", "1 restart,"] {
        assert!(said.contains(words), "{said}");
    }
    let all = scratch.run("status --json").json();
    assert!(all.as_array().unwrap().iter().any(|other| other["pid"] == status["pid"]));
    scratch.attempt("status mnt").failed_with(&["mnt", "no mpkgfs"]);
}

#[test]
fn mount_says_when_its_log_goes_nowhere() {
    let without_log = "touch dev/null; mount --bind /dev/null dev/null; mount --rbind dev /dev";
    for (flags, is_said) in [("", true), ("--log-file log", false)] {
        let script = format!("{without_log}; mpkgfs mount repo mnt {flags}; mpkgfs unmount mnt");
        let said = with_open_device(&scratch_with_repository(), &script).succeeded().stderr;
        assert_eq!(said.contains("log goes nowhere"), is_said, "{said}");
    }
}

#[test]
fn of_several_mounts_at_one_point_at_once_one_succeeds_even_over_a_dead_mount() {
    let scratch = scratch_with_repository();
    let race = "for n in 1 2 3 4; do { mpkgfs mount repo mnt --log-file log 2>> said && echo mounted; } & done; wait
        grep -c \" $PWD/mnt \" /proc/self/mountinfo; ls mnt/files";
    for round in 0..10 {
        assert_eq!(scratch.shell(race), "mounted\n1\na.tar\n", "round {round}");
        if round % 2 == 0 {
            let holder = scratch.run("status mnt --json").json()[0]["pid"].to_string();
            scratch.shell(&format!("kill -KILL {holder}"));
            eventually("the mount is dead", || rustix::fs::statfs(scratch.path("mnt")).is_err());
        } else {
            scratch.run("unmount mnt");
        }
    }
    assert_eq!(scratch.shell("grep -c 'is mounted there already' said"), "30\n");
}

#[test]
fn swapped_arguments_do_not_cover_a_repository() {
    let scratch = scratch_with_repository();
    scratch.attempt("mount mnt repo").failed_with(&["swapped"]);
    scratch.write("mnt/README", "nothing that a mount would show");
    scratch.attempt("mount mnt repo").failed_with(&["swapped"]);
    assert!(!is_mounted(&scratch.path("repo")));
}

#[test]
fn a_source_that_is_made_again_is_followed_and_one_that_is_moved_is_reported() {
    let scratch = scratch_with_repository();
    scratch.shell("mkdir loose; cp a.tar loose/");
    let (repository, folder) = (scratch.mount("repo"), scratch.mount("loose"));
    assert!([&repository, &folder].iter().all(|mount| names(mount.path("files")) == ["a.tar"]));
    scratch.shell("rm -r repo loose");
    eventually("the loss is reported", || repository.log().contains("has been deleted"));
    scratch.shell(
        "mpkgfs init repo --hash sha512; mpkgfs import repo a.tar --name b.tar; mkdir loose; cp a.tar loose/b.tar",
    );
    for mount in [&repository, &folder] {
        eventually("the new source shows", || {
            mount.try_read("layers/b.tar/good").is_ok_and(|bytes| bytes == random_bytes(1, 5000))
        });
        assert_eq!(names(mount.path("files")), ["b.tar"]);
    }
    scratch.shell("mv repo elsewhere");
    eventually("the move is reported", || repository.log().contains("elsewhere"));
}

#[test]
fn a_source_that_is_made_again_is_followed_while_status_is_asked_for_without_pause() {
    let scratch = scratch_with_repository();
    scratch.run("import next a.tar --name b.tar");
    let mount = scratch.mount("repo");
    mount.status();
    scratch.shell("rm -r repo; mv next repo");
    eventually("the new source shows", || {
        mount.status();
        mount.try_read("layers/b.tar/good").is_ok()
    });
}

#[test]
fn uid_and_gid_set_the_owner_of_everything() {
    let scratch = scratch_with_repository();
    let _mount = scratch.mount("repo -o uid=12,gid=34");
    assert_eq!(scratch.shell("find mnt0 -printf '%U:%G\\n' | sort -u"), "12:34\n");
}

#[test]
fn allow_root_lets_root_in_and_no_other_user_even_to_what_is_cached() {
    let script = format!(
        "echo user_allow_other > fuse.conf; mount --bind fuse.conf /etc/fuse.conf
         {AS_NOBODY} mpkgfs mount repo mnt -o allow_root; {AS_NOBODY} wc -c mnt/layers/a.tar/good; wc -c < mnt/layers/a.tar/good
         setpriv --reuid 1234 cat mnt/layers/a.tar/good 2>&1 || true"
    );
    let said = with_open_device(&scratch_with_repository(), &script).succeeded().text();
    assert_eq!(said, "5000 mnt/layers/a.tar/good\n5000\ncat: mnt/layers/a.tar/good: Permission denied\n");
}

#[test]
fn auto_unmount_removes_the_mount_of_a_killed_daemon() {
    let scratch = scratch_with_repository();
    let mut mount = scratch.mount("repo -o auto_unmount");
    let _open = fs::File::open(mount.path("files/a.tar")).unwrap();
    rustix::process::kill_process(mount.server(), rustix::process::Signal::KILL).unwrap();
    mount.daemon.kill().unwrap();
    eventually("the mount goes", || !is_mounted(&mount.point));
}

#[test]
fn gc_spares_a_removed_item_among_more_than_can_be_locked_one_by_one() {
    let scratch = Scratch::new();
    scratch.shell("mkdir in; for n in $(seq 1500); do echo $n > in/$n; done; mpkgfs import repo in/*");
    let mount = scratch.mount("repo");
    scratch.shell("ls -l mnt0/files");
    let locks = scratch.shell("grep -c \":$(stat -c %i repo) \" /proc/locks").trim().parse::<u32>().unwrap();
    assert!((1000..1100).contains(&locks), "{locks}");
    // The last that were listed are those without a lock.
    let last = scratch.shell("ls -U mnt0/files | tail -n 2");
    let [kept, freed] = last.lines().collect::<Vec<_>>()[..] else { panic!("{last}") };
    let file = fs::File::open(mount.path("files").join(kept)).unwrap();
    scratch.run(&format!("rm repo files/{kept} files/{freed}"));
    let report = scratch.run("gc repo --json").json();
    assert_eq!(
        report["kept_for"].as_array().unwrap().iter().filter(|user| user["item"] == format!("files/{kept}")).count(),
        1
    );
    eventually("the other is freed", || scratch.run("gc repo --json").json()["kept_objects"] == 2 * 1499);
    assert_eq!(std::io::read_to_string(file).unwrap(), format!("{kept}\n"));
}
