//! `import`: tells what each input is, and stores it under a name.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::directory::DirectoryTar;
use super::finish::commit;
use super::image::archive::{self, ImageFiles};
use super::init::open_or_create;
use super::input::Input;
use super::kinds::{self, StoreRequest, StoredItem};
use super::options::ImportOptions;
use super::report::{ImportReport, Imported};
use super::streams::Streams;
use crate::error::{Context, Error, ErrorKind, Result, bail, ensure, error};
use crate::formats::compression::{Compression, decompressed_name};
use crate::formats::{Kind, wasm};
use crate::store::repository::Repository;
use crate::text::escape::{escaped, escaped_path};
use crate::view::{Section, check_file_name};

/// Imports files, directories, image layouts and, for `-`, standard input. Creates the repository if need be.
///
/// A name that exists is replaced. The call blocks until all is on disk. An error means that nothing is known to be
/// imported.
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
    let streams = Streams::begin(&repository)?;
    let mut importer = Importer { streams: &streams, options, paths: HashSet::new() };
    for input in inputs {
        let path = (!is_stdin(input)).then_some(input.as_path());
        let shown = path.map_or_else(|| "standard input".to_owned(), |path| escaped_path(path).to_string());
        match streams.with_rollback(|| importer.import(path, &shown)) {
            Ok(imported) => {
                importer.paths.extend(imported.iter().map(|item| item.path.clone()));
                report.imported.extend(imported);
            }
            Err(error) => report.failures.push(error.within(shown)),
        }
    }
    commit(streams, &report.imported)?;
    Ok(report)
}

struct Importer<'r> {
    streams: &'r Streams<'r>,
    options: &'r ImportOptions,
    /// The paths of the items imported so far, so that one input does not silently replace another.
    paths: HashSet<String>,
}

fn suggest_raw(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Damaged | ErrorKind::Unsupported => {
            Error::new(error.kind(), format_args!("{error} (`import --raw` stores any file as it is)"))
                .with_source(error)
        }
        _ => error,
    }
}

impl Importer<'_> {
    fn import(&self, path: Option<&Path>, shown: &str) -> Result<Vec<Imported>> {
        if let Some(folder) = path.filter(|path| path.is_dir()) {
            return self.import_directory(folder, shown);
        }
        let mut input = Input::open(path, shown)?;
        if !self.options.raw {
            input = input.decompressed(shown).map_err(suggest_raw)?;
        }
        let kind = if self.options.raw { Kind::File } else { Kind::of(&input.head) };
        if kind == Kind::Tar {
            let mut archive = input.in_place()?;
            if archive.is_none() && archive::may_begin_an_image(&input.head) {
                archive = Some(input.random_access(self.streams)?);
            }
            if let Some(files) = archive.and_then(|archive| ImageFiles::in_archive(&archive)) {
                return self.import_images(&files, path);
            }
        }
        tracing::debug!("{shown}: its kind is {}", kind.name());
        let name = self.name_for(path, &input, kind)?;
        Ok(vec![self.import_file(input, kind, &name, shown).map_err(suggest_raw)?])
    }

    fn import_directory(&self, folder: &Path, shown: &str) -> Result<Vec<Imported>> {
        ensure!(
            !Repository::exists_at(folder),
            Refused,
            "it is a repository; `mpkgfs extract` copies items out of one"
        );
        let files = if self.options.raw { None } else { ImageFiles::in_folder(folder)? };
        if let Some(files) = files {
            return self.import_images(&files, Some(folder));
        }
        if folder.join("manifest.toml").is_file() && folder.join("lib").is_dir() {
            tracing::info!("{shown}: it is stored as a tar; `mpkgfs pack` makes a package of a directory");
        }
        let tar = DirectoryTar::open(folder, self.streams.transaction.repository().path(), shown)?;
        let input = Input::generated(Box::new(tar))?;
        // `.` has no name of its own.
        let named = if folder.file_name().is_some() { folder.to_owned() } else { folder.canonicalize()? };
        let name = self.name_for(Some(&named), &input, Kind::Tar)?;
        Ok(vec![self.import_file(input, Kind::Tar, &name, shown)?])
    }

    fn name_for(&self, path: Option<&Path>, input: &Input, kind: Kind) -> Result<Vec<u8>> {
        let name = match (&self.options.name, path.and_then(Path::file_name).map(OsStrExt::as_bytes)) {
            (Some(name), _) => name.as_bytes().to_vec(),
            (None, None) => bail!(Refused, "it has no name; give it one with --name"),
            (None, Some(name)) if input.compression.is_some() => decompressed_name(name),
            (None, Some(name)) if kind == Kind::Wasm && wasm::is_split(&input.head) => wasm::spliced_name(name),
            (None, Some(name)) => name.to_vec(),
        };
        let shown = escaped(&name);
        ensure!(
            !self.paths.contains(&Section::Files.path_to(&name)),
            Refused,
            "an earlier input is named {shown} too; import this one alone, with --name"
        );
        let usable = check_file_name(&name).and_then(|()| self.streams.transaction.check_ref(&name));
        usable.map_err(|error| error!(Refused, "{error} (--name gives it another)").with_source(error))?;
        Ok(name)
    }

    fn import_file(&self, input: Input, kind: Kind, name: &[u8], shown: &str) -> Result<Imported> {
        let decompressed = input.compression.map(Compression::name);
        let request = StoreRequest { streams: self.streams, options: self.options, name, shown };
        let StoredItem { stream, kind } = kinds::store(kind, input, &request)?;
        self.streams.transaction.set_ref(name, &stream.name)?;
        let added = self.streams.transaction.take_added();
        Ok(Imported { path: Section::Files.path_to(name), kind, size: stream.size, decompressed, added, savings: None })
    }

    fn import_images(&self, files: &ImageFiles, path: Option<&Path>) -> Result<Vec<Imported>> {
        let imported = super::image::import(files, path, self.streams, self.options)?;
        let mut own = HashSet::new();
        for Imported { path, .. } in &imported {
            ensure!(
                !self.paths.contains(path) && own.insert(path.clone()),
                Refused,
                "an earlier image or file is {} too; import this one alone, with --name",
                escaped(path)
            );
        }
        Ok(imported)
    }
}
