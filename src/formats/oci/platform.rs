//! Platforms, and which of them can stand in for another.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;

use super::null_as_default;
use crate::error::{Error, Result, bail};
use crate::text::escape::escaped;

/// An operating system and processor, written `linux/arm64` or `linux/arm/v7`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct Platform {
    #[serde(default, deserialize_with = "null_as_default")]
    os: String,
    #[serde(default, deserialize_with = "null_as_default")]
    architecture: String,
    variant: Option<String>,
}

/// OCI uses Go's names.
fn go_architecture(name: &str) -> &str {
    match name {
        "x86_64" | "x86-64" => "amd64",
        "x86" | "i386" | "i686" => "386",
        "aarch64" => "arm64",
        "armhf" | "armel" => "arm",
        "powerpc64" if cfg!(target_endian = "little") => "ppc64le",
        "loongarch64" => "loong64",
        other => other,
    }
}

/// The level of `v8`, which is the newest variant of 32-bit ARM.
const NEWEST_ARM: u32 = 8 << 8;

/// How far an image's platform is from the one that is wanted. The least is best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Distance {
    /// The image has the same architecture, and its variant is so many steps older.
    Older(u32),
    /// The image is for the architecture's 32-bit relative, so many steps below its newest variant.
    Narrower(u32),
    /// No variant was asked for, and this one may need a newer processor.
    OtherVariant,
}

impl Platform {
    #[cfg(feature = "snapshotter")]
    pub(crate) fn architecture(&self) -> &str {
        &self.architecture
    }

    pub(crate) fn host() -> Self {
        // A 32-bit ARM machine calls itself `armv6l` or the like.
        let system = rustix::system::uname();
        let machine = system.machine().to_string_lossy();
        let variant = machine.strip_prefix("arm").filter(|rest| rest.starts_with('v')).and_then(|rest| rest.get(..2));
        Self {
            os: "linux".to_owned(),
            architecture: go_architecture(std::env::consts::ARCH).to_owned(),
            variant: variant.map(str::to_owned),
        }
    }

    fn stated_variant(&self) -> Option<&str> {
        self.variant.as_deref().filter(|variant| !variant.is_empty())
    }

    /// Returns a variant such as `v7` or `v8.2` as a number that is higher for a newer one.
    fn level(&self) -> Option<u32> {
        let variant = match (self.stated_variant(), go_architecture(&self.architecture)) {
            (Some(variant), _) => variant.strip_prefix('v').unwrap_or(variant),
            (None, "amd64") => "1",
            (None, "arm64") => "8",
            (None, "arm") => "7",
            (None, _) => return None,
        };
        let (major, minor) = variant.split_once('.').unwrap_or((variant, "0"));
        Some(u16::from_be_bytes([major.parse().ok()?, minor.parse().ok()?]).into())
    }

    /// Returns `None` if `offered` cannot run on this platform. The fallbacks are containerd's.
    pub(crate) fn distance_to(&self, offered: &Self) -> Option<Distance> {
        if self.os != offered.os {
            return None;
        }
        match (go_architecture(&self.architecture), go_architecture(&offered.architecture)) {
            ("amd64", "386") => Some(Distance::Narrower(0)),
            ("arm64", "arm") => NEWEST_ARM.checked_sub(offered.level()?).map(Distance::Narrower),
            (wanted, other) if wanted != other => None,
            _ => {
                let steps = match (self.level(), offered.level()) {
                    (Some(wanted), Some(other)) => wanted.checked_sub(other),
                    _ => (self.stated_variant() == offered.stated_variant()).then_some(0),
                };
                steps.map(Distance::Older).or(self.stated_variant().is_none().then_some(Distance::OtherVariant))
            }
        }
    }

    /// Attestations and signatures give `unknown/unknown` as their platform.
    pub(crate) fn is_unknown(&self) -> bool {
        self.os == "unknown" && self.architecture == "unknown"
    }

    pub(crate) fn has_architecture_of(&self, other: &Self) -> bool {
        self.os == other.os && go_architecture(&self.architecture) == go_architecture(&other.architecture)
    }
}

impl FromStr for Platform {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (os, architecture, variant) = match text.split('/').collect::<Vec<_>>()[..] {
            [os, "armel"] => (os, "arm", Some("v6".to_owned())),
            [os, architecture] => (os, architecture, None),
            [os, architecture, variant] => (os, architecture, Some(variant.to_owned())),
            _ => bail!(Refused, "\"{}\" is not of the form linux/arm64 or linux/arm/v7", escaped(text)),
        };
        Ok(Self { os: os.to_owned(), architecture: go_architecture(architecture).to_owned(), variant })
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", escaped(&self.os), escaped(&self.architecture))?;
        match self.stated_variant() {
            Some(variant) => write!(f, "/{}", escaped(variant)),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns those of `offered` that can stand in for `wanted`, best first.
    fn ranked(wanted: &str, offered: &str) -> String {
        let platform = |text| format!("linux/{text}").parse::<Platform>().unwrap();
        let mut usable: Vec<_> = offered
            .split(' ')
            .filter_map(|text| Some((platform(wanted).distance_to(&platform(text))?, text)))
            .collect();
        usable.sort();
        usable.iter().map(|(_, text)| *text).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_variant_falls_back_to_older_ones_and_then_to_32_bits() {
        let all = "386 amd64 amd64/v2 amd64/v4 arm/v5 arm/v6 arm arm64 arm64/v8.2 arm64/v9 riscv64";
        assert_eq!(ranked("amd64/v3", all), "amd64/v2 amd64 386");
        assert_eq!(ranked("amd64", all), "amd64 386 amd64/v2 amd64/v4");
        assert_eq!(ranked("arm/v7", all), "arm arm/v6 arm/v5");
        assert_eq!(ranked("arm/6", all), "arm/v6 arm/v5");
        assert_eq!(ranked("aarch64/v8", all), "arm64 arm arm/v6 arm/v5");
        assert_eq!(ranked("arm64/v8.4", all), "arm64/v8.2 arm64 arm arm/v6 arm/v5");
        assert_eq!(ranked("riscv64", all), "riscv64");
        assert_eq!(ranked("386", all), "386");
    }
}
