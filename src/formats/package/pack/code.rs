//! `lib/`, as one file for each root or as one whole forest, merged into the
//! package's MAST.

use miden_core::mast::MastForest;

use super::directory::Directory;
use super::manifest::parse_digest;
use crate::error::{Context, Result, bail, ensure};
use crate::formats::package::mast::{self, CopyBudget, Forest, Root, TreeCopier, WireReader};
use crate::limits::package::{MAST_BYTES, MAST_ROOTS};

pub(super) fn read(directory: &Directory) -> Result<Forest> {
    let (paths, others): (Vec<_>, Vec<_>) =
        directory.visible_entries("lib")?.into_iter().partition(|path| path.ends_with(".mast"));
    for path in others {
        tracing::warn!("{} is left out: only .mast files count in lib/", directory.show(&path));
    }
    let lib = directory.show("lib");
    ensure!(!paths.is_empty(), NotFound, "{lib}: there is no .mast file");

    let mut budget = CopyBudget::for_files();
    let mut copier = TreeCopier::new(&mut budget);
    let mut roots = 0;
    for path in &paths {
        let bytes = directory.read(path, MAST_BYTES)?;
        let forest = parse(&bytes, path, paths.len() == 1).with_context(|| directory.show(path))?;
        roots += forest.procedure_roots().len();
        ensure!(roots <= MAST_ROOTS, TooLarge, "{lib}: its roots are over the limit of {MAST_ROOTS}");
        copier.add_forest(&forest).with_context(|| directory.show(path))?;
    }
    Forest::new(&copier.finish()).context(lib)
}

fn parse(bytes: &[u8], path: &str, is_alone: bool) -> Result<MastForest> {
    let mut reader = WireReader::new(bytes);
    let forest = mast::read(&mut reader)?;
    let stray = bytes.len() - reader.position();
    ensure!(stray == 0, Damaged, "{stray} stray bytes follow the forest");
    let roots: Vec<Root> = forest.procedure_digests().map(Root::from).collect();
    let Some(first) = roots.first() else { bail!(Damaged, "the forest has no root") };
    let is_well_named = match parse_digest(path.trim_start_matches("lib/").trim_end_matches(".mast")) {
        Ok(digest) => roots.contains(&Root(digest)),
        Err(_) => is_alone,
    };
    ensure!(is_well_named, Damaged, "it is not named for the root that it holds; call it {first}.mast");
    Ok(forest)
}
