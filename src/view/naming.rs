//! Finds what a user means by a path: `a.tar` is `files/a.tar`, and `app:1` is `images/app@1`.
//!
//! A path that a mount has always means what it means there. A near miss gets suggestions.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::section::Section;
use super::source::Source;
use crate::error::{Error, ErrorKind, Result, bail, ensure, error};
use crate::formats::compression::decompressed_name;
use crate::formats::oci;
use crate::source::{Item, ItemSnapshot};
use crate::store::repository::HELD;
use crate::text::escape::{escaped, escaped_path, spelled, unspelled};

const SUGGESTIONS: usize = 3;
/// podman and docker put these before a short name, and try them in this order.
const IMPLIED_REGISTRIES: [&str; 4] = ["", "localhost/", "docker.io/library/", "docker.io/"];

/// Says what the bare name of an item stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Want {
    /// It stands for the file in `files/`, if the item has one.
    File,
    /// It stands for the tree, if the item has one.
    Directory,
    /// Only an image will do.
    Image,
}

fn parts_of(path: &Path) -> Vec<&[u8]> {
    path.iter().filter(|name| *name != "/" && *name != ".").map(OsStr::as_bytes).collect()
}

fn path_in(section: Section, name: &[u8], rest: &[&[u8]]) -> PathBuf {
    OsString::from_vec([&[section.name().as_bytes(), name], rest].concat().join(&b'/')).into()
}

/// Returns an image's name or a layer's digest with the separators that a mount uses.
fn as_mounted(name: &[u8]) -> String {
    String::from_utf8_lossy(name).replace("sha256:", "sha256-").replace(':', "@")
}

/// Returns the image that `name` stands for, and whether it had to be completed.
fn find_image(snapshot: &ItemSnapshot, name: &[u8]) -> Option<(Vec<u8>, bool)> {
    if snapshot.images.contains_key(name) {
        return Some((name.to_vec(), false));
    }
    let name = as_mounted(name);
    let has_tag = name.rsplit('/').next().is_some_and(|last| last.contains('@'));
    for registry in IMPLIED_REGISTRIES {
        let path = format!("{registry}{name}{}", if has_tag { "" } else { "@latest" }).into_bytes();
        if snapshot.images.contains_key(&path) {
            return Some((path, !has_tag || !registry.is_empty()));
        }
    }
    None
}

/// Returns the section and the name under which an item is a directory.
fn directory_of(item: &Item, name: &[u8]) -> Option<(Section, Vec<u8>)> {
    let summary = item.summary().ok()?;
    let name = summary.package.as_ref().map_or(name, String::as_bytes);
    Some((Section::of(summary.kind)?, name.to_vec()))
}

/// Returns the items that `name` can stand for, within `section` if the user gave one.
fn meanings(snapshot: &ItemSnapshot, section: Option<Section>, name: &[u8], want: Want) -> Vec<(Section, Vec<u8>)> {
    let mut found = Vec::new();
    if want != Want::Image && section != Some(Section::Images) {
        let within = section.unwrap_or(Section::Files);
        let layer = name.strip_prefix(b"sha256:").map(|hex| [b"sha256-", hex].concat());
        for name in [Some(name), layer.as_deref()].into_iter().flatten() {
            let Some(item) = within.find(snapshot, name) else { continue };
            let directory = if section.is_none() && want == Want::Directory { directory_of(&item, name) } else { None };
            found.push(directory.unwrap_or((within, name.to_vec())));
            break;
        }
        if section.is_none() && found.is_empty() && name.contains(&b'@') && snapshot.packages().contains_key(name) {
            found.push((Section::Packages, name.to_vec()));
        }
    }
    if matches!(section, None | Some(Section::Images))
        && let Some((path, completed)) = find_image(snapshot, name)
        && (found.is_empty() || !completed)
    {
        found.push((Section::Images, path));
    }
    found
}

