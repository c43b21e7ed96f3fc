//! Checks the kernel's version and its FUSE device.

use std::fs::File;
use std::io::ErrorKind;

use super::{Finding, Status, is_installed, version_numbers};
use crate::daemon::fusermount_program;
use crate::error::Error;

pub(crate) fn check() -> [Finding; 2] {
    [of_release(&rustix::system::uname().release().to_string_lossy()), device()]
}

fn of_release(release: &str) -> Finding {
    let finding = |status, what: &str| Finding::new("kernel", status, format_args!("Linux {release} {what}"));
    match version_numbers(release) {
        version if version < [5, 6, 0] => finding(Status::Problem, "is too old").remedy("Use Linux 5.6 or later."),
        version if version < [6, 9, 0] => {
            finding(Status::Warning, "fails the reads that a crashed server had begun, and cannot map a mount's ids")
                .remedy("Linux 6.9 mends the first, and 6.12 the second, which containers in user namespaces need.")
        }
        version if version < [6, 12, 0] => finding(Status::Warning, "cannot map a mount's ids")
            .remedy("Containers in user namespaces need Linux 6.12, or they copy their images."),
        _ => finding(Status::Ok, "has all that mpkgfs uses"),
    }
}

fn device() -> Finding {
    let problem = |message: &str| Finding::new("fuse", Status::Problem, message);
    match File::options().read(true).write(true).open("/dev/fuse") {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => problem("/dev/fuse may not be opened")
            .remedy("Run `chmod 666 /dev/fuse` as root. Start a container with `--device /dev/fuse`."),
        Err(error) => problem(&format!("/dev/fuse: {}", Error::from(error)))
            .remedy("Run `modprobe fuse` as root. Start a container with `--device /dev/fuse`."),
        Ok(_) if !rustix::process::geteuid().is_root() && !is_installed(fusermount_program()) => {
            problem("an ordinary user needs fusermount3 to mount").remedy("Install the package fuse3.")
        }
        Ok(_) => Finding::new("fuse", Status::Ok, "/dev/fuse can be opened"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_are_compared_by_their_numbers() {
        let releases = [
            ("4.18.0-553.el8", Status::Problem),
            ("5.10.0-9-amd64", Status::Warning),
            ("6.11", Status::Warning),
            ("6.12.1+bpo", Status::Ok),
            ("10.0-rc1", Status::Ok),
        ];
        for (release, status) in releases {
            assert!(of_release(release).status == status, "{release}");
        }
    }
}
