//! The library on a URL, as another program would call it.
#![cfg(feature = "remote")]

use mpkgfs::{Source, SourceOptions};

use crate::support::archive::Tar;
use crate::support::servers::Server;
use crate::support::*;

fn options(scratch: &Scratch, cache: &str) -> SourceOptions {
    let mut options = SourceOptions::default();
    options.cache = Some(scratch.path(cache));
    options
}

#[test]
fn a_url_is_opened_read_and_dropped_inside_a_tokio_runtime_of_either_flavour() {
    let scratch = Scratch::new();
    scratch.write("a.tar", Tar::new().file("f", random_bytes(1, 3_000_000)).finish());
    scratch.shell("mpkgfs import repo a.tar; mpkgfs push repo www");
    let server = Server::nginx(&scratch, "");
    let read = |cache: &str| {
        let (url, options) = (server.url(), options(&scratch, cache));
        async move {
            // A task has a budget of operations, and a call that blocks must work once that is spent.
            while tokio::task::coop::has_budget_remaining() {
                tokio::task::coop::consume_budget().await;
            }
            let source = Source::open(url, &options).unwrap();
            let mut bytes = vec![0; 3_000_000];
            assert_eq!(source.resolve("layers/a.tar/f").unwrap().read_at(&mut bytes, 0).unwrap(), bytes.len());
            source.refresh().unwrap();
            bytes == random_bytes(1, 3_000_000)
        }
    };
    // Neither runtime has timers or I/O, so the calls cannot be relying on them.
    let builders = [tokio::runtime::Builder::new_current_thread(), tokio::runtime::Builder::new_multi_thread()];
    for (number, mut builder) in builders.into_iter().enumerate() {
        let runtime = builder.build().unwrap();
        assert!(runtime.block_on(read(&format!("outer{number}"))));
        assert!(runtime.block_on(runtime.spawn(read(&format!("task{number}")))).unwrap());
    }
}

#[test]
fn a_refused_connection_keeps_its_os_error_and_no_cause_shows_the_query() {
    let scratch = Scratch::new();
    let url = Server::nginx(&scratch, "").url();
    let error = Source::open(format!("{url}/store?token=hunter2"), &options(&scratch, "cache")).err().unwrap();
    assert_eq!((error.kind(), error.raw_os_error()), (mpkgfs::ErrorKind::Io, Some(libc::ECONNREFUSED)));
    assert!(!format!("{error} {error:?}").contains("hunter2"), "{error:?}");
}
