//! Imports what a layout's index lists. A fault of an image for the platform fails the import.
//! Whatever stands beside such an image is taken if it can be, and else passed over with a warning.

use std::collections::{BTreeMap, VecDeque};

use super::archive::ImageFiles;
use super::artifact;
use super::naming::ImageNaming;
use super::writer::ImageWriter;
use crate::digest::Sha256Digest;
use crate::error::{Error, ErrorKind, Result, ensure, error};
use crate::formats::oci::choose::{Choice, ChosenManifest, IndexWork, ManifestKind, choose};
use crate::formats::oci::{self, Descriptor, Platform};
use crate::ingest::options::ImportOptions;
use crate::ingest::report::Imported;
use crate::ingest::streams::Streams;
use crate::limits;
use crate::text::escape::escaped;

/// The entries that stand for one image.
struct EntryGroup {
    given: Option<String>,
    entries: Vec<Descriptor>,
}

/// Candidates are stored in this order, and have a claim to `--name` in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Image,
    /// An artifact with Wasm or a package in it.
    Code,
    ForeignImage,
    /// Any other artifact is taken only from a layout that has nothing else.
    Data,
}

struct Candidate {
    rank: Rank,
    chosen: ChosenManifest,
    /// The names that the index gives it, if any.
    given: Vec<String>,
}

/// Entries with one name are one image for several platforms. Those without a name come
/// last, and are one image only as far as they state different platforms.
fn group(entries: Vec<Descriptor>) -> Vec<EntryGroup> {
    let (mut named, mut platforms, mut single) = (BTreeMap::<_, Vec<_>>::new(), Vec::<Descriptor>::new(), Vec::new());
    for entry in entries {
        match entry.image_name() {
            Some(name) => named.entry(name.to_owned()).or_default().push(entry),
            None if entry.platform.is_some() && platforms.iter().all(|other| other.platform != entry.platform) => {
                platforms.push(entry)
            }
            None => single.push(vec![entry]),
        }
    }
    let mut groups: Vec<_> =
        named.into_iter().map(|(name, entries)| EntryGroup { given: Some(name), entries }).collect();
    let unnamed = [platforms].into_iter().chain(single).filter(|entries| !entries.is_empty());
    groups.extend(unnamed.map(|entries| EntryGroup { given: None, entries }));
    groups
}

impl EntryGroup {
    fn shown(&self) -> String {
        self.given.clone().unwrap_or_else(|| self.entries[0].digest.to_string())
    }

    /// cosign tags what it adds to an image with the image's digest and a suffix.
    fn is_cosigns(&self) -> bool {
        let is_attached = |name: &str| [".sig", ".att", ".sbom"].iter().any(|suffix| name.ends_with(suffix));
        self.given.as_deref().is_some_and(|name| name.contains("sha256-") && is_attached(name))
    }

    /// Whether the index alone shows that this is no image for the platform.
    fn is_irrelevant(&self, platform: &Platform) -> bool {
        self.entries.iter().all(|entry| {
            let is_artifact = entry.artifact_type.as_deref().is_some_and(|kind| !oci::is_image_config(kind));
            is_artifact || entry.platform.as_ref().is_some_and(|offered| platform.distance_to(offered).is_none())
        })
    }
}

/// Each skipped entry's name, and the reason. The last is the one to report if nothing is taken.
type SkippedEntries = VecDeque<(String, Error)>;

fn candidates(
    files: &ImageFiles,
    groups: Vec<EntryGroup>,
    wanted: Option<&Platform>,
    skipped: &mut SkippedEntries,
) -> Result<Vec<Candidate>> {
    let platform = wanted.cloned().unwrap_or_else(Platform::host);
    let mut found: Vec<Candidate> = Vec::new();
    let mut work = IndexWork::default();
    for group in groups {
        if group.is_cosigns() {
            skipped.push_front((group.shown(), error!(Unsupported, "it is a signature or an attestation")));
            continue;
        }
        let choice = choose(files, &group.entries, wanted, &mut work);
        work.check()?;
        let (rank, chosen) = match choice {
            Ok(Choice::Matching(chosen)) => match chosen.contents {
                ManifestKind::Image { .. } => (Rank::Image, chosen),
                ManifestKind::Artifact if artifact::holds_code(files, &chosen.manifest) => (Rank::Code, chosen),
                ManifestKind::Artifact => (Rank::Data, chosen),
            },
            Ok(Choice::Foreign(chosen)) => (Rank::ForeignImage, chosen),
            Err(error) if !group.is_irrelevant(&platform) => return Err(error),
            Ok(Choice::Nothing(error)) | Err(error) => {
                skipped.push_back((group.shown(), error));
                continue;
            }
        };
        match found.iter_mut().find(|other| other.chosen.json == chosen.json) {
            Some(known) => {
                known.given.extend(group.given);
                known.chosen.indexes.extend(chosen.indexes);
            }
            None => found.push(Candidate { rank, chosen, given: Vec::from_iter(group.given) }),
        }
    }
    Ok(found)
}

