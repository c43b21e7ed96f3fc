//! The library, as a program that depends on it sees it.

use std::error::Error as _;
use std::io;

use mpkgfs::{Error, ErrorKind, Source};

use crate::support::*;

/// Every public item of release 0.1.0, with its signature and its traits. If this does not compile, neither does
/// some program that uses the library. Nothing here may be removed or changed.
mod released {
    use std::ffi::{OsStr, OsString};
    use std::fmt::{Debug, Display};
    use std::hash::Hash;
    use std::io::{self, Write};
    use std::panic::{RefUnwindSafe, UnwindSafe};
    use std::path::{Path, PathBuf};
    use std::str::FromStr;
    use std::time::Duration;

    use mpkgfs::{
        Added, Error, ErrorKind, FileType, HashAlgorithm, ImportOptions, ImportReport, Imported, Kind, Metadata, Node,
        Platform, Result, Sha256Digest, Source, SourceOptions, StreamFormat, wasm,
    };
    use serde::Serialize;
    use serde::de::DeserializeOwned;

    /// Compiles only if the type has these traits, and is `Send`, `Sync` and `Unpin`.
    macro_rules! implements {
        ($type:ty: $($bounds:tt)*) => {
            const _: fn() = || {
                fn check<T: Send + Sync + Unpin + 'static + $($bounds)*>() {}
                check::<$type>();
            };
        };
    }

    /// Like `implements!`, for a type that is also unwind safe and has `Debug`.
    macro_rules! is_plain_data {
        ($type:ty: $($bounds:tt)*) => {
            implements!($type: UnwindSafe + RefUnwindSafe + Debug + $($bounds)*);
        };
    }

    /// Compiles only if the struct has these fields.
    macro_rules! has_fields {
        ($type:ty { $($field:ident: $field_type:ty),* }) => {
            $(const _: fn($type) -> $field_type = |value| value.$field;)*
        };
    }

    implements!(Source:);
    implements!(Node: Clone);
    is_plain_data!(Error: Clone + std::error::Error + From<io::Error> + Into<io::Error>);
    is_plain_data!(Error: From<rustix::io::Errno> + From<serde_json::Error>);
    #[cfg(feature = "miden")]
    is_plain_data!(Error: From<zip::result::ZipError> + From<miden_core::serde::DeserializationError>);
    is_plain_data!(ErrorKind: Copy + Eq);
    is_plain_data!(Sha256Digest: Copy + Ord + Hash + Display + FromStr<Err = Error> + From<sha2::Sha256>);
    is_plain_data!(Sha256Digest: Serialize + DeserializeOwned);
    is_plain_data!(Kind: Copy + Eq + Serialize + DeserializeOwned);
    is_plain_data!(Platform: Clone + Eq + Display + FromStr<Err = Error> + DeserializeOwned);
    is_plain_data!(HashAlgorithm: Copy + Default + Ord + Serialize + DeserializeOwned);
    is_plain_data!(StreamFormat: Copy + Default + Eq + Serialize);
    is_plain_data!(FileType: Copy + Eq + Hash + Serialize);
    is_plain_data!(Metadata: Copy + Eq);
    is_plain_data!(SourceOptions: Clone + Default);
    is_plain_data!(ImportOptions: Clone + Default);
    is_plain_data!(ImportReport: Default);
    is_plain_data!(Imported: Clone + Serialize);
    is_plain_data!(Added: Copy + Default + Serialize);

