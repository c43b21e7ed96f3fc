//! Writes to one repository of a registry, and lists its tags. The client must be one for pushing.

use std::pin::Pin;
use std::task::{Context as TaskContext, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, LINK, LOCATION};
use http::{HeaderName, Method};
use http_body::{Body, Frame, SizeHint};
use reqwest::Response;
use serde::Deserialize;
use url::Url;

use super::RegistryClient;
use super::session::PUSH_TIMEOUT;
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, Error, ErrorKind, Result, ensure, error};
use crate::formats::oci::{self, Descriptor};
use crate::limits;
use crate::network::{self, AttemptError, block_on};

const FRAME_BYTES: u64 = 256 << 10;
/// An upload that is slower than this counts as stalled.
const SLOWEST_BYTES_PER_SECOND: u64 = 128 << 10;

/// A blob as a request's body, which is read as it is sent.
struct BlobBody {
    content: Content,
    sent: u64,
    advance: indicatif::ProgressBar,
}

impl Body for BlobBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut TaskContext) -> Poll<Option<Result<Frame<Bytes>>>> {
        let (offset, length) = (self.sent, FRAME_BYTES.min(self.content.size() - self.sent));
        self.sent += length;
        self.advance.set_position(self.sent);
        Poll::Ready((length > 0).then(|| Ok(Frame::data(self.content.read_vec(offset, length)?.into()))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.content.size() - self.sent)
    }
}

fn header_of(response: &Response, name: HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

/// Returns the target of a header such as `Link: </v2/app/tags/list?last=b>; rel="next"`.
fn next_page(response: &Response) -> Option<Url> {
    let link = header_of(response, LINK)?.split(',').find(|link| link.contains("next"))?;
    response.url().join(link.split_once('<')?.1.split_once('>')?.0).ok()
}

impl RegistryClient {
    pub(crate) fn has_blob(&self, digest: Sha256Digest) -> Result<bool> {
        let session = self.route.first_session()?;
        let url = session.url(&format!("blobs/{digest}"));
        // A signed URL may refuse a HEAD, and every server takes a GET of one byte.
        let ask = || session.request(Method::GET, &url, &|request| request.header(http::header::RANGE, "bytes=0-0"));
        Ok(session.optional(ask).with_context(|| format!("blob {digest}"))?.is_some())
    }

    /// Uploads a blob in one request, which every registry takes. `bar` is set to how much has been sent.
    pub(crate) fn upload(&self, digest: Sha256Digest, content: &Content, bar: &indicatif::ProgressBar) -> Result<()> {
        let session = self.route.first_session()?;
        let timeout = PUSH_TIMEOUT + Duration::from_secs(content.size() / SLOWEST_BYTES_PER_SECOND);
        let attempt = || {
            let begun = session
                .request(Method::POST, &session.url("blobs/uploads/"), &|post| post.header(CONTENT_LENGTH, 0))?;
            let place = header_of(&begun, LOCATION).and_then(|location| begun.url().join(location).ok());
            let mut place = place.ok_or_else(|| error!(Damaged, "the registry names no place for the upload"))?;
            place.query_pairs_mut().append_pair("digest", &digest.to_string());
            let put = session.request(Method::PUT, &place, &|put| {
                let body = BlobBody { content: content.clone(), sent: 0, advance: bar.clone() };
                let put = put.header(CONTENT_TYPE, "application/octet-stream").header(CONTENT_LENGTH, content.size());
                put.timeout(timeout).body(reqwest::Body::wrap(body))
            });
            match put {
                // The registry has lost the upload, as at a restart.
                Err(AttemptError::Fatal(error)) if error.kind() == ErrorKind::NotFound => {
                    Err(AttemptError::transient(error))
                }
                put => put.map(drop),
            }
        };
        session.with_retries(attempt).with_context(|| format!("cannot upload blob {digest}"))
    }

    /// Uploads a blob unless the registry has it, and returns whether it did.
    pub(crate) fn put_blob(&self, digest: Sha256Digest, content: &Content) -> Result<bool> {
        // No byte of an empty blob can be asked for.
        let is_missing = content.size() == 0 || !self.has_blob(digest)?;
        if is_missing {
            self.upload(digest, content, &indicatif::ProgressBar::hidden())?;
        }
        Ok(is_missing)
    }

    pub(crate) fn put_document(&self, media_type: &str, bytes: Vec<u8>) -> Result<Descriptor> {
        let descriptor = Descriptor::of(media_type, &bytes);
        self.put_blob(descriptor.digest, &bytes.into())?;
        Ok(descriptor)
    }

    /// Puts a manifest in OCI's format under a tag or under its digest.
    pub(crate) fn put_manifest(&self, version: &str, manifest: &[u8]) -> Result<()> {
        let session = self.route.first_session()?;
        let url = session.url(&format!("manifests/{version}"));
        let put = || {
            session
                .request(Method::PUT, &url, &|put| put.header(CONTENT_TYPE, oci::MANIFEST_TYPE).body(manifest.to_vec()))
        };
        session.with_retries(put).map(drop).with_context(|| format!("cannot upload the manifest {version}"))
    }

    /// Deletes a manifest and its tags. One that is gone already is no error.
    pub(crate) fn delete_manifest(&self, digest: Sha256Digest) -> Result<()> {
        let session = self.route.first_session()?;
        let delete = || session.request(Method::DELETE, &session.url(&format!("manifests/{digest}")), &|delete| delete);
        session.optional(delete).map(drop).with_context(|| format!("cannot delete the manifest {digest}"))
    }

    pub(crate) fn tags(&self) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Page {
            tags: Option<Vec<String>>,
        }
        let session = self.route.first_session()?;
        let (mut tags, mut next) = (Vec::new(), Some(session.url("tags/list")));
        while let Some(url) = next.take() {
            let ask = || {
                let response = session.request(Method::GET, &url, &|get| get)?;
                Ok((
                    next_page(&response),
                    block_on(network::read_body(response, "its list of tags", limits::JSON_BYTES))?,
                ))
            };
            let Some((link, json)) = session.optional(ask)? else { break };
            let page = serde_json::from_slice::<Page>(&json).context("its list of tags")?.tags.unwrap_or_default();
            next = link.filter(|link| !page.is_empty() && *link != url);
            tags.extend(page);
            ensure!(tags.len() <= limits::TAGS, TooLarge, "it has over {} tags", limits::TAGS);
        }
        Ok(tags)
    }
}
