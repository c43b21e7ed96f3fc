//! The keys that sign requests, looked up where AWS's own tools look, and in the same order.

use std::process::Command;
use std::time::{Duration, Instant};

use http::header::AUTHORIZATION;
use reqwest::{Client, RequestBuilder};
use serde::Deserialize;

use super::endpoint::{EndpointVariant, configured_url};
use super::settings::{AwsProfile, AwsSetting};
use crate::error::{Context, ErrorKind, Result, bail, ensure, error};
use crate::limits;
use crate::network::{self, RetryPolicy, TIMEOUT, TlsOptions};
use crate::remote::client::DOWNLOAD_RETRIES;
use crate::remote::fetcher::as_io;
use crate::remote::rejection::{send_checked, xml_element};
use crate::remote::transport::within;

const INSTANCE_METADATA: &str = "http://169.254.169.254";
const CONTAINER_METADATA: &str = "http://169.254.170.2";
/// Outside EC2 nothing answers, and a public bucket waits this long.
const METADATA_CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A program may be waiting for a person.
const PROGRAM_TIMEOUT: Duration = Duration::from_secs(60);
/// The attempts at a service that the settings name. EC2's is only guessed at, and gets one.
const SERVICE_ATTEMPTS: u32 = 3;
/// Keys are renewed this long before they expire, or halfway through a shorter life.
const RENEWAL_MARGIN: Duration = Duration::from_secs(300);

/// Signing keys, in the form that a `credential_process` and the metadata services give.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct AwsKeys {
    pub(super) access_key_id: String,
    pub(super) secret_access_key: String,
    #[serde(alias = "Token")]
    pub(super) session_token: Option<String>,
    expiration: Option<String>,
}

