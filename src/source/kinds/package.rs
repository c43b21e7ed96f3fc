//! Miden packages.

use super::Reader;
use crate::content::Content;
use crate::error::{ErrorKind, Result};
use crate::escape::escaped;
use crate::formats::Kind;
use crate::formats::package::{self, Package};
use crate::report::warn_once;
use crate::source::{Opened, Summary};

pub(super) struct Packages;

impl Reader for Packages {
    fn complete(&self, summary: &mut Summary, opened: &Opened, name: &[u8]) -> Result<()> {
        match package::identify(&opened.content()?) {
            Ok(id) => summary.package = Some(id.to_string()),
            // A package from a later toolchain is still a file.
            Err(error) if error.kind() == ErrorKind::Unsupported && package::is_masp(&opened.content()?.head(8)?) => {
                warn_once(error.within(escaped(name)));
                summary.kind = Kind::File;
            }
            // The draft dialect cannot mark a damaged package that was stored as a plain file.
            Err(_) if matches!(opened, Opened::Stream(_, stream) if stream.content_type().is_none()) => {
                summary.kind = Kind::File
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn original(&self, opened: &Opened, _: &Summary) -> Result<Content> {
        // No digest vouches for a loose file, so its own signatures must.
        if let Opened::Loose { content, verify: true, .. } = opened {
            package::check_signatures(content)?;
        }
        opened.content()
    }
}

pub(crate) fn decode(opened: &Opened) -> Result<Package> {
    Package::decode(&opened.content()?)
}
