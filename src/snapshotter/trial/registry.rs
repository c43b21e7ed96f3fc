//! A registry on the loopback address with one tiny image, which no machine has yet.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::Duration;

use serde_json::{Value, json};

use crate::digest::Sha256Digest;
use crate::error::{Context, Result};
use crate::formats::oci::{self, Platform};

const REQUEST_BYTES: u64 = 16 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const TLS_HANDSHAKE: u8 = 0x16;

pub(super) struct TrialImage {
    pub(super) name: String,
    pub(super) diff_id: Sha256Digest,
}

fn descriptor(media_type: &str, blob: &[u8]) -> Value {
    json!({"mediaType": media_type, "digest": Sha256Digest::of(blob), "size": blob.len()})
}

/// Serves the image for as long as the process lives.
pub(super) fn serve() -> Result<TrialImage> {
    let text = format!("mpkgfs doctor, process {} at {}\n", std::process::id(), chrono::Utc::now());
    let (mut tar, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_ustar());
    header.set_size(text.len() as u64);
    header.set_mode(0o644);
    header.set_uid(0);
    header.set_gid(0);
    tar.append_data(&mut header, "trial", text.as_bytes())?;
    let layer = tar.into_inner()?;
    let diff_id = Sha256Digest::of(&layer);
    let rootfs = json!({"type": "layers", "diff_ids": [diff_id]});
    let config =
        json!({"os": "linux", "architecture": Platform::host().architecture(), "config": {}, "rootfs": rootfs});
    let config = serde_json::to_vec(&config)?;
    let manifest = serde_json::to_vec(&json!({
        "schemaVersion": 2,
        "mediaType": oci::MANIFEST_TYPE,
        "config": descriptor(oci::CONFIG_TYPE, &config),
        "layers": [descriptor(oci::LAYER_TYPE, &layer)],
    }))?;

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("cannot listen on the loopback address")?;
    let name = format!("{}/mpkgfs-doctor:trial", listener.local_addr()?);
    std::thread::Builder::new().name("registry".into()).spawn(move || {
        for connection in listener.incoming().flatten() {
            // containerd reports a request that fails.
            let _ = answer(&connection, &manifest, [&config, &layer]);
        }
    })?;
    Ok(TrialImage { name, diff_id })
}

fn answer(mut connection: &TcpStream, manifest: &[u8], blobs: [&[u8]; 2]) -> io::Result<()> {
    connection.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    let mut request = BufReader::new(connection.take(REQUEST_BYTES));
    // containerd may try TLS first, and falls back on an answer that is plain HTTP.
    if request.fill_buf()?.first() == Some(&TLS_HANDSHAKE) {
        return connection.write_all(b"HTTP/1.0 400 Bad Request\r\n\r\n");
    }
    let head: Vec<_> = request.lines().map_while(io::Result::ok).take_while(|line| !line.is_empty()).collect();
    let first = head.first().map_or("", String::as_str);
    let blob = blobs.into_iter().find(|blob| first.contains(&Sha256Digest::of(blob).hex()));
    let (media_type, body) = blob.map_or((oci::MANIFEST_TYPE, manifest), |blob| ("application/octet-stream", blob));
    let (digest, length) = (Sha256Digest::of(body), body.len());
    let fields = format!("Content-Type: {media_type}\r\nContent-Length: {length}\r\nDocker-Content-Digest: {digest}");
    write!(connection, "HTTP/1.0 200 OK\r\n{fields}\r\n\r\n")?;
    if first.starts_with("HEAD") { Ok(()) } else { connection.write_all(body) }
}
