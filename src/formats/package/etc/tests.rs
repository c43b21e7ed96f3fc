use super::super::specimen::assert_fails;
use super::*;

/// Fields of an entry in the central directory.
const CRC: usize = 16;
const SIZE: usize = 24;
const LOCAL_HEADER: usize = 42;

fn zip(method: CompressionMethod, members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, data) in members {
        zip.start_file(*name, SimpleFileOptions::default().compression_method(method)).unwrap();
        zip.write_all(data).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn members(zip: &[u8]) -> Result<Vec<Member>> {
    read(&[b"before", zip].concat().into(), 6)
}

fn named(names: &[&str]) -> Vec<u8> {
    zip(CompressionMethod::Stored, &names.iter().map(|&name| (name, &b"data"[..])).collect::<Vec<_>>())
}

/// Overwrites a field of the last entry.
fn patched(mut zip: Vec<u8>, field: usize, value: &[u8]) -> Vec<u8> {
    let at = memchr::memmem::rfind(&zip, b"PK\x01\x02").unwrap() + field;
    zip[at..at + value.len()].copy_from_slice(value);
    zip
}

#[test]
fn names_that_leave_etc_or_make_no_tree_are_refused() {
    for name in ["../x", "a/../../x", "/abs", "a//b", "a/."] {
        assert_fails(members(&named(&[name])), "a part of it is empty, `.` or `..`");
    }
    assert_fails(members(&named(&["a\0b"])), "it holds a NUL");
    assert_fails(members(&named(&[&"n".repeat(256)])), "limit of 255 bytes");
    assert_fails(members(&named(&[&("d/".repeat(600) + "f")])), "limit of 512 levels");
    assert_fails(members(&named(&["a", "a-b", "a/b"])), "etc/a is both a file and a directory");
    assert_fails(members(&named(&["a", "./a"])), "two members");
    assert_fails(members(&patched(named(&["a", "b"]), 46, b"a")), "two members");
    let paths: Vec<_> = members(&named(&["d/", "./d/é"])).unwrap().into_iter().map(|member| member.path).collect();
    assert_eq!(paths, ["etc/d/é"]);
}

#[test]
fn links_encryption_and_other_methods_are_refused() {
    let mut link = ZipWriter::new(Cursor::new(Vec::new()));
    link.add_symlink("link", "/", SimpleFileOptions::default()).unwrap();
    assert_fails(members(&link.finish().unwrap().into_inner()), "`link`: it is a symbolic link");
    assert_fails(members(&patched(named(&["a"]), 8, &[1])), "encrypted");
    assert_fails(members(&patched(named(&["a"]), 10, &[12])), "neither stored nor deflated");
}

#[test]
fn bombs_are_refused_from_the_directory_alone() {
    assert_fails(members(&patched(named(&["a", "b"]), LOCAL_HEADER, &[0; 4])), "share their bytes");
    let small = zip(CompressionMethod::Deflated, &[("a", &[0; 1000])]);
    assert_fails(members(&patched(small, SIZE, &(1u32 << 30).to_le_bytes())), "more than the limit");
    let record = [&b"PK\x06\x06"[..], &[0; 20], &[0xff; 16], &[0; 16]].concat();
    let counted = [&record[..], b"PK\x06\x07", &[0; 16], b"PK\x05\x06", &[0xff; 16], &[0; 2]].concat();
    assert_fails(members(&counted), "members is over the limit");
    let deep: Vec<_> = (0..300).map(|n| format!("{n}/{}f", "d/".repeat(400))).collect();
    assert_fails(members(&named(&deep.iter().map(String::as_str).collect::<Vec<_>>())), "directories are over");
}

#[test]
fn no_byte_is_served_from_a_member_with_a_wrong_crc_or_size() {
    let data = vec![7; 600_000];
    let first_byte = |zip: Vec<u8>| members(&zip).and_then(|members| members[0].content.head(1));
    for method in [CompressionMethod::Stored, CompressionMethod::Deflated] {
        let good = zip(method, &[("a", &data)]);
        assert_eq!(first_byte(good.clone()).unwrap(), [7]);
        assert_fails(first_byte(patched(good.clone(), CRC, &[0; 4])), "etc/a: its CRC");
        for size in [0u32, 599_999, 600_001] {
            assert_fails(first_byte(patched(good.clone(), SIZE, &size.to_le_bytes())), "the zip declares");
        }
        assert_fails(members(&patched(zip(method, &[("empty", b"")]), CRC, &[1])), "its CRC");
    }
}

#[test]
fn threads_read_a_member_larger_than_the_cache_at_any_offset() {
    let data: Vec<u8> = (0..6_000_000u32).flat_map(|n| (n / 50).to_le_bytes()).collect();
    let content = members(&write([("etc/large", &data[..])]).unwrap()).unwrap().remove(0).content;
    std::thread::scope(|scope| {
        for seed in 0..3 {
            let (content, data, mut rng) = (&content, &data, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in 0..20 {
                    let start = rng.usize(..data.len());
                    let end = data.len().min(start + rng.usize(..700_000));
                    assert!(content.read_vec(start as u64, (end - start) as u64).unwrap() == data[start..end]);
                }
            });
        }
    });
    assert!(content.read_all(u64::MAX).unwrap() == data);
}

#[test]
fn nearly_sequential_reads_inflate_a_member_once_after_its_check() {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    struct Counted(Content, Arc<AtomicU64>);

    impl crate::content::ReadAt for Counted {
        fn size(&self) -> u64 {
            self.0.size()
        }

        fn fill(&self, buf: &mut [u8], offset: u64) -> Result<()> {
            self.1.fetch_add(buf.len() as u64, Relaxed);
            self.0.read_exact_at(buf, offset)
        }
    }

    const PIECE: usize = 128 << 10;
    let mut data = vec![0; 64 * PIECE];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let (zip, count) = (write([("etc/large", &data[..])]).unwrap(), Arc::new(AtomicU64::new(0)));
    let content = read(&Content::new(Counted(zip.into(), count.clone())), 0).unwrap().remove(0).content;
    for start in (0..64).map(|index| (index ^ 3) * PIECE) {
        assert!(content.read_vec(start as u64, PIECE as u64).unwrap() == data[start..start + PIECE]);
    }
    // Without parked streams it is 17 passes. Other tests share the cache and may cost one or two.
    assert!(count.load(Relaxed) < 6 * data.len() as u64, "{count:?} bytes were read");
    drop(content);
    assert_eq!(Arc::strong_count(&count), 1, "a parked stream outlives its member");
}
