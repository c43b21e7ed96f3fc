use std::fs;
use std::os::unix::fs::symlink;

use miden_core::serde::Serializable;
use tempfile::TempDir;

use super::super::specimen::{self, HELLO, MATH, assert_fails, decode, files, program};
use super::*;

const HEAD: &str = "[package]\nname = 'demo'\nversion = '1.0.0'\n";
const IMPORTS_MATH: &str = "package acme:demo@1.0.0;\nworld demo {\n  import acme:math/ops@1.2.0;\n}\n";
const MATH_WIT: &str = "package acme:math@1.2.0;\ninterface ops { double: func(x: u32) -> u32; }\n";

/// A package directory.
struct Draft(TempDir);

impl Draft {
    /// A library whose manifest goes on with `rest` at line 5.
    fn new(rest: &str) -> Self {
        let draft = Self(TempDir::new().unwrap());
        draft.put("manifest.toml", format!("{HEAD}[lib]\n{rest}"));
        draft.put(
            "component.wit",
            "package acme:demo@1.0.0;\n/// Two\n/// lines.\nworld demo { export run: func(); }\n",
        );
        draft.put("lib/all.mast", program("begin add end").0.to_bytes());
        draft
    }

    fn extracted(package: &[u8]) -> Self {
        let draft = Self(TempDir::new().unwrap());
        for (path, data) in files(&decode(package).unwrap()) {
            draft.put(&path, data);
        }
        draft
    }

    fn put(&self, path: &str, data: impl AsRef<[u8]>) -> &Self {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, data).unwrap();
        self
    }

    fn remove(&self, path: &str) -> &Self {
        fs::remove_file(self.0.path().join(path)).unwrap();
        self
    }

    fn pack(&self) -> Result<Vec<u8>> {
        pack(self.0.path())
    }

    fn files(&self) -> BTreeMap<String, Vec<u8>> {
        files(&decode(&self.pack().unwrap()).unwrap())
    }
}

