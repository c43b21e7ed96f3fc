//! Reads a blob from containerd's content store.

use std::io::{self, Read};
use std::pin::pin;
use std::time::Duration;

use bytes::{Buf, Bytes};
use tonic::{Status, Streaming};

use super::client::{ContainerdClient, explain};
use super::messages::{ReadRequest, ReadResponse};
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::network::block_on;

const READ_BLOB: &str = "/containerd.services.content.v1.Content/Read";
const CHECK_PERIOD: Duration = Duration::from_millis(100);

pub(crate) struct BlobReader<C> {
    answers: Streaming<ReadResponse>,
    unread: Bytes,
    /// Reading fails as soon as this does.
    check_wanted: C,
}

fn wait<T>(answer: impl Future<Output = Result<T, Status>>, check_wanted: impl Fn() -> Result<()>) -> Result<T> {
    let mut answer = pin!(answer);
    loop {
        check_wanted()?;
        if let Ok(outcome) = block_on(async { tokio::time::timeout(CHECK_PERIOD, &mut answer).await }) {
            return outcome.map_err(|status| explain(&status));
        }
    }
}

impl<C: Fn() -> Result<()>> BlobReader<C> {
    pub(crate) fn open(client: &ContainerdClient, digest: Sha256Digest, check_wanted: C) -> Result<Self> {
        let answers = wait(client.begin(READ_BLOB, ReadRequest { digest: digest.to_string() }), &check_wanted)?;
        Ok(Self { answers, unread: Bytes::new(), check_wanted })
    }
}

impl<C: Fn() -> Result<()>> Read for BlobReader<C> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            let Some(answer) = wait(self.answers.message(), &self.check_wanted)? else { return Ok(0) };
            self.unread = answer.data;
        }
        let length = buf.len().min(self.unread.len());
        self.unread.copy_to_slice(&mut buf[..length]);
        Ok(length)
    }
}
