use ignore::gitignore::GitignoreBuilder;

use super::*;
use crate::common::SplitMix;

fn matches(pattern: &str, ignore_case: bool, path: &[u8]) -> bool {
    Patterns::new(&[Pattern::new(pattern, ignore_case)]).unwrap().find(path, false).is_some()
}

#[test]
fn wildcards_and_case_work_on_characters() {
    for (pattern, ignore_case, path, expected) in [
        ("?.tmp", false, "/s/é.tmp", true),
        ("??.tmp", false, "/s/é.tmp", false),
        ("*??", false, "/s/語", false),
        ("[äö]", false, "/s/ä", true),
        ("[äö]*", false, "/s/é", false),
        ("[!ä]", false, "/s/ö", true),
        ("[а-я]", false, "/s/ж", true),
        ("[а-я]", false, "/s/Ж", false),
        ("[А-Я]", true, "/s/ж", true),
        ("ärger*", true, "/s/ÄRGER.txt", true),
        ("ärger*", false, "/s/ÄRGER.txt", false),
        ("ΟΔΟΣ", true, "/s/οδος", true),
        ("straße", true, "/s/STRAẞE", true),
    ] {
        assert_eq!(matches(pattern, ignore_case, path.as_bytes()), expected, "{pattern} {path}");
    }
    assert!(matches("caf?", false, b"/s/caf\xe9"));
    assert!(matches("[!a]*.txt", true, b"/s/\xff\xfe.TXT"));
}

fn random_text(random: &mut SplitMix, pieces: &[&str], most: usize) -> String {
    (0..1 + random.below(most)).map(|_| pieces[random.below(pieces.len())]).collect()
}

#[test]
fn ascii_patterns_match_as_the_ignore_crate_has_them() {
    let pattern_pieces = [
        "a",
        "b",
        "A",
        "ab",
        "/",
        "/",
        "*",
        "**",
        "/**/",
        "?",
        "[",
        "]",
        "[ab]",
        "[!a]",
        "[a-b]",
        "-",
        "!",
        "\\",
        " ",
        "[[:upper:]]",
        "abababab",
    ];
    let name_pieces = ["a", "b", "A", "ab", "-", "[", "]", " ", "!", "*", "abababab"];
    let mut random = SplitMix(1);
    let mut hits = 0;
    for _ in 0..4000 {
        let ignore_case = random.below(4) == 0;
        let mut oracle = GitignoreBuilder::new(".");
        oracle.case_insensitive(ignore_case).unwrap();
        let mut patterns = Vec::new();
        for _ in 0..2 {
            let mut text = random_text(&mut random, &pattern_pieces, 5);
            while text.contains("//") {
                text = text.replace("//", "/");
            }
            // The crate lets an empty last name match everything, and git does not.
            let has_empty_last_name =
                format!("/{}", text.trim_start_matches('!')).trim_end().ends_with("/\\/");
            // Nor do the two agree on whether an escaped slash may end a `**`.
            if has_empty_last_name || text.contains("**\\/") {
                continue;
            }
            let mut pattern = [Pattern::new(&*text, ignore_case)];
            pattern[0].reading = Reading::Glob;
            let is_valid = oracle.add_line(None, &text).is_ok();
            assert_eq!(Patterns::new(&pattern).is_ok(), is_valid, "{text:?}");
            if is_valid {
                patterns.extend(pattern);
            }
        }
        let oracle = oracle.build().unwrap();
        let compiled = Patterns::new(&patterns).unwrap();
        for _ in 0..30 {
            let names: Vec<String> = (0..1 + random.below(3))
                .map(|_| random_text(&mut random, &name_pieces, 2))
                .collect();
            let path = names.join("/");
            let is_folder = random.below(2) == 0;
            let expected =
                oracle.matched(&path, is_folder).inner().map(|glob| !glob.is_whitelist());
            let found = compiled.find(path.as_bytes(), is_folder).map(|found| found.positive);
            assert_eq!(found, expected, "{patterns:?} on {path:?}");
            if found == Some(true) && names.len() > 1 {
                hits += 1;
                assert!(compiled.may_match_below(names[0].as_bytes()), "{patterns:?} on {path:?}");
            }
        }
    }
    assert!(hits > 1000, "{hits}");
}

#[test]
fn few_patterns_of_a_long_list_are_tried() {
    let pattern = |n| Pattern::new(&*format!("/home/someone/projects/p{n}/*.tmp"), false);
    let patterns = Patterns::new(&(0..20_000).map(pattern).collect::<Vec<_>>()).unwrap();
    let path = b"/home/someone/projects/p12345/notes.tmp";
    assert_eq!(patterns.find(path, false), Some(Match { position: 12_345, positive: true }));
    assert!(patterns.shortlist.candidates(path).len() < 200);
}
