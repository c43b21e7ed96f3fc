//! Names are only rewritten here; nothing is looked up or contacted.

use super::*;

fn settings(files: &[&str]) -> RegistriesConf {
    let mut settings = RegistriesConf::default();
    for text in files {
        settings.amend(text).unwrap();
    }
    settings
}

/// Returns each endpoint that would be asked, with `!` if it is insecure; or the error.
fn route(settings: &RegistriesConf, image: &str) -> String {
    let shown = |endpoint: &Endpoint| format!("{}{}", endpoint.location, if endpoint.insecure { "!" } else { "" });
    match settings.endpoints(&image.parse().unwrap()) {
        Ok(endpoints) => endpoints.iter().map(shown).collect::<Vec<_>>().join(" "),
        Err(error) => error.to_string(),
    }
}

#[test]
fn a_short_name_takes_its_alias_or_the_search_list_or_docker_hub() {
    assert_eq!(route(&settings(&[]), "debian:12"), "docker.io/library/debian:12");
    let main = "unqualified-search-registries = ['a.test', 'docker.io']\n[aliases]\napp = 'c.test/team/app'";
    assert_eq!(route(&settings(&[main]), "app:1"), "c.test/team/app:1");
    assert_eq!(route(&settings(&[main, "[aliases]\napp = ''"]), "app:1"), "a.test/app:1 docker.io/library/app:1");
    let enforcing = settings(&[main, "short-name-mode = 'enforcing'"]);
    assert!(route(&enforcing, "other").contains("ambiguous"));
    assert_eq!(route(&enforcing, "app"), "c.test/team/app:latest");
}

#[test]
fn the_longest_prefix_decides_and_mirrors_come_first() {
    let settings = settings(&["
        [[registry]]
        location = 'a.test'
        blocked = true
        [[registry]]
        prefix = 'a.test/team'
        location = 'b.test/copy'
        mirror = [
            {location = 'm.test:5000/all', insecure = true},
            {location = 'm.test/digests', pull-from-mirror = 'digest-only'},
            {location = 'm.test/tags', pull-from-mirror = 'tag-only'},
        ]
        [[registry]]
        prefix = 'c.test'
        location = 'b.test/copy'
        [[registry]]
        prefix = '*.lab.test'
        insecure = true
    "]);
    assert_eq!(route(&settings, "a.test/team/app:1"), "m.test:5000/all/app:1! m.test/tags/app:1 b.test/copy/app:1");
    let digest = crate::Sha256Digest::of(b"");
    assert_eq!(
        route(&settings, &format!("a.test/team/app@{digest}")).replace(&digest.to_string(), "D"),
        "m.test:5000/all/app@D! m.test/digests/app@D b.test/copy/app@D"
    );
    assert_eq!(route(&settings, "a.test/teammate/app"), "a.test is blocked in registries.conf");
    assert_eq!(route(&settings, "a.test:5000/app:1"), "a.test is blocked in registries.conf");
    assert_eq!(route(&settings, "c.test:5000/app:1"), "c.test:5000/app:1");
    assert_eq!(route(&settings, "x.y.lab.test:5000/app:1"), "x.y.lab.test:5000/app:1!");
    assert_eq!(route(&settings, "lab.test/app:1"), "lab.test/app:1");
}

#[test]
fn the_first_version_of_the_format_and_dockers_settings_count_too() {
    let mut settings = settings(&["
        registries.search.registries = ['no.test', 'a.test']
        registries.insecure.registries = ['a.test']
        registries.block.registries = ['no.test']
    "]);
    assert_eq!(route(&settings, "app:1"), "a.test/app:1!");
    let daemon = r#"{"registry-mirrors": ["http://m.test/"], "insecure-registries": ["b.test:5000", "10.0.0.0/8"]}"#;
    settings.docker = serde_json::from_str(daemon).unwrap();
    assert_eq!(route(&settings, "docker.io/app:1"), "m.test/library/app:1! docker.io/library/app:1");
    assert_eq!(route(&settings, "b.test:5000/app:1"), "b.test:5000/app:1!");
    assert_eq!(route(&settings, "10.1.2.3:5000/app:1"), "10.1.2.3:5000/app:1!");
    assert_eq!(route(&settings, "b.test/app:1"), "b.test/app:1");
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    let error = RegistriesConf::default().amend("\n[[registry]]\nblocked = 'yes'").unwrap_err();
    assert!(error.to_string().contains("line 3"), "{error}");
}
