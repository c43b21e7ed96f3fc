//! POSIX ACLs: from the text that tar stores to the extended attributes that Linux uses.

use std::collections::BTreeMap;

use super::Xattrs;
use super::accounts::{AccountKind, Accounts};
use super::pax::PaxRecords;

const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";
const VERSION: [u8; 4] = 2u32.to_le_bytes();

// The tags stand in the order that the kernel wants.
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;
const NO_ID: u32 = u32::MAX;

/// An ACL maps a tag and an id to permission bits.
type Acl = BTreeMap<(u16, u32), u16>;

/// Returns `None` if the text is malformed. An entry for an unknown name is left out.
fn parse_text(text: &[u8], accounts: &mut Accounts) -> Option<Acl> {
    let mut acl = Acl::new();
    let lines = str::from_utf8(text).ok()?.lines().map(|line| line.split('#').next().unwrap_or(line));
    for entry in lines.flat_map(|line| line.split(',')).map(str::trim).filter(|entry| !entry.is_empty()).take(8192) {
        let mut fields = entry.split(':');
        let (class, name, letters) = (fields.next()?, fields.next()?, fields.next()?);
        let tag = match (class, name.is_empty()) {
            ("user" | "u", true) => OWNER,
            ("user" | "u", false) => USER,
            ("group" | "g", true) => OWNING_GROUP,
            ("group" | "g", false) => GROUP,
            ("mask" | "m", true) => MASK,
            ("other" | "o", true) => OTHER,
            _ => return None,
        };
        // star and bsdtar add the number as a fourth field.
        let number = fields.next().unwrap_or(name).parse().ok();
        let id = match tag {
            USER => number.or_else(|| accounts.id_of(AccountKind::User, name)),
            GROUP => number.or_else(|| accounts.id_of(AccountKind::Group, name)),
            _ => Some(NO_ID),
        };
        let bits = [('r', 4), ('w', 2), ('x', 1)].iter().filter(|(letter, _)| letters.contains(*letter));
        acl.extend(id.map(|id| ((tag, id), bits.map(|(_, bit)| bit).sum::<u16>())));
    }
    Some(acl)
}

fn parse_binary(value: &[u8]) -> Option<Acl> {
    let (entries, []) = value.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
    let entry = |&[t0, t1, p0, p1, id @ ..]: &[u8; 8]| {
        let tag = u16::from_le_bytes([t0, t1]);
        let id = if matches!(tag, USER | GROUP) { u32::from_le_bytes(id) } else { NO_ID };
        (tag.is_power_of_two() && tag <= OTHER).then_some(((tag, id), u16::from_le_bytes([p0, p1]) & 7))
    };
    entries.iter().map(entry).collect()
}

/// Returns the mode bits that `acl` implies, if the kernel would accept it.
fn implied_mode(acl: &Acl) -> Option<u16> {
    let get = |tag| acl.get(&(tag, NO_ID)).copied();
    let group = get(OWNING_GROUP).and_then(|own| if acl.len() > 3 { get(MASK) } else { Some(own) })?;
    (get(USER).or(get(GROUP)).is_none()).then_some((get(OWNER)? << 6) | (group << 3) | get(OTHER)?)
}

/// Puts an entry's ACLs among its extended attributes, and makes its mode agree with them.
pub(super) fn add_to(xattrs: &mut Xattrs, permissions: &mut u16, records: &PaxRecords, accounts: &mut Accounts) {
    for (name, text) in [(ACCESS, &records.access_acl), (DEFAULT, &records.default_acl)] {
        // The binary form has numbers, which mean the same on every machine.
        let binary = xattrs.remove(name).and_then(|value| parse_binary(&value));
        let Some(acl) = binary.or_else(|| parse_text(text.as_ref()?, accounts)) else { continue };
        let Some(mode) = implied_mode(&acl) else { continue };
        if name == ACCESS {
            *permissions = (*permissions & !0o777) | mode;
        }
        if name == DEFAULT || acl.len() > 3 {
            let entries = acl.iter().flat_map(|((tag, id), bits)| {
                [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat()
            });
            xattrs.insert(name.to_vec(), VERSION.into_iter().chain(entries).collect());
        }
    }
}
