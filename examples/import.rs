//! Imports files into a repository, and says how much of each the repository had already.
//!
//! `cargo run --example import -- REPOSITORY FILE...`

use std::path::PathBuf;
use std::process::ExitCode;

fn main() -> mpkgfs::Result<ExitCode> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let Some((repository, files)) = arguments.split_first().filter(|(_, files)| !files.is_empty()) else {
        eprintln!("usage: import REPOSITORY FILE...");
        return Ok(ExitCode::from(2));
    };

    let report = mpkgfs::import(repository, files, &mpkgfs::ImportOptions::default())?;
    for item in &report.imported {
        println!("{}: {} new bytes, {} shared", item.path, item.added.new_bytes, item.added.shared_bytes);
    }
    // One bad input does not stop the others.
    for failure in &report.failures {
        eprintln!("{failure}");
    }
    Ok(if report.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
