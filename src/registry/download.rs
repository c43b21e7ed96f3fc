//! A blob's bytes, taken up again where they stopped if the connection breaks.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use http::header::RANGE;
use http::{HeaderMap, HeaderValue};
use reqwest::Response;

use super::session::Session;
use crate::digest::Sha256Digest;
use crate::error::{Result, error};
use crate::formats::oci::CheckedReader;
use crate::network::{self, Attempt, AttemptError, block_on};

/// A blob from a registry. Its last read fails unless it matched its digest.
pub(super) type Download = CheckedReader<Transfer>;

pub(super) struct Transfer {
    session: Arc<Session>,
    digest: Sha256Digest,
    /// The URL of a layer that registries may not hold.
    url: Option<String>,
    size: u64,
    response: Option<Response>,
    /// Where in the blob the response's next byte is. A server that ignores ranges starts again from 0.
    position: u64,
    received: u64,
    unread: Bytes,
}

impl Transfer {
    /// Begins to download a blob, from `url` if the manifest gives one for it.
    pub(super) fn start(
        session: &Arc<Session>,
        digest: Sha256Digest,
        size: u64,
        url: Option<&str>,
    ) -> Result<Download> {
        let (url, session, unread) = (url.map(str::to_owned), session.clone(), Bytes::new());
        let mut transfer = Self { session, digest, url, size, response: None, position: 0, received: 0, unread };
        let response = transfer.session.clone().with_retries(|| transfer.connect())?;
        Ok(CheckedReader::new(Self { response: Some(response), ..transfer }, digest, size))
    }

    fn connect(&mut self) -> Attempt<Response> {
        let mut headers = HeaderMap::new();
        if self.received > 0 {
            headers.insert(RANGE, HeaderValue::try_from(format!("bytes={}-", self.received)).expect("it is ASCII"));
        }
        let response = match &self.url {
            None => self.session.get(&format!("blobs/{}", self.digest), &headers)?,
            Some(url) => self.session.get_foreign(url, headers)?,
        };
        self.position = network::range_start(&response, self.received)?;
        Ok(response)
    }

    /// Returns the next bytes that are new.
    fn receive(&mut self) -> Attempt<Bytes> {
        let mut response = match self.response.take() {
            Some(response) => response,
            None => self.connect()?,
        };
        while let Some(mut piece) = block_on(response.chunk())? {
            let repeated = (self.received - self.position).min(piece.len() as u64);
            self.position += piece.len() as u64;
            piece.advance(repeated as usize);
            if !piece.is_empty() {
                self.received = self.position;
                self.response = Some(response);
                return Ok(piece);
            }
        }
        Err(AttemptError::transient(error!(Io, "the download ended after {} of {} bytes", self.received, self.size)))
    }
}

impl Read for Transfer {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() && self.received < self.size {
            self.unread = self.session.clone().with_retries(|| self.receive())?;
        }
        let length = buf.len().min(self.unread.len());
        self.unread.copy_to_slice(&mut buf[..length]);
        Ok(length)
    }
}
