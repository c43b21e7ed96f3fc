//! The names of images and layers, as refs and as paths in a mount.

use crate::digest::Sha256Digest;
use crate::error::{Result, ensure};
use crate::limits;
use crate::text::escape::escaped;

/// The refs that tag images begin with this prefix.
pub(crate) const TAGS: &[u8] = b"oci/";

/// The folder of a layout that holds its blobs. Split Wasm keeps its fragments in the same way.
pub(crate) const BLOBS: &str = "blobs/sha256";

pub(crate) fn blob_path(digest: &Sha256Digest) -> String {
    format!("{BLOBS}/{}", digest.hex())
}

/// Completes `demo` to `demo:latest`.
fn with_tag(image: &str) -> String {
    let last = image.rsplit('/').next().unwrap_or(image);
    if last.contains([':', '@']) { image.to_owned() } else { format!("{image}:latest") }
}

/// Returns the name of the ref that tags `image`.
pub(crate) fn tag_ref(image: &str) -> Result<Vec<u8>> {
    // The form that a mount shows is accepted too.
    let typed = match image.rsplit_once('@') {
        Some((name, tag)) if !tag.contains([':', '/']) => format!("{name}:{tag}"),
        _ => image.to_owned(),
    };
    let image = &typed;
    let name = [TAGS, with_tag(image).replace('%', "%25").replace('/', "%2F").as_bytes()].concat();
    ensure!(
        name.len() - TAGS.len() <= limits::NAME_BYTES,
        TooLarge,
        "the image name {} is too long: it takes {} bytes, with 3 for each slash, and the limit is {}; \
         choose a shorter one with --name",
        escaped(image),
        name.len() - TAGS.len(),
        limits::NAME_BYTES
    );
    // Such a name would share its path with another name.
    let is_ambiguous = image.contains(',') || image.replace("@sha256:", "").contains('@');
    let usable = !is_ambiguous
        && !image.is_empty()
        && !image.starts_with(['@', ':'])
        && !image.ends_with([':', '/'])
        && image_path(&name).is_some();
    ensure!(usable, Refused, "\"{}\" cannot name an image: use the form NAME:TAG", escaped(image));
    Ok(name)
}

/// Returns `NAME:TAG` for a ref that tags an image.
pub(crate) fn image_name(ref_name: &[u8]) -> Option<String> {
    let encoded = str::from_utf8(ref_name.strip_prefix(TAGS)?).ok()?;
    Some(with_tag(&encoded.replace("%2F", "/").replace("%25", "%")))
}

/// Returns the path under `images/` of the image that a ref tags, or `None` if the ref is no usable tag.
pub(crate) fn image_path(ref_name: &[u8]) -> Option<Vec<u8>> {
    let image = image_name(ref_name)?;
    // overlayfs and podman take `:` and `,` as separators.
    let path = image.replace("@sha256:", "@sha256-").replace(':', "@").replace(',', "_").into_bytes();
    crate::store::repository::check_ref_name(&path).is_ok().then_some(path)
}

/// Returns the name of an image's layer under `layers/` and `files/`.
pub(crate) fn layer_name(diff_id: &Sha256Digest) -> String {
    format!("sha256-{}", diff_id.hex())
}

/// Returns the diff id that [`layer_name`] made `name` from.
pub(crate) fn diff_id_in(name: &[u8]) -> Option<Sha256Digest> {
    Sha256Digest::from_hex(str::from_utf8(name.strip_prefix(b"sha256-")?).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn image_names_become_paths_without_separators() {
        let path = |image| String::from_utf8(image_path(&tag_ref(image).unwrap()).unwrap()).unwrap();
        assert_eq!(path("demo:1"), "demo@1");
        assert_eq!(path("example.test:5000/a/b"), "example.test@5000/a/b@latest");
        assert_eq!(path("a%2Fb@sha256:00"), "a%2Fb@sha256-00");
        assert_eq!(image_path(b"oci/a,b").unwrap(), b"a_b@latest");
        assert_eq!(tag_ref("demo@1").unwrap(), b"oci/demo:1");
        assert_eq!(tag_ref("a/b:1").unwrap(), b"oci/a%2Fb:1");
        assert!(["../x:1", "", "a//b", "a:", "a,b"].iter().all(|image| tag_ref(image).is_err()));
    }

    #[test]
    fn a_name_that_no_file_can_have_is_refused_as_too_long() {
        assert!(tag_ref(&format!("a/{}:1", "b".repeat(249))).is_ok());
        let error = tag_ref(&format!("a/{}:1", "b".repeat(250))).unwrap_err().to_string();
        assert!(error.contains("too long") && error.contains("256 bytes"), "{error}");
    }
}
