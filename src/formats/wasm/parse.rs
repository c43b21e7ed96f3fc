//! Finds the parts of one binary without reading their payloads or entering nested binaries.

use std::ops::Range;

use wasmparser::{BinaryReader, ConstExpr};

use super::*;
use crate::content::Cursor;
use crate::error::{Context, Result, bail, ensure, error};
use crate::limits::{self, WASM_BYTES, WASM_PARTS};

const MODULE_PREAMBLE: [u8; 8] = *b"\0asm\x01\0\0\0";
const COMPONENT_PREAMBLE: [u8; 8] = *b"\0asm\x0d\0\x01\0";
const LEB128_BYTES: usize = 5;

struct Parser {
    cursor: Cursor,
    /// The end of the innermost section or segment that is being read.
    end: u64,
    split: bool,
    binary: Binary,
    sections: u64,
}

fn unknown_version(preamble: &[u8]) -> crate::Error {
    error!(Unsupported, "its Wasm version, {}, is unknown", hex::encode(&preamble[MAGIC.len()..]))
}

/// The tools walk any version, as wasmparser does. A store takes only those whose meaning is known.
pub(crate) fn check_version(form: &Content) -> Result<()> {
    let preamble = Parser::new(form)?.binary.preamble;
    matches!(preamble, MODULE_PREAMBLE | COMPONENT_PREAMBLE).then_some(()).ok_or_else(|| unknown_version(&preamble))
}

/// The size of the whole binary, from the section headers of any of its forms.
pub(crate) fn spliced_size(form: &Content) -> Result<u64> {
    if !is_split(&form.head(PREAMBLE_BYTES)?) {
        return Ok(form.size());
    }
    let (mut parser, mut total) = (Parser::new(form)?, form.size());
    while parser.cursor.remaining() > 0 {
        let start = parser.cursor.position();
        if parser.section_header()?.0 == SPLIT_SECTION {
            let body = parser.cursor.position();
            parser.byte()?;
            total = total + u64::from(parser.number()?.0) + (parser.cursor.position() - body) - (parser.end - start);
        }
        parser.cursor.seek(parser.end);
    }
    check_size(total)
}

pub(crate) fn check_size(size: u64) -> Result<u64> {
    ensure!(size <= WASM_BYTES, TooLarge, "the binary has {size} bytes, over the limit of {WASM_BYTES}");
    Ok(size)
}

impl Binary {
    pub(crate) fn parse(form: &Content) -> Result<Self> {
        let mut parser = Parser::new(form)?;
        while parser.cursor.remaining() > 0 {
            let start = parser.cursor.position();
            parser.section().with_context(|| format!("Wasm section at byte {start}"))?;
        }
        Ok(parser.binary)
    }

    /// Parses a binary that its parent declares to be of `kind`.
    pub(super) fn parse_nested(form: &Content, kind: PartKind) -> Result<Self> {
        let nested = Self::parse(form)?;
        ensure!(nested.kind == kind, Damaged, "a module stands where a component should, or the reverse");
        Ok(nested)
    }
}

impl Parser {
    fn new(form: &Content) -> Result<Self> {
        let mut cursor = Cursor::new(form);
        let head = cursor.take(PREAMBLE_BYTES as usize)?;
        ensure!(recognises(head), Damaged, "it is not a Wasm binary");
        let split = is_split(head);
        let mut preamble: [u8; 8] = head.try_into().map_err(|_| error!(Damaged, "its Wasm preamble is truncated"))?;
        preamble[LAYER] &= !SPLIT_BIT;
        let kind = match preamble[LAYER..] {
            [0, 0] => PartKind::Module,
            [1, 0] => PartKind::Component,
            _ => return Err(unknown_version(&preamble)),
        };
        let binary =
            Binary { form: form.clone(), preamble, kind, sections: Vec::new(), parts: Vec::new(), fields: Vec::new() };
        Ok(Self { cursor, end: form.size(), split, binary, sections: 0 })
    }

    fn left(&self) -> u64 {
        self.end - self.cursor.position()
    }

    fn need(&self, length: u64) -> Result<()> {
        let left = self.left();
        ensure!(length <= left, Damaged, "it is truncated: {length} bytes are declared and {left} are there");
        Ok(())
    }

    fn byte(&mut self) -> Result<u8> {
        self.need(1)?;
        Ok(self.cursor.take(1)?[0])
    }

    /// Runs `read` on up to `window` bytes, and says how many it took.
    fn inspect<T>(
        &mut self,
        window: usize,
        read: impl FnOnce(&mut BinaryReader) -> wasmparser::Result<T>,
    ) -> Result<(T, u64)> {
        let (position, window) = (self.cursor.position(), self.left().min(window as u64) as usize);
        let mut reader = BinaryReader::new(self.cursor.peek(window)?, position);
        let value = read(&mut reader)
            .map_err(|error| error!(Damaged, "it is malformed or truncated: {error}").with_source(error))?;
        Ok((value, reader.current_position() as u64))
    }

    /// Copies the next bytes into the binary's fields.
    fn keep(&mut self, length: u64) -> Result<Range<u32>> {
        self.need(length)?;
        let start = self.binary.fields.len() as u64;
        let limit = limits::WASM_HEADER_BYTES;
        ensure!(start + length <= limit, TooLarge, "its section names and segment headers take over {limit} bytes");
        self.binary.fields.extend_from_slice(self.cursor.take(length as usize)?);
        Ok(start as u32..(start + length) as u32)
    }

    fn number(&mut self) -> Result<(u32, Range<u32>)> {
        let (value, length) = self.inspect(LEB128_BYTES, |reader| reader.read_var_u32())?;
        Ok((value, self.keep(length)?))
    }

