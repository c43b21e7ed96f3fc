//! Writes splitstreams into a transaction, and finds those that the repository has already.

use std::io::Cursor;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tempfile::SpooledTempFile;

use super::background_reader::{BackgroundReader, BoxedReader};
use super::layer_blobs;
use super::package_names::PackageNames;
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::formats::delta::FrameIndex;
use crate::formats::oci::{link_to_original, originals_among};
use crate::formats::splitstream::{ContentType, Link, Stream, StreamWriter};
use crate::source::SourceOptions;
use crate::store::repository::{OBJECTS, Repository, STREAMS};
use crate::store::transaction::{ObjectWriter, Transaction};
use crate::store::{ObjectId, Objects, StreamFormat};
use crate::view::Source;

/// As a part of an input, this range makes all of it one object.
const WHOLE: Range<u64> = 0..u64::MAX;

/// A stream that the repository has, or will have after the commit.
#[derive(Clone)]
pub(super) struct StoredStream {
    /// The stream's name in `streams/`.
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
    /// The repository's items, without those of this transaction.
    pub(super) source: Source,
    pub(super) package_names: Mutex<PackageNames>,
    /// The originals that this transaction has stored, each after the digest of its image's manifest.
    originals: Mutex<Vec<(Sha256Digest, ObjectId)>>,
    /// The repository's frames, which are read when the first Wasm binary comes.
    pub(super) wasm_frames: Mutex<Option<FrameIndex>>,
    /// The blobs that were read and matched their digests, each with the layer that it gave.
    blobs: Mutex<Vec<(Sha256Digest, ObjectId)>>,
}

/// A stream that is being written.
pub(super) struct PendingStream<'s> {
    streams: &'s Streams<'s>,
    pub(super) writer: StreamWriter<SpooledTempFile>,
    object: ObjectWriter<'s>,
    links: Vec<Link>,
    /// A stream that is there already is replaced if it has one of these links.
    outdated: Vec<Sha256Digest>,
    pub(super) size: u64,
}

impl<'r> Streams<'r> {
    pub(super) fn begin(repository: &'r Arc<Repository>) -> Result<Self> {
        Ok(Self::within(Transaction::begin(repository)?, repository))
    }

    pub(super) fn within(transaction: Transaction<'r>, repository: &'r Arc<Repository>) -> Self {
        let objects = repository.objects(true, None);
        // Without meta.json, the streams that are there tell the dialect.
        let observed = || {
            let first = repository.stream_names().ok()?.into_iter().next()?;
            let stream = Stream::open(&objects, &repository.resolve(&Path::new(STREAMS).join(first)).ok()?).ok()?;
            stream.content_type().is_none().then_some(StreamFormat::Draft)
        };
        let format = repository.stream_format().or_else(observed).unwrap_or_default();
        Self {
            format,
            transaction,
            objects,
            source: Source::of_repository(repository.clone(), &SourceOptions::default()),
            package_names: Mutex::default(),
            originals: Mutex::default(),
            wasm_frames: Mutex::default(),
            blobs: Mutex::default(),
        }
    }

    /// Runs `write`, and undoes what it wrote if it fails. The transaction can go on after that.
    pub(super) fn with_rollback<T>(&self, write: impl FnOnce() -> Result<T>) -> Result<T> {
        let savepoint = self.transaction.savepoint();
        let (package_names, originals) = (self.package_names.lock().savepoint(), self.originals.lock().len());
        write().inspect_err(|_| {
            self.transaction.roll_back(savepoint);
            self.package_names.lock().roll_back(package_names);
            self.originals.lock().truncate(originals);
        })
    }

    pub(super) fn commit(self) -> Result<()> {
        let repository = self.transaction.repository();
        self.transaction.commit()?;
        // A layer that was rolled back has no stream to note its blob under.
        let is_kept = |layer: &ObjectId| repository.open_file(&Path::new(OBJECTS).join(layer.path())).is_ok();
        for (blob, layer) in self.blobs.into_inner().into_iter().filter(|(_, layer)| is_kept(layer)) {
            if let Err(cause) = layer_blobs::add_blob(repository, &layer, blob) {
                tracing::debug!("it is not noted that blob {blob} was checked: {cause}");
            }
        }
        Ok(())
    }

    /// Notes that all of `blob` was read, matched its digest, and gave `layer`.
    pub(super) fn note_blob(&self, blob: Sha256Digest, layer: &StoredStream) {
        if blob != layer.digest {
            self.blobs.lock().push((blob, layer.id));
        }
    }

    /// Whether `blob` is known to give `layer`, from this transaction or an earlier one.
    pub(super) fn has_checked(&self, blob: Sha256Digest, layer: &StoredStream) -> bool {
        blob == layer.digest
            || self.blobs.lock().contains(&(blob, layer.id))
            || layer_blobs::known_blobs(self.transaction.repository(), &layer.id).contains(&blob)
    }

