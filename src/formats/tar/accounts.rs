//! The ids of the user and group names in a tar. As in GNU tar, they come from this machine's user database.

use std::collections::HashMap;

use nix::unistd::{Group, User};

use crate::limits;

const CACHED_NAMES: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum AccountKind {
    User,
    Group,
}

/// Caches lookups for one pass over one tar, so that the next pass sees a changed user database.
#[derive(Default)]
pub(super) struct Accounts {
    ids: HashMap<(AccountKind, String), Option<u32>>,
    /// Each lookup sets this flag, even the lookup of an unknown name.
    pub(super) was_consulted: bool,
}

impl Accounts {
    pub(super) fn id_of(&mut self, kind: AccountKind, name: &str) -> Option<u32> {
        if name.is_empty() || name.len() > limits::NAME_BYTES {
            return None;
        }
        self.was_consulted = true;
        if self.ids.len() >= CACHED_NAMES {
            self.ids.clear();
        }
        *self.ids.entry((kind, name.to_owned())).or_insert_with(|| match kind {
            AccountKind::User => Some(User::from_name(name).ok()??.uid.as_raw()),
            AccountKind::Group => Some(Group::from_name(name).ok()??.gid.as_raw()),
        })
    }
}
