//! Puts the parts of a FUSE session together.

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{MountOption, Session, SessionACL};

use super::filesystem::Filesystem;
use super::inodes::Inodes;
use super::kernel::Kernel;
use super::passthrough::Passthrough;
use super::readahead::Readahead;
use super::{NOTIFYING_THREADS, watcher};
use crate::source::Source;
use crate::view::Node;

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
}

/// Mounts, and starts the threads that work beside the session's own.
pub(crate) fn start(
    source: Arc<Source>,
    top: &Node,
    point: &Path,
    config: &fuser::Config,
    passthrough: bool,
) -> io::Result<(Session<impl fuser::Filesystem + use<>>, Arc<Kernel>)> {
    let (inodes, readahead) = (Arc::new(Inodes::new(top)), Arc::new(Readahead::default()));
    let filesystem = Filesystem {
        source: source.clone(),
        inodes: inodes.clone(),
        readahead: readahead.clone(),
        passthrough: passthrough.then(Passthrough::default),
        shared: config.acl == SessionACL::All,
        kernel_checks: config.mount_options.contains(&MountOption::DefaultPermissions),
        declines_open: false,
        declines_opendir: false,
    };
    let session = Session::new(filesystem, point, config)?;
    let kernel = Arc::new(Kernel::new(session.notifier()));
    let shared = (inodes, kernel.clone());
    let (inodes, to_kernel) = shared.clone();
    let [pusher, watcher] = NOTIFYING_THREADS;
    spawn(pusher, move || readahead.push_for_ever(&inodes, &to_kernel))?;
    let point = point.to_owned();
    spawn(watcher, move || watcher::watch_for_ever(&source, &point, &shared.0, &shared.1))?;
    Ok((session, kernel))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::Content;
    use crate::source::SourceOptions;

    #[test]
    fn a_panic_in_one_request_answers_eio_and_the_only_thread_lives() {
        let (empty, point) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let files = vec![("bad", Content::lazy(9, || panic!("on purpose"))), ("good", b"good".to_vec().into())];
        let source = Arc::new(Source::open(empty.path(), &SourceOptions::default()).unwrap());
        let config = fuser::Config::default();
        let (session, _) =
            start(source, &crate::view::detached::of_files(files), point.path(), &config, false).unwrap();
        let _mounted = session.spawn().unwrap();
        assert_eq!(std::fs::read(point.path().join("bad")).unwrap_err().raw_os_error(), Some(libc::EIO));
        assert_eq!(std::fs::read(point.path().join("good")).unwrap(), b"good");
    }
}
