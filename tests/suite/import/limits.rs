//! Input past the limits is refused with its cause, under a cap on memory and processor time.

use crate::support::archive::{Layout, Tar, host_architecture};
use crate::support::wasm::*;
use crate::support::*;
use tar::EntryType;

#[track_caller]
fn assert_refused(scratch: &Scratch, command: &str, cause: &str) {
    scratch
        .attempt_shell(&format!("prlimit --data={} --cpu=10 mpkgfs {command} > /dev/null", 400 << 20))
        .failed_with(&[cause]);
}

/// Makes `files/x` of a repository from the bytes of a stream.
fn plant_stream(scratch: &Scratch, stream: &[u8]) {
    scratch.write("stream", stream);
    scratch.shell(
        "rm -rf repo; id=$(fsverity digest --compact stream); object=objects/${id:0:2}/${id:2}
         install -D stream repo/$object; mkdir -p repo/streams/refs; ln -s ../$object repo/streams/s; ln -s ../s repo/streams/refs/x",
    );
}

fn draft(size: u64, refs: u64, mappings: u64, rest: &[u8]) -> Vec<u8> {
    [b"SpltStr\x01", &[size, refs, mappings].map(u64::to_le_bytes).concat()[..], rest].concat()
}

#[test]
fn malformed_and_explosive_streams_are_refused() {
    let scratch = Scratch::new();
    let compress = |bytes: &[u8]| zstd::bulk::compress(bytes, 3).unwrap();
    let zeros = compress(&vec![0; 64 << 20]).repeat(64);
    let (low, high) = ([1; 32], [2; 32]);
    let cases = [
        (
            [compress(&draft(1 << 40, 0, 0, &(1u64 << 40).to_le_bytes())), zeros.clone()].concat(),
            "inflate past the limit",
        ),
        ([compress(&draft(0, 1 << 24, 0, &[])), zeros].concat(), "not sorted"),
        (
            [compress(&draft(1 << 40, 0, 0, &[])), compress(&b"\x01\0\0\0\0\0\0\0x".repeat(1 << 20)).repeat(200)]
                .concat(),
            "chunks",
        ),
        (draft(0, 1 << 60, 0, &[]), "refs, over the limit"),
        (draft(0, 0, 1 << 60, &[]), "mappings, over the limit"),
        (draft(u64::MAX, 0, 0, &[]), "more than a file can have"),
        (draft(0, 2, 0, &[high, low].concat()), "refs are not sorted"),
        (draft(0, 1, 2, &[&low[..], &high, &[0; 8], &low, &[0; 8]].concat()), "mappings are not sorted"),
        (draft(0, 1, 1, &[&low[..], &low, &1u64.to_le_bytes()].concat()), "out of range"),
        (draft(9, 1, 0, &[&low[..], &[0; 8], &high].concat()), "not in its refs"),
        (draft(9, 0, 0, b"\x01\0\0\0\0\0\0\0x"), "add up to 1 bytes"),
        (draft(0, 0, 0, b"\x01\0\0\0\0\0\0\0x"), "add up to more"),
        ([&b"SplitStream\x01\0\0\x01\x0c"[..], &[0; 16]].concat(), "version 1"),
        ([&b"SplitStream\0\0\0\x01\x0c"[..], &[0; 8], &[0xff; 8]].concat(), "truncated"),
    ];
    for (stream, cause) in cases {
        plant_stream(&scratch, &stream);
        assert_refused(&scratch, "cat repo files/x", cause);
    }
}

