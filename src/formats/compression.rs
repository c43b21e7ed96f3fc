//! Decompresses gzip, zstd, xz and bzip2, recognised by content, with any number of members.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::tar::BLOCK;
use crate::error::{Error, Result, ensure, error};
use crate::limits;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

/// The longest of the magic numbers.
const MAGIC_BYTES: usize = 6;
const ZSTD_WINDOW_LOGS: (u32, u32) = (10, if usize::BITS == 64 { 31 } else { 30 });

// The two limits that a user can set. They hold for the process, as its other limits do. 0 is unset.
static MAX_INFLATED: AtomicU64 = AtomicU64::new(0);
static MAX_WINDOW: AtomicU64 = AtomicU64::new(0);

/// Puts the user's limits in place of ours.
pub(crate) fn set_limits(inflated: Option<u64>, window: Option<u64>) {
    MAX_INFLATED.store(inflated.map_or(0, |bytes| bytes.max(1)), Relaxed);
    MAX_WINDOW.store(window.map_or(0, |bytes| bytes.max(1)), Relaxed);
}

/// Returns the two limits of [`set_limits`], if the user has set either.
pub(crate) fn user_limits() -> Option<[u64; 2]> {
    Some([MAX_INFLATED.load(Relaxed), MAX_WINDOW.load(Relaxed)]).filter(|&limits| limits != [0; 2])
}

/// The most that `compressed` bytes may inflate to.
pub(crate) fn inflation_limit(compressed: u64) -> u64 {
    match MAX_INFLATED.load(Relaxed) {
        0 => limits::IMPORT_ALLOWANCE_BYTES.saturating_add(compressed.saturating_mul(limits::IMPORT_RATIO)),
        chosen => chosen,
    }
}

/// Fails if `inflated` is over a `limit` from [`inflation_limit`].
pub(crate) fn check_inflation(inflated: u64, limit: u64) -> Result<()> {
    ensure!(
        inflated <= limit,
        TooLarge,
        "it inflates past the limit of {limit} bytes; if it is no bomb, raise that with --max-inflated"
    );
    Ok(())
}

fn window_limit() -> u64 {
    match MAX_WINDOW.load(Relaxed) {
        0 => limits::DECOMPRESSOR_BYTES,
        chosen => chosen,
    }
}

impl Compression {
    pub(crate) fn of(head: &[u8]) -> Option<Self> {
        // A tar begins with a name, which can spell any magic number.
        Self::by_magic(head).filter(|_| !super::tar::recognises(head))
    }

    fn by_magic(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            // The second is a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, ..] | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, ..] => {
                Some(Self::Bzip2)
            }
            _ => None,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
        }
    }

    pub(crate) fn decoder<R: Read>(self, input: R) -> Result<Decoder<R>> {
        let rest = BufReader::with_capacity(128 << 10, Counted { input, count: 0 });
        let member = MemberDecoder::new(self, io::Cursor::new(Vec::new()).chain(rest))?;
        Ok(Decoder { compression: self, member: Some(member), inflated: 0, final_zeros: 0, shown: None })
    }
}

/// `x.tar.gz` and `x.tgz` are `x.tar`.
pub(crate) fn decompressed_name(name: &[u8]) -> Vec<u8> {
    let stem = |suffixes: &[&str]| {
        suffixes.iter().find_map(|suffix| name.strip_suffix(suffix.as_bytes())).filter(|stem| !stem.is_empty())
    };
    match stem(&[".tgz", ".tzst", ".txz", ".tbz2", ".tbz"]) {
        Some(stem) => [stem, b".tar"].concat(),
        None => stem(&[".gz", ".zst", ".zstd", ".xz", ".bz2"]).unwrap_or(name).to_vec(),
    }
}

struct Counted<R> {
    input: R,
    count: u64,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        // The error is wrapped, so that it is not taken for a fault in the compressed data.
        let read = self.input.read(buf).map_err(Error::from)?;
        self.count += read as u64;
        Ok(read)
    }
}

/// A member's magic number, if that has been looked at, and all after it.
type MemberInput<R> = io::Chain<io::Cursor<Vec<u8>>, BufReader<Counted<R>>>;

enum MemberDecoder<R> {
    Gzip(Box<flate2::bufread::GzDecoder<MemberInput<R>>>),
    Zstd(zstd::Decoder<'static, MemberInput<R>>),
    Xz(liblzma::bufread::XzDecoder<MemberInput<R>>),
    Bzip2(bzip2::bufread::BzDecoder<MemberInput<R>>),
}

impl<R: Read> MemberDecoder<R> {
    fn new(compression: Compression, input: MemberInput<R>) -> io::Result<Self> {
        Ok(match compression {
            Compression::Gzip => Self::Gzip(Box::new(flate2::bufread::GzDecoder::new(input))),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(window_limit().ilog2().clamp(ZSTD_WINDOW_LOGS.0, ZSTD_WINDOW_LOGS.1))?;
                Self::Zstd(decoder)
            }
            Compression::Xz => {
                // liblzma counts its own tables too.
                let stream = liblzma::stream::Stream::new_stream_decoder(window_limit().saturating_add(1 << 20), 0)?;
                Self::Xz(liblzma::bufread::XzDecoder::new_stream(input, stream))
            }
            Compression::Bzip2 => Self::Bzip2(bzip2::bufread::BzDecoder::new(input)),
        })
    }

