//! Translates the ways in which mount(8) and fstab call `mount`.

use std::ffi::OsString;
use std::path::Path;

use clap::CommandFactory;

use super::Mount;
use crate::cli::Cli;
use crate::daemon::MountOptions;

/// These concern mount(8), or mean nothing to a read-only filesystem.
const IGNORED: &[&str] = &[
    "ro",
    "rw",
    "defaults",
    "auto",
    "noauto",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "nofail",
    "_netdev",
    "comment",
    "atime",
    "noatime",
    "diratime",
    "nodiratime",
    "relatime",
    "norelatime",
    "strictatime",
    "lazytime",
    "nolazytime",
    "sync",
    "async",
    "dirsync",
    "default_permissions",
    "subtype",
    "silent",
    "loud",
];
const SELINUX: &[&str] = &["context", "fscontext", "defcontext", "rootcontext"];

/// Splits at commas outside double quotes, as an SELinux context needs.
fn split(options: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let is_separator = move |c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    };
    options.split(is_separator).filter(|option| !option.is_empty())
}

/// Rewrites a call by mount(8) as `mpkgfs mount …`, and leaves any other as it is.
///
/// mount(8) runs `mount.fuse.mpkgfs SOURCE DIR [-sfnv] [-o OPTIONS] [-t TYPE]`. Without that
/// helper it runs fuse3's, which runs `mpkgfs SOURCE DIR -o OPTIONS`. `None` means `-f`: do nothing.
pub(in crate::cli) fn from_helper_call(arguments: Vec<OsString>) -> Option<Vec<OsString>> {
    let program = arguments.first().and_then(|program| Path::new(program).file_name());
    let is_helper = program.is_some_and(|name| name.as_encoded_bytes().starts_with(b"mount."));
    let is_command =
        |word: &OsString| word.as_encoded_bytes().starts_with(b"-") || Cli::command().find_subcommand(word).is_some();
    let through_fuse3 = arguments.len() == 5 && arguments[3] == "-o" && !is_command(&arguments[1]);
    if !is_helper && !through_fuse3 {
        return Some(arguments);
    }
    let (mut rewritten, mut rest) = (vec!["mpkgfs".into(), "mount".into()], arguments.into_iter().skip(1));
    while let Some(argument) = rest.next() {
        match argument.to_str() {
            Some("-f") => return None,
            Some("-s" | "-n" | "-v") => {}
            Some("-t") => drop(rest.next()),
            // fuse3's helper adds these two by itself, which would undo our defaults.
            Some("-o") if !is_helper => {
                let options = rest.next().unwrap_or_default().to_string_lossy().into_owned();
                rewritten.extend([
                    argument,
                    split(&options)
                        .filter(|option| !matches!(*option, "suid" | "dev"))
                        .collect::<Vec<_>>()
                        .join(",")
                        .into(),
                ]);
            }
            _ => rewritten.push(argument),
        }
    }
    Some(rewritten)
}

/// Sorts `-o` into flags of the command, which the parser is to read, and options of the mount.
pub(in crate::cli) fn sort_options(mount: &Mount) -> Result<(Vec<OsString>, MountOptions), String> {
    let (mut flags, mut options, cli) = (Vec::new(), MountOptions::default(), Cli::command());
    let known =
        || cli.get_arguments().chain(cli.find_subcommand("mount").into_iter().flat_map(clap::Command::get_arguments));
    for option in mount.options.iter().flat_map(|options| split(options)) {
        let (key, value) = option.split_once('=').map_or((option, None), |(key, value)| (key, Some(value)));
        let flag = key.replace('_', "-");
        match key {
            "suid" | "nosuid" => options.suid = key == "suid",
            "dev" | "nodev" => options.dev = key == "dev",
            "exec" | "noexec" => options.noexec = key == "noexec",
            "fsname" => options.name = value.map(str::to_owned),
            _ if SELINUX.contains(&key) => options.kernel_options.push(option.to_owned()),
            _ if IGNORED.contains(&key) || key.to_ascii_lowercase().starts_with("x-") => {}
            _ if known().any(|argument| argument.get_long() == Some(&flag)) => {
                flags.push(value.map_or_else(|| format!("--{flag}"), |value| format!("--{flag}={value}")).into());
            }
            _ => return Err(format!("unknown mount option '{}'", crate::text::escape::escaped(key))),
        }
    }
    Ok((flags, options))
}
