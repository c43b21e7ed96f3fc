//! A bucket: where it is, and which keys sign for it. Both can change while it is in use.
//!
//! object_store panics on a setting that makes a bad URL or header, so each is checked here first.

mod credentials;
mod settings;

use std::sync::Arc;
use std::time::{Duration, Instant};

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{Certificate, ClientConfigKey, ClientOptions, ObjectStore};
use parking_lot::Mutex;
use url::Url;

use super::transport::{self, Rejection, Transport};
use crate::error::{Context, Error, Result, ensure, error};
use crate::network;
use crate::report::warn_once;
use credentials::Keys;
pub(super) use settings::can_be_requested;
use settings::{Profile, Setting};

/// After a denial or a failure, keys are sought again no more often than this.
const SEARCH_PAUSE: Duration = Duration::from_secs(5);

pub(super) struct Bucket {
    /// Has all but the region and the keys.
    builder: AmazonS3Builder,
    transport: Transport,
    name: String,
    /// Tells this bucket from others of the same name. It is empty for AWS outside China.
    pub(super) namespace: String,
    is_never_signed: bool,
    state: Mutex<State>,
}

struct State {
    region: String,
    /// What the last search found.
    keys: Result<Option<Keys>>,
    next_search: Option<Instant>,
    last_denial: Option<Instant>,
    /// Built for this region and these keys.
    store: Option<Arc<dyn ObjectStore>>,
}

