//! Split Wasm in files: the binary in one, and its fragments in `blobs/sha256/` of a store folder.
//!
//! A `binary` of `-` is standard input.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result};
pub use crate::formats::wasm::DEFAULT_INLINE_BELOW;
use crate::formats::{oci, wasm};
use crate::limits;
use crate::source::kinds::wasm::loose_fragments;
use crate::store::loose::Folder;
use crate::sys::atomic::{self, Access, Durability};

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

/// Returns the name that messages give an input.
fn shown(path: &Path) -> &Path {
    if is_stdin(path) { Path::new("standard input") } else { path }
}

/// Copies a pipe to a temporary file, since a pipe cannot be read at an offset.
fn copy_of(pipe: impl Read) -> Result<Content> {
    let mut copy = tempfile::tempfile()?;
    wasm::check_size(io::copy(&mut pipe.take(limits::WASM_BYTES + 1), &mut copy)?)?;
    Content::scratch(copy)
}

fn open(path: &Path) -> Result<Content> {
    let open = || -> Result<Content> {
        if is_stdin(path) {
            return copy_of(io::stdin());
        }
        if !std::fs::metadata(path)?.is_file() {
            return copy_of(File::open(path)?);
        }
        let (folder, name) = Folder::holding(path)?;
        Ok(Content::new(folder.file(&name)?))
    };
    open().at_path(shown(path))
}

fn spliced(form: &Content, store: &Path) -> Result<Content> {
    wasm::Binary::parse(form)?;
    if !wasm::is_split(&form.head(8)?) {
        return Ok(form.clone());
    }
    loose_fragments(&Folder::open(store)?, Path::new(""), true).splice(form)
}

/// The digest that a binary has whole, partly split and canonical. No fragment is read.
pub fn digest(binary: &Path) -> Result<Sha256Digest> {
    wasm::digest(&open(binary)?).at_path(shown(binary))
}

/// Writes the original of `binary` to `out`, from the fragments under `store`.
///
/// A binary that is not split passes through. After an error, `out` may have a part.
pub fn splice(binary: &Path, store: &Path, out: &mut dyn Write) -> Result<()> {
    spliced(&open(binary)?, store).and_then(|whole| whole.write_to(out)).at_path(shown(binary))
}

/// Writes the split form of `binary` to `out`, and its fragments under `store`.
///
/// Parts of fewer than `inline_below` bytes stay in place; 0 gives the canonical form.
/// If `binary` is split already, its fragments are taken from beside it or from `store`.
pub fn split(binary: &Path, store: &Path, inline_below: u64, out: &mut dyn Write) -> Result<()> {
    let beside = binary.parent().unwrap_or(Path::new(""));
    let has_own = beside.join(oci::BLOBS).is_dir() || !store.is_dir();
    // It is read from a copy, since the fragments that are written may replace those that are read.
    let form = open(binary)?;
    let mut whole = spliced(&form, if has_own { beside } else { store }).at_path(shown(binary))?;
    if wasm::is_split(&form.head(8)?) {
        let mut copy = tempfile::tempfile()?;
        whole.write_to(&mut copy).at_path(shown(binary))?;
        whole = Content::scratch(copy)?;
    }
    // Faults of the binary come out before anything is written.
    wasm::digest(&whole).at_path(shown(binary))?;
    let mut keep = |digest, fragment: Content, _| {
        let path = store.join(oci::blob_path(&digest));
        // What hashes to its name is what other binaries may need, byte for byte.
        let present = open(&path).and_then(|present| present.sha256()).ok();
        if present.is_some() && (present == Some(digest) || present == Some(fragment.sha256()?)) {
            return Ok(());
        }
        atomic::write(&path, Access::Usual, Durability::Unsynced, |file| fragment.write_to(file))
    };
    let mut form = wasm::split(&whole, inline_below, &mut keep)?;
    // A canonical fragment that was kept may refer to parts that this split left in place.
    if store.exists() && spliced(&form, store).and_then(|again| again.sha256()).is_err() {
        form = wasm::split(&whole, 0, &mut keep)?;
    }
    form.write_to(out)
}
