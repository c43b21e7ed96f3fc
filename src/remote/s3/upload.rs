//! The requests to a bucket that only `push` and `gc` make: writes, listings and deletions.

use std::time::Duration;

use futures_util::TryStreamExt;
use http::{HeaderMap, Method};
use object_store::{Attribute, ObjectStore, ObjectStoreExt, PutMode, PutOptions, PutPayload, UpdateVersion};

use super::Bucket;
use crate::error::{Context, Result};
use crate::network::{Attempt, RetryPolicy, TIMEOUT};
use crate::remote::client::{DOWNLOAD_RETRIES, etag_of, transfer_time};
use crate::remote::rejection::rejected_status;
use crate::remote::transport::{ListedFile, Transport, within};

/// No reader waits for an upload, so it gets all of its attempts, however slow they are.
const UPLOAD_RETRIES: RetryPolicy =
    RetryPolicy { time_limit: Duration::MAX, retry_after_limit: Duration::from_secs(360), ..DOWNLOAD_RETRIES };

impl Bucket {
    fn retry<T>(&self, name: &str, attempt: impl Fn() -> Attempt<T>) -> Result<T> {
        let subject = format!("{}/{name}", self.url);
        UPLOAD_RETRIES.run(&subject, |_| attempt()).context(&subject)
    }

    /// Writes a file that never changes.
    pub(in crate::remote) fn put(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let payload = PutPayload::from(bytes);
        self.retry(name, || self.upload(name, &payload, PutMode::Overwrite, "max-age=31536000, immutable"))
    }

    /// Writes a file that changes, if it still has `etag` or, with none, does not exist. Returns whether it did.
    /// `may_try` comes before each attempt.
    pub(in crate::remote) fn replace(
        &self,
        name: &str,
        bytes: Vec<u8>,
        etag: Option<&str>,
        may_try: impl Fn() -> Result<()>,
    ) -> Result<bool> {
        let payload = PutPayload::from(bytes);
        let upload = |etag: Option<&str>| {
            may_try()?;
            let update = |etag: &str| PutMode::Update(UpdateVersion { e_tag: Some(etag.to_owned()), version: None });
            self.upload(name, &payload, etag.map_or(PutMode::Create, update), "no-cache")
        };
        let current_etag = || etag_of(&self.request(Method::HEAD, name, &HeaderMap::new()).ok()?);
        self.retry(name, || {
            let mut outcome = upload(etag);
            // Ceph takes an ETag only without its quotes, and others only with them.
            if let (Some(400 | 412), Some(etag)) = (rejected_status(&outcome), etag)
                && current_etag().as_deref() == Some(etag)
            {
                let bare = etag.trim_start_matches("W/").trim_matches('"');
                let second = upload(Some(&if etag.starts_with('"') { bare.to_owned() } else { format!("\"{bare}\"") }));
                if rejected_status(&second) != Some(400) {
                    outcome = second;
                }
            }
            match (rejected_status(&outcome), etag) {
                // 409 is a rival's write at the same moment, and 404 a file that has been removed.
                (Some(304 | 409 | 412), _) | (Some(404), Some(_)) => Ok(false),
                _ => outcome.map(|()| true),
            }
        })
    }

    fn upload(&self, name: &str, payload: &PutPayload, mode: PutMode, cache_control: &'static str) -> Attempt<()> {
        let mut options = PutOptions::from(mode);
        options.attributes.insert(Attribute::CacheControl, cache_control.into());
        let (key, timeout) = (self.key(name), TIMEOUT + transfer_time(payload.content_length()));
        self.attempt(|store| within(timeout, store.put_opts(&key, payload.clone(), options.clone())).map(drop))
    }

    /// Deletes a file, if it is there. `may_try` comes before each attempt.
    pub(in crate::remote) fn delete(&self, name: &str, may_try: impl Fn() -> Result<()>) -> Result<()> {
        self.retry(name, || {
            may_try()?;
            let outcome = self.attempt(|store| within(TIMEOUT, store.delete(&self.key(name))));
            if rejected_status(&outcome) == Some(404) { Ok(()) } else { outcome }
        })
    }

    /// Returns the files that lie directly in a folder.
    pub(in crate::remote) fn list(&self, folder: &str) -> Result<Vec<ListedFile>> {
        let list = |store: &dyn ObjectStore| {
            let (mut listing, mut files) = (store.list(Some(&self.key(folder))), Vec::new());
            while let Some(file) = within(TIMEOUT, listing.try_next())? {
                let name = file.location.filename().unwrap_or_default().to_owned();
                // Another store may lie below this one.
                if file.location == self.key(&format!("{folder}/{name}")) {
                    files.push(ListedFile { name, size: file.size, modified: file.last_modified.into() });
                }
            }
            Ok(files)
        };
        self.retry(folder, || self.attempt(list))
    }
}
