//! An emulated machine with systemd, fs-verity and autofs, and with no network device.
//!
//! `scripts/test` builds its disk, which has containerd, podman, runc, jq and Python, and an account called `user`.
//! A boot takes a whole core for half a minute, so one test runs many scripts in one guest.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{MPKGFS, Outcome, Scratch, eventually};

/// For a boot, or for one script. It only keeps a failure from hanging.
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kernel {
    /// Has neither FUSE passthrough nor the resending of FUSE requests.
    Linux6_1,
    Linux6_12,
}

impl Kernel {
    pub fn version(self) -> &'static str {
        match self {
            Self::Linux6_1 => "6.1",
            Self::Linux6_12 => "6.12",
        }
    }
}

/// A running machine. It is switched off on drop, and all that it wrote is lost.
pub struct Guest {
    emulator: Child,
    /// To tests/vm/agent.sh.
    agent: BufReader<UnixStream>,
    console: PathBuf,
}

impl Guest {
    /// Boots with mpkgfs and its units as `scripts/install` leaves them. The guest's `/work` is a copy of
    /// the folder `guest` in `scratch`, on ext4 with fs-verity.
    pub fn boot(scratch: &Scratch, kernel: Kernel) -> Self {
        super::require_root("fill the virtual machine's disk with root's files");
        let project = env!("CARGO_MANIFEST_DIR");
        let cache = std::env::var("MPKGFS_DEV_CACHE").expect("scripts/test builds the virtual machine");
        let (machine, version) = (Path::new(&cache).join("vm"), kernel.version());
        scratch.write("guest/.agent", include_str!("../../vm/agent.sh"));
        scratch.shell(&format!(
            "BINARY='{MPKGFS}' DESTDIR=guest/.installed '{project}/scripts/install'
             rm -f work.img agent.sock
             mkfs.ext4 -q -b 4096 -O verity -d guest work.img 2G"
        ));

        let listener = UnixListener::bind(scratch.path("agent.sock")).unwrap();
        listener.set_nonblocking(true).unwrap();
        // Emulated even where there is KVM, which can hang inside another virtual machine.
        let hardware = "-accel tcg -cpu max -m 1024 -nodefaults -nic none -display none -no-reboot \
            -serial file:console.log -serial unix:agent.sock \
            -device nvme,serial=root,drive=root -device virtio-blk-pci,drive=work \
            -drive id=work,if=none,format=raw,cache=unsafe,file=work.img";
        let root = format!("id=root,if=none,format=raw,snapshot=on,file={}", machine.join("root.img").display());
        // A busy host must not look like a broken timer or a hung service.
        let settings = "root=/dev/nvme0n1 rw rootwait console=ttyS0 quiet panic=-1 mitigations=off no_timer_check \
            systemd.default_timeout_start_sec=300 systemd.service_watchdogs=0";
        let mut command = scratch.command("setpriv");
        command.args(["--pdeathsig", "KILL", "qemu-system-x86_64"]).args(hardware.split_whitespace());
        command.args(["-drive", &root, "-append", settings, "-kernel"]).arg(machine.join(format!("vmlinuz-{version}")));
        let mut emulator = command.stdout(Stdio::null()).spawn().unwrap();

        let mut connection = None;
        eventually("the emulator starts", || {
            assert_eq!(emulator.try_wait().unwrap(), None, "scripts/test installs qemu and builds the machine");
            connection = listener.accept().ok();
            connection.is_some()
        });
        let (agent, _) = connection.unwrap();
        agent.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut guest = Self { emulator, agent: BufReader::new(agent), console: scratch.path("console.log") };
        assert_eq!(guest.answer(), "ready");
        guest
    }

    #[track_caller]
    fn answer(&mut self) -> String {
        let mut line = String::new();
        let outcome = self.agent.read_line(&mut line);
        let Some(line) = line.strip_suffix('\n') else {
            let console = std::fs::read(&self.console).unwrap();
            panic!("the guest does not answer ({outcome:?}). Its console:\n{}", String::from_utf8_lossy(&console));
        };
        line.to_owned()
    }

    /// Runs `bash -euo pipefail` as root, in `/work`.
    #[track_caller]
    pub fn attempt_shell(&mut self, script: &str) -> Outcome {
        writeln!(self.agent.get_mut(), "{}", BASE64_STANDARD.encode(script)).unwrap();
        let answer = self.answer();
        let [status, stdout, stderr] = answer.split(' ').collect::<Vec<_>>()[..] else {
            panic!("the guest answered {answer:?}");
        };
        Outcome {
            code: status.parse().ok(),
            stdout: BASE64_STANDARD.decode(stdout).unwrap(),
            stderr: String::from_utf8_lossy(&BASE64_STANDARD.decode(stderr).unwrap()).into_owned(),
        }
    }

    /// What the script printed. If it fails, the test does, with the end of the guest's journal.
    #[track_caller]
    pub fn shell(&mut self, script: &str) -> String {
        let outcome = self.attempt_shell(script);
        if outcome.code != Some(0) {
            eprintln!("{}", self.journal());
        }
        outcome.succeeded().text()
    }

    /// Shuts the machine down cleanly. `work.img` in the scratch folder then has what was written to `/work`.
    pub fn power_off(mut self) {
        writeln!(self.agent.get_mut(), "{}", BASE64_STANDARD.encode("systemctl poweroff")).unwrap();
        // The line ends when the emulator does.
        std::io::copy(&mut self.agent, &mut std::io::sink()).expect("the guest shuts down");
        self.emulator.wait().unwrap();
    }

    /// The last lines that the kernel and the services logged.
    pub fn journal(&mut self) -> String {
        self.attempt_shell("journalctl --no-pager --no-hostname --lines 40").text()
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.emulator.kill();
        let _ = self.emulator.wait();
    }
}
