//! `push`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use indicatif::HumanBytes as Bytes;

use super::output::{Output, counted};
use super::registry_flags::{RegistryFlags, read_keys};
use super::source::check_repository_first;
use crate::error::{Result, ensure};
use crate::registry::is_image_url;
use crate::remote::publish::{PushOptions, PushReport};
use crate::signing::SigningKey;
use crate::text::escape::escaped;
use crate::upkeep::push::to_registry::{self, RegistryPushOptions, RegistryPushReport};

/// Publish a repository to S3 or to a folder for a web server, or one item to a registry
///
/// Uploads what is missing. For S3 or a folder, it prints the digest of the new catalogue; S3 takes the usual AWS_*
/// variables and the profiles in ~/.aws. In a registry, an image gets a packed copy beside it, from which it can be
/// mounted, and is uploaded itself if its tag is missing. Wasm and packages go as ordinary artifacts.
#[derive(Args)]
#[command(
    after_help = "Examples:\n  mpkgfs push repo/ docker://registry.example/app:2\n  mpkgfs push repo/ s3://bucket/store\n  mpkgfs push repo/ /srv/www/store"
)]
pub(super) struct PushArguments {
    repo: PathBuf,
    /// docker://IMAGE, s3://BUCKET/PREFIX, or a folder
    url: OsString,
    /// Withdraw the names that the repository does not have, other pushers' too; in a registry, delete the packed
    /// copies whose image is gone
    #[arg(long)]
    prune: bool,
    /// Download and check what is there, and upload again what is damaged
    #[arg(long)]
    repair: bool,
    /// Sign the catalogue, the packed copy or the artifact with this private key on the curve P-256
    #[arg(long, value_name = "KEY.pem")]
    sign_key: Option<PathBuf>,
    /// Believe what another pusher has signed with this public key too; may be repeated
    #[arg(long, value_name = "PUB.pem", requires = "sign_key")]
    key: Vec<PathBuf>,
    /// The item to push to a registry [default: the one that is named as the destination is]
    #[arg(long, value_name = "NAME")]
    item: Option<PathBuf>,
    /// In a registry, take the tag from another image, or replace a copy that another key has signed; an index is never replaced
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    registry: RegistryFlags,
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(arguments: PushArguments) -> Result<()> {
    let PushArguments { repo, url, prune, repair, sign_key, key, item, force, registry, output } = arguments;
    check_repository_first(&repo, &[url.clone().into()])?;
    let (sign_key, mut keys) = (sign_key.as_deref().map(SigningKey::read).transpose()?, read_keys(&key)?);
    keys.extend(sign_key.iter().map(|key| key.public.clone()));
    let options = PushOptions { prune, repair, sign_key, keys };
    if is_image_url(&url) {
        let to_registry = RegistryPushOptions { item, force, registry: registry.options() };
        return output
            .report(&to_registry::push(&repo, &url.to_string_lossy(), &to_registry, &options)?, pushed_to_registry);
    }
    ensure!(item.is_none() && !force, Refused, "--item and --force are for a docker:// URL; a store gets every item");
    output.report(&crate::upkeep::push::push(&repo, &url, &options)?, pushed)
}

fn pushed_to_registry(report: &RegistryPushReport) -> Vec<String> {
    let RegistryPushReport { item, reference, digest, .. } = report;
    let (verb, signed) = (if report.uploaded { "was uploaded as" } else { "is there already as" }, report.signed);
    let mut lines = vec![format!("{} {verb} {reference}, with the digest {digest}", escaped(item))];
    if let Some(copy) = &report.packed_copy {
        let (packs, size) = (counted(copy.uploaded_packs as u64, "pack"), Bytes(copy.uploaded_bytes));
        let start = if copy.has_recorded_start { ", with a recorded start" } else { "" };
        lines.push(format!("packed copy {}: uploaded {packs} ({size}), reused {}{start}", copy.tag, copy.reused_packs));
    }
    if signed {
        lines.push(format!("signed {}", report.packed_copy.as_ref().map_or(digest, |copy| &copy.digest)));
    }
    lines.extend(report.pruned.iter().map(|tag| format!("deleted {tag}, whose image is gone")));
    lines
}

fn pushed(report: &PushReport) -> Vec<String> {
    let (items, objects) = (counted(report.items as u64, "item"), counted(report.uploaded_objects as u64, "object"));
    let (size, present) = (Bytes(report.uploaded_bytes), report.present_objects);
    let mut lines = vec![format!("pushed {items}: uploaded {objects} ({size}), {present} present already")];
    if report.recorded_items > 0 {
        lines.push(format!("{} with a recorded start", counted(report.recorded_items as u64, "item")));
    }
    if report.other_items > 0 {
        let names = counted(report.other_items as u64, "name");
        lines.push(format!("kept {names} that this repository lacks; --prune withdraws them"));
    }
    lines.push(format!("catalogue {}", report.catalogue));
    lines
}
