//! The keys that sign requests, sought where AWS's own tools seek them, and in the same order.

use std::io::Read;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use serde::Deserialize;

use super::settings::{Profile, Setting};
use crate::error::{Context, Result, bail, ensure, error};
use crate::network::{self, SILENCE, block_on};
use crate::remote::transport::{self, Transport};

const INSTANCE_METADATA: &str = "http://169.254.169.254";
const CONTAINER_METADATA: &str = "http://169.254.170.2";
/// Outside EC2 nothing answers, and a public bucket waits this long.
const INSTANCE_PATIENCE: Duration = Duration::from_secs(1);
/// A program may be waiting for a person.
const PROGRAM_PATIENCE: Duration = Duration::from_secs(60);
const ANSWER_BYTES: usize = 64 << 10;
/// Keys are renewed this long before they expire, or halfway through a shorter life.
const RENEWAL_MARGIN: Duration = Duration::from_secs(300);

/// As a `credential_process` and the metadata services give them.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Keys {
    pub(super) access_key_id: String,
    pub(super) secret_access_key: String,
    #[serde(alias = "Token")]
    pub(super) session_token: Option<String>,
    expiration: Option<String>,
}

impl Keys {
    fn of_settings(id: Option<Setting>, secret: Option<Setting>, token: Option<Setting>) -> Result<Option<Self>> {
        let (id, secret) = match (id, secret) {
            (Some(id), Some(secret)) => (id, secret),
            (Some(id), None) => bail!(Refused, "{} is set, but its secret access key is not", id.name),
            (None, Some(secret)) => bail!(Refused, "{} is set, but its access key id is not", secret.name),
            (None, None) => return Ok(None),
        };
        let session_token = token.map(|token| token.value);
        let keys = Self { access_key_id: id.value, secret_access_key: secret.value, session_token, expiration: None };
        keys.checked().context(id.name).map(Some)
    }

    fn parse(json: &[u8]) -> Result<Self> {
        // serde's message could quote a secret.
        let keys = serde_json::from_slice::<Self>(json).ok();
        keys.ok_or_else(|| error!(Io, "its answer is not JSON with AccessKeyId and SecretAccessKey"))?.checked()
    }

    /// object_store panics on what does not fit in a header.
    fn checked(mut self) -> Result<Self> {
        self.session_token.take_if(|token| token.is_empty());
        self.expiration.take_if(|time| time.is_empty());
        let fits = |text: &String| !text.chars().any(char::is_control);
        let all_fit = fits(&self.access_key_id) && self.session_token.iter().all(fits);
        ensure!(all_fit, Refused, "the key id or its session token has a control character");
        ensure!(self.expiration.is_none() || self.time_left().is_some(), Io, "Expiration is not an RFC 3339 time");
        Ok(self)
    }

    fn time_left(&self) -> Option<Duration> {
        let end = chrono::DateTime::parse_from_rfc3339(self.expiration.as_ref()?).ok()?;
        Some((end.to_utc() - chrono::Utc::now()).to_std().unwrap_or_default())
    }

    pub(super) fn renewal(&self) -> Option<Instant> {
        let left = self.time_left()?;
        Instant::now().checked_add(left - RENEWAL_MARGIN.min(left / 2))
    }

    pub(super) fn has_expired(&self) -> bool {
        self.time_left() == Some(Duration::ZERO)
    }
}

pub(super) fn in_variables() -> Result<Option<Keys>> {
    Keys::of_settings(
        Setting::variable(&["AWS_ACCESS_KEY_ID"]),
        Setting::variable(&["AWS_SECRET_ACCESS_KEY"]),
        Setting::variable(&["AWS_SESSION_TOKEN", "AWS_TOKEN"]),
    )
}

/// Returns the settings that say whose keys will be found, without running a program or asking a server.
pub(super) fn account(profile: &Profile) -> String {
    // The id of a temporary key changes at each renewal.
    let is_temporary = profile.setting(&["AWS_SESSION_TOKEN", "AWS_TOKEN"], "aws_session_token").is_some();
    let key_id = profile.setting(&["AWS_ACCESS_KEY_ID"], "aws_access_key_id").filter(|_| !is_temporary);
    let role = profile.setting(&["AWS_ROLE_ARN"], "role_arn");
    let [key_id, role] = [key_id, role].map(|setting| setting.map(|setting| setting.value).unwrap_or_default());
    format!("{} {key_id} {role}", profile.name)
}

