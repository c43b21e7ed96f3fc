//! Object ids, and compact tables of them.

use std::fmt;
use std::hash::BuildHasher;

use hashbrown::HashTable;

/// The hash behind a repository's fs-verity digests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum HashAlgorithm {
    /// SHA-256.
    #[default]
    Sha256,
    /// SHA-512.
    Sha512,
}

impl HashAlgorithm {
    pub(crate) const ALL: [Self; 2] = [Self::Sha256, Self::Sha512];

    pub(crate) fn digest_bytes(self) -> usize {
        match self {
            Self::Sha256 => 32,
            Self::Sha512 => 64,
        }
    }

    /// Returns the algorithm's number in fs-verity and in splitstream headers.
    pub(crate) fn number(self) -> u8 {
        match self {
            Self::Sha256 => 1,
            Self::Sha512 => 2,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Sha512 => "sha512",
        }
    }
}

/// The fs-verity digest of an object.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ObjectId {
    padded: [u8; 64],
    algorithm: HashAlgorithm,
}

impl ObjectId {
    /// The length of `digest` determines the algorithm.
    pub(crate) fn from_bytes(digest: &[u8]) -> Option<Self> {
        let algorithm = HashAlgorithm::ALL.into_iter().find(|algorithm| algorithm.digest_bytes() == digest.len())?;
        let mut padded = [0; 64];
        padded[..digest.len()].copy_from_slice(digest);
        Some(Self { padded, algorithm })
    }

    pub(crate) fn from_hex(text: impl AsRef<[u8]>) -> Option<Self> {
        Self::from_bytes(&hex::decode(text).ok()?)
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.padded[..self.algorithm.digest_bytes()]
    }

    pub(crate) fn algorithm(&self) -> HashAlgorithm {
        self.algorithm
    }

    /// The first eight bytes, which serve as a hash.
    pub(crate) fn prefix(&self) -> u64 {
        u64::from_be_bytes(*self.padded.first_chunk().expect("a digest has more than eight bytes"))
    }

    /// Calls `with` on `folder/XX/REST`, without allocating. `folder` has at most 30 bytes.
    pub(crate) fn with_path<T>(&self, folder: &str, with: impl FnOnce(&[u8]) -> T) -> T {
        let (shard, rest) = self.bytes().split_at(1);
        let mut buf = [b'/'; 160];
        let path = &mut buf[..folder.len() + "/XX/".len() + 2 * rest.len()];
        path[..folder.len()].copy_from_slice(folder.as_bytes());
        hex::encode_to_slice(shard, &mut path[folder.len() + 1..][..2]).expect("the buffer is cut to size");
        hex::encode_to_slice(rest, &mut path[folder.len() + "/XX/".len()..]).expect("the buffer is cut to size");
        with(path)
    }

    /// Returns `XX/REST`.
    pub(crate) fn path(&self) -> String {
        let mut path = hex::encode(self.bytes());
        path.insert(2, '/');
        path
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.bytes()))
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl serde::Serialize for ObjectId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for ObjectId {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_hex(String::deserialize(deserializer)?).ok_or_else(|| serde::de::Error::custom("not an object id"))
    }
}

/// Ids packed back to back, as splitstreams store them.
#[derive(Clone)]
pub(crate) struct IdTable {
    width: usize,
    packed: Vec<u8>,
}

impl IdTable {
    /// Returns `None` unless `packed` is a whole number of ids.
    pub(crate) fn from_packed(algorithm: HashAlgorithm, packed: Vec<u8>) -> Option<Self> {
        let width = algorithm.digest_bytes();
        packed.len().is_multiple_of(width).then_some(Self { width, packed })
    }

    pub(crate) fn packed(&self) -> &[u8] {
        &self.packed
    }

    pub(crate) fn len(&self) -> usize {
        self.packed.len() / self.width
    }

    fn digest(&self, index: usize) -> &[u8] {
        &self.packed[index * self.width..][..self.width]
    }

    pub(crate) fn get(&self, index: usize) -> Option<ObjectId> {
        (index < self.len()).then(|| ObjectId::from_bytes(self.digest(index)))?
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = ObjectId> {
        self.packed.chunks_exact(self.width).filter_map(ObjectId::from_bytes)
    }

    /// Returns the position of `digest` in a sorted table.
    pub(crate) fn search(&self, digest: &[u8]) -> Option<usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.digest(middle).cmp(digest) {
                std::cmp::Ordering::Equal => return Some(middle),
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        None
    }
}

/// Distinct ids of one algorithm, numbered in order of first insertion.
pub(crate) struct IdSet {
    table: IdTable,
    positions: HashTable<u32>,
    /// The hasher is seeded: ids listed in a hostile stream need not be digests.
    hasher: hashbrown::DefaultHashBuilder,
}

impl IdSet {
    pub(crate) fn new(algorithm: HashAlgorithm) -> Self {
        let table = IdTable { width: algorithm.digest_bytes(), packed: Vec::new() };
        Self { table, positions: HashTable::new(), hasher: Default::default() }
    }

    pub(crate) fn table(&self) -> &IdTable {
        &self.table
    }

    pub(crate) fn position(&self, id: &ObjectId) -> Option<usize> {
        let hash = self.hasher.hash_one(id.bytes());
        self.positions.find(hash, |&at| self.table.digest(at as usize) == id.bytes()).map(|&at| at as usize)
    }

    pub(crate) fn contains(&self, id: &ObjectId) -> bool {
        self.position(id).is_some()
    }

    /// The id's number, and whether it is new.
    pub(crate) fn insert(&mut self, id: &ObjectId) -> (usize, bool) {
        assert_eq!(id.bytes().len(), self.table.width, "an id of another algorithm");
        if let Some(position) = self.position(id) {
            return (position, false);
        }
        let position = self.table.len();
        self.table.packed.extend_from_slice(id.bytes());
        let hash = |digest: &[u8]| self.hasher.hash_one(digest);
        self.positions.insert_unique(hash(id.bytes()), position as u32, |&at| hash(self.table.digest(at as usize)));
        (position, true)
    }

    /// Forgets all but the first `count` ids.
    pub(crate) fn truncate(&mut self, count: usize) {
        self.positions.retain(|at| (*at as usize) < count);
        self.table.packed.truncate(count * self.table.width);
    }
}
