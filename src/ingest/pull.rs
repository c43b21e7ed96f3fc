//! `pull`: an image from an OCI registry.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use oci_client::client::{BlobResponse, ClientConfig, ClientProtocol};
use oci_client::errors::{OciDistributionError, OciErrorCode};
use oci_client::manifest::{
    IMAGE_MANIFEST_LIST_MEDIA_TYPE, IMAGE_MANIFEST_MEDIA_TYPE, OCI_IMAGE_INDEX_MEDIA_TYPE, OCI_IMAGE_MEDIA_TYPE,
};
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, Reference};

use super::feed::Reader;
use super::image::{self, Blobs};
use super::init::open_or_create;
use super::registry_auth;
use super::report::Imported;
use super::streams::Streams;
use crate::digest::Sha256Digest;
use crate::error::{Context, Error, ErrorKind, Result, ensure, error};
use crate::escape::escaped;
use crate::formats::oci::{self, Descriptor, Platform};
use crate::network::{self, block_on};

const ATTEMPTS: u32 = 5;
const MANIFEST_TYPES: [&str; 4] =
    [OCI_IMAGE_INDEX_MEDIA_TYPE, OCI_IMAGE_MEDIA_TYPE, IMAGE_MANIFEST_LIST_MEDIA_TYPE, IMAGE_MANIFEST_MEDIA_TYPE];

#[derive(Default)]
pub(crate) struct PullOptions {
    pub(crate) name: Option<String>,
    pub(crate) platform: Option<Platform>,
    pub(crate) plain_http: bool,
    pub(crate) auth_file: Option<PathBuf>,
}

pub(crate) fn pull(repository: &Path, image: &str, options: &PullOptions) -> Result<Vec<Imported>> {
    let has_login = image
        .split('/')
        .find(|part| !matches!(*part, "docker:" | ""))
        .is_some_and(|host| host.contains('@') && !host.contains("@sha256:"));
    ensure!(
        !(has_login && image.contains('/')),
        Refused,
        "an image's name holds no credentials; log in with `podman login` or `docker login`"
    );
    let reference: Reference = (image.strip_prefix("docker://").unwrap_or(image).parse()).map_err(|cause| {
        error!(Refused, "\"{}\" is not an image such as registry.example/app:1: {cause}", escaped(image))
    })?;
    let location = format!("{}/{}", reference.registry(), reference.repository());
    let name = options
        .name
        .clone()
        .unwrap_or_else(|| reference.tag().map_or_else(|| reference.whole(), |tag| format!("{location}:{tag}")));
    oci::tag_ref(&name)?;

    network::start()?;
    let protocol = if options.plain_http { ClientProtocol::Http } else { ClientProtocol::Https };
    let config = ClientConfig {
        protocol,
        connect_timeout: Some(network::SILENCE),
        read_timeout: Some(3 * network::SILENCE),
        ..ClientConfig::default()
    };
    let client = Client::try_from(config).map_err(explain)?;
    let mut registry = Registry {
        client,
        auth: registry_auth::find(&location, options.auth_file.as_deref())?,
        reference,
        first: Vec::new(),
    };
    let fetch = |registry: &mut Registry| {
        registry.first = registry.fetch_manifest(&registry.reference)?;
        let first = Descriptor::new("", Sha256Digest::of(&registry.first), registry.first.len() as u64);
        let asked = registry.reference.digest();
        ensure!(
            asked.is_none_or(|asked| asked == first.digest.to_string()),
            Damaged,
            "its manifest hashes to {}",
            first.digest
        );
        image::choose_manifest(registry, &[first], options.platform.as_ref())
    };
    let manifest = fetch(&mut registry).context(escaped(image))?;

    let repository = open_or_create(repository)?;
    let streams = Streams::begin(&repository)?;
    let imported = image::import_manifest(&streams, &registry, manifest, &[name]).context(escaped(image))?;
    streams.transaction.commit()?;
    Ok(imported)
}

struct Registry {
    client: Client,
    reference: Reference,
    auth: RegistryAuth,
    /// The manifest or index that the reference names.
    first: Vec<u8>,
}

