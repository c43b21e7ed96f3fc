//! Stores files as splitstreams: tars by member, Wasm by fragment, the rest by given ranges.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::Path;

use tempfile::SpooledTempFile;

use super::feed::{Feed, Reader};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure, error};
use crate::escape::escaped;
use crate::formats::splitstream::{ContentType, Link, Stream, StreamWriter};
use crate::formats::{tar, wasm};
use crate::limits;
use crate::store::repository::{Repository, STREAMS};
use crate::store::transaction::{ObjectWriter, Transaction};
use crate::store::{ObjectId, Objects, StreamFormat};

/// A tar member up to this size stays inline. cfsctl requires exactly this.
const INLINE_MEMBER_BYTES: u64 = 64;
/// So much of what follows a tar's last entry stays inline.
const INLINE_TRAILER_BYTES: u64 = 64 << 10;
const WARNINGS_PER_TAR: usize = 20;

/// A stream that the repository has, or will have after the commit.
#[derive(Clone)]
pub(super) struct Stored {
    /// In `streams/`.
    pub(super) name: String,
    pub(super) id: ObjectId,
    pub(super) digest: Sha256Digest,
    pub(super) size: u64,
}

/// A transaction, and how to write streams into it.
pub(super) struct Streams<'r> {
    pub(super) transaction: Transaction<'r>,
    pub(super) format: StreamFormat,
    pub(super) objects: Objects,
}

struct Pending<'s> {
    streams: &'s Streams<'s>,
    writer: StreamWriter<SpooledTempFile>,
    object: ObjectWriter<'s>,
    links: Vec<Link>,
    size: u64,
}

impl<'r> Streams<'r> {
    pub(super) fn begin(repository: &'r Repository) -> Result<Self> {
        let (transaction, objects) = (Transaction::begin(repository)?, repository.objects(true, None));
        // Without meta.json, the streams that are there tell the dialect.
        let observed = || {
            let first = repository.stream_names().ok()?.into_iter().next()?;
            let stream = Stream::open(&objects, &repository.resolve(&Path::new(STREAMS).join(first)).ok()?).ok()?;
            stream.content_type().is_none().then_some(StreamFormat::Draft)
        };
        Ok(Self { format: repository.stream_format().or_else(observed).unwrap_or_default(), transaction, objects })
    }

