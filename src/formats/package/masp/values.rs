//! The paths, constants and attributes of a masp's exports, as Miden assembly writes them.

use std::collections::BTreeMap;

use miden_core::serde::ByteReader;
use miden_core::{Felt, Word};

use super::types::bounded;
use crate::error::{Result, bail, ensure};
use crate::formats::package::guard::malformed;
use crate::formats::package::mast::WireReader;

/// Namespaces that are always absolute.
const TOP_NAMES: [&str; 2] = ["$kernel", "$exec"];
const MAIN: &str = "$main";

/// A path such as `::acme::"my-wallet"::send`, with quotes around just the parts that need them.
pub(super) fn read_path(reader: &mut WireReader) -> Result<String> {
    let length = reader.read_u16()?;
    let written = str::from_utf8(reader.take(length.into())?).map_err(malformed)?;
    let relative = written.strip_prefix("::");
    let (mut rest, mut parts) = (relative.unwrap_or(written), Vec::new());
    while !rest.is_empty() {
        let (part, after) = match rest.strip_prefix('"') {
            Some(quoted) => quoted.split_once("\"::").unwrap_or((quoted.strip_suffix('"').unwrap_or(quoted), "")),
            None => rest.split_once("::").unwrap_or((rest, "")),
        };
        ensure!(!part.is_empty(), Damaged, "a part of a path is empty");
        let is_reserved = part == MAIN || TOP_NAMES.contains(&part);
        let is_bare = is_reserved || part.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        parts.push(if is_bare { part.into() } else { format!("\"{part}\"") });
        rest = after;
    }
    let is_absolute = relative.is_some() || parts.first().is_some_and(|first| TOP_NAMES.contains(&first.as_str()));
    Ok(format!("{}{}", if is_absolute { "::" } else { "" }, parts.join("::")))
}

pub(super) fn read_constant(reader: &mut WireReader) -> Result<String> {
    Ok(match reader.read_u8()? {
        1 => read_number(reader)?.to_string(),
        2 => format!("\"{}\"", reader.text()?.escape_debug()),
        3 => read_word(reader, ",")?,
        4 => {
            let function = match reader.read_u8()? {
                0 => "word",
                1 => "event",
                other => bail!(Damaged, "{other} is not a kind of hashed constant"),
            };
            format!("{function}(\"{}\")", reader.text()?.escape_debug())
        }
        other => bail!(Damaged, "{other} is not a kind of constant"),
    })
}

pub(super) fn read_attributes(reader: &mut WireReader) -> Result<Vec<String>> {
    bounded(reader, |reader| reader.each(attribute))
}

fn attribute(reader: &mut WireReader) -> Result<String> {
    let tag = reader.read_u8()?;
    let name = format!("@{}", reader.text()?);
    let arguments = match tag {
        0 => return Ok(name),
        1 => reader.each(argument)?,
        2 => {
            let pairs = BTreeMap::from_iter(reader.each(|reader| Ok((reader.text()?, argument(reader)?)))?);
            pairs.into_iter().map(|(key, value)| format!("{key} = {value}")).collect()
        }
        other => bail!(Damaged, "{other} is not a kind of attribute"),
    };
    Ok(format!("{name}({})", arguments.join(", ")))
}

fn argument(reader: &mut WireReader) -> Result<String> {
    Ok(match reader.read_u8()? {
        0 => reader.text()?.into(),
        1 => read_number(reader)?.to_string(),
        2 => read_word(reader, ", ")?,
        3 => format!("\"{}\"", reader.text()?.escape_default()),
        other => bail!(Damaged, "{other} is not a kind of argument"),
    })
}

fn read_number(reader: &mut WireReader) -> Result<u64> {
    Ok(reader.read::<Felt>()?.as_canonical_u64())
}

fn read_word(reader: &mut WireReader, separator: &str) -> Result<String> {
    let elements: Vec<_> =
        reader.read::<Word>()?.iter().map(|element| element.as_canonical_u64().to_string()).collect();
    Ok(format!("[{}]", elements.join(separator)))
}
