//! gzip, zstd, xz and bzip2, told by content, with any number of members.

use std::io::{self, BufRead, BufReader, Read};

use crate::error::{Error, Result, ensure, error};
use crate::limits;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

/// The most that `compressed` bytes may inflate to.
pub(crate) fn inflation_limit(compressed: u64) -> u64 {
    limits::IMPORT_ALLOWANCE_BYTES.saturating_add(compressed.saturating_mul(limits::IMPORT_RATIO))
}

impl Compression {
    pub(crate) fn of(head: &[u8]) -> Option<Self> {
        match head {
            _ if super::tar::recognises(head) => None,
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
        let input = BufReader::with_capacity(128 << 10, Counted { input, count: 0 });
        Ok(Decoder { compression: self, member: Some(Member::new(self, input)?), inflated: 0 })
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
        // Wrapped, so that it is not taken for a fault in the compressed data.
        let read = self.input.read(buf).map_err(Error::from)?;
        self.count += read as u64;
        Ok(read)
    }
}

type Input<R> = BufReader<Counted<R>>;

enum Member<R> {
    Gzip(Box<flate2::bufread::GzDecoder<Input<R>>>),
    Zstd(zstd::Decoder<'static, Input<R>>),
    Xz(liblzma::bufread::XzDecoder<Input<R>>),
    Bzip2(bzip2::bufread::BzDecoder<Input<R>>),
}

impl<R: Read> Member<R> {
    fn new(compression: Compression, input: Input<R>) -> io::Result<Self> {
        Ok(match compression {
            Compression::Gzip => Self::Gzip(Box::new(flate2::bufread::GzDecoder::new(input))),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(limits::DECOMPRESSOR_BYTES.ilog2())?;
                Self::Zstd(decoder)
            }
            Compression::Xz => {
                let stream = liblzma::stream::Stream::new_stream_decoder(limits::DECOMPRESSOR_BYTES, 0)?;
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
        Ok((read, input.get_ref().count))
    }

    fn into_input(self) -> Input<R> {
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
    member: Option<Member<R>>,
    inflated: u64,
}

impl<R: Read> Decoder<R> {
    fn inflate(&mut self, buf: &mut [u8]) -> Result<usize> {
        let name = self.compression.name();
        let explain = |error: io::Error| match error.get_ref().is_some_and(|inner| inner.is::<Error>()) {
            true => error.into(),
            false if error.to_string().contains("memory") => error!(
                TooLarge,
                "its {name} window is over the limit of {} bytes; decompress it first",
                limits::DECOMPRESSOR_BYTES
            ),
            false => error!(Damaged, "its {name} data is damaged or truncated: {error}"),
        };
        while let Some(member) = self.member.as_mut().filter(|_| !buf.is_empty()) {
            let (read, compressed) = member.read(buf).map_err(explain)?;
            if read > 0 {
                self.inflated += read as u64;
                let limit = inflation_limit(compressed);
                ensure!(
                    self.inflated <= limit,
                    TooLarge,
                    "it inflates past the limit of {limit} bytes; decompress it first if it is no bomb"
                );
                return Ok(read);
            }
            let mut input = self.member.take().expect("it was just read").into_input();
            // Tar programs pad compressed output with zeros.
            loop {
                let buffered = input.fill_buf()?;
                match buffered.iter().take_while(|&&byte| byte == 0).count() {
                    0 if buffered.is_empty() => return Ok(0),
                    0 => break,
                    zeros => input.consume(zeros),
                }
            }
            self.member = Some(Member::new(self.compression, input).map_err(explain)?);
        }
        Ok(0)
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        Ok(self.inflate(buf)?)
    }
}
