//! Writes split forms, and computes the digest that all forms of a binary share.

use super::*;
use crate::content::{Cursor, Splicer};
use crate::error::{Result, ensure};
use crate::limits;

/// Receives each fragment, its digest, and whether it is a nested binary.
type Store<'s> = &'s mut dyn FnMut(Sha256Digest, Content, bool) -> Result<()>;

struct Splitter<'s> {
    inline_below: u64,
    store: Store<'s>,
    nested: u64,
    parts: u64,
}

/// The SHA-256 of the canonical form. No fragment is needed.
pub(crate) fn digest(form: &Content) -> Result<Sha256Digest> {
    Binary::parse(form)?.canonical()?.sha256()
}

/// The split form of `whole`. Parts of `inline_below` bytes or more go to `store`.
pub(crate) fn split(whole: &Content, inline_below: u64, store: Store) -> Result<Content> {
    parse::check_size(whole.size())?;
    let binary = Binary::parse(whole)?;
    let mut splitter = Splitter { inline_below, store, nested: 0, parts: 0 };
    let digests = splitter.digests(&binary, 0, true)?;
    binary.encode(&digests, inline_below)
}

pub(crate) fn check_depth(depth: usize) -> Result<()> {
    ensure!(depth <= limits::WASM_DEPTH, TooLarge, "its components nest over {} deep", limits::WASM_DEPTH);
    Ok(())
}

pub(super) fn check_counts(nested: u64, parts: u64) -> Result<()> {
    ensure!(nested <= limits::WASM_NESTED, TooLarge, "it holds over {} modules and components", limits::WASM_NESTED);
    ensure!(parts <= limits::WASM_PARTS, TooLarge, "it holds over {} sections and segments", limits::WASM_PARTS);
    Ok(())
}

impl Part {
    fn stays(&self, inline_below: u64) -> bool {
        matches!(self.payload, Payload::Here(_)) && self.size < inline_below && self.kind != PartKind::Lookalike
    }
}

impl Splitter<'_> {
    /// The digest of each part. Nothing is stored from a binary that stays in place.
    fn digests(&mut self, binary: &Binary, depth: usize, storing: bool) -> Result<Vec<Sha256Digest>> {
        check_depth(depth)?;
        self.parts += (binary.parts.len() + binary.sections.len()) as u64;
        check_counts(self.nested, self.parts)?;
        let mut cursor = Cursor::new(&binary.form);
        let mut digests = Vec::with_capacity(binary.parts.len());
        for part in &binary.parts {
            let offset = match part.payload {
                Payload::Here(offset) => offset,
                Payload::Fragment(digest) => {
                    digests.push(digest);
                    continue;
                }
            };
            let storing = storing && !part.stays(self.inline_below);
            let mut fragment = binary.form.slice(offset..offset + part.size)?;
            let digest = if part.kind.is_nested() {
                self.nested += 1;
                let head = fragment.head(PREAMBLE_BYTES)?;
                ensure!(!is_split(&head), Damaged, "a nested binary is split, but its section is not");
                let nested = Binary::parse_nested(&fragment, part.kind)?;
                let digests = self.digests(&nested, depth + 1, storing)?;
                if storing {
                    fragment = nested.encode(&digests, self.inline_below)?;
                }
                nested.encode(&digests, 0)?.sha256()?
            } else if part.size <= DEFAULT_INLINE_BELOW {
                cursor.seek(offset);
                Sha256Digest::of(cursor.take(part.size as usize)?)
            } else {
                fragment.sha256()?
            };
            if storing {
                (self.store)(digest, fragment, part.kind.is_nested())?;
            }
            digests.push(digest);
        }
        Ok(digests)
    }
}

impl Binary {
    /// The split form with everything split.
    pub(crate) fn canonical(&self) -> Result<Content> {
        let mut splitter = Splitter { inline_below: 0, store: &mut |_, _, _| Ok(()), nested: 0, parts: 0 };
        self.encode(&splitter.digests(self, 0, false)?, 0)
    }

    /// The size of [`Self::canonical`], without hashing anything.
    pub(crate) fn canonical_size(&self) -> Result<u64> {
        Ok(self.encode(&vec![Sha256Digest([0; 32]); self.parts.len()], 0)?.size())
    }

    fn encode(&self, digests: &[Sha256Digest], inline_below: u64) -> Result<Content> {
        let mut out = Splicer::default();
        let form = out.add_source(self.form.clone());
        let mut preamble = self.preamble;
        preamble[LAYER] |= SPLIT_BIT;
        out.push_bytes(&preamble)?;

        let typed_digest = |index: usize| [&[SHA256_TAG], &digests[index].0[..]].concat();
        let split_header = |id: u8, size_field: &Range<u32>, rest: u64| {
            let size_field = self.field(size_field);
            [&[SPLIT_SECTION], &leb128(1 + size_field.len() as u64 + rest, 0)[..], &[id], size_field].concat()
        };
        // The part as the original has it, if it stays.
        let in_place = |part: &Part| match part.payload {
            Payload::Here(offset) if part.stays(inline_below) => {
                Some(offset - self.original_header(part).len() as u64..offset + part.size)
            }
            _ => None,
        };
        for section in &self.sections {
            match section {
                Section::Kept(range) => out.push_range(form, range.clone())?,
                &Section::Part(index) => {
                    let part = &self.parts[index];
                    if let Some(range) = in_place(part) {
                        out.push_range(form, range)?;
                        continue;
                    }
                    let body = [self.field(&part.label), &typed_digest(index)].concat();
                    out.push_bytes(&split_header(part.kind as u8, &part.size_field, body.len() as u64))?;
                    out.push_bytes(&body)?;
                }
                Section::Data { size_field, count_bytes, segments } => {
                    let parts = &self.parts[segments.clone()];
                    if inline_below > 0 && parts.iter().all(|part| part.stays(inline_below)) {
                        out.push_bytes(&self.original_data_header(size_field, parts.len(), *count_bytes))?;
                        parts.iter().filter_map(in_place).try_for_each(|range| out.push_range(form, range))?;
                        continue;
                    }
                    // The bytes that an entry adds, and those that it takes from the binary.
                    let entry = |index: usize| {
                        let part = &self.parts[index];
                        if let Some(range) = in_place(part) {
                            return ([&[INLINE_SEGMENT], &leb128(range.end - range.start, 0)[..]].concat(), range);
                        }
                        let length = leb128(part.label.len() as u64, 0);
                        let header = self.original_header(part);
                        ([&[SPLIT_SEGMENT], &length[..], &header, &typed_digest(index)].concat(), 0..0)
                    };
                    let entries = segments.clone().map(entry);
                    let size = entries.clone().map(|(added, taken)| added.len() as u64 + taken.end - taken.start).sum();
                    ensure!(size < u64::from(u32::MAX) - 8, TooLarge, "its data section is too large to split");
                    out.push_bytes(&split_header(DATA_SECTION, size_field, size))?;
                    for (added, taken) in entries {
                        out.push_bytes(&added)?;
                        out.push_range(form, taken)?;
                    }
                }
            }
        }
        Ok(out.finish())
    }
}
