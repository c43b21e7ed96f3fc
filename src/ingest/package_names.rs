//! Knows which refs hold a package of a given `name@version`, in the repository and in the import under way.

use std::collections::HashMap;
use std::sync::Arc;

use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::source::{Item, ItemTable};

type RefName = Vec<u8>;

/// A ref that the import has given to a package with this digest, or has taken from one.
struct Change {
    name: RefName,
    id: String,
    digest: Option<Sha256Digest>,
}

#[derive(Default)]
pub(super) struct PackageNames {
    /// The repository's packages by id, which are read when the first package comes.
    stored: Option<HashMap<String, Vec<Arc<Item>>>>,
    changes: Vec<Change>,
    /// These two hold positions in `changes`, in order.
    changes_by_name: HashMap<RefName, Vec<usize>>,
    changes_by_id: HashMap<String, Vec<usize>>,
}

fn packages_in(table: &ItemTable) -> Result<HashMap<String, Vec<Arc<Item>>>> {
    let mut packages = HashMap::<_, Vec<_>>::new();
    for item in table.snapshot()?.files.values() {
        if let Some(id) = item.summary().ok().and_then(|summary| summary.package.clone()) {
            packages.entry(id).or_default().push(item.clone());
        }
    }
    Ok(packages)
}

impl PackageNames {
    /// Returns the refs of the packages that are called `id` and have other bytes.
    pub(super) fn conflicts(&mut self, table: &ItemTable, id: &str, digest: Sha256Digest) -> Result<Vec<RefName>> {
        let stored = match &mut self.stored {
            Some(stored) => stored,
            None => self.stored.insert(packages_in(table)?),
        };
        let mut conflicts = Vec::new();
        for item in stored.get(id).into_iter().flatten() {
            let is_unchanged = self.changes_by_name.get(&item.name).is_none_or(Vec::is_empty);
            // A damaged one may be this very package, which is imported again to heal it.
            if is_unchanged && item.stored_form().and_then(|form| form.sha256()).is_ok_and(|other| other != digest) {
                conflicts.push(item.name.clone());
            }
        }
        for position in self.changes_by_id.get(id).into_iter().flatten() {
            let change = &self.changes[*position];
            let is_last = self.changes_by_name[&change.name].last() == Some(position);
            if is_last && change.digest.is_some_and(|other| other != digest) {
                conflicts.push(change.name.clone());
            }
        }
        Ok(conflicts)
    }

    /// Notes that the ref now holds the package with this digest, or with none that it is removed.
    pub(super) fn note_change(&mut self, name: &[u8], id: &str, digest: Option<Sha256Digest>) {
        self.changes_by_name.entry(name.to_vec()).or_default().push(self.changes.len());
        self.changes_by_id.entry(id.to_owned()).or_default().push(self.changes.len());
        self.changes.push(Change { name: name.to_vec(), id: id.to_owned(), digest });
    }

    pub(super) fn savepoint(&self) -> usize {
        self.changes.len()
    }

    pub(super) fn roll_back(&mut self, savepoint: usize) {
        for Change { name, id, .. } in self.changes.split_off(savepoint) {
            self.changes_by_name.entry(name).or_default().pop();
            self.changes_by_id.entry(id).or_default().pop();
        }
    }
}