    pub(super) fn pending(&self) -> Result<PendingStream<'_>> {
        let writer = StreamWriter::new(self.format, self.objects.algorithm(), self.transaction.scratch_buffer())?;
        Ok(PendingStream {
            streams: self,
            writer,
            object: ObjectWriter::new(&self.transaction),
            links: Vec::new(),
            outdated: Vec::new(),
            size: 0,
        })
    }

    fn name(&self, content_type: ContentType, digest: &Sha256Digest) -> String {
        match self.format {
            StreamFormat::Current => format!("{}{digest}", content_type.name_prefix()),
            StreamFormat::Draft => digest.hex(),
        }
    }

    /// Returns the stream that `streams/NAME` led to before this transaction.
    pub(super) fn resolve(&self, name: &str) -> Option<ObjectId> {
        self.transaction.repository().resolve(&Path::new(STREAMS).join(name)).ok()
    }

    /// Returns whether the repository has a stream with this content, in whatever state.
    #[cfg(feature = "remote")]
    pub(super) fn has_name(&self, content_type: ContentType, digest: &Sha256Digest) -> bool {
        self.resolve(&self.name(content_type, digest)).is_some()
    }

    /// Returns the stream with this content, if the repository has it intact.
    pub(super) fn existing(&self, content_type: ContentType, digest: &Sha256Digest) -> Option<StoredStream> {
        let name = self.name(content_type, digest);
        let id = self.resolve(&name)?;
        let is_kept = |id: &ObjectId| self.objects.check(id).is_ok() && self.transaction.keep_object(id);
        let stream = Stream::open(&self.objects, &id).ok().filter(|_| is_kept(&id))?;
        if !stream.tables().ok()?.objects.iter().all(|id| self.transaction.has_object(&id) || is_kept(&id)) {
            return None;
        }
        self.transaction.keep_stream(&name, id);
        Some(StoredStream { name, id, digest: *digest, size: stream.size() })
    }

    /// Stores the whole input as one object.
    pub(super) fn store_plain(&self, input: BoxedReader, content_type: ContentType) -> Result<StoredStream> {
        self.pending()?.store(input, &[WHOLE], content_type)
    }

    /// Stores an image's config as one object, with links to its layers.
    pub(super) fn store_config(&self, json: Vec<u8>, links: Vec<Link>) -> Result<StoredStream> {
        PendingStream { links, ..self.pending()? }.store(Box::new(Cursor::new(json)), &[WHOLE], ContentType::CONFIG)
    }

    /// Stores an original of the image with this `manifest`. It is all inline, so a push keeps it with the manifest.
    pub(super) fn store_original(&self, manifest: Sha256Digest, json: Vec<u8>) -> Result<()> {
        let stored = self.pending()?.store(Box::new(Cursor::new(json)), &[], ContentType::FILE)?;
        self.originals.lock().push((manifest, stored.id));
        Ok(())
    }

    /// Stores an image's manifest as one object, in place of a stream that has any of the `outdated` links.
    ///
    /// All tags of a manifest share its stream, so it links the originals that any of them came with.
    pub(super) fn store_manifest(
        &self,
        json: Vec<u8>,
        mut links: Vec<Link>,
        mut outdated: Vec<Sha256Digest>,
    ) -> Result<StoredStream> {
        let digest = Sha256Digest::of(&json);
        let earlier = self.resolve(&self.name(ContentType::MANIFEST, &digest));
        let earlier = earlier.and_then(|id| Stream::open(&self.objects, &id).ok()?.tables().ok());
        for original in earlier.iter().flat_map(|tables| originals_among(&tables.links)) {
            match self.objects.check(&original) {
                Ok(_) => links.push(link_to_original(original)),
                Err(_) => outdated.extend(link_to_original(original).digest()),
            }
        }
        links.extend(self.originals.lock().iter().filter(|(of, _)| *of == digest).map(|&(_, id)| link_to_original(id)));
        let pending = PendingStream { links, outdated, ..self.pending()? };
        pending.store(Box::new(Cursor::new(json)), &[WHOLE], ContentType::MANIFEST)
    }
}

impl PendingStream<'_> {
    pub(super) fn inline(&mut self, bytes: &[u8]) -> Result<()> {
        self.size += bytes.len() as u64;
        self.writer.inline(bytes)
    }

    /// Makes an object of up to `length` bytes, unless there are none.
    pub(super) fn external(&mut self, reader: &mut BackgroundReader, length: u64) -> Result<u64> {
        let passed = reader.pass(length, |bytes| self.object.append(bytes))?;
        if passed > 0 {
            self.writer.external(&self.object.finish()?, passed)?;
            self.size += passed;
        }
        Ok(passed)
    }

    /// Stores the input. Each of the sorted `parts` becomes an object, and the bytes between them stay inline.
    pub(super) fn store(mut self, input: BoxedReader, parts: &[Range<u64>], kind: ContentType) -> Result<StoredStream> {
        let mut reader = BackgroundReader::start(input)?;
        for part in parts {
            reader.pass(part.start - self.size, |bytes| self.inline(bytes))?;
            self.external(&mut reader, part.end - part.start)?;
        }
        reader.pass(u64::MAX, |bytes| self.inline(bytes))?;
        self.finish(kind, reader.digest()?.expect("all of the input was read"))
    }

    /// Whether `stored` has all of this stream's links, and none of the outdated ones.
    fn links_match(&self, stored: &StoredStream) -> Result<bool> {
        let linked = Stream::open(&self.streams.objects, &stored.id)?.tables()?.links_by_digest();
        let is_linked = |link: &Link| link.digest().and_then(|digest| linked.get(&digest)) == Some(&link.target);
        Ok(self.links.iter().all(is_linked) && !self.outdated.iter().any(|digest| linked.contains_key(digest)))
    }

    pub(super) fn finish(mut self, content_type: ContentType, digest: Sha256Digest) -> Result<StoredStream> {
        // Other streams may refer to the one that is there, in whatever encoding it has.
        if let Some(stored) = self.streams.existing(content_type, &digest)
            && self.links_match(&stored)?
        {
            return Ok(stored);
        }
        self.links.into_iter().try_for_each(|link| self.writer.link(link))?;
        self.writer.finish(content_type, &mut self.object)?;
        let (name, id) = (self.streams.name(content_type, &digest), self.object.finish()?);
        self.streams.transaction.set_stream(&name, id);
        Ok(StoredStream { name, id, digest, size: self.size })
    }
}
