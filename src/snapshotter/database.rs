//! The record of every snapshot, in an embedded database. A change is atomic, and on disk when it returns.

use std::path::Path;

use redb::{DatabaseError, MultimapTableDefinition, ReadableDatabase, ReadableTable, TableDefinition, TableError};
use serde::{Deserialize, Serialize};

use super::protocol::{CHAIN_ID_LABEL, Info, InfoResponse, Labels, SnapshotKind, Timestamp, Usage};
use crate::digest::Sha256Digest;
use crate::error::{Context, Error, Result, bail, ensure, error};
use crate::store::ObjectId;
use crate::text::escape::escaped;

/// This table has each [`SnapshotRecord`] as JSON, by its name.
const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("snapshots");
/// This table has the names of snapshots, by their parent's name.
const CHILDREN: MultimapTableDefinition<&str, &str> = MultimapTableDefinition::new("children");
/// This table has the streams whose space may be due to be freed, by a number that grows.
const DROPPED: TableDefinition<u64, &str> = TableDefinition::new("dropped");
const SETTINGS: TableDefinition<&str, &str> = TableDefinition::new("settings");
const VERSION: &str = "1";
const CACHE_BYTES: usize = 16 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SnapshotRecord {
    pub(super) name: String,
    /// The id names the snapshot's directory, and stays when the snapshot is committed under another name.
    pub(super) id: u64,
    pub(super) kind: SnapshotKind,
    /// The parent's name, which is empty if there is no parent.
    pub(super) parent: String,
    pub(super) labels: Labels,
    pub(super) created: Timestamp,
    pub(super) updated: Timestamp,
    /// The usage is known once the snapshot is committed, or has a stored layer.
    pub(super) usage: Usage,
    /// This is `None` if the snapshot's files are in its own directory.
    pub(super) stored: Option<StoredLayer>,
}

/// A layer that is served from the store.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct StoredLayer {
    pub(super) diff_id: Sha256Digest,
    /// Whether the snapshot's own directory has corrections, which go on top of the layer.
    pub(super) corrected: bool,
    /// The layer has no extended attribute, so that the mount which shows none can serve it.
    #[serde(default)]
    pub(super) plain: bool,
}

impl SnapshotRecord {
    /// Returns `None` unless the snapshot is an image's layer. Without the label, containerd's name for it ends in the
    /// id.
    pub(super) fn chain_id(&self) -> Option<Sha256Digest> {
        match self.labels.get(CHAIN_ID_LABEL) {
            Some(label) => label.parse().ok(),
            None => self.name.rsplit(['/', ' ']).next()?.parse().ok(),
        }
    }
}

impl From<SnapshotRecord> for InfoResponse {
    fn from(SnapshotRecord { name, kind, parent, labels, created, updated, .. }: SnapshotRecord) -> Self {
        let info = Info { name, parent, kind: kind.into(), created: Some(created), updated: Some(updated), labels };
        Self { info: Some(info) }
    }
}

pub(super) struct Database(redb::Database);

fn failed(cause: impl Into<redb::Error>) -> Error {
    let cause = cause.into();
    error!(Io, "the snapshots' database: {cause}").with_source(cause)
}

fn decode(name: &str, json: &[u8]) -> Result<SnapshotRecord> {
    serde_json::from_slice(json).with_context(|| format!("the record of snapshot {}", escaped(name)))
}

