//! `init` and `import`: tells what each input is, and stores it under a name.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use super::feed::{Reader, peek, read_up_to};
use super::image_archive::{self, ImageFiles};
use super::path_in;
use super::streams::Streams;
use crate::content::Content;
use crate::error::{Context, Error, ErrorKind, Result, bail, ensure, error};
use crate::escape::{escaped, escaped_path};
use crate::formats::compression::{Compression, decompressed_name, inflation_limit};
use crate::formats::oci::{self, Platform};
use crate::formats::splitstream::ContentType;
use crate::formats::{HEAD_BYTES, Kind, is_program, wasm};
use crate::progress;
use crate::store::loose::Folder;
use crate::store::repository::Repository;
use crate::store::transaction::Added;
use crate::store::{HashAlgorithm, StreamFormat};
use crate::view::Section;
use crate::view::item::loose_fragments;

/// How much compressed input may be read to see whether it holds a tar.
const PROBE_BYTES: u64 = 16 << 20;

/// Makes an empty repository at `path`, which must be missing or an empty folder.
///
/// A repository that is there already is accepted if it has the same hash and format.
pub fn init(path: &Path, hash: HashAlgorithm, stream_format: StreamFormat) -> Result<()> {
    if !Repository::create(path, hash, stream_format)? {
        let existing = Repository::open(path)?;
        let same =
            existing.algorithm() == hash && existing.stream_format().is_none_or(|format| format == stream_format);
        ensure!(
            same,
            Refused,
            "{}: it is a repository already, with another hash or stream format",
            escaped_path(path)
        );
    }
    Ok(())
}

/// How to [`import`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    /// The name for a single input, in place of its file name or the names in an image.
    pub name: Option<OsString>,
    /// Which image to take from an index of several. The default is this machine's.
    pub platform: Option<Platform>,
    /// Let a package replace a different one with the same name and version.
    pub force: bool,
    /// Store inputs as they are, without looking at their structure.
    pub raw: bool,
    /// The folder with `blobs/sha256/` for split Wasm. The default is the input's folder.
    pub fragments: Option<PathBuf>,
}

/// One item that was stored.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Imported {
    /// Where a mount shows it.
    pub path: String,
    /// What it is.
    pub kind: Kind,
    /// The size of the original; for an image, of its layers together.
    pub size: u64,
    /// The compression that was undone, if any.
    pub decompressed: Option<&'static str>,
    /// What was new, and what was shared.
    #[serde(flatten)]
    pub added: Added,
}

/// What [`import`] did with its inputs.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ImportReport {
    /// These are on disk.
    pub imported: Vec<Imported>,
    /// One for each input that failed. Such an input leaves nothing behind.
    pub failures: Vec<Error>,
}

pub(super) fn open_or_create(path: &Path) -> Result<Arc<Repository>> {
    Repository::create(path, HashAlgorithm::default(), StreamFormat::default())?;
    Repository::open(path).map(Arc::new)
}

/// Imports files, image layouts and, for `-`, standard input. Creates the repository if need be.
///
/// A name that exists is replaced. An error means that nothing is known to be imported.
pub fn import(repository: &Path, inputs: &[PathBuf], options: &ImportOptions) -> Result<ImportReport> {
    ensure!(options.name.is_none() || inputs.len() == 1, Refused, "a name can be given to one input only");
    let is_stdin = |input: &Path| input == Path::new("-");
    let mut report = ImportReport::default();
    let exists = |input: &&PathBuf| {
        is_stdin(input) || input.metadata().at_path(input).map_err(|error| report.failures.push(error)).is_ok()
    };
    let inputs: Vec<_> = inputs.iter().filter(exists).collect();
    if inputs.is_empty() {
        return Ok(report);
    }

    let repository = open_or_create(repository)?;
    let mut importer = Importer {
        streams: Streams::begin(&repository)?,
        options,
        names: HashSet::new(),
        images: HashSet::new(),
        #[cfg(feature = "miden")]
        packages: super::package::Packages::new(&repository),
    };
    for input in inputs {
        let savepoint = importer.streams.transaction.savepoint();
        let path = (!is_stdin(input)).then_some(input.as_path());
        let shown = path.map_or_else(|| "standard input".to_owned(), |path| escaped_path(path).to_string());
        match importer.import(path, &shown) {
            Ok(imported) => report.imported.extend(imported),
            Err(error) => {
                importer.streams.transaction.roll_back(savepoint);
                report.failures.push(error.within(shown));
            }
        }
    }
    importer.streams.transaction.commit()?;
    Ok(report)
}

