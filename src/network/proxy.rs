//! The proxy variables, read as Go reads them, so that what works for podman and docker works here.
//!
//! reqwest's own reading knows no ports in `NO_PROXY`, and looks names up locally for `socks5://`.

use std::net::IpAddr;

use ipnet::IpNet;
use reqwest::Proxy;
use url::Url;

use crate::error::{Result, error};

/// Returns the value of `name`, or of its lower-case form.
fn variable(name: &str) -> Option<String> {
    [name, &name.to_lowercase()].into_iter().filter_map(|name| std::env::var(name).ok()).find(|value| !value.is_empty())
}

pub(crate) fn proxy_from_environment() -> Result<Proxy> {
    let exempt = variable("NO_PROXY").unwrap_or_default().to_lowercase();
    let proxy_in = |specific: &str| {
        let Some((name, value)) = [specific, "ALL_PROXY"].into_iter().find_map(|name| Some((name, variable(name)?)))
        else {
            return Ok(None);
        };
        // The value is not shown, since it may hold a password.
        parse(&value).map(Some).ok_or_else(|| error!(Refused, "{name} is not an http://, https:// or socks5:// URL"))
    };
    let (http, https) = (proxy_in("HTTP_PROXY")?, proxy_in("HTTPS_PROXY")?);
    Ok(Proxy::custom(move |url| match url.scheme() {
        _ if exempt.split(',').any(|entry| covers(entry.trim(), url)) => None,
        "https" => https.clone(),
        _ => http.clone(),
    }))
}

fn parse(value: &str) -> Option<Url> {
    let (scheme, rest) = value.trim().split_once("://").unwrap_or(("http", value.trim()));
    let scheme = match scheme.to_lowercase().as_str() {
        "socks5" => "socks5h".to_owned(),
        known @ ("http" | "https" | "socks4" | "socks4a" | "socks5h") => known.to_owned(),
        _ => return None,
    };
    let mut url = Url::parse(&format!("{scheme}://{rest}")).ok().filter(Url::has_host)?;
    if url.port_or_known_default().is_none() {
        url.set_port(Some(1080)).ok()?;
    }
    // reqwest would silently go without a proxy whose URL the `http` crate does not accept.
    url.as_str().parse::<http::Uri>().is_ok().then_some(url)
}

/// Returns whether one entry of `NO_PROXY` applies to `url`.
fn covers(entry: &str, url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    if let Ok(network) = entry.parse::<IpNet>().or_else(|_| entry.parse::<IpAddr>().map(IpNet::from)) {
        return address.is_some_and(|address| network.contains(&address));
    }
    let name = match entry.rsplit_once(':').map(|(name, port)| (name, port.parse::<u16>())) {
        Some((_, Ok(port))) if url.port_or_known_default() != Some(port) => return false,
        Some((name, Ok(_))) => name,
        _ => entry,
    };
    let domain = name.trim_start_matches('*').trim_start_matches('.');
    let is_below = address.is_none() && host.strip_suffix(domain).is_some_and(|rest| rest.ends_with('.'));
    name == "*" || (!domain.is_empty() && (host == domain || is_below))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exemption_is_a_domain_an_address_or_a_network_with_an_optional_port() {
        let covers = |entry, url: &str| covers(entry, &url.parse().unwrap());
        for entry in ["*", "a.test", ".a.test", "*.a.test", "r.a.test:443"] {
            assert!(covers(entry, "https://r.a.test"), "{entry}");
        }
        for entry in ["", "b.test", "st", "r.a.test:80", "10.0.0.0/8"] {
            assert!(!covers(entry, "https://r.a.test"), "{entry}");
        }
        for entry in ["*", "10.0.0.0/8", "10.1.2.3", "10.1.2.3:5000"] {
            assert!(covers(entry, "http://10.1.2.3:5000"), "{entry}");
        }
        assert!(!covers("2.3", "http://10.1.2.3"));
        assert!(covers("::1", "http://[::1]:5000") && covers("[::1]:5000", "http://[::1]:5000"));
    }

    #[test]
    fn a_socks_proxy_looks_names_up_itself() {
        assert_eq!(parse("socks5://gate.test").unwrap().as_str(), "socks5h://gate.test:1080");
        assert_eq!(parse("gate.test:3128").unwrap().as_str(), "http://gate.test:3128/");
        assert!(parse("ftp://gate.test").is_none() && parse("http://").is_none() && parse("a{b}").is_none());
    }
}