fn elements(values: &[u64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

fn random_code(rng: &mut fastrand::Rng, depth: u32, procedures: usize) -> String {
    let statement = |_| match rng.u8(..if depth == 0 { 6 } else { 8 }) {
        0 => format!("push.{} drop", rng.u32(..)),
        1 => format!("assert.err=\"e{}\"", rng.u8(..3)),
        2 => format!("trace.{} add", rng.u8(..3)),
        3 => "push.KEY adv.push_mapval dropw".into(),
        4 if procedures > 0 => format!("{}.p{}", ["exec", "call"][rng.usize(..2)], rng.usize(..procedures)),
        4 | 5 => "mul".into(),
        6 => format!("while.true {} end", random_code(rng, depth - 1, procedures)),
        _ => format!("if.true {} else swap end", random_code(rng, depth - 1, procedures)),
    };
    (0..3).map(statement).collect::<Vec<_>>().join("\n")
}

#[test]
fn generated_packages_come_back_the_same_from_extracting_and_packing() {
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..60 {
        let count = rng.usize(..5);
        let procedures: String =
            (0..count).map(|n| format!("proc p{n} {} end\n", random_code(&mut rng, 2, n))).collect();
        let body = random_code(&mut rng, 2, count);
        let (forest, root) = program(&format!("adv_map KEY = [{}]\n{procedures}begin {body} end", rng.u32(..)));
        let target =
            ["[lib]\n".into(), format!("[lib]\nstart = '{root}'\n"), format!("[bin]\nentrypoint = '{root}'\n")];
        let dependencies: String = (0..rng.u8(..4))
            .map(|n| match rng.bool() {
                true => format!("'ns/d{n}' = '^{n}.1'\n"),
                false => format!("d{n} = {{ version = '0.{n}.0', digest = '0x{:064x}' }}\n", rng.u128(..)),
            })
            .collect();
        let draft = Draft::new("");
        draft.put("manifest.toml", format!("{HEAD}{}[dependencies]\n{dependencies}", target[rng.usize(..3)]));
        draft.put("lib/all.mast", forest.to_bytes());
        let mut expected = BTreeMap::new();
        for n in 0..rng.u8(..6) {
            let data = elements(&(0..4 * rng.usize(..200)).map(|_| rng.u32(..).into()).collect::<Vec<_>>());
            let path = if rng.bool() {
                format!("rodata/{:#x}.bin", rng.u32(..1 << 30))
            } else {
                format!("etc/d{}/é {n}", n % 2)
            };
            draft.put(&path, &data);
            expected.insert(path, data);
        }
        let package = draft.pack().unwrap();
        let found = files(&decode(&package).unwrap());
        assert!(expected.iter().all(|(path, data)| &found[path] == data));
        assert!(found.contains_key(&format!("lib/{root}.mast")));
        assert!(Draft::extracted(&package).pack().unwrap() == package);
    }
}

#[test]
fn packages_from_another_writer_keep_their_files() {
    for original in [HELLO, MATH] {
        assert!(Draft::extracted(original).files() == files(&decode(original).unwrap()));
    }
}

#[test]
fn the_sample_packs_and_holds_what_its_source_assembles_to() {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("samples/hello");
    let (_, root) = program(&fs::read_to_string(sample.join("main.masm")).unwrap());
    assert!(decode(&pack(&sample).unwrap()).unwrap().metadata.contains(&("entrypoint", root.to_string())));
}

#[test]
fn text_gives_the_same_package_however_it_was_saved() {
    let (forest, root) = program("begin mul end");
    let manifest = |root: &str, data: &str| {
        format!("{HEAD}[bin]\nentrypoint = '{root}'\n[rodata]\n{data} = {{ content = '{data}', encoding = 'bytes' }}\n")
    };
    let draft = Draft::new("");
    draft.put("lib/all.mast", forest.to_bytes()).put("manifest.toml", manifest(&root.to_string(), "0xab"));
    let expected = draft.pack().unwrap();
    let upper_case = manifest(&root.to_string().to_uppercase(), "0XAB");
    let wit = fs::read_to_string(draft.0.path().join("component.wit")).unwrap();
    let savers: [fn(&str) -> Vec<u8>; 5] = [
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for save in savers {
        assert!(
            draft.put("manifest.toml", save(&upper_case)).put("component.wit", save(&wit)).pack().unwrap() == expected
        );
    }
    assert_fails(
        draft.put("manifest.toml", b"[package]\n# caf\xe9\n").pack(),
        "manifest.toml:2: this line is not UTF-8",
    );
}

#[test]
fn a_fault_in_the_manifest_is_reported_with_its_line() {
    let zeros = format!("start = '0x{}'", "0".repeat(64));
    let too_large = format!("start = '0x{}'", "f".repeat(64));
    for (rest, expected) in [
        ("strat = '0x00'", ":5: unknown field `strat`"),
        ("start = '0x12'", ":5: a digest has 64 hex digits, not 2"),
        ("start = 'main'", ":5: `m` is not a hex digit"),
        (&zeros, ":5: a digest of zeros"),
        (&too_large, ":5: this is no MAST root"),
        ("start = ", ":5: "),
        ("[bin]\nentrypoint = '0x00'", ":6: a package has [lib] or [bin], not both"),
        ("[extra]", ":5: unknown field `extra`"),
        ("[extras]\ndocs = 'yes'", ":6: invalid type"),
        ("[extras]\ndocs = true", ":6: the package declares docs"),
        ("[extras]\ndebug = true", ":6: the package declares debug info"),
        ("[dependencies]\na = 'latest'", ":6: dependency a: `latest` is not a version"),
        ("[dependencies]\na = 1.0", ":6: invalid type: floating point `1.0`, expected a version in quotes"),
        ("[dependencies.a]\nversion = '1'\nvendor = true", ":7: unknown field `vendor`"),
        ("[dependencies]\n'../a' = '1'", ":6: dependency: name `../a`"),
        (
            "[dependencies]\na = { version = '1.0.0', vendored = true }",
            ":6: the dependency is vendored, but etc/vendor/a@1.0.0.mpkg",
        ),
        ("[rodata]\n16 = { content = '00', encoding = 'bytes' }", ":6: `16` is not an address"),
        ("[rodata]\n0x100000000 = { content = '00', encoding = 'bytes' }", ":6: `0x100000000` is not an address"),
        ("[rodata]\n0x0 = { content = '00' }", ":6: missing field `encoding`"),
        ("[rodata]\n0x0 = { content = '00', encoding = 'felts' }", ":6: unknown variant `felts`"),
        ("[rodata]\n0x0 = { encoding = 'bytes' }", ":6: a segment needs either"),
        ("[rodata]\n0x0 = { content = '0x123', encoding = 'bytes' }", ":6: there are 3 hex digits"),
        ("[rodata]\n0x0 = { content = '0x12', encoding = 'words' }", ":6: 1 bytes is not a whole number"),
        ("[rodata]\n0x0 = { content = '0x01000000ffffffff', encoding = 'words' }", ":6: the value 0xffffffff00000001"),
        ("[rodata]\n0xffffffff = { path = 'manifest.toml', encoding = 'bytes' }", ":6: it runs past the last address"),
        ("[rodata]\n0x0 = { path = 'absent', encoding = 'bytes' }", ":6: "),
    ] {
        assert_fails(Draft::new(rest).pack(), &format!("manifest.toml{expected}"));
    }
    let with_manifest = |text: &str| Draft::new("").put("manifest.toml", text).pack();
    assert_fails(with_manifest(HEAD), "needs a [lib] or a [bin]");
    assert_fails(with_manifest(&HEAD.replace("1.0.0", "1.0")), ":3: `1.0` is not a semantic version");
    assert_fails(with_manifest(&format!("{HEAD}miden_version = '0.8.0'")), ":4: unknown field `miden_version`");
    assert_fails(with_manifest(&format!("{HEAD}[bin]\nentrypoint = '{}'", "1".repeat(64))), ":5: the entrypoint");
}

#[test]
fn rodata_is_widened_padded_and_kept_apart() {
    let draft = |second: &str| {
        let draft = Draft::new(&format!(
            "[rodata]\n0x2 = {{ path = 'rodata/text', encoding = 'bytes' }}\n\
             {second} = {{ content = '0x00000000ffffffff', encoding = 'words' }}"
        ));
        draft.put("rodata/text", [[1, 0, 0, 0].repeat(4), vec![2, 1]].concat()).put("rodata/0x9.bin", [0; 8]);
        draft
    };
    let files = draft("0x4").files();
    assert_eq!(files["rodata/0x2.bin"], elements(&[1, 1, 1, 1, 0x102, 0, 0, 0]));
    assert_eq!(files["rodata/0x4.bin"], elements(&[0xffff_ffff_0000_0000, 0, 0, 0]));
    assert!(!files.contains_key("rodata/0x9.bin"));
    assert_fails(draft("0x3").pack(), ":7: it overlaps the words 0x2 to 0x3");
    assert_fails(draft("0x02").pack(), "the address 0x2 is also given by");
}

#[test]
fn files_in_rodata_may_overlap_but_must_be_named_for_an_address() {
    let draft = Draft::new("");
    draft.put("rodata/0x0.bin", elements(&[1; 5])).put("rodata/0x01.bin", elements(&[2])).put("rodata/.DS_Store", "");
    assert_eq!(draft.files()["rodata/0x1.bin"], elements(&[2, 0, 0, 0]));
    assert_fails(draft.put("rodata/table.bin", "").pack(), "table.bin: name it for its address");
}

#[test]
fn docs_and_debug_info_are_packed_only_when_asked_for() {
    let etc = |extras| {
        let draft = Draft::new(extras);
        draft.put("etc/docs/index.html", "").put("etc/component.sourcemap", "").put("etc/LICENSE", "");
        draft.files().into_keys().filter(|path| path.starts_with("etc/")).collect::<Vec<_>>()
    };
    assert_eq!(etc(""), ["etc/LICENSE"]);
    assert_eq!(etc("[extras]\ndocs = true\ndebug = false"), ["etc/LICENSE", "etc/docs/index.html"]);
    assert_eq!(etc("[extras]\ndebug = true"), ["etc/LICENSE", "etc/component.sourcemap"]);
}

#[test]
fn nothing_outside_the_directory_is_packed() {
    let outside = Draft::new("");
    let secret = outside.0.path().join("manifest.toml");
    let draft = Draft::new(&format!("[rodata]\n0x0 = {{ path = '{}', encoding = 'bytes' }}", secret.display()));
    assert_fails(draft.pack(), "leads out of the package's directory");
    let draft = Draft::new("");
    draft.put("etc/file", "text");
    symlink("file", draft.0.path().join("etc/near")).unwrap();
    assert_eq!(draft.files()["etc/near"], b"text");
    symlink(&secret, draft.0.path().join("etc/far")).unwrap();
    assert_fails(draft.pack(), "etc/far: it leads out");
    symlink(".", draft.remove("etc/far").0.path().join("etc/loop")).unwrap();
    assert_fails(draft.pack(), "etc/loop: it is not a regular file");
}

#[test]
fn each_file_in_lib_must_be_a_forest_named_for_its_root() {
    let (forest, root) = program("begin mul end");
    assert_fails(Draft::new("").remove("lib/all.mast").pack(), "there is no .mast file");
    assert_fails(Draft::new("").put("lib/all.mast", "begin add end").pack(), "does not begin with `MAST`");
    assert_fails(Draft::new("").put("lib/all.mast", [forest.to_bytes(), vec![0]].concat()).pack(), "stray bytes");
    assert_fails(Draft::new("").put("lib/more.mast", forest.to_bytes()).pack(), "not named for the root");
    let misnamed = format!("lib/0x{}.mast", "1".repeat(64));
    assert_fails(
        Draft::new("").remove("lib/all.mast").put(&misnamed, forest.to_bytes()).pack(),
        &format!("{root}.mast"),
    );
}

#[test]
fn the_wit_comes_in_exactly_one_of_three_forms() {
    let draft = Draft::new("");
    assert_fails(
        draft.put("component.wit", "package a:b;\nworld w {\n  export f: fun();\n}").pack(),
        "component.wit:3:",
    );
    assert_fails(draft.put("component.wat", "(component)").pack(), "keep one of them");
    assert_eq!(draft.remove("component.wit").files()["component.wasm"], specimen::parts().wit);
    assert_fails(draft.put("component.wat", "(component\n  (oops))").pack(), "component.wat:2:");
    assert_fails(draft.put("component.wat", "(module)").pack(), "core module");
    assert_fails(draft.remove("component.wat").pack(), "it is missing");
}

#[test]
fn what_the_wit_imports_must_be_a_dependency_at_a_matching_version() {
    let with = |dependency: &str| {
        let draft = Draft::new(&format!("[dependencies]\n{dependency}"));
        draft.put("component.wit", IMPORTS_MATH).put("deps/math.wit", MATH_WIT).pack()
    };
    for dependency in ["math = '1.2.0'", "'acme/math' = '1.1'\nother = '3.0.0'"] {
        assert_eq!(decode(&with(dependency).unwrap()).unwrap().id.name, "demo");
    }
    assert_fails(with("'other/math' = '1.2.0'"), r#"needs `"acme/math" = "1.2.0"`"#);
    assert_fails(with("math = '2.0.0'"), "manifest.toml:6: the version 2.0.0 does not match acme:math@1.2.0");
    assert_fails(Draft::new("").put("component.wit", IMPORTS_MATH).pack(), "component.wit:3:");
}

#[test]
fn what_the_wit_exports_of_another_package_must_be_a_dependency_too() {
    let with = |dependency: &str| {
        let draft = Draft::new(&format!("[dependencies]\n{dependency}"));
        draft.put("component.wit", IMPORTS_MATH.replace("import", "export")).put("deps/math.wit", MATH_WIT).pack()
    };
    with("math = '1.1'").unwrap();
    assert_fails(with(""), "it exports acme:math@1.2.0, so [dependencies] needs");
    assert_fails(with("math = '9.0.0'"), "manifest.toml:6: the version 9.0.0 does not match acme:math@1.2.0");
}

#[test]
fn a_compiled_component_may_export_an_interface_that_the_manifest_does_not_list() {
    let with = |dependency: &str| {
        let draft = Draft::new(&format!("[dependencies]\n{dependency}"));
        let component = r#"(component (instance $ops) (export "acme:math/ops@1.2.0" (instance $ops)))"#;
        draft.remove("component.wit").put("component.wat", component).pack()
    };
    with("").unwrap();
    assert_fails(with("math = '9.0.0'"), "the version 9.0.0 does not match acme:math@1.2.0");
}

#[test]
fn the_files_of_a_folder_in_deps_are_one_package() {
    const OPS: &str = "interface ops { use types.{number}; double: func(x: number) -> number; }";
    const TYPES: &str = "package acme:math@1.2.0;\ninterface types { type number = u32; }";
    let draft = || {
        let draft = Draft::new("[dependencies]\nmath = '1.2.0'");
        draft.put("component.wit", IMPORTS_MATH);
        draft
    };
    let expected = draft().put("deps/math.wit", format!("{TYPES}\n{OPS}")).pack().unwrap();

    let split = draft();
    split.put("deps/math/ops.wit", OPS).put("deps/math/types.wit", TYPES);
    split.put("deps/math/README.md", "Not WIT.").put("deps/math/._ops.wit", [0, 5, 22, 7]);
    assert!(split.pack().unwrap() == expected);
    split.put("deps/other/all.wit", "package acme:other;").put("deps/other/deps/math/types.wit", TYPES);
    assert!(split.pack().unwrap() == expected);
    assert_fails(split.put("deps/math/ops.wit", "\ninterface ops { oops }").pack(), "deps/math/ops.wit:2:");

    let linked = draft();
    linked.put("wit/ops.wit", OPS).put("wit/types.wit", TYPES).put("deps/README.md", "");
    symlink("../wit", linked.0.path().join("deps/math")).unwrap();
    assert!(linked.pack().unwrap() == expected);

    let mixed = draft();
    mixed.put("deps/all/math.wit", format!("{TYPES}\n{OPS}")).put("deps/all/other.wit", "package acme:other;");
    assert!(mixed.pack().unwrap() == expected);
}

#[test]
fn a_vendored_package_supplies_its_wit_and_is_checked_against_its_digest() {
    let with = |digest: &[u8]| {
        let digest = hex::encode(digest);
        let draft = Draft::new(&format!(
            "[dependencies]\nmath = {{ version = '1.2.0', vendored = true, digest = '{digest}' }}"
        ));
        draft.put("component.wit", IMPORTS_MATH).put("etc/vendor/math@1.2.0.mpkg", MATH).pack()
    };
    let component = &files(&decode(&with(&MATH[8..40]).unwrap()).unwrap())["component.wasm"];
    assert!(memchr::memmem::find(component, b"quadruple").is_some());
    assert_fails(with(&HELLO[8..40]), "manifest.toml:6: etc/vendor/math@1.2.0.mpkg: its digest is");
}
