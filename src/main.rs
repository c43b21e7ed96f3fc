//! The `mpkgfs` command.

fn main() -> std::process::ExitCode {
    mpkgfs::main()
}
