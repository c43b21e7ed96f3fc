//! Lists a directory of a source, or copies one of its files to standard output.
//!
//! `cargo run --example read -- rootfs.tar.gz layers/rootfs.tar/etc`

use std::io;
use std::process::ExitCode;

use mpkgfs::{FileType, Source, SourceOptions};

fn main() -> mpkgfs::Result<ExitCode> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [location, path] = &arguments[..] else {
        eprintln!("usage: read SOURCE PATH");
        return Ok(ExitCode::from(2));
    };

    let node = Source::open(location, &SourceOptions::default())?.resolve(path)?;
    if node.metadata()?.file_type == FileType::Directory {
        for (name, entry) in node.entries()? {
            println!("{:>12} {}", entry.metadata()?.size, name.display());
        }
    } else {
        io::copy(&mut node.reader()?, &mut io::stdout().lock())?;
    }
    Ok(ExitCode::SUCCESS)
}