/// An error of kind `Io` is worth another attempt.
fn explain(cause: OciDistributionError) -> Error {
    use OciDistributionError::*;
    let text = network::describe(&cause);
    let has_code = |codes: &[OciErrorCode]| matches!(&cause, RegistryError { envelope, .. } if envelope.errors.iter().any(|error| codes.contains(&error.code)));
    let status = match &cause {
        ServerError { code, .. } => Some(*code),
        RequestError(error) => error.status().map(|status| status.as_u16()),
        _ => None,
    };
    if matches!(cause, AuthenticationFailure(_) | UnauthorizedError { .. })
        || matches!(status, Some(401 | 403))
        || has_code(&[OciErrorCode::Unauthorized, OciErrorCode::Denied])
    {
        return error!(Refused, "the registry denied access ({text}); log in with `podman login` or `docker login`");
    }
    if text.contains("InvalidContentType") {
        return error!(Refused, "the registry does not speak TLS ({text}); use --plain-http if that is intended");
    }
    let passing = match status {
        Some(status) => status >= 500 || matches!(status, 408 | 429),
        None => matches!(cause, RequestError(_) | IoError(_)) && !text.contains("certificate"),
    };
    Error::new(
        if passing || has_code(&[OciErrorCode::Toomanyrequests]) { ErrorKind::Io } else { ErrorKind::Refused },
        text,
    )
}

fn with_retries<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    for failures in 1..ATTEMPTS {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::Io => {
                tracing::debug!("{error}; trying again");
                std::thread::sleep(network::backoff(failures));
            }
            outcome => return outcome,
        }
    }
    attempt()
}

impl Registry {
    fn fetch_manifest(&self, reference: &Reference) -> Result<Vec<u8>> {
        with_retries(|| {
            Ok(block_on(self.client.pull_manifest_raw(reference, &self.auth, &MANIFEST_TYPES))
                .map_err(explain)?
                .0
                .into())
        })
    }
}

impl Blobs for Registry {
    fn blob(&self, descriptor: &Descriptor) -> Result<Reader> {
        let (client, reference) = (self.client.clone(), self.reference.clone());
        Ok(Box::new(Download {
            client,
            reference,
            descriptor: descriptor.clone(),
            body: None,
            unread: io::Cursor::default(),
            received: 0,
            repeated: 0,
        }))
    }

    fn manifest(&self, descriptor: &Descriptor) -> Result<Reader> {
        let is_first = Sha256Digest::of(&self.first) == descriptor.digest;
        let bytes = if is_first {
            self.first.clone()
        } else {
            self.fetch_manifest(&self.reference.clone_with_digest(descriptor.digest.to_string()))?
        };
        Ok(Box::new(io::Cursor::new(bytes)))
    }

    fn is_slow(&self) -> bool {
        true
    }
}

/// A blob, taken up again where it stopped if the connection breaks. The caller checks its digest.
struct Download {
    client: Client,
    reference: Reference,
    descriptor: Descriptor,
    body: Option<BoxStream<'static, io::Result<Vec<u8>>>>,
    unread: io::Cursor<Vec<u8>>,
    received: u64,
    /// What a server that ignores ranges is about to send a second time.
    repeated: u64,
}

impl Download {
    fn connect(&mut self) -> Result<BoxStream<'static, io::Result<Vec<u8>>>> {
        let digest = self.descriptor.digest.to_string();
        let response = match self.received {
            0 => block_on(self.client.pull_blob_stream(&self.reference, digest.as_str())).map(BlobResponse::Full),
            offset => block_on(self.client.pull_blob_stream_partial(&self.reference, digest.as_str(), offset, None)),
        };
        let body;
        (body, self.repeated) = match response.map_err(explain)? {
            BlobResponse::Full(body) => (body, self.received),
            BlobResponse::Partial(body) => (body, 0),
        };
        Ok(body.stream.map(|piece| piece.map(Vec::from)).boxed())
    }

    /// The next bytes that are new.
    fn receive(&mut self) -> Result<Vec<u8>> {
        let mut body = self.body.take().map_or_else(|| self.connect(), Ok)?;
        loop {
            let piece = block_on(body.next()).ok_or_else(|| {
                error!(Io, "the download ended after {} of {} bytes", self.received, self.descriptor.size)
            })?;
            let mut piece = piece.map_err(|cause| error!(Io, "the download broke: {}", network::describe(&cause)))?;
            self.repeated -= piece.drain(..self.repeated.min(piece.len() as u64) as usize).len() as u64;
            if !piece.is_empty() {
                self.received += piece.len() as u64;
                self.body = Some(body);
                return Ok(piece);
            }
        }
    }
}

impl Read for Download {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if self.unread.position() == self.unread.get_ref().len() as u64 && self.received < self.descriptor.size {
            self.unread = io::Cursor::new(with_retries(|| self.receive())?);
        }
        self.unread.read(buf)
    }
}
