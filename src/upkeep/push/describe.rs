//! Lists what a push has to carry for an item.

use std::collections::HashSet;

use crate::error::Result;
use crate::formats::Kind;
use crate::remote::PushItem;
use crate::source::Item;
use crate::store::record::{Record, Span};
use crate::upkeep::reach::{KnownStreams, Role};
use crate::upkeep::record::records_of;

pub(super) fn describe(item: &Item, known: &KnownStreams) -> Result<PushItem> {
    let (summary, (objects, stream)) = (item.summary()?, item.stored().expect("it is in a repository")?);
    let (mut structure, mut data) = (Vec::new(), Vec::new());
    known.walk_item(item, |id, role| if role == Role::Structure { &mut structure } else { &mut data }.push(*id))?;
    let mut seen = HashSet::new();
    structure.retain(|id| seen.insert(*id));
    data.retain(|id| seen.insert(*id));
    let mut records = Vec::new();
    for (stream, record) in records_of(item) {
        let is_true =
            |span: &Span| seen.contains(&span.id) && objects.size(&span.id).is_ok_and(|size| size == span.object_size);
        let record = Record::new(record.ranges.into_iter().filter(is_true));
        if !record.ranges.is_empty() {
            records.push((stream, record));
        }
    }
    let is_wasm = summary.kind == Kind::Wasm;
    let summary = serde_json::value::to_raw_value(&*summary)?;
    Ok(PushItem { name: item.name.clone(), stream, summary, structure, data, is_wasm, records })
}
