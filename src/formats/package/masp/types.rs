//! The types of a masp's exports, read straight into the text that Miden prints when a type fits on one line.
//! Later versions have only added tags, so one reader serves them all.

use miden_core::serde::ByteReader;

use crate::error::{Result, bail, ensure, error};
use crate::formats::package::mast::WireReader;
use crate::limits::package::{EXPORT_TYPE_BYTES, EXPORT_TYPE_DEPTH};

/// The types that are only a tag, by that tag, and the bytes of each as an enum's discriminant.
const SCALARS: [(&str, Option<usize>); 16] = [
    ("?", None),
    ("!", None),
    ("i1", Some(1)),
    ("i8", Some(1)),
    ("u8", Some(1)),
    ("i16", Some(2)),
    ("u16", Some(2)),
    ("i32", Some(4)),
    ("u32", Some(4)),
    ("i64", Some(8)),
    ("u64", Some(8)),
    ("i128", Some(16)),
    ("u128", Some(16)),
    ("u256", None),
    ("f64", None),
    ("felt", Some(4)),
];
const POINTER: u8 = 16;
const STRUCT: u8 = 17;
const ARRAY: u8 = 18;
const LIST: u8 = 19;
const FUNCTION: u8 = 20;
const ENUM: u8 = 21;
const VARIADIC: u8 = 22;
/// Structs and enums that refer to each other, and which of them is meant.
const GROUP: u8 = 23;
const GROUP_MEMBER: u8 = 24;

pub(super) fn read_type(reader: &mut WireReader) -> Result<String> {
    bounded(reader, |reader| any(reader, 0))
}

pub(super) fn read_signature(reader: &mut WireReader) -> Result<String> {
    bounded(reader, |reader| function(reader, 0))
}

/// Lets `read` see only as many bytes as a type may have.
pub(super) fn bounded<T>(reader: &mut WireReader, read: impl FnOnce(&mut WireReader) -> Result<T>) -> Result<T> {
    let rest = reader.rest();
    let mut window = WireReader::new(&rest[..rest.len().min(EXPORT_TYPE_BYTES)]);
    let item = read(&mut window);
    let is_cut_off = item.is_err() && window.ran_out() && rest.len() > EXPORT_TYPE_BYTES;
    ensure!(!is_cut_off, TooLarge, "a type is damaged, or over the limit of {EXPORT_TYPE_BYTES} bytes");
    reader.take(window.position())?;
    item
}

/// A struct or an enum.
struct Aggregate {
    /// A recursive type is printed as its title alone.
    title: String,
    definition: String,
}

fn any(reader: &mut WireReader, depth: usize) -> Result<String> {
    ensure!(depth <= EXPORT_TYPE_DEPTH, TooLarge, "a type is nested over the limit of {EXPORT_TYPE_DEPTH} levels");
    let (tag, depth) = (reader.read_u8()?, depth + 1);
    if let Some((name, _)) = SCALARS.get(usize::from(tag)) {
        return Ok(name.to_string());
    }
    Ok(match tag {
        POINTER => {
            let space = match reader.read_u8()? {
                0 => "byte",
                1 => "element",
                other => bail!(Damaged, "{other} is not an address space"),
            };
            format!("ptr<{space}, {}>", any(reader, depth)?)
        }
        STRUCT => structure(reader, depth)?.definition,
        ARRAY => {
            let length = reader.read_usize()?;
            format!("[{}; {length}]", any(reader, depth)?)
        }
        LIST => format!("list<{}>", any(reader, depth)?),
        FUNCTION => function(reader, depth)?,
        ENUM => enumeration(reader, depth)?.definition,
        VARIADIC => "...".into(),
        GROUP => group(reader, depth)?,
        GROUP_MEMBER => format!("#{}", reader.read_u16()?),
        other => bail!(Damaged, "{other} is not a type"),
    })
}

fn function(reader: &mut WireReader, depth: usize) -> Result<String> {
    let convention = match reader.read_u8()? {
        0 => "fast",
        1 => "C",
        2 => "wasm",
        3 => "component-model",
        4 => reader.text()?,
        other => bail!(Damaged, "{other} is not a calling convention"),
    };
    let parameters = reader.each(|reader| any(reader, depth))?;
    let results = reader.each(|reader| any(reader, depth))?;
    let head = format!("extern \"{convention}\" fn({})", parameters.join(", "));
    Ok(if results.is_empty() { head } else { format!("{head} -> {}", results.join(", ")) })
}

fn structure(reader: &mut WireReader, depth: usize) -> Result<Aggregate> {
    let name = reader.optional(WireReader::text)?;
    let layout = match reader.read_u8()? {
        0 => String::new(),
        1 => format!("#[repr(align({}))] ", reader.read_u16()?),
        2 => format!("#[repr(packed({}))] ", reader.read_u16()?),
        3 => "#[repr(transparent)] ".into(),
        4 => "#[repr(big-endian)] ".into(),
        other => bail!(Damaged, "{other} is not a layout of a struct"),
    };
    let mut fields = Vec::new();
    for _ in 0..reader.read_u8()? {
        let label = reader.optional(WireReader::text)?.map(|name| format!("{name} : "));
        fields.push(label.unwrap_or_default() + &any(reader, depth)?);
    }
    let label = name.map(|name| format!("{name} ")).unwrap_or_default();
    Ok(Aggregate {
        title: format!("struct {}", name.unwrap_or("<anon>")),
        definition: format!("struct {label}{layout}{{{}}}", fields.join(", ")),
    })
}

fn enumeration(reader: &mut WireReader, depth: usize) -> Result<Aggregate> {
    let title = format!("enum {}", reader.text()?);
    let Some(&(discriminant, Some(width))) = SCALARS.get(usize::from(reader.read_u8()?)) else {
        bail!(Damaged, "the discriminant of an enum is not an integer");
    };
    let variants = reader.each(|reader| {
        let mut variant = reader.text()?.to_owned();
        if let Some(value) = reader.optional(|reader| any(reader, depth))? {
            variant += &format!("({value})");
        }
        if reader.read_bool()? {
            let mut bytes = [0; size_of::<u128>()];
            bytes[..width].copy_from_slice(reader.take(width)?);
            variant += &format!(" = {}", u128::from_le_bytes(bytes));
        }
        Ok(variant)
    })?;
    Ok(Aggregate { definition: format!("{title} : {discriminant}{{{}}}", variants.join(", ")), title })
}

fn group(reader: &mut WireReader, depth: usize) -> Result<String> {
    let count = usize::from(reader.read_u16()?);
    let mut titles = Vec::new();
    for kind in reader.take(count)? {
        titles.push(match kind {
            0 => structure(reader, depth)?.title,
            1 => enumeration(reader, depth)?.title,
            other => bail!(Damaged, "{other} is neither a struct nor an enum"),
        });
    }
    let meant = titles.get(usize::from(reader.read_u16()?));
    meant.cloned().ok_or_else(|| error!(Damaged, "a recursive type is not in its own group"))
}
