//! Nodes that belong to no source, for tests and fuzzing.

use std::sync::Arc;

use super::Node;
use super::tree::{LazyTree, Root, Tree};
use super::unpack::{UnpackStyle, Unpacker};
use crate::content::{Content, Cursor};
use crate::error::Result;
use crate::formats::tar;
use crate::formats::wasm::Fragments;

fn node(build: impl Fn() -> Result<Tree> + Send + Sync + 'static) -> Node {
    Node::of_tree(Vec::new(), b"", LazyTree::new(Root::InTree(None), build), Default::default(), || {
        Ok(super::volume_spec::VolumeKind::Live)
    })
}

/// Shows one tar as a layer, or several merged.
pub(crate) fn of_tars(tars: Vec<Content>) -> Node {
    node(move || {
        let mut unpacker =
            Unpacker::new(if tars.len() == 1 { UnpackStyle::Archive } else { UnpackStyle::Merged }, b"")?;
        for archive in &tars {
            unpacker
                .add_layer(|visit| tar::for_each_entry(&mut Cursor::new(archive), visit).map(|_| archive.clone()))?;
        }
        unpacker.finish()
    })
}

pub(crate) fn of_wasm(form: Content, fragments: Arc<Fragments>) -> Node {
    node(move || super::kinds::wasm::top_tree(&form, fragments.clone(), 0))
}

#[cfg(test)]
pub(crate) fn of_files(files: Vec<(&'static str, Content)>) -> Node {
    node(move || {
        let mut builder = super::tree::Builder::new(0)?;
        files.iter().try_for_each(|(name, content)| builder.add_file(name.as_bytes(), content.clone()))?;
        Ok(builder.finish())
    })
}
