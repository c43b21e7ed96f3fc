//! Images in files: an OCI layout, as a folder or a tar, and what `docker save` writes.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::{Blobs, choose_manifest, finish, import_manifest, store_layers};
use crate::content::{Content, Cursor};
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, ensure, error};
use crate::escape::escaped;
use crate::formats::compression::decompressed_name;
use crate::formats::oci::{self, Config, Descriptor, DockerImage, Index, Manifest, Platform};
use crate::formats::tar::{self, EntryKind};
use crate::ingest::feed::Reader;
use crate::ingest::report::Imported;
use crate::ingest::streams::Streams;
use crate::limits;
use crate::store::loose::Folder;

const FULL_NAME: &str = "io.containerd.image.name";
const REF_NAME: &str = "org.opencontainers.image.ref.name";
/// A tar with more entries than this that no image has is not searched further.
const STRAY_ENTRIES: usize = 64;
const MEMBERS: usize = 200_000;

pub(in crate::ingest) enum Member {
    File(Content),
    Link(PathBuf),
}

pub(in crate::ingest) enum ImageFiles {
    Folder(Folder),
    Archive(HashMap<PathBuf, Member>),
}

/// The path without `.`, `..` or a leading `/`.
fn clean(path: &Path) -> PathBuf {
    let mut cleaned = PathBuf::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => cleaned.push(name),
            Component::ParentDir => drop(cleaned.pop()),
            _ => {}
        }
    }
    cleaned
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

fn belongs_to_image(path: &Path) -> bool {
    let first = path.iter().next().map(OsStr::as_bytes).unwrap_or_default();
    let first = first.strip_prefix(b"sha256:").unwrap_or(first);
    matches!(first, b"blobs" | b"oci-layout" | b"index.json" | b"manifest.json" | b"repositories")
        || first.get(..64).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
}

/// Whether a tar that begins with `head` could be an image.
pub(in crate::ingest) fn may_begin_so(head: &[u8]) -> bool {
    /// Takes a member that runs past the head for whole.
    struct Head(Cursor);
    impl tar::Input for Head {
        fn read(&mut self, buf: &mut [u8]) -> Result<usize> {
            self.0.read(buf)
        }

        fn pass_data(&mut self, length: u64) -> Result<u64> {
            self.0.pass_data(length).map(|_| length)
        }
    }
    let mut input = Head(Cursor::new(&head.to_vec().into()));
    let mut scanner = tar::Scanner::new(&mut input);
    std::iter::from_fn(|| scanner.next_entry().ok()?).any(|entry| belongs_to_image(&clean(as_path(&entry.path))))
}

/// The name for an image that has none, from the file or folder that it is in.
fn name_from(path: Option<&Path>) -> Result<String> {
    let absolute = path.and_then(|path| std::path::absolute(path).ok()).map(|path| clean(&path));
    let name = absolute
        .as_deref()
        .and_then(Path::file_name)
        .ok_or_else(|| error!(Refused, "the image has no name; give it one with --name"))?;
    let name = String::from_utf8_lossy(&decompressed_name(name.as_bytes())).replace([':', '@'], "-");
    Ok(name.strip_suffix(".tar").unwrap_or(&name).to_owned())
}

/// `NAME:latest` for the first image without a name, and `NAME:1` and so on for the others.
fn numbered_name(path: Option<&Path>, position: usize) -> Result<String> {
    name_from(path).map(|name| if position == 0 { name } else { format!("{name}:{position}") })
}

/// Entries with one name are one image for several platforms. Those without a name come
/// last, and are one image only as far as they state different platforms.
fn group_by_image(entries: Vec<Descriptor>) -> Vec<(Option<String>, Vec<Descriptor>)> {
    let (mut named, mut platforms, mut single) = (BTreeMap::<_, Vec<_>>::new(), Vec::<Descriptor>::new(), Vec::new());
    for entry in entries {
        match entry.annotations.get(FULL_NAME).or(entry.annotations.get(REF_NAME)) {
            Some(name) => named.entry(Some(name.clone())).or_default().push(entry),
            None if entry.platform.is_some() && platforms.iter().all(|other| other.platform != entry.platform) => {
                platforms.push(entry)
            }
            None => single.push((None, vec![entry])),
        }
    }
    named.into_iter().chain((!platforms.is_empty()).then_some((None, platforms))).chain(single).collect()
}

