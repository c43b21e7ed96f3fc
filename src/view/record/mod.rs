//! What a mount does about recorded starts when an item is first used: it reads ahead by the
//! item's record or, with `--record`, makes a new one. Other commands do neither.

mod files;
mod recording;
mod replay;

use std::sync::OnceLock;

pub(crate) use files::RecordedFile;

use super::node::Node;
use crate::error::Result;
use crate::source::Item;
use crate::store::record::stage::STAGE;
use crate::store::repository::Repository;
use recording::Recording;
use replay::Replay;

/// A server is a process of its own with one mount, so the mode is the process's.
static MODE: OnceLock<Mode> = OnceLock::new();

enum Mode {
    Recording(Recording),
    ReadingAhead(Replay),
}

/// Makes this process note its reads, for [`save`]. A recording that `is_resumed` was begun by
/// another process, and adds to the records that are there.
pub(crate) fn start_recording(is_resumed: bool) {
    MODE.get_or_init(|| Mode::Recording(Recording::begin(is_resumed)));
}

/// Makes this process follow the records of the items that it uses.
pub(crate) fn start_reading_ahead() {
    MODE.get_or_init(|| Mode::ReadingAhead(Replay::default()));
}

/// Called before an item's tree is built. An image has no record but those of its layers.
pub(super) fn note_item(item: &Item) {
    let Some(Ok((objects, stream))) = item.stored().filter(|_| !item.is_tag()) else { return };
    match MODE.get() {
        Some(Mode::Recording(recording)) => recording.note_use(objects, &stream),
        Some(Mode::ReadingAhead(replay)) => replay.begin(objects, &stream),
        None => {}
    }
}

/// Whether any record is being followed.
pub(crate) fn is_under_way() -> bool {
    STAGE.is_in_use()
}

/// Whether a read of this file is no reason to guess at the next: a record knows better, and a
/// recording must see all that is read and nothing else.
pub(crate) fn rules_out_guesses(file: &Node) -> bool {
    matches!(MODE.get(), Some(Mode::Recording(_)))
        || (is_under_way() && files::object_of(file).is_some_and(|id| STAGE.expects(id)))
}

/// The files in the tree of `root` that the records under way name, with their paths from `top`.
pub(crate) fn files_under(root: &Node, top: &Node) -> Option<Vec<RecordedFile>> {
    let Some(Mode::ReadingAhead(replay)) = MODE.get() else { return None };
    files::find(&replay.records(), root, top)
}

/// Stores what a recording has noted so far.
pub(crate) fn save(repository: &Repository) -> Result<()> {
    match MODE.get() {
        Some(Mode::Recording(recording)) => recording.save(repository),
        _ => Ok(()),
    }
}