impl Candidate {
    fn shown(&self) -> String {
        self.given.first().cloned().unwrap_or_else(|| Sha256Digest::of(&self.chosen.json).to_string())
    }

    /// Returns its names without regard to `--name`. `unnamed` counts the candidates before it that had none.
    fn own_names(&self, naming: &ImageNaming, unnamed: &mut usize) -> Result<Vec<String>> {
        if self.given.is_empty() {
            *unnamed += 1;
            return Ok(vec![naming.numbered(*unnamed - 1)?]);
        }
        self.given.iter().map(|given| naming.completed(given)).collect()
    }
}

pub(super) fn import(
    files: &ImageFiles,
    entries: Vec<Descriptor>,
    naming: &ImageNaming,
    streams: &Streams,
    options: &ImportOptions,
) -> Result<Vec<Imported>> {
    let limit = limits::INDEX_MANIFESTS;
    ensure!(entries.len() <= limit, TooLarge, "its index lists over {limit} manifests");
    let (wanted, mut skipped) = (options.platform.as_ref(), SkippedEntries::default());
    let found = candidates(files, group(entries), wanted, &mut skipped)?;
    let best = found.iter().map(|candidate| candidate.rank).min();
    let has_only_data = best == Some(Rank::Data) && skipped.is_empty();

    let (mut taken, mut unnamed) = (Vec::new(), 0);
    for candidate in found {
        if candidate.rank == Rank::Data && !has_only_data {
            let cause = error!(Unsupported, "it is not a container image, and holds no Wasm and no package");
            skipped.push_front((candidate.shown(), cause));
        } else if naming.name.is_some() && Some(candidate.rank) != best {
            skipped.push_front((candidate.shown(), error!(Refused, "--name is for another; leave it out")));
        } else {
            taken.push((candidate.own_names(naming, &mut unnamed), candidate));
        }
    }
    naming.check_count(taken.len())?;
    taken.sort_by_key(|(_, candidate)| candidate.rank);

    let (writer, mut imported) = (ImageWriter::new(streams), Vec::new());
    for (own_names, candidate) in taken {
        match writer.with_rollback(|| store(files, &candidate.chosen, own_names, naming, &writer, options)) {
            Ok(items) => imported.extend(items),
            // A full disk is no fault of the entry.
            Err(error) if Some(candidate.rank) == best || error.kind() == ErrorKind::Io => return Err(error),
            Err(error) => skipped.push_back((candidate.shown(), error)),
        }
    }
    if imported.is_empty() {
        return Err(skipped
            .pop_back()
            .map_or_else(|| error!(NotFound, "its index lists no image"), |(_, error)| error));
    }
    for (shown, error) in skipped {
        tracing::warn!("{} is passed over: {error}", escaped(&shown));
    }
    Ok(imported)
}

fn store(
    files: &ImageFiles,
    chosen: &ChosenManifest,
    own_names: Result<Vec<String>>,
    naming: &ImageNaming,
    writer: &ImageWriter,
    options: &ImportOptions,
) -> Result<Vec<Imported>> {
    let names = match naming.name {
        Some(name) => vec![name.to_owned()],
        None => own_names.clone()?,
    };
    if let ManifestKind::Image { config, .. } = &chosen.contents {
        let imported = writer.store(files, chosen, config, &names)?;
        chosen.warn_if_foreign(&names[0], options.platform.as_ref());
        return Ok(imported);
    }
    let mut imported = Vec::new();
    for (name, reference) in names.iter().zip(own_names.as_ref().unwrap_or(&names)) {
        imported.extend(artifact::store(files, chosen, name, reference, writer.streams, options)?);
    }
    Ok(imported)
}
