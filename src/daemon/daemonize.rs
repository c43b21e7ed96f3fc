//! Puts the daemon in the background, once it has mounted.

use std::io::{self, Read, Write};

use rustix::process::WaitOptions;

use crate::error::{Result, error};
use crate::sys;

/// Says which side of [`detach`] this process is.
pub(crate) enum Detached {
    /// The daemon has mounted, or has printed why not.
    Parent {
        mounted: bool,
    },
    Daemon(Parent),
}

/// Stands for the process that waits for the daemon to mount.
pub(crate) struct Parent(io::PipeWriter);

/// Forks. The daemon keeps the terminal and the process group until it calls [`Parent::release`]:
/// autofs lets only the group that it has asked to mount touch the mount point.
pub(crate) fn detach() -> Result<Detached> {
    let (mut reader, writer) = io::pipe()?;
    let Some(child) = sys::fork().map_err(sys::resources::explain_spawn)? else {
        return Ok(Detached::Daemon(Parent(writer)));
    };
    drop(writer);
    let mounted = reader.read_exact(&mut [0]).is_ok();
    if !mounted
        && let Some((_, status)) = rustix::process::waitpid(Some(child), WaitOptions::empty())?
        && let Some(signal) = status.terminating_signal()
    {
        return Err(error!(Io, "the daemon was ended by signal {signal} before it had mounted"));
    }
    Ok(Detached::Parent { mounted })
}

/// Lets go of the standard streams, so that whoever reads them sees their end.
pub(super) fn close_standard_streams() -> io::Result<()> {
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    Ok(rustix::stdio::dup2_stderr(&null)?)
}

impl Parent {
    /// Lets go of the terminal and the working directory, and lets the parent return.
    pub(crate) fn release(mut self) -> Result<()> {
        rustix::process::setsid()?;
        close_standard_streams()?;
        std::env::set_current_dir("/")?;
        // A parent that has gone is no reason to stop.
        let _ = self.0.write_all(&[1]);
        Ok(())
    }
}
