//! `tag`: gives an item another name. No data is copied.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use crate::error::{Context, Result, bail, error};
use crate::formats::oci;
use crate::source::{Item, SourceOptions};
use crate::store::ObjectId;
use crate::store::repository::{Repository, STREAMS};
use crate::store::transaction::Transaction;
use crate::text::escape::{escaped, escaped_path, unspelled};
use crate::view::{Section, Source, check_file_name, path_of, path_of_ref};

#[derive(Serialize)]
pub(crate) struct Tagged {
    /// The new path.
    pub(crate) path: String,
    /// The path that the item was found under.
    pub(crate) from: String,
    /// Whether the name was another item's.
    pub(crate) replaced: bool,
}

/// Returns the ref for `new`, which may be written as a mount shows it.
fn ref_for(item: &Item, new: &[u8]) -> Result<Vec<u8>> {
    let (section, name) = match memchr::memchr(b'/', new) {
        Some(slash) if Section::named(&new[..slash]).is_some() => (Section::named(&new[..slash]), &new[slash + 1..]),
        _ => (None, new),
    };
    if item.is_tag() {
        let name = str::from_utf8(name).map_err(|_| error!(Refused, "an image's name must be UTF-8"))?;
        return match section {
            None => oci::tag_ref(name),
            Some(Section::Images) => oci::tag_ref(&name.replace('@', ":").replace(":sha256-", "@sha256:")),
            Some(_) => bail!(Refused, "{}: an image can be named only under images/", escaped(new)),
        };
    }
    match section {
        Some(Section::Images) => bail!(Refused, "{}: {} is not an image", escaped(new), escaped(&path_of(item))),
        Some(Section::Packages) => bail!(Refused, "{}: a name there comes from the package itself", escaped(new)),
        _ => check_file_name(name).map(|()| name.to_vec()),
    }
}

/// Returns the name in `streams/` that leads to the stream `id`.
fn stream_name(repository: &Repository, id: ObjectId) -> Result<String> {
    let names = repository.stream_names()?.into_iter().filter_map(|name| name.into_string().ok());
    let mut leading =
        names.filter(|name| repository.resolve(&Path::new(STREAMS).join(name)).is_ok_and(|other| other == id));
    leading.next().ok_or_else(|| error!(Damaged, "its stream is not in {STREAMS}/; import it again"))
}

pub(crate) fn tag(repository: &Path, old: &Path, new: &OsStr) -> Result<Tagged> {
    let repository = Arc::new(Repository::open(repository)?);
    // The transaction begins first, since its lock keeps gc from the item.
    let transaction = Transaction::begin(&repository)?;
    let (_, item) = Source::of_repository(repository.clone(), &SourceOptions::default()).item(old)?;
    let name = ref_for(&item, &unspelled(new.as_bytes()))?;
    let (_, id) = item.stored().expect("it is in a repository").at_path(old)?;
    let stream = stream_name(&repository, id).with_context(|| escaped_path(old))?;

    // Without meta.json, a stream is shown under its own name only while it has no ref.
    if item.ref_link().and_then(Path::parent) == Some(Path::new(STREAMS)) {
        transaction.set_ref(&item.name, &stream)?;
    }
    transaction.set_ref(&name, &stream)?;
    let replaced = !transaction.replaced_refs().is_empty();
    transaction.commit()?;
    Ok(Tagged { path: path_of_ref(&name), from: path_of(&item), replaced })
}
