//! `packages/NAME@VERSION/`: a Miden package's parts as files.

use crate::error::Result;
use crate::source::kinds::package;
use crate::source::{Item, Summary};
use crate::view::tree::{Builder, Tree};

pub(super) fn tree(item: &Item, summary: &Summary) -> Result<Tree> {
    let package = package::decode(&item.open()?)?;
    let mut builder = Builder::new(summary.mtime)?;
    builder.add_weight(package.memory);
    for (path, content) in package.files {
        builder.add_file(path.as_bytes(), content)?;
    }
    Ok(builder.finish())
}
