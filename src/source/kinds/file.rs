//! Files with no structure that we know.

use crate::error::Result;
use crate::source::{Opened, Summary};

pub(super) fn complete(summary: &mut Summary, opened: &Opened, _name: &[u8]) -> Result<()> {
    if let Opened::Stream(_, stream) = opened {
        summary.program = stream.is_program()?;
    }
    #[cfg(feature = "miden")]
    super::package::recognise_stored_file(summary, opened, _name);
    Ok(())
}
