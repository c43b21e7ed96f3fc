//! A client of `--metrics`, which has Debian's promtool check all that it gets.

use std::collections::HashMap;
use std::net::TcpListener;

use super::Scratch;

pub fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

/// Returns each sample by its name and labels, without quotes.
#[track_caller]
pub fn scrape(scratch: &Scratch, address: &str) -> HashMap<String, f64> {
    // A node's commands have a PATH of their own.
    let check = format!("PATH='{}' promtool check metrics < scraped", std::env::var("PATH").unwrap());
    let text = scratch.shell(&format!("curl -sSf http://{address}/metrics > scraped; {check}; cat scraped"));
    let samples = text.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit_once(' ').unwrap());
    samples.map(|(name, value)| (name.replace('"', ""), value.parse().unwrap())).collect()
}