/// `None` if this machine has no credentials. The files are read anew, since other tools renew keys there.
pub(super) fn find(region: &str, transport: &Transport) -> Result<Option<Keys>> {
    if let Some(keys) = in_variables()? {
        return Ok(Some(keys));
    }
    let profile = Profile::load()?;
    let role = profile.setting(&["AWS_ROLE_ARN"], "role_arn");
    let token_file = profile.setting(&["AWS_WEB_IDENTITY_TOKEN_FILE"], "web_identity_token_file");
    if let (Some(role), Some(token_file)) = (role, token_file) {
        return of_web_identity(&profile, role, &token_file, region, transport).context(token_file.name).map(Some);
    }
    if let Some(keys) = in_profile(&profile)? {
        return Ok(Some(keys));
    }
    if let Some(path) = Setting::variable(&["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"]) {
        ensure!(path.value.starts_with('/'), Refused, "{} must begin with /", path.name);
        return block_on(of_container(&format!("{CONTAINER_METADATA}{}", path.value))).context(path.name).map(Some);
    }
    if let Some(url) = Setting::variable(&["AWS_CONTAINER_CREDENTIALS_FULL_URI"]) {
        return block_on(of_container(&url.value)).context(url.name).map(Some);
    }
    if Setting::variable(&["AWS_EC2_METADATA_DISABLED"]).is_some_and(|setting| setting.is_true()) {
        return Ok(None);
    }
    let variables = ["AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_METADATA_ENDPOINT"];
    let service = match profile.setting(&variables, "ec2_metadata_service_endpoint") {
        Some(setting) => setting.url()?,
        None => INSTANCE_METADATA.to_owned(),
    };
    match block_on(of_instance(&service)) {
        Ok(keys) => Ok(Some(keys)),
        Err(error) => {
            tracing::debug!("the metadata service gives no credentials: {error}");
            Ok(None)
        }
    }
}

fn in_profile(profile: &Profile) -> Result<Option<Keys>> {
    let login = ["role_arn", "sso_session", "sso_start_url", "login_session"].iter().find_map(|key| profile.get(key));
    let program = profile.get("credential_process");
    // The AWS CLI holds the sessions behind these, and asks for a second factor where a role needs one.
    if let Some(login) = login.filter(|_| program.is_none()) {
        let mut command = Command::new("aws");
        command.args(["configure", "export-credentials", "--format", "process", "--profile", &profile.name]);
        return of_program(command)
            .context("it needs `aws configure export-credentials`")
            .context(login.name)
            .map(Some);
    }
    let [id, secret, token] =
        ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"].map(|key| profile.get(key));
    match (Keys::of_settings(id, secret, token)?, program) {
        (None, Some(program)) => {
            let mut command = Command::new("/bin/sh");
            command.args(["-c", &program.value]);
            of_program(command).context(program.name).map(Some)
        }
        (keys, _) => Ok(keys),
    }
}

/// The program keeps our stderr, for its prompts and complaints.
fn of_program(mut command: Command) -> Result<Keys> {
    let spawned = crate::sys::with_signals_unblocked(&mut command).stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
    let mut child = spawned.map_err(|cause| error!(Io, "it cannot be run: {}", cause.kind()))?;
    let (output, (sender, receiver)) = (child.stdout.take().expect("it is piped"), std::sync::mpsc::channel());
    std::thread::Builder::new().name("credentials".into()).spawn(move || {
        let mut answer = Vec::new();
        let _ = sender.send(output.take(ANSWER_BYTES as u64).read_to_end(&mut answer).map(|_| answer));
    })?;
    let deadline = Instant::now() + PROGRAM_PATIENCE;
    let answer = receiver.recv_timeout(PROGRAM_PATIENCE);
    while child.try_wait()?.is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
    let (Ok(answer), Some(status)) = (answer, child.try_wait()?) else {
        let _ = child.kill();
        let _ = child.wait();
        bail!(Io, "it did not finish within {} seconds", PROGRAM_PATIENCE.as_secs());
    };
    ensure!(status.success(), Io, "it failed ({status})");
    let answer = answer?;
    let keys = Keys::parse(&answer)?;
    let is_known = serde_json::from_slice::<serde_json::Value>(&answer).is_ok_and(|json| json["Version"] == 1);
    ensure!(is_known, Unsupported, "its answer lacks \"Version\": 1");
    Ok(keys)
}

