//! AWS's settings: the `AWS_*` variables, and under them a profile of `~/.aws/credentials` and `~/.aws/config`.

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use url::Url;

use crate::error::{Context, ErrorKind, Result, bail, ensure, error};
use crate::remote::transport::can_be_requested;
use crate::report::warn_once;
use crate::text::escape::{escaped, escaped_path};

const FILE_BYTES: u64 = 16 << 20;

/// A value, and the name to blame for it. Messages never quote a value, which may be a misplaced secret.
#[derive(Clone)]
pub(super) struct AwsSetting {
    pub(super) name: String,
    pub(super) value: String,
}

impl AwsSetting {
    /// Returns the first of these variables that is set and not empty.
    pub(super) fn variable(names: &[&str]) -> Option<Self> {
        names.iter().find_map(|name| {
            let value = std::env::var_os(name)?.to_string_lossy().trim().to_owned();
            (!value.is_empty()).then(|| Self { name: (*name).to_owned(), value })
        })
    }

    /// Returns whether a switch is set, and to a word for true.
    pub(super) fn is_active(setting: Option<Self>) -> bool {
        let Some(Self { name, value }) = setting else { return false };
        let is_among = |words: [&str; 5]| words.iter().any(|word| value.eq_ignore_ascii_case(word));
        let is_active = is_among(["true", "1", "yes", "y", "on"]);
        if !is_active && !is_among(["false", "0", "no", "n", "off"]) {
            warn_once(format_args!("{name} is neither true nor false, and is taken as false"));
        }
        is_active
    }

    /// `expected` says in the error what the value must be.
    pub(super) fn parse<T: FromStr>(&self, expected: &str) -> Result<T> {
        self.value.parse().map_err(|_| error!(Refused, "{} must be {expected}", self.name))
    }

    /// Parses a time such as `500ms` or `1m 30s`. The limit keeps a deadline from overflowing the clock.
    pub(super) fn duration(&self) -> Result<Duration> {
        let time = humantime::parse_duration(&self.value).ok().filter(|time| time.as_secs() <= u32::MAX.into());
        time.ok_or_else(|| error!(Refused, "{} must be a time such as 500ms or 1m 30s, within a century", self.name))
    }

    /// Reads the file that the value names.
    pub(super) fn read_file(&self) -> Result<Vec<u8>> {
        read_bounded(Path::new(&self.value)).context(&self.name)
    }

    /// Returns the value as a URL that a path can be added to.
    pub(super) fn url(&self) -> Result<String> {
        let url = Url::parse(&self.value).ok().filter(|url| {
            let is_bare = url.username().is_empty() && url.password().is_none() && url.fragment().is_none();
            matches!(url.scheme(), "http" | "https") && is_bare && url.query().is_none() && can_be_requested(url)
        });
        match url {
            Some(url) => Ok(url.as_str().trim_end_matches('/').to_owned()),
            None => bail!(Refused, "{} must be a URL such as https://HOST or http://HOST:PORT", self.name),
        }
    }
}

/// A key that is indented under `s3 =` is named `s3.KEY`.
type IniSection = HashMap<String, String>;

#[derive(Default)]
pub(super) struct AwsProfile {
    pub(super) name: String,
    values: IniSection,
    /// The `[services …]` section that the profile names.
    services: IniSection,
}

impl AwsProfile {
    pub(super) fn load() -> Result<Self> {
        let chosen = AwsSetting::variable(&["AWS_PROFILE", "AWS_DEFAULT_PROFILE"]);
        let name = chosen.as_ref().map_or("default", |chosen| &chosen.value).to_owned();
        let mut config = read("AWS_CONFIG_FILE", "config")?;
        let mut credentials = read("AWS_SHARED_CREDENTIALS_FILE", "credentials")?;
        // A later section overrules an earlier one.
        let sections = [
            config.remove("default").filter(|_| name == "default"),
            config.remove(&format!("profile {name}")),
            credentials.remove(&name),
        ];
        if let Some(chosen) = chosen.filter(|_| name != "default" && sections.iter().all(Option::is_none)) {
            bail!(Refused, "{}: neither of AWS's files has the profile {}", chosen.name, escaped(&name));
        }
        let values: IniSection = sections.into_iter().flatten().flatten().collect();
        let services = values.get("services").and_then(|name| config.remove(&format!("services {name}")));
        Ok(Self { name, values, services: services.unwrap_or_default() })
    }

    pub(super) fn get(&self, key: &str) -> Option<AwsSetting> {
        let value = self.services.get(key).or(self.values.get(key)).filter(|value| !value.is_empty())?;
        Some(AwsSetting { name: format!("{key} of the AWS profile {}", escaped(&self.name)), value: value.clone() })
    }

    /// Returns a variable if one is set, or else the profile's key.
    pub(super) fn setting(&self, variables: &[&str], key: &str) -> Option<AwsSetting> {
        AwsSetting::variable(variables).or_else(|| self.get(key))
    }
}

