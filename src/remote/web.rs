//! The transport to a static web server.

use http::header::AUTHORIZATION;
use http::{HeaderMap, Method};
use percent_encoding::percent_decode_str;
use reqwest::{Client, Response};
use url::{Position, Url};

use super::rejection::send_checked;
use super::transport::{Transport, within};
use crate::error::Result;
use crate::network::{self, Attempt, TIMEOUT, TlsOptions};

pub(super) struct WebServer {
    client: Client,
    /// The store's URL without its login. Its query goes with every request.
    url: Url,
    /// The `Authorization` header, if the URL had a login.
    login: HeaderMap,
    namespace: String,
}

impl WebServer {
    pub(super) fn open(mut url: Url) -> Result<Self> {
        let builder = network::client_builder(TlsOptions::default(), Some(network::proxy_from_environment()?))?;
        let client = builder.https_only(url.scheme() == "https").build()?;
        // A server may choose the store by the login or by the query.
        let namespace =
            [&url[Position::BeforeUsername..Position::AfterPassword], &url[Position::AfterPath..Position::AfterQuery]];
        let (namespace, mut login) = (namespace.concat(), HeaderMap::new());
        if !url.username().is_empty() || url.password().is_some() {
            let encoded = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            login.insert(AUTHORIZATION, network::basic_authorization(Vec::from_iter(percent_decode_str(&encoded)))?);
            let _ = (url.set_username(""), url.set_password(None));
        }
        Ok(Self { client, url, login, namespace })
    }
}

impl Transport for WebServer {
    fn request(&self, method: Method, name: &str, headers: &HeaderMap) -> Attempt<Response> {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/{name}", self.url.path().trim_end_matches('/')));
        let request = self.client.request(method, url).headers(self.login.clone()).headers(headers.clone());
        within(TIMEOUT, send_checked(request))
    }

    fn namespace(&self) -> &str {
        &self.namespace
    }
}
