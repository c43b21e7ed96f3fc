//! The transport to an S3 bucket. Its region, and the keys that sign for it, can change while it is in use.
//!
//! object_store panics on a setting that makes a bad URL or header, so each is checked here first.

mod connection;
mod credentials;
mod endpoint;
mod settings;
mod upload;

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, Method};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as ConfigKey};
use object_store::path::Path as ObjectKey;
use object_store::{GetOptions, ObjectStore, RetryConfig};
use parking_lot::Mutex;
use reqwest::Response;
use url::Url;

use super::rejection::Rejection;
use super::transport::{Transport, shown_url, within};
use crate::error::{Context, Error, Result, ensure, error};
use crate::network::{self, Attempt, AttemptError, TIMEOUT};
use crate::report::warn_once;
use connection::{Bypass, S3Connection};
use credentials::AwsKeys;
use endpoint::EndpointVariant;
use settings::{AwsProfile, AwsSetting};

/// After a denial or a failure, keys are looked up again no more often than this.
const LOOKUP_PAUSE: Duration = Duration::from_secs(5);
/// One attempt is repeated at once, with another region or other keys, up to this many times.
const ADAPTATIONS: u32 = 4;

pub(super) struct Bucket {
    /// The builder has all settings but the keys, the region, and AWS's endpoint for that region.
    builder: AmazonS3Builder,
    connection: S3Connection,
    name: String,
    prefix: ObjectKey,
    url: String,
    /// It is `None` if the builder has an endpoint of its own.
    variant: Option<EndpointVariant>,
    namespace: String,
    endpoint_as_written: String,
    is_never_signed: bool,
    signing: Mutex<SigningState>,
}

struct SigningState {
    region: String,
    /// What the last lookup found.
    keys: Result<Option<AwsKeys>>,
    next_lookup: Option<Instant>,
    last_denial: Option<Instant>,
    /// The store that was built for this region and these keys.
    store: Option<Arc<dyn ObjectStore>>,
}