impl ImageFiles {
    pub(in crate::ingest) fn in_folder(path: &Path) -> Result<Option<Self>> {
        Ok(Some(Self::Folder(Folder::open(path)?)).filter(Self::holds_image))
    }

    /// `None` for any other tar, and for a damaged one, whose import will name the damage.
    pub(in crate::ingest) fn in_archive(archive: &Content) -> Option<Self> {
        let (mut members, mut strays, mut cursor) = (HashMap::new(), 0, Cursor::new(archive));
        let mut scanner = tar::Scanner::new(&mut cursor);
        while let Some(entry) = scanner.next_entry().ok()? {
            let path = clean(as_path(&entry.path));
            strays += usize::from(!belongs_to_image(&path));
            if strays > STRAY_ENTRIES || members.len() > MEMBERS {
                return None;
            }
            let member = match entry.kind {
                EntryKind::File { offset, sparse: Some(map), .. } => Member::File(map.expand(archive, offset).ok()?),
                EntryKind::File { offset, size, .. } => Member::File(archive.slice(offset..offset + size).ok()?),
                EntryKind::HardLink(target) => Member::Link(as_path(&target).into()),
                EntryKind::Symlink(target) => Member::Link(path.with_file_name(as_path(&target))),
                _ => continue,
            };
            members.insert(path, member);
        }
        Some(Self::Archive(members)).filter(Self::holds_image)
    }

    fn holds_image(&self) -> bool {
        self.file("oci-layout").is_ok() || self.docker_images().is_some()
    }

    fn file(&self, name: &str) -> Result<Content> {
        let mut path = clean(Path::new(name));
        let found = match self {
            Self::Folder(folder) => folder.file(&path).map(Content::new),
            Self::Archive(members) => {
                for _ in 0..limits::SYMLINK_HOPS {
                    match members.get(&path) {
                        Some(Member::File(content)) => return Ok(content.clone()),
                        Some(Member::Link(target)) => path = clean(target),
                        None => break,
                    }
                }
                Err(error!(NotFound, "it is not in the archive"))
            }
        };
        found.context(escaped(name))
    }

    fn document(&self, name: &str) -> Result<Vec<u8>> {
        self.file(name)?.read_all(limits::JSON_BYTES).context(escaped(name))
    }

    fn docker_images(&self) -> Option<Vec<DockerImage>> {
        serde_json::from_slice::<Vec<_>>(&self.document("manifest.json").ok()?).ok().filter(|images| !images.is_empty())
    }