fn read_bounded(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path).and_then(|file| file.take(FILE_BYTES + 1).read_to_end(&mut bytes)).at_path(path)?;
    ensure!(bytes.len() as u64 <= FILE_BYTES, TooLarge, "{}: it is over 16 MiB", escaped_path(path));
    Ok(bytes)
}

fn read(variable: &str, file: &str) -> Result<HashMap<String, IniSection>> {
    let named = AwsSetting::variable(&[variable]).map_or_else(|| format!("~/.aws/{file}"), |setting| setting.value);
    let path = match (named.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => PathBuf::from(named),
    };
    let bytes = match read_bounded(&path) {
        Err(error) if error.kind() != ErrorKind::TooLarge => {
            if error.kind() != ErrorKind::NotFound {
                warn_once(format_args!("{error}; going on without it"));
            }
            Vec::new()
        }
        bytes => bytes?,
    };
    // What we use of it is ASCII, so a comment may be in any code page.
    let text = crate::text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    parse(&text).at_path(&path)
}

/// Parses AWS's dialect of INI, in which a line that is indented further than its key belongs to that key.
fn parse(text: &str) -> Result<HashMap<String, IniSection>> {
    let mut sections: HashMap<String, IniSection> = HashMap::new();
    let (mut heading, mut parent) = (None, None::<(String, usize)>);
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let (indent, line) = (line.len() - line.trim_start().len(), line.trim());
        let malformed = || error!(Refused, "line {number} is neither a [section] nor a key = value within one");
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        if let Some(rest) = line.strip_prefix('[') {
            let words = rest.split_once(']').ok_or_else(malformed)?.0.split_whitespace();
            let name = words.collect::<Vec<_>>().join(" ").replace(['"', '\''], "");
            sections.entry(name.clone()).or_default();
            (heading, parent) = (Some(name), None);
            continue;
        }
        let section = heading.as_ref().and_then(|name| sections.get_mut(name)).ok_or_else(malformed)?;
        let pair = line.split_once(['=', ':']).map(|(key, value)| (key.trim().to_lowercase(), value.trim()));
        match (parent.as_ref().filter(|(_, depth)| indent > *depth), pair) {
            (Some((parent, _)), Some((key, value))) if section[parent].is_empty() => {
                section.insert(format!("{parent}.{key}"), bare(value).to_owned());
            }
            (Some((parent, _)), _) => section.entry(parent.clone()).or_default().push_str(&format!(" {line}")),
            (None, Some((key, value))) => {
                let value = if key == "credential_process" { value } else { bare(value) };
                section.insert(key.clone(), value.to_owned());
                parent = Some((key, indent));
            }
            (None, None) => return Err(malformed()),
        }
    }
    Ok(sections)
}

/// Returns the value without a comment after it, and without quotes around it.
fn bare(value: &str) -> &str {
    let comment = [" #", " ;", "\t#", "\t;"].iter().filter_map(|mark| value.find(mark)).min();
    let value = value[..comment.unwrap_or(value.len())].trim_end();
    ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_needs_a_unit_and_is_bounded() {
        let millis =
            |value: &str| Some(AwsSetting { name: "T".into(), value: value.into() }.duration().ok()?.as_millis());
        assert_eq!(["250ms", "1.5s", "2 minutes", "1000h"].map(millis), [250, 1500, 120_000, 3_600_000_000].map(Some));
        assert_eq!(["1m 30s", "1m30s", "5000us", "7days"].map(millis), [90_000, 90_000, 5, 604_800_000].map(Some));
        assert_eq!(["5", "s", "-1s", "5 parsecs", "18446744073709551615s"].map(millis), [None; 5]);
    }

    #[test]
    fn nested_keys_comments_and_indented_files_are_read() {
        let text = "\u{feff}; top\r\n[ profile  \"a b\" ] # c\r\n  Region = r ; why\r\n  s3 =\r\n    endpoint_url = http://h:1\r\n  \
                    dynamodb =\r\n    endpoint_url = other\r\n  secret=a=b#c\r\n  credential_process = x ; y\r\n    z\r\n";
        let section = &parse(text).unwrap()["profile a b"];
        let keys = ["region", "s3.endpoint_url", "secret", "credential_process"];
        assert_eq!(keys.map(|key| &section[key][..]), ["r", "http://h:1", "a=b#c", "x ; y z"]);
        assert!(!section.contains_key("endpoint_url"));
    }

    #[test]
    fn a_malformed_line_is_named_and_not_quoted() {
        for text in ["\nkey = hunter2", "[a]\nhunter2", "\n[hunter2"] {
            let message = parse(text).unwrap_err().to_string();
            assert!(message.contains("line 2") && !message.contains("hunter2"), "{message}");
        }
    }
}
