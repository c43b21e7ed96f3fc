//! Parses the values that several flags take.

use std::time::Duration;

/// Parses a size such as `4096`, `64K` or `1.5GiB`. Every unit is a power of 1024.
pub(super) fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let power = ["", "K", "M", "G", "T"]
        .iter()
        .position(|known| ["", "B", "IB"].iter().any(|tail| unit == format!("{known}{tail}")));
    let bytes = number.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024f64.powi(power as i32));
    bytes
        .filter(|bytes| (0.0..=i64::MAX as f64).contains(bytes))
        .map(|bytes| bytes as u64)
        .ok_or_else(|| "expected a size such as 4096, 500M or 10G".into())
}

pub(super) fn parse_memory(text: &str) -> Result<u64, String> {
    let bytes = parse_size(text)?;
    if bytes < 1 << 20 { Err("expected at least 1M".into()) } else { Ok(bytes) }
}

/// Parses bytes per second, such as `20M` or `20M/s`.
pub(super) fn parse_rate(text: &str) -> Result<u64, String> {
    let rate = parse_size(text.strip_suffix("/s").unwrap_or(text))?;
    if rate == 0 { Err("expected a rate above 0".into()) } else { Ok(rate) }
}

pub(super) fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.trim_end_matches('s').parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or_else(|| "expected a number of seconds".into())
}

/// Checks the form of an address to listen at. Whether the host is this machine shows only then.
pub(super) fn parse_address(text: &str) -> Result<String, String> {
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok_and(|port| port > 0));
    if has_port && !text.contains('/') {
        Ok(text.to_owned())
    } else {
        Err("expected HOST:PORT, such as 127.0.0.1:9742".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_units() {
        assert_eq!(
            ["0", "12B", "64k", "1.5MiB", "2 GB"].map(|text| parse_size(text).unwrap()),
            [0, 12, 65536, 3 << 19, 2 << 30]
        );
        assert!(["", "-1", "1X", "9999999999T"].iter().all(|text| parse_size(text).is_err()));
    }
}
