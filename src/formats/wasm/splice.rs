//! Turns a split form back into the original, checking each fragment against its digest.
//!
//! Nested binaries are opened at once and each only once, so a graph that expands
//! exponentially is refused before any of it is read. Other fragments wait for a read.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::split::{check_counts, check_depth};
use super::*;
use crate::content::Splicer;
use crate::error::{Context, ErrorKind, Result, ensure};

/// Supplies what is stored under a digest, given whether that is to be a nested binary.
type Fetch = dyn Fn(&Sha256Digest, bool) -> Result<Content> + Send + Sync;

/// A whole binary, and what it expands to.
#[derive(Clone)]
struct Expansion {
    whole: Content,
    nested: u64,
    parts: u64,
    depth: usize,
}

/// The fragments that one binary is spliced from.
pub(crate) struct Fragments {
    fetch: Arc<Fetch>,
    verify: bool,
    plain: Mutex<HashMap<(Sha256Digest, u64), Content>>,
    nested: Mutex<HashMap<(Sha256Digest, PartKind, u64), Expansion>>,
}

fn fetch(from: &Fetch, digest: &Sha256Digest, nested: bool) -> Result<Content> {
    match from(digest, nested) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(error.within("it is missing")),
        fetched => fetched,
    }
}

fn check(expected: &Sha256Digest, found: Sha256Digest) -> Result<()> {
    ensure!(found == *expected, Damaged, "its content is wrong: its digest is {found}");
    Ok(())
}

impl Fragments {
    pub(crate) fn new(
        verify: bool,
        fetch: impl Fn(&Sha256Digest, bool) -> Result<Content> + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self { fetch: Arc::new(fetch), verify, plain: Mutex::default(), nested: Mutex::default() })
    }

    /// The original binary, spliced at its first read and anew after a fault, so that a
    /// fragment which has been put right is picked up.
    pub(crate) fn splice_lazily(
        &self,
        size: u64,
        form: impl Fn() -> Result<Content> + Send + Sync + 'static,
    ) -> Content {
        let (fetch, verify) = (self.fetch.clone(), self.verify);
        Content::lazy(size, move || {
            Self { fetch: fetch.clone(), verify, plain: Mutex::default(), nested: Mutex::default() }.splice(&form()?)
        })
    }

    /// The original binary. A fragment that is missing or wrong fails the reads that need it.
    /// One that is not split comes back as it is.
    pub(crate) fn splice(&self, form: &Content) -> Result<Content> {
        if !is_split(&form.head(PREAMBLE_BYTES)?) {
            return Ok(form.clone());
        }
        Ok(self.expand(&Binary::parse(form)?, 0)?.whole)
    }

    /// The bytes of a custom section or a data segment that was split out.
    pub(crate) fn plain(&self, digest: Sha256Digest, size: u64) -> Result<Content> {
        let subject = move || format!("fragment {digest}");
        if size == 0 {
            return check(&digest, Sha256Digest::of(&[])).map(|()| Vec::new().into()).with_context(subject);
        }
        let (source, verify) = (self.fetch.clone(), self.verify);
        let open = move || {
            let content = fetch(&*source, &digest, false)?;
            ensure!(content.size() == size, Damaged, "it has {} bytes where {size} were declared", content.size());
            if verify {
                check(&digest, content.sha256()?)?;
            }
            Ok(content)
        };
        let mut known = self.plain.lock();
        Ok(known
            .entry((digest, size))
            .or_insert_with(|| Content::lazy(size, move || open().with_context(subject)))
            .clone())
    }

    /// A module or component within `form`, in whichever form it is stored.
    pub(crate) fn nested(&self, form: &Content, kind: PartKind, size: u64, payload: Payload) -> Result<Binary> {
        let digest = match payload {
            Payload::Here(offset) => return Binary::parse_nested(&form.slice(offset..offset + size)?, kind),
            Payload::Fragment(digest) => digest,
        };
        let open = || {
            let binary = Binary::parse_nested(&fetch(&*self.fetch, &digest, true)?, kind)?;
            let found = spliced_size(&binary.form)?;
            ensure!(found == size, Damaged, "it splices to {found} bytes where {size} were declared");
            if self.verify {
                check(&digest, binary.canonical()?.sha256()?)?;
            }
            Ok(binary)
        };
        open().with_context(|| format!("fragment {digest}"))
    }

    fn expand_nested(&self, form: &Content, part: &Part, digest: Sha256Digest, depth: usize) -> Result<Expansion> {
        let key = (digest, part.kind, part.size);
        if let Some(known) = self.nested.lock().get(&key) {
            return Ok(known.clone());
        }
        let nested = self.nested(form, part.kind, part.size, part.payload);
        let is_damage = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::Damaged | ErrorKind::Unsupported);
        let expansion = match nested.and_then(|nested| self.expand(&nested, depth)) {
            // The count goes on past damage, or one missing fragment would hide an explosion.
            Err(error) if is_damage(error.kind()) && part.size > 0 => {
                Expansion { whole: Content::lazy(part.size, move || Err(error.clone())), nested: 0, parts: 0, depth: 0 }
            }
            expansion => expansion?,
        };
        self.nested.lock().insert(key, expansion.clone());
        Ok(expansion)
    }

    fn expand(&self, binary: &Binary, depth: usize) -> Result<Expansion> {
        check_depth(depth)?;
        let (mut nested, mut parts, mut below) = (0, (binary.parts.len() + binary.sections.len()) as u64, 0);
        let mut out = Splicer::default();
        let form = out.add_source(binary.form.clone());
        let mut push_part = |out: &mut Splicer, part: &Part| {
            let header = binary.original_header(part);
            let digest = match part.payload {
                Payload::Here(offset) => return out.push_range(form, offset - header.len() as u64..offset + part.size),
                Payload::Fragment(digest) => digest,
            };
            out.push_bytes(&header)?;
            if !part.kind.is_nested() {
                return out.push_content(self.plain(digest, part.size)?);
            }
            let inner = self.expand_nested(&binary.form, part, digest, depth + 1)?;
            (nested, parts, below) = (nested + 1 + inner.nested, parts + inner.parts, below.max(inner.depth + 1));
            check_counts(nested, parts)?;
            check_depth(depth + below)?;
            // It is pushed as a slice, whose memory is not counted again for every use.
            out.push_content(inner.whole.slice(0..part.size)?)
        };
        out.push_bytes(&binary.preamble)?;
        for section in &binary.sections {
            match section {
                Section::Kept(range) => out.push_range(form, range.clone())?,
                Section::Part(index) => push_part(&mut out, &binary.parts[*index])?,
                Section::Data { size_field, count_bytes, segments } => {
                    out.push_bytes(&binary.original_data_header(size_field, segments.len(), *count_bytes))?;
                    binary.parts[segments.clone()].iter().try_for_each(|part| push_part(&mut out, part))?;
                }
            }
        }
        parse::check_size(out.size())?;
        Ok(Expansion { whole: out.finish(), nested, parts, depth: below })
    }
}