/// Returns the section that a path begins with, if any, and the parts after it.
fn split_section<'p>(parts: &'p [&'p [u8]]) -> (Option<Section>, &'p [&'p [u8]]) {
    match parts {
        [first, rest @ ..] if Section::named(first).is_some() => (Section::named(first), rest),
        _ => (None, parts),
    }
}

/// Returns the full path, if `typed` begins with some name of an item. The longest name counts.
fn expand(snapshot: &ItemSnapshot, typed: &Path, want: Want) -> Result<Option<PathBuf>> {
    let parts = parts_of(typed);
    let (section, parts) = split_section(&parts);
    for end in (1..=parts.len()).rev() {
        let (name, rest) = (parts[..end].join(&b'/'), &parts[end..]);
        let goes_inside = !rest.is_empty() || typed.as_os_str().as_bytes().ends_with(b"/");
        let want = if goes_inside && want == Want::File { Want::Directory } else { want };
        match &meanings(snapshot, section, &name, want)[..] {
            [] => {}
            [(section, name)] => return Ok(Some(path_in(*section, name, rest))),
            several => {
                let paths: Vec<_> = several.iter().map(|(section, name)| section.path_to(name)).collect();
                bail!(Refused, "{}: it could be {}; give the full path", escaped_path(typed), paths.join(" or "));
            }
        }
    }
    Ok(None)
}

/// Returns how far `typed` is from `name`, if it is near enough to be a slip. Both are as [`as_mounted`] gives them.
fn distance(typed: &str, name: &str) -> Option<usize> {
    fn last(name: &str) -> &str {
        name.rsplit('/').next().unwrap_or(name)
    }
    fn stem(name: &str) -> Option<&str> {
        last(name).split(['@', '.']).next().filter(|stem| !stem.is_empty())
    }
    let allowed = (last(typed).len() / 4).clamp(1, 3);
    let edits = |other: &str| {
        let edits =
            if typed.len().abs_diff(other.len()) <= allowed { strsim::osa_distance(typed, other) } else { usize::MAX };
        (edits <= allowed).then_some(edits)
    };
    let same_stem = stem(typed).is_some() && stem(typed) == stem(name);
    edits(name).or_else(|| edits(last(name))).or(same_stem.then_some(allowed + 1))
}

/// Returns the paths of the items whose names are nearest to the start of `typed`.
fn similar_items(snapshot: &ItemSnapshot, typed: &Path, want: Want) -> Vec<String> {
    let parts = parts_of(typed);
    let (section, parts) = split_section(&parts);
    // The name may be followed by a path within the item, or come after a mistyped section.
    let mut guesses: Vec<_> = (1..=parts.len().min(6)).map(|end| parts[..end].join(&b'/')).collect();
    if section.is_none() {
        guesses.extend((2..=parts.len().min(6)).map(|end| parts[1..end].join(&b'/')));
    }
    let guesses: Vec<_> = guesses.iter().map(|guess| as_mounted(&decompressed_name(guess)).to_lowercase()).collect();

    let mut pools = vec![(Section::Images, &snapshot.images)];
    if want != Want::Image {
        pools.push((Section::Files, &snapshot.files));
    }
    if want != Want::Image && (section == Some(Section::Packages) || guesses.iter().any(|guess| guess.contains('@'))) {
        pools.push((Section::Packages, snapshot.packages()));
    }
    let mut near = Vec::new();
    for (pool, items) in &pools {
        for (name, item) in items.iter() {
            let known = as_mounted(name).to_lowercase();
            let Some(distance) = guesses.iter().filter_map(|guess| distance(guess, &known)).min() else { continue };
            near.push((distance, *pool, name, item));
        }
    }
    let least = near.iter().map(|found| found.0).min();
    let wants_tree = want == Want::Directory || section.is_some_and(|section| section != Section::Files);
    let mut paths = Vec::new();
    for (_, pool, name, item) in near.into_iter().filter(|found| Some(found.0) == least).take(SUGGESTIONS) {
        let directory = if wants_tree { directory_of(item, name) } else { None };
        let (section, name) = directory.unwrap_or((pool, name.clone()));
        paths.push(section.path_to(&name));
    }
    paths.dedup();
    paths
}

fn not_found(path: &Path, cause: &str, suggestions: &[String]) -> Error {
    match suggestions {
        [] => error!(NotFound, "{}: {cause}", escaped_path(path)),
        _ => error!(NotFound, "{}: {cause}; did you mean {}?", escaped_path(path), escaped(&suggestions.join(" or "))),
    }
}

/// Fails if `name` belongs to something other than files.
pub(crate) fn check_file_name(name: &[u8]) -> Result<()> {
    for (prefix, purpose) in [(oci::TAGS, "image tags"), (HELD.as_bytes(), "the layers of containers")] {
        ensure!(
            ![name, b"/"].concat().starts_with(prefix),
            Refused,
            "the name {} is kept for {purpose}",
            escaped(name)
        );
    }
    Ok(())
}

impl Source {
    /// An item counts however damaged it is. Any failure but a missing name is left for the caller to meet.
    fn has(&self, path: &Path) -> bool {
        self.item_at(path).is_ok_and(|item| item.is_some())
            || !self.lookup(path).is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }

    /// Returns the path in a mount that `typed` stands for. It may hold a short name, or bytes spelled as in JSON.
    pub(crate) fn full_path(&self, typed: &Path, want: Want) -> Result<PathBuf> {
        let mut spellings =
            vec![PathBuf::from(OsString::from_vec(unspelled(typed.as_os_str().as_bytes()))), typed.into()];
        spellings.dedup();
        if let Some(path) = spellings.iter().find(|path| self.has(path)) {
            return Ok(path.clone());
        }
        let (snapshot, mut inside) = (self.item_table.snapshot()?, None);
        for spelling in &spellings {
            match expand(&snapshot, spelling, want)? {
                Some(path) if self.has(&path) => return Ok(path),
                missing => inside = inside.or(missing),
            }
        }
        if let Some(path) = inside {
            // The cause may be an object that is missing, and no name.
            let error = self.lookup(&path).err().unwrap_or_else(|| not_found(&path, "it has just changed", &[]));
            return Err(match self.similar_entry(&path) {
                Some(other) => {
                    error!(NotFound, "{error}; did you mean {}?", escaped(&spelled(other.as_os_str().as_bytes())))
                }
                None => error,
            });
        }
        // The name may be that of a folder that a `/` in items' names makes.
        let name = parts_of(&spellings[0]).join(&b'/');
        let folders =
            [path_in(Section::Files, &name, &[]), path_in(Section::Images, as_mounted(&name).as_bytes(), &[])];
        let folder = folders.into_iter().find(|path| self.lookup(path).is_ok_and(|node| node.volume.is_live()));
        folder.ok_or_else(|| {
            let mut suggestions = similar_items(&snapshot, &spellings[0], want);
            if let Some(path) = self.within_only_item(&snapshot, &spellings[0]) {
                suggestions = vec![spelled(path.as_os_str().as_bytes())];
            }
            if suggestions.is_empty() {
                suggestions.extend(self.similar_entry(typed).map(|path| spelled(path.as_os_str().as_bytes())));
            }
            not_found(typed, "no such item, file or directory", &suggestions)
        })
    }

    /// Returns where `typed` is in the tree of a source's one image or one item. With tar, a member's path would be
    /// enough.
    fn within_only_item(&self, snapshot: &ItemSnapshot, typed: &Path) -> Option<PathBuf> {
        let top = match (snapshot.images.len(), snapshot.files.len()) {
            (1, _) => path_in(Section::Images, snapshot.images.keys().next()?, &[b"rootfs"]),
            (0, 1) => {
                let (name, item) = snapshot.files.iter().next()?;
                let (section, name) = directory_of(item, name)?;
                path_in(section, &name, &[])
            }
            _ => return None,
        };
        // The tree of an image in a store may have to be fetched, which a mistyped name is not worth.
        let is_loose = self.item_table.is_loose();
        let path = top.join(OsString::from_vec(parts_of(typed).join(&b'/')));
        (is_loose && self.lookup(&path).is_ok()).then_some(path)
    }

    /// Returns a path that exists, and differs from the missing `path` by a slip in one part or by `rootfs/`.
    fn similar_entry(&self, path: &Path) -> Option<PathBuf> {
        let (above, directory) = path.ancestors().skip(1).find_map(|above| Some((above, self.resolve(above).ok()?)))?;
        let below = path.strip_prefix(above).ok()?;
        let (missing, rest) = (below.iter().next()?.to_string_lossy().to_lowercase(), below.iter().skip(1));
        let mut near = vec![(0, above.join("rootfs").join(below))];
        for (name, _) in directory.entries().ok()? {
            if let Some(distance) = distance(&missing, &name.to_string_lossy().to_lowercase()) {
                near.push((distance, above.join(name).iter().chain(rest.clone()).collect()));
            }
        }
        near.sort();
        near.into_iter().map(|(_, path)| path).find(|path| self.lookup(path).is_ok())
    }

    /// Returns the item whose full path is `path`, and the section that it is in.
    pub(crate) fn item_at(&self, path: &Path) -> Result<Option<(Section, Arc<Item>)>> {
        let (parts, snapshot) = (parts_of(path), self.item_table.snapshot()?);
        let (Some(section), name) = split_section(&parts) else { return Ok(None) };
        Ok(section.find(&snapshot, &name.join(&b'/')).map(|item| (section, item)))
    }

    /// Returns the item that `typed` stands for, and the section that it names it in.
    pub(crate) fn item(&self, typed: &Path) -> Result<(Section, Arc<Item>)> {
        self.item_at(&self.full_path(typed, Want::File)?)?.ok_or_else(|| {
            error!(
                NotFound,
                "{}: it is no item; give a path such as files/NAME or images/NAME@TAG",
                escaped_path(typed)
            )
        })
    }

    /// Returns the image that `typed` stands for.
    pub(crate) fn image(&self, typed: &Path) -> Result<Arc<Item>> {
        let path =
            self.full_path(typed, Want::Image).or_else(|error| self.full_path(typed, Want::File).or(Err(error)))?;
        match self.item_at(&path)? {
            Some((Section::Images, image)) => Ok(image),
            _ => bail!(Refused, "{}: it is not an image", escaped_path(&path)),
        }
    }
}
