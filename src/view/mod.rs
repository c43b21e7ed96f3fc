//! What a mount shows, with no FUSE in it. `ls`, `cat`, `extract` and the mount all use this.
//!
//! A tree is built at first use.

#[cfg(any(test, fuzzing))]
pub(crate) mod detached;
pub(crate) mod extract;
mod forms;
mod index_file;
mod inherited;
mod kinds;
mod layers;
mod listing;
mod metadata;
mod names;
mod naming;
mod node;
mod outline;
mod reader;
mod recorded_files;
mod rootfs;
mod section;
mod source;
mod storage;
mod synthetic;
mod top;
mod tree;
mod unpack;
mod volume_spec;
mod walk;

pub(crate) use index_file::remove_unusable_indexes;
pub(crate) use inherited::InheritedVolume;
#[cfg(feature = "snapshotter")]
pub(crate) use kinds::tar::inspect_layer;
pub(crate) use kinds::{check_directory, check_index, keep_indexes};
pub use metadata::{FileType, Metadata};
pub(crate) use naming::{Want, check_file_name};
pub use node::Node;
pub(crate) use node::{Attributes, Effort, SharedFile, Volume};
pub(crate) use outline::Outline;
pub use reader::NodeReader;
pub(crate) use recorded_files::RecordedFile;
pub(crate) use section::{Section, path_of, path_of_ref};
pub use source::Source;
pub(crate) use unpack::{TarAudit, audit_images, is_opaque_mark};
pub(crate) use volume_spec::VolumeSpec;
