//! `wasm/NAME/`: a binary's digest, its canonical split form, and its parts as files.

use std::collections::HashMap;
use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode, percent_encode_byte};

use crate::content::Content;
use crate::error::Result;
use crate::formats::wasm::{self, Binary, Fragments, PartKind, Payload};
use crate::source::kinds::wasm::{form, fragments, recipe};
use crate::source::{Item, Summary};
use crate::view::metadata::Metadata;
use crate::view::tree::{Builder, LazyTree, Root, Tree};

const DIGEST_FILE: &[u8] = b"digest";
/// The file has `sha256:`, the hex, and a newline.
const DIGEST_FILE_BYTES: u64 = 72;
/// This leaves room for the suffix of a repeated name.
const NAME_BYTES: usize = 240;
const UNSAFE: &AsciiSet = &CONTROLS.add(b'/').add(b'%').add(b'~');

pub(super) fn tree(item: &Item, summary: &Summary) -> Result<Tree> {
    let opened = item.open()?;
    top_tree(&form(&opened)?, fragments(&opened)?, summary.mtime)
}

/// Returns a stored binary's file `digest`, and its name. A recipe has the digest, while the tree takes reading frames.
pub(in crate::view) fn digest_file(item: Arc<Item>, mtime: i64) -> Option<(&'static [u8], Arc<LazyTree>)> {
    item.stored()?.ok()?;
    let build = move || {
        let opened = item.open()?;
        let digest = match recipe(&opened)? {
            Some(recipe) => recipe.header.digest,
            None => wasm::digest(&opened.content()?)?,
        };
        Builder::single_file(format!("{digest}\n").into_bytes().into())
    };
    Some((DIGEST_FILE, Arc::new(LazyTree::new(Root::Known(Metadata::file(DIGEST_FILE_BYTES, 0o644, mtime)), build))))
}

/// Turns a custom section's name into a file name. `~` is escaped so that it can mark repeats.
fn file_name(name: &[u8]) -> String {
    if name.is_empty() {
        return "%".to_owned();
    }
    let only_dots = matches!(name, b"." | b"..");
    let mut text = String::new();
    for chunk in name[..name.len().min(NAME_BYTES)].utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '.' if only_dots => text.push_str(percent_encode_byte(b'.')),
                c if c.is_ascii() || c.is_control() => text.extend(percent_encode(c.to_string().as_bytes(), UNSAFE)),
                c => text.push(c),
            }
        }
        text.extend(percent_encode(chunk.invalid(), UNSAFE));
    }
    while text.len() > NAME_BYTES {
        text.pop();
    }
    text
}

pub(in crate::view) fn top_tree(form: &Content, fragments: Arc<Fragments>, mtime: i64) -> Result<Tree> {
    // A walk of a binary that expands without bound would never end, and this refuses one.
    fragments.splice(form)?;
    binary_tree(Binary::parse(form)?, &fragments, mtime, 0)
}

fn binary_tree(binary: Binary, fragments: &Arc<Fragments>, mtime: i64, depth: usize) -> Result<Tree> {
    wasm::check_depth(depth)?;
    let mut builder = Builder::new(mtime)?;
    for folder in ["custom", "data", "modules", "components"] {
        builder.make_directories(folder.as_bytes())?;
    }
    let form = builder.add_source(binary.form.clone());
    let (mut repeats, mut counts) = (HashMap::new(), HashMap::new());
    for part in &binary.parts {
        let (kind, size, payload) = (part.kind, part.size, part.payload);
        let position = *counts.entry(kind).and_modify(|count| *count += 1).or_insert(0);
        let path = match kind {
            PartKind::Lookalike => continue,
            PartKind::Segment => format!("data/{position}"),
            PartKind::Module => format!("modules/{position}.wasm"),
            PartKind::Component => format!("components/{position}.wasm"),
            PartKind::Custom => {
                let name = file_name(binary.name(part));
                match *repeats.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1) {
                    1 => format!("custom/{name}"),
                    count => format!("custom/{name}~{count}"),
                }
            }
        };
        let folder = path.strip_suffix(".wasm").filter(|_| kind.is_nested());
        let (outer, shared) = (binary.form.clone(), fragments.clone());
        let open = move || shared.nested(&outer, kind, size, payload);
        match payload {
            Payload::Here(offset) => builder.add_range(path.as_bytes(), form, offset, size)?,
            Payload::Fragment(digest) if folder.is_none() => {
                builder.add_file(path.as_bytes(), fragments.plain(digest, size)?)?
            }
            Payload::Fragment(_) => {
                let open = open.clone();
                builder.add_file(path.as_bytes(), fragments.splice_lazily(size, move || Ok(open()?.form)))?;
            }
        }
        if let Some(folder) = folder {
            let fragments = fragments.clone();
            let nested = LazyTree::new(Root::Known(Metadata::directory(mtime)), move || {
                binary_tree(open()?, &fragments, mtime, depth + 1)
            });
            builder.add_nested(folder.as_bytes(), nested)?;
        }
    }

    let (size, form) = (binary.canonical_size()?, binary.form);
    let canonical = Content::lazy(size, move || Binary::parse(&form)?.canonical());
    builder.add_file(b"split.wasm", canonical.clone())?;
    let digest = move || Ok(format!("{}\n", canonical.sha256()?).into_bytes().into());
    builder.add_file(DIGEST_FILE, Content::lazy(DIGEST_FILE_BYTES, digest))?;
    Ok(builder.finish())
}