struct Importer<'r> {
    streams: Streams<'r>,
    options: &'r ImportOptions,
    /// Those given so far, so that one input does not silently replace another.
    names: HashSet<Vec<u8>>,
    images: HashSet<String>,
    #[cfg(feature = "miden")]
    packages: super::package::Packages,
}

struct Input<'p> {
    path: Option<&'p Path>,
    /// Known for a regular file.
    size: Option<u64>,
    compression: Option<Compression>,
    head: Vec<u8>,
    reader: Reader,
}

/// Keeps a copy of what is read through it.
struct Recorded<'i> {
    input: &'i mut Reader,
    copy: Vec<u8>,
}

impl Read for Recorded<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let read = self.input.read(buf)?;
        self.copy.extend_from_slice(&buf[..read]);
        Ok(read)
    }
}

impl<'p> Input<'p> {
    fn open(path: Option<&'p Path>, shown: &str) -> Result<Self> {
        let file = path.map(File::open).transpose()?;
        let size = file
            .as_ref()
            .and_then(|file| file.metadata().ok())
            .filter(std::fs::Metadata::is_file)
            .map(|meta| meta.len());
        let bar = progress::bar(shown, size);
        let (head, reader) = peek(match file {
            Some(file) => Box::new(bar.wrap_read(file)),
            None => Box::new(bar.wrap_read(io::stdin())),
        })?;
        Ok(Self { path, size, compression: None, head, reader })
    }

    /// A compressed tar becomes the tar. Any other compressed file stays as it is.
    fn decompressed(mut self) -> Result<Self> {
        let Some(compression) = Compression::of(&self.head) else { return Ok(self) };
        let mut recorded = Recorded { input: &mut self.reader, copy: Vec::new() };
        let mut head = vec![0; HEAD_BYTES as usize];
        let read = read_up_to(&mut compression.decoder((&mut recorded).take(PROBE_BYTES))?, &mut head)?;
        head.truncate(read);
        let reader = io::Cursor::new(recorded.copy).chain(self.reader);
        if Kind::of(&head) != Kind::Tar {
            return Ok(Self { reader: Box::new(reader), ..self });
        }
        Ok(Self { reader: Box::new(compression.decoder(reader)?), compression: Some(compression), head, ..self })
    }

    /// The file itself, if the input is a plain regular file.
    fn in_place(&self) -> Result<Option<Content>> {
        let Some(path) = self.path.filter(|_| self.size.is_some() && self.compression.is_none()) else {
            return Ok(None);
        };
        let (folder, name) = Folder::holding(path)?;
        Ok(Some(Content::new(folder.file(&name)?)))
    }

    /// For formats that cannot be read in one pass. A pipe is copied to a scratch file first.
    fn random_access(&mut self, streams: &Streams) -> Result<Content> {
        if let Some(content) = self.in_place()? {
            return Ok(content);
        }
        let mut copy = streams.transaction.scratch_file()?;
        io::copy(&mut self.reader, &mut copy)?;
        let content = Content::scratch(copy)?;
        self.reader = Box::new(content.reader());
        Ok(content)
    }
}

fn suggest_raw(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Damaged | ErrorKind::Unsupported => {
            Error::new(error.kind(), format_args!("{error} (--raw stores any file as it is)"))
        }
        _ => error,
    }
}