#[test]
fn explosive_tars_are_refused() {
    let scratch = Scratch::new();
    let sparse =
        |map: &str| Tar::new().pax(&[("GNU.sparse.major", b"1"), ("GNU.sparse.realsize", b"10")]).file("s", map);
    let mut huge_header = tar::Header::new_gnu();
    huge_header.set_entry_type(EntryType::XHeader);
    huge_header.set_size(1 << 50);
    huge_header.set_cksum();
    let cases = [
        (
            (0..5000).fold(Tar::new(), |tar, _| tar.pax(&[("comment", b"again")])).file("f", "").finish(),
            "extension headers",
        ),
        (huge_header.as_bytes().to_vec(), "extension headers"),
        (Tar::new().file(&"d/".repeat(1500), "").finish(), "levels deep"),
        (Tar::new().file(&"d/".repeat(50_000), "").finish(), "longer than"),
        (Tar::new().pax(&[("size", b"9000000000000000000")]).file("f", "").finish(), "truncated"),
        (sparse(&format!("999999999999\n{}", "0\n".repeat(2_200_000))).finish(), "runs"),
        (sparse(&format!("{:\0<512}", "1\n5\n18446744073709551615\n")).finish(), "sparse map"),
    ];
    for (tar, cause) in cases {
        scratch.write("x.tar", tar);
        assert_refused(&scratch, "import repo x.tar", cause);
        assert_refused(&scratch, "ls x.tar layers/x.tar", cause);
    }

    scratch.write(
        "wide.tar",
        (0..400).fold(Tar::new(), |tar, n| tar.file(&format!("{n}/{}f", "d/".repeat(500)), "")).finish(),
    );
    assert_refused(&scratch, "ls wide.tar layers/wide.tar", "directories");
    let header = Tar::new().pax(&[("size", b"1000000000000")]).file("zeros", "").unfinished();
    scratch.write(
        "bomb.tar.zst",
        [zstd::bulk::compress(&header, 3).unwrap(), zstd::bulk::compress(&vec![0; 64 << 20], 3).unwrap().repeat(1000)]
            .concat(),
    );
    assert_refused(&scratch, "import repo bomb.tar.zst", "inflates past the limit");
    scratch.write("loop.tar", Tar::new().symlink("a", "b").symlink("b", "a").file("a/x", "").finish());
    assert_refused(&scratch, "cat loop.tar layers/loop.tar/a", "loop");
}

#[test]
fn the_limits_on_decompression_name_the_flags_that_raise_them() {
    let scratch = Scratch::new();
    scratch.write("a.tar", Tar::new().file("zeros", vec![0; 3 << 20]).finish());
    scratch.shell("zstd --long=30 < a.tar > long.tar.zst; gzip -k a.tar; xz -k a.tar");
    for command in ["import repo", "ls"] {
        scratch.attempt(&format!("{command} long.tar.zst")).failed_with(&["long.tar.zst", "--max-window"]);
        scratch.run(&format!("{command} long.tar.zst --max-window 1G"));
        scratch.attempt(&format!("{command} a.tar.xz --max-window 1M")).failed_with(&["--max-window"]);
        scratch.run(&format!("{command} a.tar.xz --max-window 8M"));
        scratch.attempt(&format!("{command} a.tar.gz --max-inflated 2M")).failed_with(&["--max-inflated"]);
        scratch.run(&format!("{command} a.tar.gz --max-inflated 4M"));
    }
    assert!(scratch.run("cat repo files/long.tar").stdout == scratch.read("a.tar"));

    // Past the usual limit at its header. With the limit raised, it is read, and turns out to be cut short.
    let header = Tar::new().pax(&[("size", b"1000000000000")]).file("zeros", "").unfinished();
    scratch.write("huge.tar.gz", archive::gzip(&header));
    scratch.attempt("import repo huge.tar.gz").failed_with(&["--max-inflated"]);
    scratch.attempt("import repo huge.tar.gz --max-inflated 1T").failed_with(&["truncated"]);
}

