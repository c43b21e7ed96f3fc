//! The forest of a masp, of any version that is read: its roots, and the `lib/`
//! that shows it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use miden_core::Word;
use miden_core::mast::MastNodeExt;

use super::table::NodeTable;
use super::version::{Layout, Version};
use super::wire::{self, WireReader};
use super::{Forest, Root, subset};
use crate::content::Content;
use crate::error::{ErrorKind, Result};

const WHOLE_PATH: &str = "lib/forest.mast";

/// A forest whose digests have all been computed again.
pub(crate) struct Code {
    /// The digest of each root, by the node's id in the file.
    root_nodes: BTreeMap<u32, Word>,
    roots: BTreeSet<Root>,
    form: AnyForest,
}

enum AnyForest {
    Native(Box<Forest>),
    Table(NodeTable),
}

pub(crate) struct Lib {
    pub(crate) files: Vec<(String, Content)>,
    /// The line in which `info` says which files there are, and why.
    pub(crate) description: String,
    pub(crate) memory: usize,
}

impl Code {
    /// The reader is at a forest of `version`, and stops where that ends.
    pub(crate) fn read(reader: &mut WireReader, version: Version) -> Result<Self> {
        let (root_nodes, form): (BTreeMap<u32, Word>, _) = if version.layout == Layout::Native {
            let forest = wire::read(reader)?;
            let roots = forest.procedure_roots().iter().map(|&id| (id.into(), forest[id].digest())).collect();
            (roots, AnyForest::Native(Box::new(Forest::new(&forest)?)))
        } else {
            let table = NodeTable::read(reader, version).map_err(|error| reader.explain(error))?;
            (table.roots.iter().map(|&id| (id, table.nodes[id as usize].digest)).collect(), AnyForest::Table(table))
        };
        Ok(Self { roots: root_nodes.values().map(|&digest| digest.into()).collect(), root_nodes, form })
    }

    /// The digest of a node, if it is a root.
    pub(crate) fn root_at(&self, node: u32) -> Option<Word> {
        self.root_nodes.get(&node).copied()
    }

    pub(crate) fn has_root(&self, root: Root) -> bool {
        self.roots.contains(&root)
    }

    pub(crate) fn root_count(&self) -> usize {
        self.roots.len()
    }

    /// Returns the digest of the whole forest, which versions from 0.0.4 on have.
    pub(crate) fn commitment(&self) -> Option<Word> {
        match &self.form {
            AnyForest::Table(table) if table.version.layout == Layout::Bare => Some(table.commitment()),
            _ => None,
        }
    }

    /// `serialized` is what this was read from.
    pub(crate) fn into_lib(self, serialized: Content) -> Result<Lib> {
        let split = |memory, files| Lib { files, description: "one file for each root".into(), memory };
        let whole = |memory, file, reason: &str| Lib {
            files: vec![(WHOLE_PATH.into(), file)],
            description: format!("the whole forest in one file: {reason}"),
            memory,
        };
        match self.form {
            AnyForest::Native(forest) => Ok(split(forest.memory(), forest.into_files()?)),
            AnyForest::Table(table) if table.version.layout == Layout::Interleaved => {
                Ok(whole(0, serialized, "this MAST version is not split"))
            }
            AnyForest::Table(table) => {
                let table = Arc::new(table);
                match subset::root_files(&table) {
                    Err(error) if error.kind() == ErrorKind::TooLarge => {
                        Ok(whole(table.memory(), subset::whole_file(table), &error.to_string()))
                    }
                    files => Ok(split(table.memory(), files?)),
                }
            }
        }
    }
}
