//! The WIT component inside an mpkg: where it ends, and whether it is valid.

use wasmparser::{BinaryReader, Parser, Validator, WasmFeatures};

use super::guard::malformed;
use super::mast;
use crate::error::{Result, ensure, error};
use crate::limits::package::WIT_BYTES;

pub(super) const PATH: &str = "component.wasm";
const PREAMBLE_BYTES: usize = 8;

/// [`measure`] must be given this much to see the end of the largest component.
pub(super) const WINDOW_BYTES: u64 = WIT_BYTES + mast::MAGIC.len() as u64;

/// The length of the component that `bytes` begin with. It declares none: it ends where the MAST begins.
pub(super) fn measure(bytes: &[u8]) -> Result<usize> {
    check_preamble(bytes)?;
    let mut end = PREAMBLE_BYTES;
    while !bytes[end..].starts_with(mast::MAGIC) {
        end = section_end(bytes, end).ok_or_else(|| {
            if bytes.len() as u64 >= WINDOW_BYTES {
                error!(TooLarge, "it does not end within the limit of {WIT_BYTES} bytes")
            } else {
                error!(Damaged, "its sections do not lead to the MAST")
            }
        })?;
    }
    Ok(end)
}

fn section_end(bytes: &[u8], start: usize) -> Option<usize> {
    let mut reader = BinaryReader::new(&bytes[start..], 0);
    reader.read_u8().ok()?;
    let size = reader.read_var_u32().ok()?;
    reader.read_bytes(size as usize).ok()?;
    Some(start + reader.current_position())
}

fn check_preamble(bytes: &[u8]) -> Result<()> {
    ensure!(!Parser::is_core_wasm(bytes), Damaged, "it is a core module, not a component");
    ensure!(Parser::is_component(bytes), Damaged, "it does not begin as a Wasm component does");
    Ok(())
}

pub(super) fn validate(component: &[u8]) -> Result<()> {
    check_preamble(component)?;
    Validator::new_with_features(WasmFeatures::all()).validate_all(component).map(drop).map_err(malformed)
}
