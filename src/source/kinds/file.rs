//! Files with no structure that we know.

use super::Reader;
use crate::error::Result;
use crate::source::{Opened, Summary};

pub(super) struct Files;

impl Reader for Files {
    fn complete(&self, summary: &mut Summary, opened: &Opened, _name: &[u8]) -> Result<()> {
        if let Opened::Stream(_, stream) = opened {
            summary.program = stream.is_program()?;
        }
        #[cfg(feature = "miden")]
        super::package::recognise_stored_file(summary, opened, _name);
        Ok(())
    }
}