    has_fields!(SourceOptions { verify: bool, cache: Option<PathBuf>, cache_size: u64 });
    has_fields!(SourceOptions { expect: Option<Sha256Digest>, refresh: Duration });
    has_fields!(ImportOptions { name: Option<OsString>, platform: Option<Platform>, force: bool, raw: bool });
    has_fields!(ImportOptions { fragments: Option<PathBuf> });
    has_fields!(ImportReport { imported: Vec<Imported>, failures: Vec<Error> });
    has_fields!(Imported { path: String, kind: Kind, size: u64, decompressed: Option<&'static str>, added: Added });
    has_fields!(Added { new_objects: u64, new_bytes: u64, shared_objects: u64, shared_bytes: u64 });
    has_fields!(Added { healed_objects: u64 });
    has_fields!(Metadata { file_type: FileType, permissions: u16, uid: u32, gid: u32, size: u64, allocated: u64 });
    has_fields!(Metadata { links: u32, mtime: i64, mtime_nanos: u32, device: (u32, u32) });

    const _: [ErrorKind; 7] = {
        use ErrorKind::*;
        [NotFound, Damaged, Unsupported, TooLarge, Refused, BrokenPipe, Io]
    };
    const _: [FileType; 6] = {
        use FileType::*;
        [File, Directory, Symlink, CharDevice, BlockDevice, Fifo]
    };
    const _: [Kind; 5] = [Kind::File, Kind::Tar, Kind::Wasm, Kind::Package, Kind::Image];
    const _: [HashAlgorithm; 2] = [HashAlgorithm::Sha256, HashAlgorithm::Sha512];
    const _: [StreamFormat; 2] = [StreamFormat::Current, StreamFormat::Draft];

    const _: fn(Result<u8>) -> std::result::Result<u8, Error> = |result| result;
    const _: fn(Result<u8, io::Error>) -> io::Result<u8> = |result| result;
    const _: fn(&Error) -> ErrorKind = Error::kind;
    const _: fn() -> std::process::ExitCode = mpkgfs::main;
    const _: fn(&Path, HashAlgorithm, StreamFormat) -> Result<()> = mpkgfs::init;
    const _: fn(&Path, &[PathBuf], &ImportOptions) -> Result<ImportReport> = mpkgfs::import;
    #[cfg(feature = "miden")]
    const _: fn(&Path) -> Result<Vec<u8>> = mpkgfs::pack;

    const _: u64 = wasm::DEFAULT_INLINE_BELOW;
    const _: fn(&Path) -> Result<Sha256Digest> = wasm::digest;
    const _: fn(&Path, &Path, &mut dyn Write) -> Result<()> = wasm::splice;
    const _: fn(&Path, &Path, u64, &mut dyn Write) -> Result<()> = wasm::split;

    /// An argument that has the released bounds and no others.
    struct Name;

    impl AsRef<OsStr> for Name {
        fn as_ref(&self) -> &OsStr {
            OsStr::new("files")
        }
    }

    /// A path that has the released bounds and no others.
    struct NamePath;

    impl AsRef<Path> for NamePath {
        fn as_ref(&self) -> &Path {
            Path::new("files")
        }
    }

    const _: fn(Name, &SourceOptions) -> Result<Source> = Source::open;
    const _: fn(&Source) -> Result<()> = Source::refresh;
    const _: fn(&Source) -> Node = Source::root;
    const _: [fn(&Source, NamePath) -> Result<Node>; 2] = [Source::lookup, Source::resolve];

    type Named<T> = Result<Vec<(OsString, T)>>;
    const _: fn(&Node) -> Result<Metadata> = Node::metadata;
    const _: fn(&Node, Name) -> Result<Option<Node>> = Node::lookup;
    const _: fn(&Node) -> Named<Node> = Node::entries;
    const _: fn(&Node, &mut [u8], u64) -> Result<usize> = Node::read_at;
    const _: fn(&Node, &mut dyn Write) -> Result<()> = Node::write_to;
    const _: fn(&Node) -> Result<PathBuf> = Node::read_link;
    const _: fn(&Node) -> Named<Vec<u8>> = Node::xattrs;
}

#[test]
fn an_error_keeps_its_source_and_its_os_error() {
    let scratch = Scratch::new();
    let beneath_a_file = scratch.write("file", "").join("app.wasm");
    let error = mpkgfs::wasm::digest(&beneath_a_file).unwrap_err().clone();
    assert_eq!(error.to_string(), format!("{}: Not a directory", beneath_a_file.display()));
    assert_eq!((error.kind(), error.raw_os_error()), (ErrorKind::Io, Some(libc::ENOTDIR)));
    let source: &io::Error = error.source().unwrap().downcast_ref().unwrap();
    assert_eq!(source.raw_os_error(), Some(libc::ENOTDIR));
}

#[test]
fn a_full_disk_is_told_from_other_failures() {
    let scratch = Scratch::new();
    scratch.write("data", random_bytes(1, 5000));
    scratch.run("import repo data");
    let node = Source::open(scratch.path("repo"), &Default::default()).unwrap().lookup("files/data").unwrap();
    let error = node.write_to(&mut std::fs::File::options().write(true).open("/dev/full").unwrap()).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::StorageFull);
}

#[test]
fn an_io_error_keeps_the_kind_and_the_message_and_converts_back() {
    let scratch = Scratch::new();
    scratch.write("truncated.wasm", b"\0asm\x01\0\0\0\0\xff");
    scratch.write("later.wasm", b"\0asm\x01\0\x08\0");
    for (name, ours, theirs) in [
        ("absent.wasm", ErrorKind::NotFound, io::ErrorKind::NotFound),
        ("truncated.wasm", ErrorKind::Damaged, io::ErrorKind::InvalidData),
        ("later.wasm", ErrorKind::Unsupported, io::ErrorKind::Unsupported),
    ] {
        let error = mpkgfs::wasm::digest(&scratch.path(name)).unwrap_err();
        let converted = io::Error::from(error.clone());
        assert_eq!((error.kind(), converted.kind(), converted.to_string()), (ours, theirs, error.to_string()));
        assert_eq!(Error::from(converted).kind(), ours);
    }
}

#[test]
fn a_parsers_error_is_the_source_and_is_no_os_error() {
    let scratch = Scratch::new();
    let error = mpkgfs::wasm::digest(&scratch.write("a.wasm", b"\0asm\x01\0\0\0\0\xff")).unwrap_err();
    assert!(error.source().unwrap().is::<wasmparser::BinaryReaderError>());
    assert_eq!(error.raw_os_error(), None);
}

#[cfg(feature = "miden")]
#[test]
fn reading_a_package_leaves_the_panic_hook_alone() {
    let previous = std::panic::take_hook();
    let ours: Box<dyn Fn(&std::panic::PanicHookInfo) + Send + Sync> = Box::new(move |info| previous(info));
    let address = &raw const *ours;
    std::panic::set_hook(ours);
    let source = Source::open(fixture("packages/math.masp"), &Default::default()).unwrap();
    source.lookup("packages/math@1.2.0/exports.toml").unwrap().write_to(&mut io::sink()).unwrap();
    let found = std::panic::take_hook();
    let is_ours = std::ptr::addr_eq(&raw const *found, address);
    std::panic::set_hook(found);
    assert!(is_ours);
}