    /// The bytes read into `buf`, and the compressed bytes taken in all.
    fn read(&mut self, buf: &mut [u8]) -> io::Result<(usize, u64)> {
        let (read, input) = match self {
            Self::Gzip(decoder) => (decoder.read(buf)?, decoder.get_ref()),
            Self::Zstd(decoder) => (decoder.read(buf)?, decoder.get_ref()),
            Self::Xz(decoder) => (decoder.read(buf)?, decoder.get_ref()),
            Self::Bzip2(decoder) => (decoder.read(buf)?, decoder.get_ref()),
        };
        Ok((read, input.get_ref().1.get_ref().count))
    }

    fn into_input(self) -> MemberInput<R> {
        match self {
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Zstd(decoder) => decoder.finish(),
            Self::Xz(decoder) => decoder.into_inner(),
            Self::Bzip2(decoder) => decoder.into_inner(),
        }
    }
}

/// Reads its input to the very end, so that a digest of the input is complete.
pub(crate) struct Decoder<R> {
    compression: Compression,
    member: Option<MemberDecoder<R>>,
    inflated: u64,
    /// The number of zeros that the output ends with so far, counted up to about a block.
    final_zeros: usize,
    shown: Option<String>,
}

/// Tar programs pad compressed output with zeros.
fn skip_zeros(input: &mut impl BufRead) -> io::Result<()> {
    loop {
        match input.fill_buf()?.iter().take_while(|&&byte| byte == 0).count() {
            0 => return Ok(()),
            zeros => input.consume(zeros),
        }
    }
}

impl<R: Read> Decoder<R> {
    /// Sets the input's name for warnings. Errors leave that to the caller.
    pub(crate) fn named(self, shown: &str) -> Self {
        Self { shown: Some(shown.to_owned()), ..self }
    }

    fn explain(compression: Compression, error: io::Error) -> Error {
        let name = compression.name();
        if error.get_ref().is_some_and(|inner| inner.is::<Error>()) {
            return error.into();
        }
        // The zstd crate keeps only the text of its errors.
        if error.to_string().contains("memory") {
            let limit = window_limit();
            return error!(
                TooLarge,
                "its {name} window is over the limit of {limit} bytes; raise that with --max-window, such as 2G"
            );
        }
        error!(Damaged, "its {name} data is damaged or truncated: {error}").with_source(error)
    }

    fn inflate(&mut self, buf: &mut [u8]) -> Result<usize> {
        while let Some(member) = self.member.as_mut().filter(|_| !buf.is_empty()) {
            let (read, compressed) = member.read(buf).map_err(|error| Self::explain(self.compression, error))?;
            if read == 0 {
                self.start_next_member()?;
                continue;
            }
            self.inflated += read as u64;
            check_inflation(self.inflated, inflation_limit(compressed))?;
            let zeros = buf[..read].iter().rev().take(BLOCK).take_while(|&&byte| byte == 0).count();
            self.final_zeros = if zeros == read { self.final_zeros.min(BLOCK) + zeros } else { zeros };
            return Ok(read);
        }
        Ok(0)
    }

    fn start_next_member(&mut self) -> Result<()> {
        let (_, mut rest) = self.member.take().expect("it was just read").into_input().into_inner();
        skip_zeros(&mut rest)?;
        let mut magic = Vec::new();
        (&mut rest).take(MAGIC_BYTES as u64).read_to_end(&mut magic)?;
        if magic.is_empty() {
            return Ok(());
        }
        // Before the block of zeros that ends a tar, what follows can only be a member, however damaged.
        if self.final_zeros < BLOCK || Compression::by_magic(&magic) == Some(self.compression) {
            let member = MemberDecoder::new(self.compression, io::Cursor::new(magic).chain(rest));
            self.member = Some(member.map_err(|error| Self::explain(self.compression, error))?);
            return Ok(());
        }
        let limit = limits::TAR_TRAILING_BYTES;
        let count = magic.len() as u64 + io::copy(&mut rest.take(limit), &mut io::sink())?;
        ensure!(count <= limit, TooLarge, "over {limit} bytes follow its compressed data");
        let subject = self.shown.as_ref().map(|shown| format!("{shown}: ")).unwrap_or_default();
        let message = format!("{subject}{count} bytes after the {} data are left out", self.compression.name());
        crate::report::warn_once(message);
        Ok(())
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        Ok(self.inflate(buf)?)
    }
}