    fn pending(&self) -> Result<Pending<'_>> {
        let writer = StreamWriter::new(self.format, self.objects.algorithm(), self.transaction.scratch_buffer())?;
        Ok(Pending { streams: self, writer, object: ObjectWriter::new(&self.transaction), links: Vec::new(), size: 0 })
    }

    fn name(&self, content_type: ContentType, digest: &Sha256Digest) -> String {
        match self.format {
            StreamFormat::Current => format!("{}{digest}", content_type.name_prefix()),
            StreamFormat::Draft => digest.hex(),
        }
    }

    /// The stream with this content, if the repository has it whole and with these links.
    pub(super) fn existing(&self, content_type: ContentType, digest: &Sha256Digest, links: &[Link]) -> Option<Stored> {
        let name = self.name(content_type, digest);
        let id = self.transaction.repository().resolve(&Path::new(STREAMS).join(&name)).ok()?;
        self.objects.check(&id).ok()?;
        let stream = Stream::open(&self.objects, &id).ok()?;
        let tables = stream.tables().ok()?;
        let linked = tables.links_by_digest();
        let intact =
            tables.objects.iter().all(|id| self.transaction.has_object(&id) || self.objects.check(&id).is_ok());
        let same_links =
            links.iter().all(|link| link.digest().and_then(|digest| linked.get(&digest)) == Some(&link.target));
        (intact && same_links).then(|| Stored { name, id, digest: *digest, size: stream.size() })
    }

    /// `most` bounds what a compressed tar may declare, so that a bomb is refused at its header.
    pub(super) fn store_tar(&self, input: Reader, most: u64, shown: &str) -> Result<Stored> {
        let mut splitter = TarSplitter { feed: Feed::start(input)?, pending: self.pending()?, most };
        let mut warnings = 0..WARNINGS_PER_TAR;
        tar::for_each_entry(&mut splitter, |entry| {
            if crate::view::leaves_tree(&entry.path) && warnings.next().is_some() {
                tracing::warn!(
                    "{shown}: {} is left out of layers/: its path would leave the tree",
                    escaped(&entry.path)
                );
            }
            Ok(())
        })?;
        let TarSplitter { mut feed, mut pending, .. } = splitter;
        feed.pass(INLINE_TRAILER_BYTES, |bytes| pending.inline(bytes))?;
        pending.external(&mut feed, limits::TAR_TRAILING_BYTES)?;
        let digest = feed.digest()?.ok_or_else(|| {
            error!(TooLarge, "over {} bytes follow the end of the archive", limits::TAR_TRAILING_BYTES)
        })?;
        pending.finish(ContentType::LAYER, digest)
    }

    /// The whole input as one object.
    pub(super) fn store_plain(&self, input: Reader, content_type: ContentType) -> Result<Stored> {
        let (mut feed, mut pending) = (Feed::start(input)?, self.pending()?);
        pending.external(&mut feed, u64::MAX)?;
        pending.finish(content_type, feed.digest()?.expect("all of the input was read"))
    }

    /// Each of the sorted `parts` becomes an object, and the bytes between them stay inline.
    pub(super) fn store_parts(
        &self,
        content: &Content,
        parts: &[Range<u64>],
        content_type: ContentType,
        links: Vec<Link>,
    ) -> Result<Stored> {
        let (mut feed, mut pending) = (Feed::start(Box::new(content.reader()))?, self.pending()?);
        for part in parts {
            feed.pass(part.start - pending.size, |bytes| pending.inline(bytes))?;
            pending.external(&mut feed, part.end - part.start)?;
        }
        feed.pass(u64::MAX, |bytes| pending.inline(bytes))?;
        pending.links = links;
        pending.finish(content_type, feed.digest()?.expect("all of the input was read"))
    }

    /// The whole content as one object, with links.
    pub(super) fn store_whole(&self, content: &Content, content_type: ContentType, links: Vec<Link>) -> Result<Stored> {
        self.store_parts(content, std::slice::from_ref(&(0..content.size())), content_type, links)
    }

    /// The stream holds the split form, and links each fragment by its digest.
    pub(super) fn store_wasm(&self, whole: &Content) -> Result<Stored> {
        wasm::check_version(whole)?;
        // A section can hold the very bytes of a nested binary's canonical form, and so share its
        // digest. Then only the canonical form serves both.
        let mut kinds = HashMap::new();
        let mut shares_digest = false;
        wasm::split(whole, wasm::DEFAULT_INLINE_BELOW, &mut |digest, _, nested| {
            shares_digest |= *kinds.entry(digest).or_insert(nested) != nested;
            Ok(())
        })?;
        let (mut object, mut links) = (ObjectWriter::new(&self.transaction), Vec::new());
        let inline_below = if shares_digest { 0 } else { wasm::DEFAULT_INLINE_BELOW };
        let mut seen = HashSet::new();
        let form = wasm::split(whole, inline_below, &mut |digest, fragment, nested| {
            if !seen.insert(digest) {
                return Ok(());
            }
            if nested && !shares_digest {
                let mut stream = self.pending()?.writer;
                fragment.for_each_piece(|piece| stream.inline(piece))?;
                stream.finish(ContentType::WASM, &mut object)?;
            } else {
                fragment.write_to(&mut object)?;
            }
            links.push(Link { name: digest.to_string(), target: object.finish()? });
            Ok(())
        })?;
        self.store_whole(&form, ContentType::WASM, links)
    }
}

impl Pending<'_> {
    fn inline(&mut self, bytes: &[u8]) -> Result<()> {
        self.size += bytes.len() as u64;
        self.writer.inline(bytes)
    }

    /// Makes an object of up to `length` bytes, unless there are none.
    fn external(&mut self, feed: &mut Feed, length: u64) -> Result<u64> {
        let passed = feed.pass(length, |bytes| self.object.append(bytes))?;
        if passed > 0 {
            self.writer.external(&self.object.finish()?, passed)?;
            self.size += passed;
        }
        Ok(passed)
    }

    fn finish(mut self, content_type: ContentType, digest: Sha256Digest) -> Result<Stored> {
        // Other streams may refer to the one that is there, in whatever encoding it has.
        if let Some(stored) = self.streams.existing(content_type, &digest, &self.links) {
            return Ok(stored);
        }
        self.links.into_iter().try_for_each(|link| self.writer.link(link))?;
        self.writer.finish(content_type, &mut self.object)?;
        let (name, id) = (self.streams.name(content_type, &digest), self.object.finish()?);
        self.streams.transaction.set_stream(&name, id);
        Ok(Stored { name, id, digest, size: self.size })
    }
}

struct TarSplitter<'s> {
    feed: Feed,
    pending: Pending<'s>,
    most: u64,
}

impl tar::Input for TarSplitter<'_> {
    fn read(&mut self, buf: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        self.feed.pass(buf.len() as u64, |bytes| {
            buf[filled..][..bytes.len()].copy_from_slice(bytes);
            filled += bytes.len();
            Ok(())
        })?;
        self.pending.inline(&buf[..filled])?;
        Ok(filled)
    }

    fn pass_data(&mut self, length: u64) -> Result<u64> {
        let most = self.most;
        ensure!(
            self.pending.size.saturating_add(length) <= most,
            TooLarge,
            "it inflates past the limit of {most} bytes; decompress it first if it is no bomb"
        );
        if length <= INLINE_MEMBER_BYTES {
            return self.feed.pass(length, |bytes| self.pending.inline(bytes));
        }
        self.pending.external(&mut self.feed, length)
    }
}
