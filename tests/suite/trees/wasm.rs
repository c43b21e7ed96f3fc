//! Split Wasm: the tools, the store, and `wasm/NAME/`.

use std::fs;

use crate::support::wasm::*;
use crate::support::*;

fn generated_module(rng: &mut fastrand::Rng) -> Vec<u8> {
    let config = wasm_smith::Config {
        max_memories: 3,
        min_memories: 1,
        memory64_enabled: true,
        extended_const_enabled: true,
        min_data_segments: rng.usize(..6),
        ..Default::default()
    };
    // Some seeds cannot meet the configuration.
    let mut attempt = || {
        wasm_smith::Module::new(config.clone(), &mut arbitrary::Unstructured::new(&random_bytes(rng.u64(..), 6000)))
            .ok()
    };
    let module = (0..100).find_map(|_| attempt()).unwrap().to_bytes();
    [module, custom("extra", &random_bytes(rng.u64(..), rng.usize(..9000)))].concat()
}

/// With padded lengths, and an export section that has a data section's id.
fn generated_binary(rng: &mut fastrand::Rng, depth: u32) -> Vec<u8> {
    if depth == 0 || rng.bool() {
        return generated_module(rng);
    }
    let mut component = [COMPONENT, &section(11, &[0])].concat();
    for _ in 0..rng.usize(..4) {
        let inner = generated_binary(rng, depth - 1);
        component.push(if inner.starts_with(MODULE) { 1 } else { 4 });
        component.extend(sized(&inner, rng.usize(..6)));
    }
    component
}

fn unusual_binaries() -> Vec<Vec<u8>> {
    let padded_segment = [&[0x82, 0, 0x80, 0, 0x41, 0x81, 0, 0x41, 2, 0x6a, 0x0b], &sized(&[7; 5000], 5)[..]].concat();
    let padded_data = [&[11], &sized(&[&leb128(2, 5), &padded_segment[..], &[1, 0]].concat(), 5)[..]].concat();
    let padded_name = [&[0], &sized(&[&sized(b"linking", 3)[..], &[2]].concat(), 5)[..]].concat();
    let bodies = [
        padded_data,
        padded_name,
        data(&[]),
        custom("", &[]),
        section(0x42, b"unknown"),
        section(0x5e, b"the id of a split section"),
    ];
    bodies.iter().map(|body| [MODULE, body].concat()).collect()
}

#[test]
fn generated_binaries_round_trip_with_one_digest_in_every_form() {
    let (scratch, mut rng) = (Scratch::new(), fastrand::Rng::with_seed(3));
    let binaries: Vec<_> = (0..60).map(|_| generated_binary(&mut rng, 3)).chain(unusual_binaries()).collect();
    for (number, binary) in binaries.iter().enumerate() {
        assert!(wasmparser::Parser::new(0).parse_all(binary).all(|payload| payload.is_ok()));
        let whole = scratch.write(format!("whole/{number}.wasm"), binary);
        let digest = mpkgfs::wasm::digest(&whole).unwrap();
        for inline_below in [0, rng.u64(1..200), 4096, u64::MAX] {
            let (store, mut form, mut back) = (scratch.path("split"), Vec::new(), Vec::new());
            mpkgfs::wasm::split(&whole, &store, inline_below, &mut form).unwrap();
            let split = scratch.write(format!("split/{number}.split.wasm"), &form);
            assert_eq!(mpkgfs::wasm::digest(&split).unwrap(), digest);
            assert!(inline_below > 0 || digest.to_string() == format!("sha256:{}", sha256(&form)));
            mpkgfs::wasm::splice(&split, &store, &mut back).unwrap();
            assert!(back == *binary, "binary {number}, inline below {inline_below}");
        }
    }
    scratch.shell("mpkgfs import repo whole/*; mpkgfs import again split/*.wasm; diff <(cd repo; ls objects/*) <(cd again; ls objects/*)");
    for source in ["repo", "split"] {
        let mount = scratch.mount(source);
        for (number, binary) in binaries.iter().enumerate() {
            assert!(mount.read(format!("files/{number}.wasm")) == *binary);
            let canonical = mount.read(format!("wasm/{number}.wasm/split.wasm"));
            assert_eq!(
                mount.read(format!("wasm/{number}.wasm/digest")),
                format!("sha256:{}\n", sha256(canonical)).as_bytes()
            );
        }
    }
}

#[test]
fn the_tools_agree_with_an_independent_encoder() {
    let scratch = Scratch::new();
    let expected: serde_json::Value = serde_json::from_slice(&fs::read(fixture("expected.json")).unwrap()).unwrap();
    for (name, digest) in expected["wasm"].as_object().unwrap() {
        let digests = scratch.shell(&format!(
            "original=$FIXTURES/wasm/original/{name}.wasm; partial=$FIXTURES/wasm/partial/{name}.split.wasm
             for input in $original $partial; do
                 mpkgfs wasm digest $input; mpkgfs wasm splice $input -o - | cmp - $original
                 mpkgfs wasm split $input -o out.wasm --inline-below 0 --store store; cmp out.wasm $FIXTURES/wasm/canonical/{name}.split.wasm
             done"
        ));
        assert_eq!(digests, format!("{}\n", digest.as_str().unwrap()).repeat(2));
    }
    scratch.shell("diff -r store/blobs $FIXTURES/wasm/canonical/blobs");
}