impl Bucket {
    pub(super) fn open(url: &Url) -> Result<Self> {
        let (name, has_login) =
            (url.host_str().unwrap_or_default(), !url.username().is_empty() || url.password().is_some());
        ensure!(!has_login, Refused, "give credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, not in the URL");
        ensure!(url.port().is_none(), Refused, "name the bucket here, and the server in AWS_ENDPOINT_URL");
        ensure!(is_host_label(name), Refused, "a bucket's name has only letters, digits, dots, dashes and underscores");
        let profile = match AwsProfile::load() {
            Err(error) if credentials::in_variables()?.is_some() => {
                warn_once(format_args!("{error}; going on with the AWS_ variables alone"));
                AwsProfile::default()
            }
            profile => profile?,
        };
        let region = profile.setting(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region");
        if let Some(region) = &region {
            ensure!(is_host_label(&region.value), Refused, "{} must name a region, such as us-east-1", region.name);
        }
        let region = region.map_or_else(|| "us-east-1".to_owned(), |region| region.value);
        let configured = endpoint::configured_url(&profile, "s3");
        let endpoint = configured.as_ref().map(AwsSetting::url).transpose()?;
        let connection = S3Connection::new(&profile, endpoint.as_ref().is_none_or(|url| url.starts_with("https:")))?;
        // The retries are ours, so that wrong bytes count among the faults.
        let retries = RetryConfig { max_retries: 0, ..RetryConfig::default() };
        // Not every server has the call that deletes many files.
        let builder = AmazonS3Builder::new().with_bucket_name(name).with_retry(retries).with_disable_bulk_delete(true);
        let mut builder = with_request_options(builder.with_http_connector(connection.clone()))?;
        let mut variant = Some(EndpointVariant::of(&profile));
        let mut namespace = if endpoint::is_in_china(&region) { "cn".to_owned() } else { String::new() };
        if let Some(endpoint) = endpoint {
            // Other servers may give each region and each account buckets of its own.
            namespace = format!("{endpoint} {region} {}", credentials::account(&profile));
            (builder, variant) = (builder.with_endpoint(endpoint), None);
        } else if AwsSetting::is_active(AwsSetting::variable(&["AWS_S3_EXPRESS"])) {
            let is_plain = variant.take() == Some(EndpointVariant::default());
            ensure!(is_plain, Unsupported, "AWS_S3_EXPRESS cannot be used with a FIPS or dual-stack endpoint");
        }
        let next_lookup = Some(Instant::now());
        Ok(Self {
            builder,
            connection,
            name: name.to_owned(),
            prefix: ObjectKey::from_url_path(url.path()).map_err(|cause| error!(Refused, "{cause}"))?,
            url: shown_url(url),
            variant,
            namespace,
            endpoint_as_written: configured.map(|setting| setting.value).unwrap_or_default(),
            is_never_signed: AwsSetting::is_active(AwsSetting::variable(&["AWS_SKIP_SIGNATURE"])),
            signing: Mutex::new(SigningState { region, keys: Ok(None), next_lookup, last_denial: None, store: None }),
        })
    }

    fn key(&self, name: &str) -> ObjectKey {
        self.prefix.parts().chain(ObjectKey::from(name).parts()).collect()
    }

    /// Makes one attempt at `request`, and repeats it at once if a rejection has shown how to make it differently.
    fn attempt<T>(&self, request: impl Fn(&dyn ObjectStore) -> Attempt<T>) -> Attempt<T> {
        let mut adaptations = 0..ADAPTATIONS;
        loop {
            let store = self.store()?;
            match request(&*store) {
                Err(failure) if adaptations.next().is_some() && self.adapt(&store, &failure) => {}
                Err(AttemptError::Denied(cause))
                    if !self.is_never_signed && matches!(self.signing.lock().keys, Ok(None)) =>
                {
                    let remedy = "set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
                    let error = error!(Refused, "{cause}; no credentials were found, so {remedy}");
                    return Err(error.with_source(cause).into());
                }
                outcome => return outcome,
            }
        }
    }

    /// Returns the store to make the next request through. With no keys, its requests are not signed.
    fn store(&self) -> Result<Arc<dyn ObjectStore>> {
        let mut signing = self.signing.lock();
        if signing.next_lookup.is_some_and(|due| due <= Instant::now()) {
            self.look_up_keys(&mut signing);
        }
        if let Some(store) = &signing.store {
            return Ok(store.clone());
        }
        let mut builder = self.builder.clone().with_region(&signing.region);
        if let Some(variant) = self.variant {
            // FIPS endpoints exist only with the bucket in the host's name.
            let in_host =
                variant.fips || AwsSetting::is_active(AwsSetting::variable(&["AWS_VIRTUAL_HOSTED_STYLE_REQUEST"]));
            let bucket = if in_host { format!("{}.", self.name) } else { String::new() };
            let endpoint = format!("https://{bucket}{}", variant.s3_host(&signing.region)?);
            builder = builder.with_endpoint(endpoint).with_virtual_hosted_style_request(in_host);
        }
        builder = match signing.keys.as_ref().map_err(Error::clone)? {
            Some(keys) => {
                if let Some(token) = &keys.session_token {
                    builder = builder.with_token(token);
                }
                builder.with_access_key_id(&keys.access_key_id).with_secret_access_key(&keys.secret_access_key)
            }
            None => unsigned(builder),
        };
        Ok(signing.store.insert(build(builder)?).clone())
    }

    fn look_up_keys(&self, signing: &mut SigningState) {
        let found =
            if self.is_never_signed { Ok(None) } else { credentials::find(&signing.region, &self.connection.0) };
        let has_keys = matches!(&signing.keys, Ok(Some(keys)) if !keys.has_expired());
        signing.next_lookup = match &found {
            Ok(Some(keys)) => keys.renewal(),
            Ok(None) if !has_keys => None,
            _ => Some(Instant::now() + LOOKUP_PAUSE),
        };
        if has_keys && !matches!(found, Ok(Some(_))) {
            warn_once(format_args!("{}: the credentials cannot be renewed; going on with the old ones", self.url));
        } else if found.as_ref().ok() != signing.keys.as_ref().ok() || found.is_err() {
            (signing.keys, signing.store) = (found, None);
        }
    }

    /// Learns from the failure of a request through `used`. Returns whether the next one will be made differently.
    fn adapt(&self, used: &Arc<dyn ObjectStore>, failure: &AttemptError) -> bool {
        let region = network::find_cause(failure).and_then(|rejection: &Rejection| rejection.region.as_ref());
        let (region, is_denial) =
            (region.filter(|region| is_host_label(region)), matches!(failure, AttemptError::Denied(_)));
        if region.is_none() && !is_denial {
            return false;
        }
        let mut signing = self.signing.lock();
        let is_current = |signing: &SigningState| signing.store.as_ref().is_some_and(|store| Arc::ptr_eq(store, used));
        if !is_current(&signing) {
            return true;
        }
        if let Some(region) = region.filter(|region| **region != signing.region) {
            tracing::debug!("{}: it is in {region}, not in {}", self.url, signing.region);
            (signing.region, signing.store) = (region.clone(), None);
        } else if is_denial && signing.last_denial.is_none_or(|last| last.elapsed() > LOOKUP_PAUSE) {
            self.look_up_keys(&mut signing);
            signing.last_denial = Some(Instant::now());
        }
        !is_current(&signing)
    }
}

impl Transport for Bucket {
    fn request(&self, method: Method, name: &str, headers: &HeaderMap) -> Attempt<Response> {
        let bypass = Bypass { headers: headers.clone(), ..Bypass::default() };
        let mut options = GetOptions { head: method == Method::HEAD, ..GetOptions::default() };
        options.extensions.insert(bypass.clone());
        self.attempt(|store| within(TIMEOUT, store.get_opts(&self.key(name), options.clone())))?;
        Ok(bypass.response.lock().take().expect("the connection has left it there"))
    }

