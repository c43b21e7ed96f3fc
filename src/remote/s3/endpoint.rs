//! The URLs of S3 and STS: the ones that are configured, or else the ones that AWS documents for a region.

use super::settings::{AwsProfile, AwsSetting};
use crate::error::{Result, ensure};

/// Returns the setting with the URL of `service`, which is `s3` or `sts`, in AWS's order of precedence.
pub(super) fn configured_url(profile: &AwsProfile, service: &str) -> Option<AwsSetting> {
    let ignore = profile.setting(&["AWS_IGNORE_CONFIGURED_ENDPOINT_URLS"], "ignore_configured_endpoint_urls");
    if AwsSetting::is_active(ignore) {
        return None;
    }
    AwsSetting::variable(&[&format!("AWS_ENDPOINT_URL_{}", service.to_uppercase()), "AWS_ENDPOINT_URL"])
        .or_else(|| AwsSetting::variable(&["AWS_ENDPOINT"]).filter(|_| service == "s3"))
        .or_else(|| profile.get(&format!("{service}.endpoint_url")))
        .or_else(|| profile.get("endpoint_url"))
}

/// China's regions have domains, accounts and buckets of their own.
pub(super) fn is_in_china(region: &str) -> bool {
    region.starts_with("cn-")
}

/// Which of AWS's own endpoints to use.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct EndpointVariant {
    pub(super) fips: bool,
    /// The endpoint has IPv6 addresses too.
    dual_stack: bool,
}

impl EndpointVariant {
    pub(super) fn of(profile: &AwsProfile) -> Self {
        Self {
            fips: AwsSetting::is_active(profile.setting(&["AWS_USE_FIPS_ENDPOINT"], "use_fips_endpoint")),
            dual_stack: AwsSetting::is_active(
                profile.setting(&["AWS_USE_DUALSTACK_ENDPOINT"], "use_dualstack_endpoint"),
            ),
        }
    }

    pub(super) fn s3_host(self, region: &str) -> Result<String> {
        ensure!(!self.fips || !is_in_china(region), Refused, "S3 has no FIPS endpoint in {region}");
        let service = if self.fips { "s3-fips" } else { "s3" };
        let stack = if self.dual_stack { ".dualstack" } else { "" };
        let domain = if is_in_china(region) { "amazonaws.com.cn" } else { "amazonaws.com" };
        Ok(format!("{service}{stack}.{region}.{domain}"))
    }

    pub(super) fn sts_host(self, region: &str) -> String {
        // GovCloud's ordinary endpoints are its FIPS ones.
        let has_suffix = self.fips && (self.dual_stack || !region.starts_with("us-gov-"));
        let domain = match (is_in_china(region), self.dual_stack) {
            (false, false) => "amazonaws.com",
            (false, true) => "api.aws",
            (true, false) => "amazonaws.com.cn",
            (true, true) => "api.amazonwebservices.com.cn",
        };
        format!("{}.{region}.{domain}", if has_suffix { "sts-fips" } else { "sts" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hosts_are_the_ones_that_aws_documents() {
        let hosts = |region, fips, dual_stack| {
            let variant = EndpointVariant { fips, dual_stack };
            format!("{} {}", variant.s3_host(region).unwrap(), variant.sts_host(region)).replace(region, "R")
        };
        assert_eq!(hosts("eu-west-3", false, false), "s3.R.amazonaws.com sts.R.amazonaws.com");
        assert_eq!(hosts("eu-west-3", false, true), "s3.dualstack.R.amazonaws.com sts.R.api.aws");
        assert_eq!(hosts("us-east-2", true, false), "s3-fips.R.amazonaws.com sts-fips.R.amazonaws.com");
        assert_eq!(hosts("us-east-2", true, true), "s3-fips.dualstack.R.amazonaws.com sts-fips.R.api.aws");
        assert_eq!(hosts("us-gov-west-1", true, false), "s3-fips.R.amazonaws.com sts.R.amazonaws.com");
        assert_eq!(hosts("cn-north-1", false, false), "s3.R.amazonaws.com.cn sts.R.amazonaws.com.cn");
        assert_eq!(
            hosts("cn-north-1", false, true),
            "s3.dualstack.R.amazonaws.com.cn sts.R.api.amazonwebservices.com.cn"
        );
        assert!(EndpointVariant { fips: true, dual_stack: false }.s3_host("cn-north-1").is_err());
    }
}