    pub(in crate::ingest) fn import(
        &self,
        streams: &Streams,
        name: Option<&str>,
        path: Option<&Path>,
        platform: Option<&Platform>,
    ) -> Result<Vec<Imported>> {
        name.map(oci::tag_ref).transpose()?;
        let index =
            self.document("index.json").and_then(|json| serde_json::from_slice::<Index>(&json).context("index.json"));
        let has_full_names = index
            .as_ref()
            .is_ok_and(|index| index.manifests.iter().any(|entry| entry.annotations.contains_key(FULL_NAME)));
        let one_image_only = || error!(Refused, "it holds several images, so one --name cannot serve; leave it out");
        let mut imported = Vec::new();
        if let Some(images) = self.docker_images().filter(|_| !has_full_names) {
            if name.is_some() && images.len() > 1 {
                return Err(one_image_only());
            }
            for (position, image) in images.iter().enumerate() {
                let names = match name {
                    Some(name) => vec![name.to_owned()],
                    None if !image.repo_tags.is_empty() => image.repo_tags.clone(),
                    None => vec![numbered_name(path, position)?],
                };
                imported.extend(self.import_docker(streams, image, &names, platform)?);
            }
            return Ok(imported);
        }

        let (mut chosen, mut passed_over): (Vec<(Vec<u8>, Vec<String>)>, _) = (Vec::new(), Vec::new());
        let (mut unnamed, listed) = (0.., index?.manifests);
        ensure!(
            listed.len() <= limits::INDEX_MANIFESTS,
            TooLarge,
            "its index lists over {} manifests",
            limits::INDEX_MANIFESTS
        );
        for (given, entries) in group_by_image(listed) {
            let manifest = match choose_manifest(self, &entries, platform) {
                // Signatures, attestations and the like stand beside images.
                Err(error)
                    if error.kind() == ErrorKind::Unsupported
                        || (error.kind() == ErrorKind::NotFound && given.is_none()) =>
                {
                    passed_over.push(error);
                    continue;
                }
                manifest => manifest?,
            };
            let known = chosen.iter().position(|(other, _)| *other == manifest);
            let full = match (name, given) {
                (Some(_), _) | (None, None) if known.is_some() => continue,
                (Some(name), _) => name.to_owned(),
                (None, Some(given)) if given.contains([':', '/']) => given,
                (None, Some(tag)) => format!("{}:{tag}", name_from(path)?),
                (None, None) => numbered_name(path, unnamed.next().unwrap_or_default())?,
            };
            match known {
                Some(at) => chosen[at].1.push(full),
                None => chosen.push((manifest, vec![full])),
            }
        }
        if chosen.is_empty() {
            return Err(passed_over.pop().unwrap_or_else(|| error!(NotFound, "its index lists no image")));
        }
        passed_over.iter().for_each(|error| tracing::warn!("an entry of the index is passed over: {error}"));
        if name.is_some() && chosen.len() > 1 {
            return Err(one_image_only());
        }
        for (manifest, names) in chosen {
            imported.extend(import_manifest(streams, self, manifest, &names)?);
        }
        Ok(imported)
    }

    /// The archive has no manifest of the OCI kind, so one is made up.
    fn import_docker(
        &self,
        streams: &Streams,
        image: &DockerImage,
        names: &[String],
        platform: Option<&Platform>,
    ) -> Result<Vec<Imported>> {
        let config = self.document(&image.config)?;
        let digest = Sha256Digest::of(&config);
        let named = image
            .config
            .rsplit(['/', ':'])
            .next()
            .and_then(|name| Sha256Digest::from_hex(name.strip_suffix(".json").unwrap_or(name)));
        ensure!(
            named.is_none_or(|named| named == digest),
            Damaged,
            "{}: it does not match its digest: it hashes to {digest}",
            escaped(&image.config)
        );
        if let Some(wanted) = platform {
            let offered = Config::parse(&config)?.platform;
            ensure!(wanted.distance_to(&offered).is_some(), NotFound, "its image is for {offered}, not {wanted}");
        }
        let files: Vec<_> = image.layers.iter().map(|name| self.file(name)).collect::<Result<_>>()?;
        let blobs: Vec<_> =
            image.layers.iter().zip(&files).map(|(name, file)| (escaped(name).to_string(), file.size())).collect();
        let layers = store_layers(streams, &config, &blobs, false, |position| Ok(Box::new(files[position].reader())))?;
        let manifest = Manifest {
            schema_version: 2,
            subject: None,
            media_type: Some(oci::MANIFEST_TYPE.to_owned()),
            config: Descriptor::new(oci::CONFIG_TYPE, digest, config.len() as u64),
            layers: layers.iter().map(|layer| Descriptor::new(oci::LAYER_TYPE, layer.digest, layer.size)).collect(),
        };
        finish(streams, serde_json::to_vec(&manifest)?, config, &layers, names)
    }
}

impl Blobs for ImageFiles {
    fn may_have(&self, descriptor: &Descriptor) -> bool {
        self.blob(descriptor).is_ok()
    }

    fn blob(&self, descriptor: &Descriptor) -> Result<Reader> {
        Ok(Box::new(self.file(&format!("blobs/sha256/{}", descriptor.digest.hex()))?.reader()))
    }
}
