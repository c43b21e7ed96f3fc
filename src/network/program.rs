//! Runs a program that prints credentials: a docker credential helper, or an AWS `credential_process`.

use std::io::{Read, Write};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use crate::error::{Error, Result, bail, error};
use crate::limits;

/// Gives the program `input`, and returns its status and the start of its output. It is killed after `timeout`.
///
/// The program keeps our standard error, for its prompts and complaints.
pub(crate) fn run_program(command: &mut Command, input: &str, timeout: Duration) -> Result<(ExitStatus, Vec<u8>)> {
    let deadline = Instant::now() + timeout;
    let spawned = crate::sys::with_signals_unblocked(command).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut child =
        spawned.map_err(Error::from).map_err(|cause| error!(Io, "it cannot be run: {cause}").with_source(cause))?;
    let (mut stdin, stdout) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
    let (input, (sender, receiver)) = (input.to_owned(), std::sync::mpsc::channel());
    // Either pipe can block for as long as the program, or a child of it, lives.
    std::thread::Builder::new().name("credentials".into()).spawn(move || {
        // A program that has only one answer need not read the question.
        let _ = stdin.write_all(input.as_bytes());
        drop(stdin);
        let mut output = Vec::new();
        let outcome = stdout.take(limits::TOKEN_BYTES).read_to_end(&mut output);
        let _ = sender.send(outcome.map(|_| output));
    })?;
    let output = receiver.recv_timeout(timeout);
    while child.try_wait()?.is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
    let (Ok(output), Some(status)) = (output, child.try_wait()?) else {
        let _ = child.kill();
        let _ = child.wait();
        bail!(Io, "it did not finish within {} seconds", timeout.as_secs());
    };
    Ok((status, output?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(script: &str, input: &str, timeout: Duration) -> Result<(ExitStatus, Vec<u8>)> {
        run_program(Command::new("sh").args(["-c", script]), input, timeout)
    }

    #[test]
    fn a_program_gets_its_input_and_gives_its_status_and_output() {
        let (status, output) = run("cat; exit 3", "r.test", Duration::from_secs(600)).unwrap();
        assert_eq!((status.code(), &output[..]), (Some(3), &b"r.test"[..]));
    }

    #[test]
    fn a_program_that_does_not_read_or_does_not_exit_is_killed() {
        for (script, input) in [("exec sleep 600", "x".repeat(1 << 20)), ("exec sleep 600 >&-", String::new())] {
            let error = run(script, &input, Duration::from_millis(50)).unwrap_err();
            assert!(error.to_string().contains("did not finish"), "{error}");
        }
    }
}
