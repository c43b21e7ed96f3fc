//! Guesses which directories a program will list next.
//!
//! A walk is a streak of listings, depth first and by name, that skips no directory and has no lookup
//! in it: a walker has all its names from listings, and most other programs do not.
//! What may be listed ahead grows with the streak.

use std::collections::BTreeMap;

use crate::view::Outline;

const STREAK_TO_START: usize = 4;
/// Each entry that the program lists itself lets us list up to this many.
const MOST_FACTOR: usize = 32;
/// At most this many entries are still listed after a walk has ended.
const MOST_ALLOWANCE: usize = 32 << 10;
pub(crate) const MOST_WAITING: usize = 8 << 10;

/// A path with a NUL for each `/`, so that paths sort in the order of a walk.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct WalkPath(Vec<u8>);

impl WalkPath {
    fn of(path: &[u8]) -> Self {
        Self(path.iter().map(|&byte| if byte == b'/' { 0 } else { byte }).collect())
    }

    fn path(&self) -> Vec<u8> {
        self.0.iter().map(|&byte| if byte == 0 { b'/' } else { byte }).collect()
    }
}

#[derive(Default)]
pub(crate) struct WalkPredictor {
    streak: usize,
    /// How many entries may still be listed ahead.
    allowance: usize,
    /// The directory that the program listed last.
    position: WalkPath,
    /// The later directories that the kernel has a name for and no listing of, with the cost of listing each.
    waiting: BTreeMap<WalkPath, usize>,
}

/// An empty directory takes requests too.
fn cost_of(entries: usize) -> usize {
    entries + 1
}

impl WalkPredictor {
    /// Notes that the program has listed a directory itself.
    pub(crate) fn follow(&mut self, listed: &Outline) {
        self.position = WalkPath::of(&listed.path);
        self.waiting.remove(&self.position);
        while let Some(skipped) = self.waiting.first_entry().filter(|first| *first.key() < self.position) {
            skipped.remove();
            (self.streak, self.allowance) = (0, 0);
        }
        self.streak += 1;
        if self.streak >= STREAK_TO_START {
            let earned = cost_of(listed.entries) * self.streak.min(MOST_FACTOR);
            self.allowance = (self.allowance + earned).min(MOST_ALLOWANCE);
        }
    }

    /// Queues the subdirectories of one that has been listed, by the program or ahead of it.
    pub(crate) fn queue_below(&mut self, listed: &Outline) {
        for (name, entries) in &listed.subdirectories {
            let place = WalkPath::of(&[&listed.path, &b"/"[..], name].concat());
            if place > self.position {
                self.waiting.insert(place, cost_of(*entries));
            }
            if self.waiting.len() > MOST_WAITING {
                self.waiting.pop_last();
            }
        }
    }

    pub(crate) fn has_work(&self) -> bool {
        self.waiting.first_key_value().is_some_and(|(_, &cost)| cost <= self.allowance)
    }

    /// Returns the path to list next, unless that would cost more than is allowed.
    pub(crate) fn take(&mut self) -> Option<Vec<u8>> {
        let (place, cost) = self.has_work().then(|| self.waiting.pop_first())??;
        self.allowance -= cost;
        Some(place.path())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each directory has ten entries.
    fn list(walk: &mut WalkPredictor, path: &str, subdirectories: &[&str]) {
        let subdirectories = subdirectories.iter().map(|name| (name.as_bytes().to_vec(), 10)).collect();
        let outline = Outline { path: path.into(), entries: 10, subdirectories };
        walk.follow(&outline);
        walk.queue_below(&outline);
    }

    fn guesses(walk: &mut WalkPredictor) -> Vec<String> {
        std::iter::from_fn(|| walk.take()).map(|path| String::from_utf8(path).unwrap()).collect()
    }

    #[test]
    fn the_fourth_listing_in_order_earns_four_more_in_the_order_of_a_walk() {
        let mut walk = WalkPredictor::default();
        list(&mut walk, ".", &["a", "b", "c", "c-d", "e", "f"]);
        list(&mut walk, "./a", &[]);
        list(&mut walk, "./b", &[]);
        assert_eq!(guesses(&mut walk), [""; 0]);
        list(&mut walk, "./c", &["x", "y"]);
        assert_eq!(guesses(&mut walk), ["./c/x", "./c/y", "./c-d", "./e"]);
    }

    #[test]
    fn a_program_that_does_not_descend_is_not_listed_ahead_of() {
        let mut walk = WalkPredictor::default();
        let names = ["a", "b", "c", "d", "e", "f", "g", "h"];
        list(&mut walk, ".", &names);
        for name in names {
            list(&mut walk, &format!("./{name}"), &["deeper"]);
            assert_eq!(guesses(&mut walk), [""; 0]);
        }
    }
}