impl AwsKeys {
    fn of_settings([id, secret, token]: [Option<AwsSetting>; 3]) -> Result<Option<Self>> {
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
        let fits = |text: &String| text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        let all_fit = fits(&self.access_key_id) && self.session_token.iter().all(fits);
        ensure!(all_fit, Refused, "the key id or its session token is not printable ASCII");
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

pub(super) fn in_variables() -> Result<Option<AwsKeys>> {
    let [id, secret] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| AwsSetting::variable(&[name]));
    AwsKeys::of_settings([id, secret, AwsSetting::variable(&["AWS_SESSION_TOKEN", "AWS_TOKEN"])])
}

/// Returns the settings that say whose keys will be found, without running a program or asking a server.
pub(super) fn account(profile: &AwsProfile) -> String {
    // The id of a temporary key changes at each renewal.
    let is_temporary = profile.setting(&["AWS_SESSION_TOKEN", "AWS_TOKEN"], "aws_session_token").is_some();
    let key_id = profile.setting(&["AWS_ACCESS_KEY_ID"], "aws_access_key_id").filter(|_| !is_temporary);
    let role = profile.setting(&["AWS_ROLE_ARN"], "role_arn");
    let [key_id, role] = [key_id, role].map(|setting| setting.map(|setting| setting.value).unwrap_or_default());
    format!("{} {key_id} {role}", profile.name)
}

/// Returns `None` if this machine has no credentials. `client` is for STS.
pub(super) fn find(region: &str, client: &Client) -> Result<Option<AwsKeys>> {
    // A caller would take `NotFound` for a file that the bucket lacks.
    look_in_order(region, client)
        .map_err(|error| if error.kind() == ErrorKind::NotFound { as_io(error) } else { error })
}

/// The files are read anew each time, since other tools renew keys there.
fn look_in_order(region: &str, client: &Client) -> Result<Option<AwsKeys>> {
    if let Some(keys) = in_variables()? {
        return Ok(Some(keys));
    }
    let profile = AwsProfile::load()?;
    let role = profile.setting(&["AWS_ROLE_ARN"], "role_arn");
    let token_file = profile.setting(&["AWS_WEB_IDENTITY_TOKEN_FILE"], "web_identity_token_file");
    if let (Some(role), Some(token_file)) = (role, token_file) {
        let token = token_file.read_file()?;
        return of_web_identity(&profile, &role.value, &token, region, client).context(token_file.name).map(Some);
    }
    if let Some(keys) = in_profile(&profile)? {
        return Ok(Some(keys));
    }
    if let Some(path) = AwsSetting::variable(&["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"]) {
        ensure!(path.value.starts_with('/'), Refused, "{} must begin with /", path.name);
        return of_container(&format!("{CONTAINER_METADATA}{}", path.value)).context(path.name).map(Some);
    }
    if let Some(url) = AwsSetting::variable(&["AWS_CONTAINER_CREDENTIALS_FULL_URI"]) {
        return of_container(&url.value).context(url.name).map(Some);
    }
    if AwsSetting::is_active(AwsSetting::variable(&["AWS_EC2_METADATA_DISABLED"])) {
        return Ok(None);
    }
    let variables = ["AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_METADATA_ENDPOINT"];
    let service = profile.setting(&variables, "ec2_metadata_service_endpoint").map(|url| url.url()).transpose()?;
    let keys = of_instance(service.as_deref().unwrap_or(INSTANCE_METADATA));
    Ok(keys.inspect_err(|error| tracing::debug!("the metadata service gives no credentials: {error}")).ok())
}

fn in_profile(profile: &AwsProfile) -> Result<Option<AwsKeys>> {
    let login = ["role_arn", "sso_session", "sso_start_url", "login_session"].iter().find_map(|key| profile.get(key));
    let program = profile.get("credential_process");
    // The AWS CLI holds the sessions behind these, and asks for a second factor where a role needs one.
    if let Some(login) = login.filter(|_| program.is_none()) {
        let arguments = ["configure", "export-credentials", "--format", "process", "--profile", &profile.name];
        let keys = of_program(Command::new("aws").args(arguments));
        return keys.context("it needs `aws configure export-credentials`").context(login.name).map(Some);
    }
    let settings = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"].map(|key| profile.get(key));
    match (AwsKeys::of_settings(settings)?, program) {
        (None, Some(program)) => {
            of_program(Command::new("/bin/sh").args(["-c", &program.value])).context(program.name).map(Some)
        }
        (keys, _) => Ok(keys),
    }
}

fn of_program(command: &mut Command) -> Result<AwsKeys> {
    let (status, answer) = network::run_program(command, "", PROGRAM_TIMEOUT)?;
    ensure!(status.success(), Io, "it failed ({status})");
    let keys = AwsKeys::parse(&answer)?;
    let is_known = serde_json::from_slice::<serde_json::Value>(&answer).is_ok_and(|json| json["Version"] == 1);
    ensure!(is_known, Unsupported, "its answer lacks \"Version\": 1");
    Ok(keys)
}

fn of_web_identity(profile: &AwsProfile, role: &str, token: &[u8], region: &str, client: &Client) -> Result<AwsKeys> {
    let url = configured_url(profile, "sts").map(|setting| setting.url()).transpose()?;
    let url = url.unwrap_or_else(|| format!("https://{}", EndpointVariant::of(profile).sts_host(region)));
    let session = profile.setting(&["AWS_ROLE_SESSION_NAME"], "role_session_name");
    let query = [
        ("Action", "AssumeRoleWithWebIdentity"),
        ("Version", "2011-06-15"),
        ("RoleArn", role),
        ("RoleSessionName", session.as_ref().map_or("mpkgfs", |session| &session.value)),
        ("WebIdentityToken", &String::from_utf8_lossy(token.trim_ascii())),
    ];
    let answer = fetch("STS", SERVICE_ATTEMPTS, || client.post(&url).query(&query).header("content-length", 0))?;
    let fields = ["AccessKeyId", "SecretAccessKey", "SessionToken", "Expiration"];
    match fields.map(|name| xml_element(&answer, name).map(str::to_owned)) {
        [Some(access_key_id), Some(secret_access_key), session_token, expiration] => {
            AwsKeys { access_key_id, secret_access_key, session_token, expiration }.checked()
        }
        _ => bail!(Io, "the answer of STS holds no keys"),
    }
}

fn of_container(url: &str) -> Result<AwsKeys> {
    let token = match AwsSetting::variable(&["AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"]) {
        Some(file) => Some(file.read_file()?),
        None => AwsSetting::variable(&["AWS_CONTAINER_AUTHORIZATION_TOKEN"]).map(|token| token.value.into_bytes()),
    };
    let client = metadata_client()?;
    let request = || match &token {
        Some(token) => client.get(url).header(AUTHORIZATION, token.trim_ascii()),
        None => client.get(url),
    };
    AwsKeys::parse(fetch("the container's credential service", SERVICE_ATTEMPTS, request)?.as_bytes())
}

fn of_instance(service: &str) -> Result<AwsKeys> {
    let (client, subject) = (metadata_client()?, "EC2's metadata service");
    let ask_for_token = || {
        let request = client.put(format!("{service}/latest/api/token")).timeout(2 * METADATA_CONNECT_TIMEOUT);
        request.header("x-aws-ec2-metadata-token-ttl-seconds", 600)
    };
    let token = match fetch(subject, 1, ask_for_token) {
        // The first version of the service has no tokens.
        Err(error) if matches!(error.kind(), ErrorKind::Refused | ErrorKind::NotFound) => None,
        token => Some(token?),
    };
    let request = |role: &str| {
        let request = client.get(format!("{service}/latest/meta-data/iam/security-credentials/{role}"));
        match &token {
            Some(token) => request.header("x-aws-ec2-metadata-token", token.trim()),
            None => request,
        }
    };
    let role = fetch(subject, 1, || request(""))?;
    AwsKeys::parse(fetch(subject, 1, || request(role.trim()))?.as_bytes())
}

/// The metadata services are on this machine's own link, so no proxy can reach them.
fn metadata_client() -> Result<Client> {
    Ok(network::client_builder(TlsOptions::default(), None)?.connect_timeout(METADATA_CONNECT_TIMEOUT).build()?)
}

/// Returns a service's answer as text.
fn fetch(service: &str, attempts: u32, request: impl Fn() -> RequestBuilder) -> Result<String> {
    let exchange = async || network::read_body(send_checked(request()).await?, "its answer", limits::TOKEN_BYTES).await;
    let answer = RetryPolicy { attempts, ..DOWNLOAD_RETRIES }.run(service, |_| within(TIMEOUT, exchange()));
    Ok(String::from_utf8_lossy(&answer.context(service)?).into_owned())
}
