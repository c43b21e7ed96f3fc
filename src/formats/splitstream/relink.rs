//! Copies a stream with one more named ref, without decoding its chunks.

use std::io::Write;

use super::{CURRENT, Dialect, HEADER_BYTES, INFO_BYTES, Link, MAGIC, Stream};
use crate::content::Content;
use crate::error::{Result, bail};
use crate::store::verity::BLOCK;

impl Stream {
    /// Writes the copy in the current dialect. The draft keeps no names, and is refused.
    pub(crate) fn copy_with_link(&self, link: Link, out: &mut impl Write) -> Result<()> {
        let Dialect::Current { content_type, streams, objects, body, names } = &self.dialect else {
            bail!(Unsupported, "a draft stream has no named refs");
        };
        let table = self.id_table(streams)?;
        let mut records = super::Inflater::new(self.file.slice(names.clone())?, true, false)?
            .read_rest(crate::limits::STREAM_TABLE_BYTES)?;
        records.extend(format!("{}:{}\0", table.iter().count(), link.name).into_bytes());
        let sections: [Content; 4] = [
            [table.packed(), link.target.bytes()].concat().into(),
            self.file.slice(objects.clone())?,
            self.file.slice(body.clone())?,
            zstd::bulk::compress(&records, 0)?.into(),
        ];

        let mut header = MAGIC.to_vec();
        header.resize(CURRENT.algorithm, 0);
        header.extend([self.objects.algorithm().number(), BLOCK.ilog2() as u8]);
        let mut end = HEADER_BYTES;
        for length in [INFO_BYTES].into_iter().chain(sections.iter().map(Content::size)) {
            header.extend([end, end + length].map(u64::to_le_bytes).concat());
            end += length;
        }
        header.extend([content_type.0, self.size.to_le_bytes()].concat());
        out.write_all(&header)?;
        sections.iter().try_for_each(|section| section.write_to(out))
    }
}
