//! The package's WIT, from whichever of its three forms the directory has, and
//! its agreement with `[dependencies]`.

use std::collections::BTreeSet;
use std::path::Path;

use wit_parser::decoding::{self, DecodedWasm};
use wit_parser::{InterfaceId, PackageName, Resolve, UnresolvedPackageGroup, WorldId, WorldItem};

use super::directory::Directory;
use super::manifest::Authored;
use crate::error::{Context, Error, Result, bail};
use crate::escape::escaped;
use crate::formats::package::guard::malformed;
use crate::formats::package::wit::{self, PATH as BINARY};
use crate::limits::package::WIT_BYTES;

const WAT: &str = "component.wat";
const WIT: &str = "component.wit";

/// The binary component. `vendored` holds the components of the vendored packages, by path.
pub(super) fn read(directory: &Directory, authored: &Authored, vendored: &[(String, Vec<u8>)]) -> Result<Vec<u8>> {
    let present: Vec<_> = [BINARY, WAT, WIT].into_iter().filter(|path| directory.has(path)).collect();
    let (path, component) = match present[..] {
        [] => bail!(NotFound, "{}: it is missing, and so are {WAT} and {WIT}", directory.show(BINARY)),
        [WAT] => (WAT, assemble(directory)?),
        [WIT] => (WIT, compile(directory, vendored)?),
        [path] => (path, directory.read(path, WIT_BYTES)?),
        [first, second, ..] => bail!(Refused, "{}: there is also {second}; keep one of them", directory.show(first)),
    };
    let path = directory.show(path);
    wit::validate(&component).context(&path)?;
    let decoded = decoding::decode(&component).map_err(malformed).context(&path)?;
    for import in imported_packages(&decoded) {
        check_import(import, authored, &path)?;
    }
    Ok(component)
}

fn assemble(directory: &Directory) -> Result<Vec<u8>> {
    wat::Parser::new().parse_str(Some(Path::new(WAT)), directory.read_text(WAT)?).map_err(|cause| {
        // The message comes first, then ` --> component.wat:LINE:COLUMN`, then an excerpt.
        let rendered = cause.to_string();
        let mut lines = rendered.lines();
        let message = lines.next().unwrap_or_default();
        let place = lines.next().and_then(|line| line.split_once("--> ")).map_or(WAT, |(_, place)| place);
        malformed(message).within(directory.show(place))
    })
}

/// Packages that the text uses may be nested in it, lie in `deps/`, or be vendored.
fn compile(directory: &Directory, vendored: &[(String, Vec<u8>)]) -> Result<Vec<u8>> {
    let main = parse(directory, WIT)?;
    let (mut texts, mut binaries) = (Vec::new(), Vec::new());
    for path in directory.files_below("deps")? {
        if path.ends_with(".wit") {
            texts.push(parse(directory, &path)?);
        } else if path.ends_with(".wasm") {
            let component = directory.read(&path, WIT_BYTES)?;
            binaries.push((path, component));
        }
    }
    let in_text: BTreeSet<_> = (texts.iter().chain([&main]))
        .flat_map(|group| group.nested.iter().chain([&group.main]))
        .map(|package| package.name.clone())
        .collect();

    let mut resolve = Resolve::new();
    for (path, component) in binaries.iter().chain(vendored) {
        let decoded = decoding::decode(component).map_err(malformed).with_context(|| directory.show(path))?;
        if let DecodedWasm::WitPackage(packages, _) = decoded
            && !packages.package_names.keys().any(|name| in_text.contains(name))
        {
            resolve.merge(packages).map_err(malformed).with_context(|| directory.show(path))?;
        }
    }
    let package = resolve
        .push_groups(main, texts)
        .map_err(|cause| located(&resolve.render_location(cause.kind().span()), &cause, directory))?;
    wit_component::encode(&resolve, package, false).map_err(malformed).with_context(|| directory.show(WIT))
}

fn parse(directory: &Directory, path: &str) -> Result<UnresolvedPackageGroup> {
    UnresolvedPackageGroup::parse(path, &directory.read_text(path)?)
        .map_err(|(sources, cause)| located(&sources.render_location(cause.kind().span()), &cause, directory))
}

fn located(place: &str, cause: &impl std::fmt::Display, directory: &Directory) -> Error {
    malformed(cause).within(directory.show(if place == "<unknown>" { WIT } else { place }))
}

/// The other packages whose interfaces the component's own worlds import or its own interfaces use.
fn imported_packages(decoded: &DecodedWasm) -> BTreeSet<&PackageName> {
    let (resolve, own) = (decoded.resolve(), decoded.package());
    let imports_of = |world: &WorldId| {
        resolve.worlds[*world].imports.values().filter_map(|item| match item {
            WorldItem::Interface { id, .. } => Some(*id),
            _ => None,
        })
    };
    let package = &resolve.packages[own];
    let used = package.interfaces.values().flat_map(|&id| resolve.interface_direct_deps(id));
    (package.worlds.values().flat_map(imports_of).chain(used))
        .filter_map(|id: InterfaceId| resolve.interfaces[id].package.filter(|&package| package != own))
        .map(|package| &resolve.packages[package].name)
        .collect()
}

fn check_import(import: &PackageName, authored: &Authored, path: &str) -> Result<()> {
    let qualified = format!("{}/{}", import.namespace, import.name);
    let version = import.version.as_ref().map(ToString::to_string);
    let mut named = authored.dependencies().filter(|(d, _)| d.name == qualified || d.name == import.name).peekable();
    let Some(&(first, line)) = named.peek() else {
        let version = version.as_deref().unwrap_or("*");
        bail!(Damaged, "{path}: it imports {import}, so [dependencies] needs `\"{qualified}\" = \"{version}\"`");
    };
    if !named.any(|(dependency, _)| version.as_ref().is_none_or(|version| dependency.accepts_version(version))) {
        bail!(Damaged, "{line}: the version {} does not match {import}, which {path} imports", escaped(&first.version));
    }
    Ok(())
}