fn of_web_identity(
    profile: &Profile,
    role: Setting,
    token_file: &Setting,
    region: &str,
    transport: &Transport,
) -> Result<Keys> {
    let size =
        std::fs::metadata(&token_file.value).at_path(&token_file.value).map_err(|cause| error!(Io, "{cause}"))?;
    let session = profile.setting(&["AWS_ROLE_SESSION_NAME"], "role_session_name");
    let session = session.map_or_else(|| "mpkgfs".to_owned(), |session| session.value);
    // All of them go into one URL, escaped.
    let length = size.len().saturating_add((role.value.len() + session.len()) as u64);
    ensure!(length <= 20_000, TooLarge, "the token, the role and the session's name are over 20,000 bytes");
    let mut builder = AmazonS3Builder::new()
        .with_bucket_name("unused")
        .with_region(region)
        .with_retry(transport::no_retries())
        .with_http_connector(transport.clone())
        .with_config(Key::WebIdentityTokenFile, &token_file.value)
        .with_config(Key::RoleArn, role.value)
        .with_config(Key::RoleSessionName, session);
    if let Some(endpoint) = profile.setting(&["AWS_ENDPOINT_URL_STS"], "sts.endpoint_url") {
        builder = builder.with_config(Key::StsEndpoint, endpoint.url()?);
    }
    let exchange = async { builder.build()?.credentials().get_credential().await };
    let outcome = block_on(async { tokio::time::timeout(SILENCE, exchange).await });
    let keys =
        outcome.map_err(|_| error!(Io, "STS did not answer in time"))?.map_err(|cause| transport::explain(&cause))?;
    // object_store asks for an hour, and does not tell what it was given.
    let expiration = Some((chrono::Utc::now() + Duration::from_secs(3600)).to_rfc3339());
    let (access_key_id, secret_access_key) = (keys.key_id.clone(), keys.secret_key.clone());
    Keys { access_key_id, secret_access_key, session_token: keys.token.clone(), expiration }.checked()
}

async fn of_container(url: &str) -> Result<Keys> {
    let mut request = metadata_client(url)?.get(url);
    if let Some(file) = Setting::variable(&["AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"]) {
        let token = std::fs::read_to_string(&file.value).at_path(&file.value).map_err(|cause| error!(Io, "{cause}"))?;
        request = request.header("authorization", token.trim());
    } else if let Some(token) = Setting::variable(&["AWS_CONTAINER_AUTHORIZATION_TOKEN"]) {
        request = request.header("authorization", token.value);
    }
    Keys::parse(answer_to(request).await?.as_bytes())
}

async fn of_instance(service: &str) -> Result<Keys> {
    let client = metadata_client(service)?;
    let ask = client.put(format!("{service}/latest/api/token")).header("x-aws-ec2-metadata-token-ttl-seconds", 600);
    let token = match answer_to(ask.timeout(2 * INSTANCE_PATIENCE)).await {
        Ok(token) => Some(token),
        // The first version of the service has no tokens.
        Err(error) if error.kind() == crate::ErrorKind::Refused => None,
        Err(error) => return Err(error),
    };
    let get = |role: &str| {
        let request = client.get(format!("{service}/latest/meta-data/iam/security-credentials/{role}"));
        answer_to(match &token {
            Some(token) => request.header("x-aws-ec2-metadata-token", token.trim()),
            None => request,
        })
    };
    let role = get("").await?;
    Keys::parse(get(role.trim()).await?.as_bytes())
}

/// These services are on this machine's own link, so no proxy can reach them.
fn metadata_client(url: &str) -> Result<reqwest::Client> {
    let mut builder = reqwest::Client::builder().no_proxy().connect_timeout(INSTANCE_PATIENCE).timeout(SILENCE);
    if !url.starts_with("https:") {
        builder = builder.tls_certs_only([]);
    }
    builder.build().map_err(|cause| error!(Io, "{}", network::describe(&cause)))
}

async fn answer_to(request: reqwest::RequestBuilder) -> Result<String> {
    let failed = |cause: reqwest::Error| error!(Io, "{}", network::describe(&cause.without_url()));
    let (mut response, mut answer) = (request.send().await.map_err(failed)?, Vec::new());
    match response.status().as_u16() {
        200..=299 => {}
        status @ (401 | 403..=405) => bail!(Refused, "it answered HTTP {status}"),
        status => bail!(Io, "it answered HTTP {status}"),
    }
    while let Some(piece) = response.chunk().await.map_err(failed)? {
        answer.extend_from_slice(&piece);
        ensure!(answer.len() <= ANSWER_BYTES, TooLarge, "its answer is over {ANSWER_BYTES} bytes");
    }
    Ok(String::from_utf8_lossy(&answer).into_owned())
}
