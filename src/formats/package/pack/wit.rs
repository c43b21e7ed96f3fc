//! The package's WIT, from whichever of its three forms the directory has, and
//! its agreement with `[dependencies]`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::slice;

use wit_parser::decoding::{self, DecodedWasm};
use wit_parser::{InterfaceId, PackageName, Resolve, SourceMap, UnresolvedPackageGroup, WorldItem};

use super::directory::Directory;
use super::manifest::Authored;
use crate::error::{Context, Error, Result, bail};
use crate::formats::package::guard::{malformed, malformed_because};
use crate::formats::package::names::Dependency;
use crate::formats::package::wit::{self, PATH as BINARY};
use crate::limits::package::WIT_BYTES;
use crate::text::escape::escaped;

const WAT: &str = "component.wat";
const WIT: &str = "component.wit";
const DEPS: &str = "deps";
const IMPORTS: &str = "imports";
const EXPORTS: &str = "exports";
/// `wit-parser` gives this as the place of a fault that has none.
const NOWHERE: &str = "<unknown>";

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
    for (package, verb) in other_packages(&decoded) {
        // A compiled component does not record its own package, so what it exports may be its own.
        let may_be_own = verb == EXPORTS && matches!(decoded, DecodedWasm::Component(..));
        if may_be_own && listed_as(package, authored).next().is_none() {
            continue;
        }
        check_listed(package, verb, authored, &path)?;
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
        malformed_because(message).with_source(cause).within(directory.show(place))
    })
}

/// Packages that the text uses may be nested in it, lie in `deps/`, or be vendored.
fn compile(directory: &Directory, vendored: &[(String, Vec<u8>)]) -> Result<Vec<u8>> {
    let main = parse(directory, &[WIT.into()])?;
    let Deps { texts, binaries } = read_deps(directory)?;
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
        .map_err(|cause| located(&resolve.render_location(cause.kind().span()), cause, directory))?;
    wit_component::encode(&resolve, package, false).map_err(malformed).with_context(|| directory.show(WIT))
}

#[derive(Default)]
struct Deps {
    texts: Vec<UnresolvedPackageGroup>,
    /// The binary components, each with its path.
    binaries: Vec<(String, Vec<u8>)>,
}

/// A file in `deps/` is a package, and so are the `.wit` files of a folder in it.
fn read_deps(directory: &Directory) -> Result<Deps> {
    let mut paths = Vec::new();
    for entry in directory.visible_entries(DEPS)? {
        if directory.is_directory(&entry) {
            paths.extend(directory.files_below(&entry)?);
        } else {
            paths.push(entry);
        }
    }
    let (mut deps, mut folders) = (Deps::default(), BTreeMap::<_, Vec<_>>::new());
    // Editors and archivers leave hidden files with the same endings.
    for path in paths.into_iter().filter(|path| !path.contains("/.")) {
        if path.ends_with(".wasm") {
            let component = directory.read(&path, WIT_BYTES)?;
            deps.binaries.push((path, component));
        } else if path.ends_with(".wit") {
            match path.rsplit_once('/') {
                Some((folder, _)) if folder != DEPS => {
                    folders.entry((folder.matches('/').count(), folder.to_owned())).or_default().push(path);
                }
                _ => deps.texts.push(parse(directory, &[path])?),
            }
        }
    }
    for ((depth, _), paths) in &folders {
        for group in parse_folder(directory, paths)? {
            // A folder that was copied in may bring its own `deps/`, with what is here already.
            let is_copy = *depth > 1 && deps.texts.iter().any(|other| other.main.name == group.main.name);
            if !is_copy {
                deps.texts.push(group);
            }
        }
    }
    Ok(deps)
}

/// The files of a folder are one package, unless they name several: then each file is one.
fn parse_folder(directory: &Directory, paths: &[String]) -> Result<Vec<UnresolvedPackageGroup>> {
    let together = match parse(directory, paths) {
        Ok(package) => return Ok(vec![package]),
        Err(error) => error,
    };
    let apart: Result<Vec<_>> = paths.iter().map(|path| parse(directory, slice::from_ref(path))).collect();
    match apart {
        Ok(groups) if groups.iter().map(|group| &group.main.name).collect::<BTreeSet<_>>().len() == groups.len() => {
            Ok(groups)
        }
        _ => Err(together),
    }
}

/// The one package that `paths` hold between them.
fn parse(directory: &Directory, paths: &[String]) -> Result<UnresolvedPackageGroup> {
    let mut sources = SourceMap::new();
    for path in paths {
        sources.push_str(path, directory.read_text(path)?);
    }
    sources.parse().map_err(|(sources, cause)| {
        let place = sources.render_location(cause.kind().span());
        located(if place == NOWHERE { &paths[0] } else { &place }, cause, directory)
    })
}

fn located(place: &str, cause: impl std::error::Error + Send + Sync + 'static, directory: &Directory) -> Error {
    malformed(cause).within(directory.show(if place == NOWHERE { WIT } else { place }))
}

/// The other packages whose interfaces the component imports or exports, and the word for which it does.
/// To use a type of an interface is to import it.
fn other_packages(decoded: &DecodedWasm) -> BTreeMap<&PackageName, &'static str> {
    let (resolve, own) = (decoded.resolve(), decoded.package());
    let mut others = BTreeMap::new();
    let mut add = |interface: InterfaceId, verb| {
        if let Some(package) = resolve.interfaces[interface].package.filter(|&package| package != own) {
            others.entry(&resolve.packages[package].name).or_insert(verb);
        }
    };
    for &world in resolve.packages[own].worlds.values() {
        let world = &resolve.worlds[world];
        for (items, verb) in [(&world.imports, IMPORTS), (&world.exports, EXPORTS)] {
            for item in items.values() {
                if let WorldItem::Interface { id, .. } = item {
                    add(*id, verb);
                }
            }
        }
    }
    for &interface in resolve.packages[own].interfaces.values() {
        for used in resolve.interface_direct_deps(interface) {
            add(used, IMPORTS);
        }
    }
    others
}

/// The dependencies that stand for `package`, and where each is in the manifest.
fn listed_as<'a>(
    package: &'a PackageName,
    authored: &'a Authored,
) -> impl Iterator<Item = (&'a Dependency, &'a String)> {
    let qualified = qualified(package);
    authored
        .dependencies()
        .filter(move |(dependency, _)| dependency.name == qualified || dependency.name == package.name)
}

fn qualified(package: &PackageName) -> String {
    format!("{}/{}", package.namespace, package.name)
}

fn check_listed(package: &PackageName, verb: &str, authored: &Authored, path: &str) -> Result<()> {
    let version = package.version.as_ref().map(ToString::to_string);
    let mut named = listed_as(package, authored).peekable();
    let Some(&(first, line)) = named.peek() else {
        let (qualified, version) = (qualified(package), version.as_deref().unwrap_or("*"));
        bail!(Damaged, "{path}: it {verb} {package}, so [dependencies] needs `\"{qualified}\" = \"{version}\"`");
    };
    if !named.any(|(dependency, _)| version.as_ref().is_none_or(|version| dependency.accepts_version(version))) {
        bail!(Damaged, "{line}: the version {} does not match {package}, which {path} {verb}", escaped(&first.version));
    }
    Ok(())
}
