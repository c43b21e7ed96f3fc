//! Copies a stream with one more named ref, without decoding its chunks.

use std::io::Write;

use super::writer::{header, lay_out};
use super::{Dialect, Link, Stream};
use crate::content::Content;
use crate::error::{Result, bail};

impl Stream {
    /// Writes the copy in the current dialect. The draft keeps no names, and is refused.
    pub(crate) fn copy_with_link(&self, link: Link, out: &mut impl Write) -> Result<()> {
        let Dialect::Current { content_type, streams, objects, body, names } = &self.dialect else {
            bail!(Unsupported, "a draft stream has no named refs");
        };
        let table = self.id_table(streams)?;
        let mut records = self.named_ref_records(names)?;
        records.extend(format!("{}:{}\0", table.len(), link.name).into_bytes());
        let sections: [Content; 4] = [
            [table.packed(), link.target.bytes()].concat().into(),
            self.file.slice(objects.clone())?,
            self.file.slice(body.clone())?,
            zstd::bulk::compress(&records, 0)?.into(),
        ];

        let ranges = lay_out(sections.each_ref().map(Content::size));
        out.write_all(&header(self.objects.algorithm(), *content_type, self.size, ranges))?;
        sections.iter().try_for_each(|section| section.write_to(out))
    }
}