impl Database {
    /// Opens the database, and makes it if need be. Only one process can have it open.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let open = || {
            if !path.exists() {
                Self::create(path)?;
            }
            let database = match redb::Builder::new().set_cache_size(CACHE_BYTES).open(path) {
                Ok(database) => Self(database),
                Err(DatabaseError::DatabaseAlreadyOpen) => bail!(Refused, "another snapshotter is using it"),
                Err(cause) => return Err(failed(cause)),
            };
            let version = database.setting("version", VERSION)?;
            ensure!(version == VERSION, Unsupported, "it has version {}, from a later mpkgfs", escaped(&version));
            Ok(database)
        };
        open().at_path(path)
    }

    /// Makes the database under another name first, so that a kill leaves no half-made one.
    fn create(path: &Path) -> Result<()> {
        let folder = path.parent().unwrap_or(path);
        let temporary = tempfile::NamedTempFile::new_in(folder)?;
        let database = redb::Database::create(temporary.path()).map_err(failed)?;
        let transaction = database.begin_write().map_err(failed)?;
        transaction.open_table(RECORDS).map_err(failed)?;
        transaction.open_multimap_table(CHILDREN).map_err(failed)?;
        transaction.commit().map_err(failed)?;
        drop(database);
        temporary.persist_noclobber(path).map_err(|failure| failure.error)?;
        Ok(std::fs::File::open(folder)?.sync_all()?)
    }

    /// Returns a value that never changes: the one that is stored, or else `initial`, which is then stored.
    pub(super) fn setting(&self, key: &str, initial: &str) -> Result<String> {
        let transaction = self.0.begin_write().map_err(failed)?;
        let mut settings = transaction.open_table(SETTINGS).map_err(failed)?;
        if let Some(value) = settings.get(key).map_err(failed)? {
            return Ok(value.value().to_owned());
        }
        settings.insert(key, initial).map_err(failed)?;
        drop(settings);
        transaction.commit().map_err(failed)?;
        Ok(initial.to_owned())
    }

    pub(super) fn get(&self, name: &str) -> Result<Option<SnapshotRecord>> {
        let transaction = self.0.begin_read().map_err(failed)?;
        let records = transaction.open_table(RECORDS).map_err(failed)?;
        let found = records.get(name).map_err(failed)?;
        found.map(|json| decode(name, json.value())).transpose()
    }

    /// Returns all records, in the order of their names.
    pub(super) fn all(&self) -> Result<Vec<SnapshotRecord>> {
        let transaction = self.0.begin_read().map_err(failed)?;
        let records = transaction.open_table(RECORDS).map_err(failed)?;
        let mut all = Vec::new();
        for entry in records.iter().map_err(failed)? {
            let (name, json) = entry.map_err(failed)?;
            all.push(decode(name.value(), json.value())?);
        }
        Ok(all)
    }

    /// Returns the names of the snapshots that have this parent, which may be empty.
    pub(super) fn children(&self, parent: &str) -> Result<Vec<String>> {
        use redb::ReadableMultimapTable as _;
        let transaction = self.0.begin_read().map_err(failed)?;
        let children = transaction.open_multimap_table(CHILDREN).map_err(failed)?;
        let names = children.get(parent).map_err(failed)?;
        names.map(|name| Ok(name.map_err(failed)?.value().to_owned())).collect()
    }

    pub(super) fn note_dropped(&self, streams: &[ObjectId]) -> Result<()> {
        let transaction = self.0.begin_write().map_err(failed)?;
        let mut dropped = transaction.open_table(DROPPED).map_err(failed)?;
        let last = dropped.last().map_err(failed)?.map_or(0, |(number, _)| number.value());
        for (number, stream) in (last + 1..).zip(streams) {
            dropped.insert(number, &*stream.to_string()).map_err(failed)?;
        }
        drop(dropped);
        transaction.commit().map_err(failed)
    }

    /// Returns each note's number and stream. A stream that is dropped again gets another note.
    pub(super) fn dropped(&self) -> Result<Vec<(u64, ObjectId)>> {
        let dropped = match self.0.begin_read().map_err(failed)?.open_table(DROPPED) {
            Err(TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
            table => table.map_err(failed)?,
        };
        let mut notes = Vec::new();
        for entry in dropped.iter().map_err(failed)? {
            let (number, stream) = entry.map_err(failed)?;
            notes.extend(ObjectId::from_hex(stream.value()).map(|stream| (number.value(), stream)));
        }
        Ok(notes)
    }

    pub(super) fn forget_dropped(&self, numbers: &[u64]) -> Result<()> {
        let transaction = self.0.begin_write().map_err(failed)?;
        let mut dropped = transaction.open_table(DROPPED).map_err(failed)?;
        for number in numbers {
            dropped.remove(number).map_err(failed)?;
        }
        drop(dropped);
        transaction.commit().map_err(failed)
    }

    /// Takes `old` out and puts `new` in, as one step.
    pub(super) fn replace(&self, old: Option<&SnapshotRecord>, new: Option<&SnapshotRecord>) -> Result<()> {
        let transaction = self.0.begin_write().map_err(failed)?;
        let mut records = transaction.open_table(RECORDS).map_err(failed)?;
        let mut children = transaction.open_multimap_table(CHILDREN).map_err(failed)?;
        if let Some(old) = old {
            records.remove(&*old.name).map_err(failed)?;
            children.remove(&*old.parent, &*old.name).map_err(failed)?;
        }
        if let Some(new) = new {
            records.insert(&*new.name, &*serde_json::to_vec(new)?).map_err(failed)?;
            children.insert(&*new.parent, &*new.name).map_err(failed)?;
        }
        drop((records, children));
        transaction.commit().map_err(failed)
    }
}