    fn namespace(&self) -> &str {
        &self.namespace
    }

    fn endpoint(&self) -> &str {
        &self.endpoint_as_written
    }
}

fn build(builder: AmazonS3Builder) -> Result<Arc<dyn ObjectStore>> {
    Ok(Arc::new(builder.build().map_err(|cause| error!(Refused, "{}", network::describe(&cause)).with_source(cause))?))
}

/// The empty keys are never used. Without any, object_store would look for keys by itself.
fn unsigned(builder: AmazonS3Builder) -> AmazonS3Builder {
    builder.with_skip_signature(true).with_access_key_id("").with_secret_access_key("")
}

/// Returns whether a bucket or a region of this name can be part of a host's name.
fn is_host_label(name: &str) -> bool {
    (1..=255).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        && Url::parse(&format!("https://{name}.amazonaws.com")).is_ok()
}

/// Returns whether the key is about encryption, checksums, addressing or payment.
fn is_request_option(key: &ConfigKey) -> bool {
    use ConfigKey::{Checksum, ConditionalPut, Encryption, RequestPayer, S3Express, UnsignedPayload};
    matches!(key, Checksum | ConditionalPut | Encryption(_) | RequestPayer | S3Express | UnsignedPayload)
        || *key == ConfigKey::VirtualHostedStyleRequest
}

/// Adds what object_store's variables say of requests.
fn with_request_options(mut builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
    let mut used = Vec::new();
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        if name.starts_with("AWS_")
            && let Some(key) = name.to_ascii_lowercase().parse().ok().filter(is_request_option)
            && let Some(setting) = AwsSetting::variable(&[&name])
        {
            builder = builder.with_config(key, setting.value);
            used.push(name);
        }
    }
    build(unsigned(builder.clone())).context(used.join(" or "))?;
    Ok(builder)
}