    fn count(&mut self) -> Result<()> {
        self.sections += 1;
        ensure!(self.sections <= WASM_PARTS, TooLarge, "it has over {WASM_PARTS} sections and segments");
        Ok(())
    }

    /// The id and the length's bytes. Confines reading to the section.
    fn section_header(&mut self) -> Result<(u8, Range<u32>)> {
        self.count()?;
        self.end = self.binary.form.size();
        let (id, (size, size_field)) = (self.byte()?, self.number()?);
        self.need(size.into())?;
        self.end = self.cursor.position() + u64::from(size);
        Ok((id, size_field))
    }

    fn kind_of(&self, id: u8) -> Option<PartKind> {
        match (self.binary.kind, id) {
            (_, CUSTOM_SECTION) => Some(PartKind::Custom),
            (_, SPLIT_SECTION) => Some(PartKind::Lookalike),
            (PartKind::Module, DATA_SECTION) => Some(PartKind::Segment),
            (PartKind::Component, MODULE_SECTION) => Some(PartKind::Module),
            (PartKind::Component, COMPONENT_SECTION) => Some(PartKind::Component),
            _ => None,
        }
    }

    fn section(&mut self) -> Result<()> {
        let start = self.cursor.position();
        let (mut id, mut size_field) = self.section_header()?;
        let mut size = self.left();
        let split = self.split && id == SPLIT_SECTION;
        if split {
            id = self.byte()?;
            (size, size_field) = self.number().map(|(size, field)| (size.into(), field))?;
        }
        let section = match self.kind_of(id) {
            None if split => bail!(Damaged, "a section with id {id} cannot be split"),
            None => {
                self.cursor.seek(self.end);
                Section::Kept(start..self.end)
            }
            Some(PartKind::Segment) => {
                let first = self.binary.parts.len();
                let count_bytes = if split { self.split_segments(size)? } else { self.whole_segments()? };
                Section::Data { size_field, count_bytes, segments: first..self.binary.parts.len() }
            }
            Some(kind) => {
                let mut label = 0..0;
                if kind == PartKind::Custom {
                    let (length, field) = self.number()?;
                    label = field.start..self.keep(length.into())?.end;
                }
                let size = (size.checked_sub(label.len() as u64))
                    .ok_or_else(|| error!(Damaged, "its name is longer than it is"))?;
                let payload = if split { self.typed_digest()? } else { self.pass(size)? };
                self.binary.parts.push(Part { kind, size_field, label, size, payload });
                Section::Part(self.binary.parts.len() - 1)
            }
        };
        ensure!(self.left() == 0, Damaged, "{} bytes are left over at its end", self.left());
        self.binary.sections.push(section);
        Ok(())
    }

    fn pass(&mut self, size: u64) -> Result<Payload> {
        self.need(size)?;
        let start = self.cursor.position();
        self.cursor.seek(start + size);
        Ok(Payload::Here(start))
    }

    fn typed_digest(&mut self) -> Result<Payload> {
        let tag = self.byte()?;
        ensure!(tag == SHA256_TAG, Unsupported, "its digest is of the unknown type {tag}");
        self.need(32)?;
        Ok(Payload::Fragment(Sha256Digest(self.cursor.take(32)?.try_into().expect("32 bytes are there"))))
    }

    /// Returns the width of the count.
    fn whole_segments(&mut self) -> Result<usize> {
        let (count, field) = self.number()?;
        (0..count).try_for_each(|_| self.whole_segment())?;
        Ok(field.len())
    }

    fn whole_segment(&mut self) -> Result<()> {
        let header = |reader: &mut BinaryReader| {
            let flags = reader.read_var_u32()?;
            if flags == 2 {
                reader.read_var_u32()?;
            }
            if matches!(flags, 0 | 2) {
                reader.read::<ConstExpr>()?;
            }
            Ok(flags)
        };
        // An offset is a few bytes, unless it is a long constant expression.
        let (flags, length) = self.inspect(64, header).or_else(|_| self.inspect(1 << 20, header))?;
        ensure!(flags <= 2, Unsupported, "a data segment is of the unknown type {flags}");
        self.segment(length, false)
    }

    /// Reads a segment's header and size, and then its data or its digest.
    fn segment(&mut self, header_bytes: u64, split: bool) -> Result<()> {
        self.count()?;
        let (label, (size, size_field)) = (self.keep(header_bytes)?, self.number()?);
        let payload = if split { self.typed_digest()? } else { self.pass(size.into())? };
        self.binary.parts.push(Part { kind: PartKind::Segment, size_field, label, size: size.into(), payload });
        Ok(())
    }

    /// Returns the width of the original count: what the segments leave of `section_size`.
    fn split_segments(&mut self, section_size: u64) -> Result<usize> {
        let (first, section_end) = (self.binary.parts.len(), self.end);
        while self.left() > 0 {
            let (variant, (length, _)) = (self.byte()?, self.number()?);
            self.need(length.into())?;
            match variant {
                INLINE_SEGMENT => {
                    self.end = self.cursor.position() + u64::from(length);
                    self.whole_segment()?;
                    ensure!(self.left() == 0, Damaged, "an inline segment has bytes left over");
                    self.end = section_end;
                }
                SPLIT_SEGMENT => self.segment(length.into(), true)?,
                _ => bail!(Unsupported, "a data segment is split in the unknown way {variant}"),
            }
        }
        let segments = &self.binary.parts[first..];
        let taken: u64 =
            segments.iter().map(|part| (part.label.len() + part.size_field.len()) as u64 + part.size).sum();
        let widths = leb128(segments.len() as u64, 0).len() as u64..=LEB128_BYTES as u64;
        let width = section_size.checked_sub(taken).filter(|width| widths.contains(width));
        width.map(|width| width as usize).ok_or_else(|| error!(Damaged, "its segments do not add up to its size"))
    }
}