#[test]
fn explosive_wasm_is_refused() {
    let scratch = Scratch::new();
    let deep = (0..2000).fold(COMPONENT.to_vec(), |inner, _| [COMPONENT, &section(4, &inner)].concat());
    scratch.write("deep.wasm", deep);
    scratch.write("count.wasm", [MODULE, &section(11, &leb128(u32::MAX as usize, 0))].concat());
    for (name, cause) in [("deep.wasm", "nest over"), ("count.wasm", "truncated")] {
        for command in ["import repo", "wasm digest", "wasm split -o out"] {
            assert_refused(&scratch, &format!("{command} {name}"), cause);
        }
    }

    // Each level holds the one below twice.
    let split_preamble = b"\0asm\x0d\0\x03\0";
    let (mut form, mut size) = (split_preamble.to_vec(), 8);
    for _ in 0..27 {
        scratch.write(format!("blobs/sha256/{}", sha256(&form)), &form);
        let half = section(0x5e, &[&[4], &leb128(size, 0)[..], &[0], &hex::decode(sha256(&form)).unwrap()].concat());
        (form, size) = ([split_preamble, &half[..], &half].concat(), 8 + 2 * (1 + leb128(size, 0).len() + size));
    }
    let missing = section(0x5e, &[&[1, 8, 0][..], &[0; 32]].concat());
    scratch.write("graph.split.wasm", [&form[..8], &missing, &form[8..]].concat());
    for command in [
        "import repo graph.split.wasm",
        "wasm splice graph.split.wasm -o out",
        "cat . files/graph.wasm",
        "extract . wasm/graph.wasm out",
    ] {
        assert_refused(&scratch, command, "modules and components");
    }
}

#[test]
fn an_index_that_expands_exponentially_is_refused() {
    let scratch = Scratch::new();
    let layout = archive::Layout(&scratch.path("image"));
    let index_of = |entries: Vec<serde_json::Value>| {
        layout.blob("index.v1+json", serde_json::json!({"manifests": entries}).to_string().as_bytes())
    };
    layout.index(vec![("t", (0..7).fold(index_of(Vec::new()), |inner, _| index_of(vec![inner; 50])))]);
    assert_refused(&scratch, "import repo image", "manifests");
}

#[cfg(feature = "miden")]
#[test]
fn a_zip_bomb_in_a_well_signed_package_is_refused() {
    use hmac::{Hmac, KeyInit, Mac};
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    zip.start_file("zeros", zip::write::SimpleFileOptions::default()).unwrap();
    (0..600).for_each(|_| std::io::Write::write_all(&mut zip, &vec![0; 1 << 20]).unwrap());
    let mut package =
        [std::fs::read(fixture("packages/math@1.2.0.mpkg")).unwrap(), zip.finish().unwrap().into_inner()].concat();

    let sign = |key: &[u8], bytes: &[u8]| {
        Hmac::<sha2::Sha256>::new_from_slice(hex::encode(key).as_bytes())
            .unwrap()
            .chain_update(bytes)
            .finalize()
            .into_bytes()
    };
    let content = package.windows(9).position(|bytes| bytes == b"math1.2.0").unwrap();
    let inner = sign(b"math1.2.0", &package[content..]);
    package[content - 32..content].copy_from_slice(&inner);
    let outer = sign(&[b"MIDENPF\0\x01", &inner[..]].concat(), &package[40..]);
    package[8..40].copy_from_slice(&outer);

    let scratch = Scratch::new();
    scratch.write("bomb.mpkg", package);
    for command in ["import repo bomb.mpkg", "ls bomb.mpkg packages/math@1.2.0"] {
        assert_refused(&scratch, command, "limit");
    }
}

#[test]
fn a_layouts_indexes_are_bounded_for_all_its_tags_together() {
    let scratch = Scratch::new();
    let (path, layers) = (scratch.path("layout"), [Tar::new().file("f", "").finish()]);
    let layout = Layout(&path);
    let mut manifest = layout.manifest(&layers, &Layout::config(&layers, host_architecture()));
    manifest["platform"] = serde_json::json!({"os": "linux", "architecture": host_architecture()});
    let index = serde_json::json!({"schemaVersion": 2, "manifests": vec![manifest; 9000]});
    let index = layout.blob("index.v1+json", index.to_string().as_bytes());
    let tags: Vec<_> = (0..5000).map(|tag| tag.to_string()).collect();
    layout.index(tags.iter().map(|tag| (&tag[..], index.clone())).collect());
    scratch.attempt("import repo layout").failed_with(&["layout", "over 200000 manifests"]);
    layout.index(tags[..3].iter().map(|tag| (&tag[..], index.clone())).collect());
    assert_eq!(scratch.run("import repo layout --json").json().as_array().unwrap().len(), 3);
}
