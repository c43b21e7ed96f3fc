//! Opens a source that can be read where it lies: a repository, a folder, a file or a URL.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::folder::{FolderScanner, check_servable};
use super::item_table::ItemTable;
use super::options::SourceOptions;
use super::remote;
use super::repository::RefScanner;
use super::stores::Stores;
use crate::error::{Context, Result, ensure};
use crate::store::Objects;
use crate::store::loose::Folder;
use crate::store::repository::{Repository, is_url};
use crate::text::escape::escaped_path;

fn objects_of(repository: &Repository, options: &SourceOptions) -> Objects {
    let spare_hashes = options.cache.as_ref().and_then(|cache| std::path::absolute(cache.join("block-hashes")).ok());
    repository.objects(options.verify, spare_hashes)
}

impl ItemTable {
    pub(crate) fn open(path: &Path, options: &SourceOptions) -> Result<Arc<Self>> {
        if is_url(path) {
            if let Some(pulled) = &options.imported {
                return Ok(Self::of_repository(Arc::new(Repository::open(pulled)?), options));
            }
            return remote::open(&path.to_string_lossy(), options);
        }
        ensure!(
            options.expect.is_none(),
            Refused,
            "{}: only a URL has a catalogue whose digest can be expected",
            escaped_path(path)
        );
        // A snapshotter checks the keys on the packed copies that it starts from, and its mounts are given its flags.
        ensure!(
            options.keys.is_empty() || options.held.is_some(),
            Refused,
            "{}: only a URL has a signature for --key to check",
            escaped_path(path)
        );
        if Repository::exists_at(path) {
            return Ok(Self::of_repository(Arc::new(Repository::open(path)?), options));
        }
        let imported = options.imported.as_deref().map(Repository::open).transpose()?.map(Arc::new);
        if !std::fs::metadata(path).at_path(path)?.is_dir() {
            let (folder, name) = Folder::holding(path)?;
            if imported.is_none() {
                check_servable(&folder, &name).at_path(path)?;
            }
            return Ok(Self::of_folder(folder, Some(name), imported, options));
        }
        std::fs::read_dir(path).at_path(path)?;
        let is_pushed = path.join("catalogue").is_file() && path.join("packs").is_dir();
        ensure!(
            !is_pushed,
            Refused,
            "{}: it is a pushed store; serve it with a web server and give its URL",
            escaped_path(path)
        );
        Ok(Self::of_folder(Folder::open(path)?.within_one_mount(), None, imported, options))
    }

    pub(crate) fn of_repository(repository: Arc<Repository>, options: &SourceOptions) -> Arc<Self> {
        let objects = objects_of(&repository, options);
        let stores = Stores::of_repository(repository.clone(), objects.clone(), options);
        Self::new(RefScanner::new(repository, objects), stores)
    }

    /// With `only`, the source is that one file of the folder.
    pub(super) fn of_folder(
        folder: Folder,
        only: Option<PathBuf>,
        imported: Option<Arc<Repository>>,
        options: &SourceOptions,
    ) -> Arc<Self> {
        let scan = FolderScanner::new(folder.clone(), only, options.verify);
        let mut stores = Stores { folder: Some(folder), ..Stores::new(options) };
        match imported {
            None => Self::new(scan, stores),
            Some(repository) => {
                let objects = objects_of(&repository, options);
                stores.repository = Some((repository.clone(), objects.clone()));
                Self::new((scan.silently(), RefScanner::new(repository, objects)), stores)
            }
        }
    }
}
