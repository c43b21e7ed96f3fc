//! Passes a value on to later servers, as JSON in a file in memory that the holder keeps.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::MemfdFlags;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Result, error};
use crate::fuse::HolderLink;

/// Each version of a value has a file of its own, so that a kill cannot leave half of one.
pub(super) fn keep(holder: &dyn HolderLink, name: &str, value: &impl Serialize) -> io::Result<()> {
    let mut file = File::from(rustix::fs::memfd_create(format!("mpkgfs-{name}"), MemfdFlags::CLOEXEC)?);
    file.write_all(&serde_json::to_vec(value)?)?;
    holder.keep(name, file.as_fd());
    Ok(())
}

pub(super) fn take<T: DeserializeOwned>(kept: &mut HashMap<String, File>, name: &str) -> Result<T> {
    let file = kept.remove(name).ok_or_else(|| error!(Damaged, "the holder has lost \"{name}\""))?;
    let mut json = vec![0; file.metadata()?.len() as usize];
    file.read_exact_at(&mut json, 0)?;
    Ok(serde_json::from_slice(&json)?)
}
