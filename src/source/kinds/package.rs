//! Miden packages.

use crate::content::Content;
use crate::error::Result;
use crate::formats::Kind;
use crate::formats::package::{self, Package};
use crate::formats::splitstream::ContentType;
use crate::report::warn_once;
use crate::source::{Opened, Summary};
use crate::text::escape::escaped;

pub(super) fn complete(summary: &mut Summary, opened: &Opened, name: &[u8]) -> Result<()> {
    let content = opened.content()?;
    let content_type = content_type(opened);
    let identified = match package::identify(&content) {
        // Import has seen the version of the MAST, which is in an object of its own.
        Ok(id) if content_type == Some(ContentType::PACKAGE) => Ok(id),
        identified => match package::unknown_version(&content) {
            Some(error) => {
                warn_once(error.within(escaped(name)));
                summary.kind = Kind::File;
                return Ok(());
            }
            None => identified,
        },
    };
    match identified {
        Ok(id) => summary.package = Some(id.to_string()),
        // The draft dialect cannot mark a damaged package that was stored as a plain file.
        Err(_) if content_type.is_none() && matches!(opened, Opened::Stream(..)) => summary.kind = Kind::File,
        Err(error) => return Err(error),
    }
    Ok(())
}

pub(super) fn original(opened: &Opened) -> Result<Content> {
    // No digest covers a loose file, so its own signatures are checked.
    if let Opened::Loose { content, verify: true, .. } = opened {
        package::check_signatures(content)?;
    }
    opened.content()
}

/// Makes a package of a plain file that is one: a masp that was stored before mpkgfs could read its version.
/// The first read of an object hashes all of it, so only a file that is named like a masp is looked at.
pub(super) fn recognise_stored_file(summary: &mut Summary, opened: &Opened, name: &[u8]) {
    if content_type(opened) != Some(ContentType::FILE) || !name.ends_with(b".masp") {
        return;
    }
    // What was stored as a plain file was never checked, so a fault in it is no damage to the store.
    let Ok(content) = opened.content() else { return };
    if package::was_unknown_version(&content)
        && let Ok(package) = Package::decode(&content)
        && package.check_files().is_ok()
    {
        (summary.kind, summary.package) = (Kind::Package, Some(package.id.to_string()));
    }
}

fn content_type(opened: &Opened) -> Option<ContentType> {
    match opened {
        Opened::Stream(_, stream) => stream.content_type(),
        Opened::Loose { .. } => None,
    }
}

pub(crate) fn decode(opened: &Opened) -> Result<Package> {
    Package::decode(&opened.content()?)
}
