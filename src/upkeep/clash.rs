//! Finds names that a mount cannot show together, because one hides the other.
//!
//! A repository's refs are files, so `app` and `app/v2` exclude each other there. A catalogue has no such
//! guard, and in any store a tag, a package or an image's layer has a path that is not its ref's name.

use std::collections::BTreeMap;
use std::fmt;

use crate::formats::oci;
use crate::source::Summary;
use crate::store::ObjectId;
use crate::text::escape::escaped;
use crate::view::{Section, path_of_ref};

/// A ref, with what decides its paths in a mount.
pub(super) struct NamedStream {
    pub(super) name: Vec<u8>,
    pub(super) stream: ObjectId,
    pub(super) summary: Option<Summary>,
}

/// Two refs that need one path for different things.
pub(super) struct Clash<'n> {
    pub(super) names: [&'n [u8]; 2],
    path: String,
}

impl fmt::Display for Clash<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, second] = self.names.map(|name| oci::image_name(name).map_or(name.to_vec(), String::into_bytes));
        let (first, second, path) = (escaped(&first), escaped(&second), escaped(&self.path));
        write!(f, "the names {first} and {second} clash: a mount can show only one of them at {path}")
    }
}

/// `layers/` and `wasm/` have a subset of the names in `files/`, so they add no clash.
pub(super) fn find_clashes(items: &[NamedStream]) -> Vec<Clash<'_>> {
    let mut clashes = Vec::new();
    let mut owners: BTreeMap<String, (&[u8], ObjectId)> = BTreeMap::new();
    // Layers of one name have the same bytes, and so do not clash with each other.
    for item in items {
        for layer in item.summary.iter().flat_map(|summary| &summary.layers) {
            let path = Section::Files.path_to(oci::layer_name(&layer.diff_id).as_bytes());
            owners.insert(path, (&item.name, layer.stream));
        }
    }
    for item in items {
        let package = item.summary.as_ref().and_then(|summary| summary.package.as_ref());
        let package_path = package.map(|id| Section::Packages.path_to(id.as_bytes()));
        for path in [path_of_ref(&item.name)].into_iter().chain(package_path) {
            let (owner, stream) = *owners.entry(path.clone()).or_insert((&item.name, item.stream));
            if stream != item.stream {
                clashes.push(Clash { names: [owner, &item.name], path });
            }
        }
    }
    for (path, (name, _)) in &owners {
        for folder in path.match_indices('/').map(|(end, _)| &path[..end]) {
            if let Some((owner, _)) = owners.get(folder) {
                clashes.push(Clash { names: [owner, name], path: folder.to_owned() });
            }
        }
    }
    clashes
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn stream(number: u8) -> String {
        format!("{number:064x}")
    }

    /// Returns the path of each clash among items given as a name, a stream's number and fields of a summary.
    fn clashing_paths(items: &[(&str, u8, Value)]) -> Vec<String> {
        let named = |(name, number, fields): &(&str, u8, Value)| {
            let mut summary = json!({"kind": "file", "size": 0, "mtime": 0});
            summary.as_object_mut().unwrap().extend(fields.as_object().cloned().unwrap_or_default());
            NamedStream {
                name: name.as_bytes().to_vec(),
                stream: ObjectId::from_hex(stream(*number)).unwrap(),
                summary: Some(serde_json::from_value(summary).unwrap()),
            }
        };
        find_clashes(&items.iter().map(named).collect::<Vec<_>>()).into_iter().map(|clash| clash.path).collect()
    }

    #[test]
    fn a_name_clashes_with_a_folder_of_names_and_with_a_tag_at_its_path() {
        let of = |first, second| clashing_paths(&[(first, 1, Value::Null), (second, 2, Value::Null)]);
        assert_eq!(of("app/v2/bin", "app"), ["files/app"]);
        assert_eq!(of("oci/host:5000", "oci/host:5000%2Fapp:1"), ["images/host@5000"]);
        assert_eq!(of("oci/app", "oci/app:latest"), ["images/app@latest"]);
        for (first, second) in [("app", "app.v2"), ("app/v1", "app/v2"), ("app@1", "oci/app:1"), ("oci/a", "oci/a%2Fb")]
        {
            assert!(of(first, second).is_empty(), "{first} and {second}");
        }
    }

    #[test]
    fn packages_and_layers_clash_only_with_other_content() {
        let package = json!({"package": "hello@1.0.0"});
        let of_packages = |second| clashing_paths(&[("a", 1, package.clone()), ("b", second, package.clone())]);
        assert_eq!((of_packages(1), of_packages(2)), (vec![], vec!["packages/hello@1.0.0".to_owned()]));

        let diff_id = crate::Sha256Digest::of(b"");
        let image = json!({"layers": [{"diff_id": diff_id, "stream": stream(2), "size": 0}]});
        let layer = oci::layer_name(&diff_id);
        let beside = |name, number| clashing_paths(&[(name, number, Value::Null), ("oci/app:1", 1, image.clone())]);
        let (below, path) = (format!("{layer}/f"), format!("files/{layer}"));
        assert!(beside(&layer, 2).is_empty());
        assert_eq!([beside(&layer, 3), beside(&below, 2)], [[&path[..]]; 2]);
    }
}
