//! containerd's `certs.d/HOST/hosts.toml`, which gives a node's mirrors and certificates.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use toml::Spanned;
use url::{Position, Url};

use super::{Endpoint, ServerSettings, parse_toml};
use crate::error::{Context, Result, ensure, error};
use crate::registry::config_files;
use crate::registry::reference::Reference;
use crate::text::escape::escaped;

/// The keys that the top of the file has beside those of a [`HostTable`].
#[derive(Default, Deserialize)]
#[serde(default)]
struct HostsFile {
    server: String,
    /// The mirrors are tried in the order in which they are written.
    host: BTreeMap<Spanned<String>, HostTable>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct HostTable {
    capabilities: Vec<String>,
    ca: OneOrMore<PathBuf>,
    /// Each is a file with a certificate and its key, or a pair of files.
    client: OneOrMore<OneOrMore<PathBuf>>,
    skip_verify: Option<bool>,
    header: BTreeMap<String, OneOrMore<String>>,
    override_path: bool,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum OneOrMore<T> {
    More(Vec<T>),
    One(T),
}

impl<T> Default for OneOrMore<T> {
    fn default() -> Self {
        Self::More(Vec::new())
    }
}

impl<T> OneOrMore<T> {
    fn all(&self) -> &[T] {
        match self {
            Self::More(all) => all,
            Self::One(one) => std::slice::from_ref(one),
        }
    }
}

/// Returns the endpoints to ask for `image`, in order. There is at least one.
pub(in crate::registry) fn endpoints(image: &Reference, roots: &[PathBuf]) -> Result<Vec<Endpoint>> {
    let Some(folder) = folder_of(image.host(), roots) else { return Ok(vec![own_registry(image)]) };
    let path = folder.join("hosts.toml");
    match config_files::read_if_present(&path)?.filter(|text| !text.is_empty()) {
        Some(text) => parse(&String::from_utf8_lossy(&text), image, &folder).at_path(&path),
        None => {
            let server = ServerSettings { cert_dir: Some(folder), ..ServerSettings::default() };
            Ok(vec![Endpoint { server, ..own_registry(image) }])
        }
    }
}

fn folder_of(host: &str, roots: &[PathBuf]) -> Option<PathBuf> {
    let without_colon = host.rsplit_once(':').map(|(name, port)| format!("{name}_{port}_"));
    let names: Vec<&str> = without_colon.as_deref().into_iter().chain([host, "_default"]).collect();
    roots.iter().flat_map(|root| names.iter().map(|name| root.join(name))).find(|folder| folder.exists())
}

/// containerd lets a registry on the node itself have any certificate, or none.
fn own_registry(image: &Reference) -> Endpoint {
    let name =
        image.host().rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(image.host(), |(name, _)| name);
    let insecure =
        name == "localhost" || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    Endpoint {
        name: image.clone(),
        location: image.clone(),
        insecure,
        is_mirror: false,
        server: ServerSettings::default(),
    }
}

fn parse(text: &str, image: &Reference, folder: &Path) -> Result<Vec<Endpoint>> {
    let (file, top): (HostsFile, HostTable) = (parse_toml(text)?, parse_toml(text)?);
    let mut mirrors: Vec<_> = file.host.iter().collect();
    mirrors.sort_by_key(|(url, _)| url.span().start);
    let mut endpoints = Vec::new();
    for (url, table) in mirrors.into_iter().map(|(url, table)| (url.get_ref(), table)).chain([(&file.server, &top)]) {
        if table.allows("pull") || table.allows("resolve") {
            endpoints.push(Endpoint { is_mirror: true, ..table.endpoint(url, image, folder)? });
        }
    }
    let last = endpoints.last_mut().ok_or_else(|| error!(Refused, "none of its hosts may be pulled from"))?;
    last.is_mirror = false;
    Ok(endpoints)
}

impl HostTable {
    fn allows(&self, capability: &str) -> bool {
        self.capabilities.is_empty() || self.capabilities.iter().any(|given| given.eq_ignore_ascii_case(capability))
    }

    /// An empty `url` stands for the image's own registry.
    fn endpoint(&self, url: &str, image: &Reference, folder: &Path) -> Result<Endpoint> {
        let mut endpoint = own_registry(image);
        endpoint.server = ServerSettings {
            base: None,
            cert_dir: None,
            authorities: self.ca.all().iter().map(|file| folder.join(file)).collect(),
            client: self.client_files(folder),
            headers: self.headers()?,
            is_for_digests_only: !self.allows("resolve"),
        };
        if url.is_empty() {
            endpoint.insecure |= self.skip_verify == Some(true);
            return Ok(endpoint);
        }
        let base = self.base_url(url)?;
        endpoint.location = image.at_host(&base[Position::BeforeHost..Position::AfterPort]);
        endpoint.insecure = self.skip_verify == Some(true);
        endpoint.server.base = Some(base);
        Ok(endpoint)
    }

    fn base_url(&self, url: &str) -> Result<Url> {
        // The URL is not shown, since it may hold a password.
        let malformed = || error!(Damaged, "a host is not an http:// or https:// URL");
        let whole = if url.contains("://") { url.to_owned() } else { format!("https://{url}") };
        let mut base = Url::parse(&whole).map_err(|_| malformed())?;
        ensure!(matches!(base.scheme(), "http" | "https"), Damaged, "{}", malformed());
        let path = base.path().trim_end_matches('/');
        let suffix = if self.override_path || path.ends_with("/v2") { "/" } else { "/v2/" };
        base.set_path(&format!("{path}{suffix}"));
        let _ = (base.set_username(""), base.set_password(None));
        Ok(base)
    }

    /// Returns the files of the first certificate and of its key.
    fn client_files(&self, folder: &Path) -> Option<(PathBuf, PathBuf)> {
        let files = self.client.all().first()?.all();
        let key = files.iter().rfind(|file| !file.as_os_str().is_empty())?;
        Some((folder.join(files.first()?), folder.join(key)))
    }

    fn headers(&self) -> Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        for (name, values) in &self.header {
            let malformed = || error!(Damaged, "the header \"{}\" cannot be sent", escaped(name));
            for value in values.all() {
                let mut value = HeaderValue::try_from(value).map_err(|_| malformed())?;
                value.set_sensitive(true);
                headers.append(HeaderName::try_from(name).map_err(|_| malformed())?, value);
            }
        }
        Ok(headers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Result<Vec<Endpoint>> {
        parse(text, &"docker.io/app:1".parse().unwrap(), Path::new("/certs.d/docker.io"))
    }

    #[test]
    fn mirrors_come_in_the_order_of_the_file_and_the_server_last() {
        let endpoints = parsed(
            "server = 'up.test'\nca = 'up.crt'
            [host.'http://z:5000/cache/']\ncapabilities = ['Pull']
            [host.'https://push.test']\ncapabilities = ['push']
            [host.'https://a.test/v2/hub']\noverride_path = true\nskip_verify = true\nclient = [['me.crt', '/me.key']]
            header = {x-team = ['one', 'two']}",
        )
        .unwrap();
        let bases: Vec<_> = endpoints.iter().map(|endpoint| endpoint.server.base.as_ref().unwrap().as_str()).collect();
        assert_eq!(bases, ["http://z:5000/cache/v2/", "https://a.test/v2/hub/", "https://up.test/v2/"]);
        let [cache, hub, upstream] = &endpoints[..] else { unreachable!() };
        assert_eq!(cache.location.to_string(), "z:5000/library/app:1");
        assert!(cache.is_mirror && cache.server.is_for_digests_only && !cache.insecure);
        assert!(hub.insecure && !hub.server.is_for_digests_only);
        assert_eq!(hub.server.client, Some(("/certs.d/docker.io/me.crt".into(), "/me.key".into())));
        assert_eq!(hub.server.headers.get_all("x-team").iter().count(), 2);
        assert!(!upstream.is_mirror);
        assert_eq!(upstream.server.authorities, [Path::new("/certs.d/docker.io/up.crt")]);
    }

    #[test]
    fn a_mistake_is_reported() {
        for (text, words) in [
            ("\nskip_verify = 'yes'", "line 2"),
            ("server = 'ftp://a.test'", "http://"),
            ("capabilities = ['push']", "none of its hosts"),
            ("header = {'a b' = 'c'}", "a b"),
        ] {
            let error = parsed(text).err().unwrap().to_string();
            assert!(error.contains(words), "{error}");
        }
    }

    #[test]
    fn a_host_has_its_own_folder_or_else_the_default_one() {
        let root = tempfile::tempdir().unwrap();
        let roots = [root.path().join("missing"), root.path().to_owned()];
        assert_eq!(folder_of("a.test:5000", &roots), None);
        for name in ["_default", "a.test:5000", "a.test_5000_"] {
            std::fs::create_dir(root.path().join(name)).unwrap();
            assert_eq!(folder_of("a.test:5000", &roots), Some(root.path().join(name)));
        }
    }
}