impl Importer<'_> {
    fn import(&mut self, path: Option<&Path>, shown: &str) -> Result<Vec<Imported>> {
        if let Some(folder) = path.filter(|path| path.is_dir()) {
            let files = ImageFiles::in_folder(folder)?;
            let files = files.ok_or_else(|| {
                error!(
                    Refused,
                    "it is a folder but no OCI layout; import a tar of it, or use `mpkgfs pack` for a package"
                )
            })?;
            return self.import_images(&files, path);
        }
        let mut input = Input::open(path, shown)?;
        if !self.options.raw {
            input = input.decompressed().map_err(suggest_raw)?;
        }
        let kind = if self.options.raw { Kind::File } else { Kind::of(&input.head) };
        if kind == Kind::Tar {
            let mut archive = input.in_place()?;
            if archive.is_none() && image_archive::may_begin_so(&input.head) {
                archive = Some(input.random_access(&self.streams)?);
            }
            if let Some(files) = archive.and_then(|archive| ImageFiles::in_archive(&archive)) {
                return self.import_images(&files, path);
            }
        }
        let name = self.name_for(&input, kind)?;
        let imported = self.import_file(input, kind, &name, shown).map_err(suggest_raw)?;
        self.names.insert(name);
        Ok(vec![imported])
    }

    fn name_for(&self, input: &Input, kind: Kind) -> Result<Vec<u8>> {
        let name = match (&self.options.name, input.path.and_then(Path::file_name).map(OsStrExt::as_bytes)) {
            (Some(name), _) => name.as_bytes().to_vec(),
            (None, None) => bail!(Refused, "it has no name; give it one with --name"),
            (None, Some(name)) if input.compression.is_some() => decompressed_name(name),
            (None, Some(name)) if kind == Kind::Wasm && wasm::is_split(&input.head) => wasm::spliced_name(name),
            (None, Some(name)) => name.to_vec(),
        };
        let shown = escaped(&name);
        ensure!(
            !self.names.contains(&name),
            Refused,
            "an earlier input is named {shown} too; import this one alone, with --name"
        );
        ensure!(
            ![&name[..], b"/"].concat().starts_with(oci::TAGS),
            Refused,
            "the name {shown} is kept for image tags; choose another with --name"
        );
        self.streams.transaction.check_ref(&name)?;
        Ok(name)
    }

    fn import_file(&mut self, mut input: Input, mut kind: Kind, name: &[u8], shown: &str) -> Result<Imported> {
        let decompressed = input.compression.map(Compression::name);
        let mut spliced_size = None;
        let stored = match kind {
            Kind::Tar => {
                let most = input.compression.and(input.size).map_or(u64::MAX, inflation_limit);
                self.streams.store_tar(input.reader, most, shown)?
            }
            Kind::Wasm => {
                let beside = input.path.and_then(Path::parent).unwrap_or(Path::new(""));
                let store = Folder::open(self.options.fragments.as_deref().unwrap_or(beside))?;
                let whole =
                    loose_fragments(&store, Path::new(""), true).splice(&input.random_access(&self.streams)?)?;
                spliced_size = Some(whole.size());
                self.streams.store_wasm(&whole)?
            }
            #[cfg(feature = "miden")]
            Kind::Package => {
                let content = input.random_access(&self.streams)?;
                let stored;
                (stored, kind) = self.packages.store(&self.streams, &content, name, self.options.force)?;
                stored
            }
            _ => {
                let ambiguous = self.streams.format == StreamFormat::Draft && wasm::is_split(&input.head);
                ensure!(
                    !ambiguous,
                    Refused,
                    "a repository of draft streams cannot tell raw split Wasm from Wasm to splice"
                );
                kind = Kind::File;
                self.streams.store_plain(
                    input.reader,
                    if is_program(&input.head) { ContentType::PROGRAM } else { ContentType::FILE },
                )?
            }
        };
        self.streams.transaction.set_ref(name, &stored.name)?;
        let (path, added) = (path_in(Section::Files, name), self.streams.transaction.take_added());
        Ok(Imported { path, kind, size: spliced_size.unwrap_or(stored.size), decompressed, added })
    }

    fn import_images(&mut self, files: &ImageFiles, path: Option<&Path>) -> Result<Vec<Imported>> {
        let name = self
            .options
            .name
            .as_ref()
            .map(|name| name.to_str().ok_or_else(|| error!(Refused, "an image's name must be UTF-8")));
        let imported = files.import(&self.streams, name.transpose()?, path, self.options.platform.as_ref())?;
        for Imported { path, .. } in &imported {
            ensure!(
                self.images.insert(path.clone()),
                Refused,
                "an earlier image is {} too; import this one alone, with --name",
                escaped(path)
            );
        }
        Ok(imported)
    }
}