impl Bucket {
    pub(super) fn open(name: &str) -> Result<Self> {
        let profile = match Profile::load() {
            Err(error) if credentials::in_variables()?.is_some() => {
                warn_once(format_args!("{error}; going on with the AWS_ variables alone"));
                Profile::default()
            }
            profile => profile?,
        };
        ensure!(is_host_label(name), Refused, "a bucket's name has only letters, digits, dots, dashes and underscores");
        let region = profile.setting(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region");
        if let Some(region) = &region {
            ensure!(is_host_label(&region.value), Refused, "{} must name a region, such as us-east-1", region.name);
        }
        let endpoint = Setting::variable(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"])
            .or_else(|| profile.get("s3.endpoint_url"))
            .or_else(|| profile.get("endpoint_url"));
        let url = endpoint.as_ref().map(Setting::url).transpose()?;
        let is_plain = url.as_ref().is_some_and(|url| url.starts_with("http://"));
        let transport = Transport::for_s3(connection_options(&profile)?.with_allow_http(is_plain))?;
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(name)
            .with_retry(transport::no_retries())
            .with_http_connector(transport.clone());
        let region = region.map_or_else(|| "us-east-1".to_owned(), |region| region.value);
        let namespace = match &url {
            // Other servers may give each region and each account buckets of its own.
            Some(url) => format!("{url} {region} {}", credentials::account(&profile)),
            None if region.starts_with("cn-") => "cn".to_owned(),
            None => String::new(),
        };
        if let Some(url) = url {
            builder = builder.with_endpoint(url);
        }
        let state = State { region, keys: Ok(None), next_search: Some(Instant::now()), last_denial: None, store: None };
        Ok(Self {
            builder: with_request_options(builder)?,
            transport,
            name: name.to_owned(),
            namespace,
            is_never_signed: Setting::variable(&["AWS_SKIP_SIGNATURE"]).is_some_and(|setting| setting.is_true()),
            state: Mutex::new(state),
        })
    }

    /// The store to make the next request through. With no keys, its requests are not signed.
    pub(super) fn store(&self) -> Result<Arc<dyn ObjectStore>> {
        let mut state = self.state.lock();
        if state.next_search.is_some_and(|due| due <= Instant::now()) {
            self.search(&mut state);
        }
        if let Some(store) = &state.store {
            return Ok(store.clone());
        }
        let mut builder = self.builder.clone().with_region(&state.region);
        builder = match state.keys.as_ref().map_err(Error::clone)? {
            Some(keys) => {
                if let Some(token) = &keys.session_token {
                    builder = builder.with_token(token);
                }
                builder.with_access_key_id(&keys.access_key_id).with_secret_access_key(&keys.secret_access_key)
            }
            None => unsigned(builder),
        };
        let store = builder.build().map_err(|cause| error!(Refused, "{}", network::describe(&cause)))?;
        Ok(state.store.insert(Arc::new(store)).clone())
    }

    fn search(&self, state: &mut State) {
        let found = if self.is_never_signed { Ok(None) } else { credentials::find(&state.region, &self.transport) };
        let has_keys = matches!(&state.keys, Ok(Some(keys)) if !keys.has_expired());
        state.next_search = match &found {
            Ok(Some(keys)) => keys.renewal(),
            Ok(None) if !has_keys => None,
            _ => Some(Instant::now() + SEARCH_PAUSE),
        };
        if has_keys && !matches!(found, Ok(Some(_))) {
            warn_once(format_args!(
                "s3://{}: the credentials cannot be renewed; going on with the old ones",
                self.name
            ));
        } else if found.as_ref().ok() != state.keys.as_ref().ok() || found.is_err() {
            (state.keys, state.store) = (found, None);
        }
    }

    /// Learns from a rejection of a request through `used`. True if the next one will be made differently.
    pub(super) fn adapt(&self, used: &Arc<dyn ObjectStore>, rejection: &Rejection) -> bool {
        let mut state = self.state.lock();
        let is_current = |state: &State| state.store.as_ref().is_some_and(|store| Arc::ptr_eq(store, used));
        let region = rejection.region.as_ref().filter(|region| is_host_label(region));
        if region.is_none() && !rejection.is_denial() {
            return false;
        }
        if !is_current(&state) {
            return true;
        }
        if let Some(region) = region.filter(|region| **region != state.region) {
            tracing::debug!("s3://{}: it is in {region}, not in {}", self.name, state.region);
            (state.region, state.store) = (region.clone(), None);
        } else if rejection.is_denial() && state.last_denial.is_none_or(|last| last.elapsed() > SEARCH_PAUSE) {
            self.search(&mut state);
            state.last_denial = Some(Instant::now());
        }
        !is_current(&state)
    }

    pub(super) fn explain(&self, rejection: &Rejection) -> Error {
        if rejection.is_denial() && !self.is_never_signed && matches!(self.state.lock().keys, Ok(None)) {
            let remedy = "set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
            return error!(Refused, "access was denied, and no credentials were found; {remedy} ({rejection})");
        }
        rejection.explain()
    }
}

/// The keys are never used. Without any, object_store would set up its own search.
fn unsigned(builder: AmazonS3Builder) -> AmazonS3Builder {
    builder.with_skip_signature(true).with_access_key_id("").with_secret_access_key("")
}

/// Whether a bucket or a region of this name can be part of a host's name.
fn is_host_label(name: &str) -> bool {
    (1..=255).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        && Url::parse(&format!("https://{name}.amazonaws.com")).is_ok()
}

/// The `AWS_*` variables that object_store has a key for.
fn library_settings() -> impl Iterator<Item = (Key, Setting)> {
    std::env::vars_os().filter_map(|(name, _)| {
        let name = name.to_str().filter(|name| name.starts_with("AWS_"))?;
        Some((name.to_ascii_lowercase().parse().ok()?, Setting::variable(&[name])?))
    })
}

fn connection_options(profile: &Profile) -> Result<ClientOptions> {
    use ClientConfigKey::*;
    let mut options = ClientOptions::new();
    for (key, setting) in library_settings() {
        // The endpoint says whether HTTP is allowed, and each request has its own time.
        // The libraries panic on some values of the other two.
        if let Key::Client(key) = key
            && !matches!(key, AllowHttp | Timeout | DefaultContentType | Http2MaxFrameSize)
        {
            options = options.with_config(key, setting.value);
            Transport::for_s3(options.clone().with_allow_http(true)).context(setting.name)?;
        }
    }
    if let Some(bundle) = profile.setting(&["AWS_CA_BUNDLE"], "ca_bundle") {
        let text = std::fs::read(&bundle.value).at_path(&bundle.value).context(&bundle.name)?;
        let certificates = Certificate::from_pem_bundle(&text).unwrap_or_default();
        ensure!(!certificates.is_empty(), Refused, "{}: the file has no certificate in PEM form", bundle.name);
        options = certificates.into_iter().fold(options, ClientOptions::with_root_certificate);
    }
    Ok(options)
}

/// Adds what the variables say of encryption, checksums, addressing and payment.
fn with_request_options(mut builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
    let mut names = Vec::new();
    for (key, setting) in library_settings() {
        if let Key::VirtualHostedStyleRequest
        | Key::UnsignedPayload
        | Key::Checksum
        | Key::ConditionalPut
        | Key::S3Express
        | Key::RequestPayer
        | Key::Encryption(_) = key
        {
            builder = builder.with_config(key, setting.value);
            names.push(setting.name);
        }
    }
    match unsigned(builder.clone()).build() {
        Ok(_) => Ok(builder),
        Err(cause) => Err(error!(Refused, "{}: {}", names.join(" or "), network::describe(&cause))),
    }
}