#[test]
fn the_tools_read_standard_input() {
    let scratch = Scratch::new();
    scratch.shell(
        "cp $FIXTURES/wasm/original/component.wasm app.wasm
         cat app.wasm | mpkgfs wasm digest - | cmp - <(mpkgfs wasm digest app.wasm)
         cat app.wasm | mpkgfs wasm split - -o out/app.split.wasm
         cat out/app.split.wasm | mpkgfs wasm splice - --store out -o - | cmp - app.wasm
         cat app.wasm | mpkgfs wasm split - -o - > split; mpkgfs wasm splice - -o - < split | cmp - app.wasm",
    );
    scratch.attempt_shell("echo text | mpkgfs wasm digest -").failed_with(&["standard input", "not a Wasm binary"]);
}

#[test]
fn a_missing_or_wrong_fragment_is_named_and_leaves_no_output() {
    let scratch = Scratch::new();
    scratch.shell("mpkgfs wasm split $FIXTURES/wasm/original/component.wasm -o s/c.split.wasm --inline-below 100; cp $FIXTURES/wasm/original/bare.wasm s/; mkdir out");
    for name in names(scratch.path("s/blobs/sha256")) {
        let blob = scratch.path("s/blobs/sha256").join(&name);
        let bytes = fs::read(&blob).unwrap();
        flip(&blob, bytes.len() as u64 - 1);
        scratch.attempt("wasm splice s/c.split.wasm -o out/c.wasm").failed_with(&["c.split.wasm", &name]);
        scratch.attempt("import repo s/c.split.wasm").failed_with(&[&name]);
        let mount = scratch.mount("s");
        assert_eio(mount.try_read("files/c.wasm"));
        assert_eq!(mount.read("files/bare.wasm"), MODULE);
        fs::remove_file(&blob).unwrap();
        scratch.attempt("wasm splice s/c.split.wasm -o out/c.wasm").failed_with(&[&name, "missing"]);
        assert_eq!(scratch.run("ls s files/c.wasm --json").json()[0]["size"], 57_949, "a size needs no fragment");
        assert!(names(scratch.path("out")).is_empty());
        fs::write(&blob, bytes).unwrap();
    }
}

#[test]
fn the_directory_shows_every_part_under_a_distinct_safe_name() {
    let scratch = Scratch::new();
    let (big, long) = (random_bytes(1, 20_000), "é".repeat(200));
    let sections = ["name", "name", "", "..", "a/b", "name~2", &long, &format!("{long}!")]
        .iter()
        .zip(0..)
        .map(|(name, n)| custom(name, &[n]))
        .collect::<Vec<_>>();
    let module = [MODULE, &sections.concat(), &data(&[b"tiny".to_vec(), big.clone()])].concat();
    let inner = [COMPONENT, &section(1, &module)].concat();
    scratch.write("app.wasm", [COMPONENT, &section(4, &inner), &section(1, MODULE)].concat());
    scratch.run("import repo app.wasm");
    let (stored, loose) = (scratch.mount("repo"), scratch.mount("app.wasm"));
    for mount in [&stored, &loose] {
        assert_eq!(
            names(mount.path("wasm/app.wasm")),
            ["components", "custom", "data", "digest", "modules", "split.wasm"]
        );
        assert_eq!(mount.read("wasm/app.wasm/modules/0.wasm"), MODULE);
        assert!(mount.read("wasm/app.wasm/components/0.wasm") == inner);
        assert!(mount.read("wasm/app.wasm/components/0/modules/0.wasm") == module);
        let directory = mount.path("wasm/app.wasm/components/0/modules/0");
        let cut = "é".repeat(120);
        let expected = ["name", "name~2", "%", "%2E%2E", "a%2Fb", "name%7E2", &cut, &format!("{cut}~2")];
        assert_eq!(expected.map(|name| mount.read(directory.join("custom").join(name))[0]), [0, 1, 2, 3, 4, 5, 6, 7]);
        assert!(mount.read(directory.join("data/0")) == b"tiny" && mount.read(directory.join("data/1")) == big);
    }
}

#[test]
fn a_hundred_thousand_segments_are_listed_and_need_no_object_each() {
    let scratch = Scratch::new();
    let segments: Vec<_> = (0..100_000).map(|n| random_bytes(n, 1 + n as usize % 90)).collect();
    let binary = [MODULE, &data(&segments)].concat();
    scratch.write("many.wasm", &binary);
    scratch.run("import repo many.wasm");
    assert!(scratch.objects("repo").len() < 25);
    let mount = scratch.mount("repo");
    assert_eq!(names(mount.path("wasm/many.wasm/data")).len(), 100_000);
    assert!(mount.read("wasm/many.wasm/data/99999") == segments[99_999] && mount.read("files/many.wasm") == binary);
}

#[test]
fn a_section_that_holds_a_nested_binarys_canonical_form_round_trips() {
    let scratch = Scratch::new();
    let module = [MODULE, &custom("small", b"stays in place"), &section(0x42, &[0; 5000])].concat();
    scratch.write("module.wasm", &module);
    scratch.run("wasm split module.wasm -o canonical/module.wasm --inline-below 0");
    let sections = [section(1, &module), custom("twin", &scratch.read("canonical/module.wasm"))];
    for (first, second) in [(0, 1), (1, 0)] {
        scratch.write("app.wasm", [COMPONENT, &sections[first], &sections[second]].concat());
        scratch.shell(
            "rm -rf split; mpkgfs import repo app.wasm; mpkgfs cat repo files/app.wasm | cmp - app.wasm
             mpkgfs wasm split app.wasm -o split/app.wasm; mpkgfs wasm splice split/app.wasm -o - | cmp - app.wasm",
        );
    }
}
