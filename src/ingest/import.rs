//! `import`: tells what each input is, and stores it under a name.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::image::archive::{self, ImageFiles};
use super::init::open_or_create;
use super::input::Input;
use super::kinds::{Request, Storers};
use super::options::ImportOptions;
use super::report::{ImportReport, Imported};
use super::streams::Streams;
use crate::error::{Context, Error, ErrorKind, Result, bail, ensure, error};
use crate::escape::{escaped, escaped_path};
use crate::formats::compression::{Compression, decompressed_name};
use crate::formats::{Kind, oci, wasm};
use crate::view::Section;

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
        storers: Storers::new(&repository),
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
    storers: Storers,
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
            if archive.is_none() && archive::may_begin_so(&input.head) {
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
        ensure!(
            ![&name[..], b"/"].concat().starts_with(crate::store::repository::HELD.as_bytes()),
            Refused,
            "the name {shown} is kept for the layers of containers; choose another with --name"
        );
        self.streams.transaction.check_ref(&name)?;
        Ok(name)
    }

    fn import_file(&mut self, input: Input, kind: Kind, name: &[u8], shown: &str) -> Result<Imported> {
        let decompressed = input.compression.map(Compression::name);
        let request = Request { streams: &self.streams, options: self.options, name, shown };
        let item = self.storers.store(kind, input, &request)?;
        self.streams.transaction.set_ref(name, &item.stream.name)?;
        let added = self.streams.transaction.take_added();
        Ok(Imported { path: Section::Files.path_to(name), kind: item.kind, size: item.size, decompressed, added })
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
