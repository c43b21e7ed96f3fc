//! What needs a whole system: fs-verity, systemd, autofs, and kernels other than the host's.
//!
//! The cases are the `test_` functions of the scripts in tests/vm/, and they share one boot of each kernel.
//! With `MPKGFS_VM_CASES=WORD,WORD`, only those run that have such a word in their name or their script's.

use crate::support::vm::{Guest, Kernel};
use crate::support::{Scratch, random_bytes};

const SCRIPTS: [&str; 4] = ["failover", "units", "verity", "podman"];

fn run_cases(kernel: Kernel) {
    let scratch = Scratch::new();
    scratch.write("guest/tree/large", random_bytes(1, 3 << 20));
    for number in 0..40 {
        scratch.write(format!("guest/tree/small/{number:02}"), random_bytes(2 + number, 100 + 997 * number as usize));
    }
    scratch.shell(
        r#"cp /bin/cat guest/tree/; tar -C guest/tree -cf guest/tree.tar .
           cp -r "$FIXTURES"/{repos,images,../vm} "$(command -v cfsctl)" guest/"#,
    );
    let mut guest = Guest::boot(&scratch, kernel);
    assert!(guest.shell("uname -r").starts_with(&format!("{}.", kernel.version())));
    assert_eq!(guest.shell("ls /sys/class/net"), "lo\n");

    let wanted = std::env::var("MPKGFS_VM_CASES").unwrap_or_default();
    let is_wanted = |name: &str| wanted.split(',').any(|word| name.contains(word));
    let (mut passed, mut failed) = (0, Vec::new());
    for script in SCRIPTS {
        let functions = guest.shell(&format!(". vm/{script}.sh; compgen -A function test_"));
        for case in functions.lines().filter(|case| is_wanted(script) || is_wanted(case)) {
            let outcome = guest.attempt_shell(&format!("timeout -s KILL 400 bash vm/run-case.sh {script} {case}"));
            if outcome.code == Some(0) {
                println!("{case}: ok");
                passed += 1;
            } else {
                println!("{case}: FAILED\n{}{}{}", outcome.text(), outcome.stderr, guest.journal());
                failed.push(case.to_owned());
            }
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
    assert!(passed > 0, "no case has any of {wanted:?} in its name");
}

#[test]
fn verity_units_and_failover_work_on_linux_6_1() {
    run_cases(Kernel::Linux6_1);
}

#[test]
fn verity_units_and_failover_work_on_linux_6_12() {
    run_cases(Kernel::Linux6_12);
}
