//! The man pages are generated from the clap definitions.
//!
//! After changing a flag: `SEQBAK_UPDATE_MAN=1 cargo test --bin seqbak man_pages`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use clap::CommandFactory;

fn render(command: &clap::Command, pages: &mut BTreeMap<String, String>) {
    let page = clap_mangen::Man::new(command.clone()).source("seqbak").manual("seqbak manual");
    let mut text = Vec::new();
    page.render(&mut text).unwrap();
    // Without hyphenation, which would break the names of flags and variables.
    let text = String::from_utf8(text).unwrap().replacen(".SH NAME", ".nh\n.SH NAME", 1);
    let more =
        if page.get_filename() == "seqbak.1" { "" } else { "seqbak(1) has the exit codes. " };
    pages.insert(
        page.get_filename(),
        format!("{text}.SH \"SEE ALSO\"\n{more}The guides are in the docs folder of the source.\n"),
    );
    for command in command.get_subcommands() {
        render(command, pages);
    }
}

#[test]
fn man_pages_are_current() {
    let mut command = super::Cli::command().disable_help_subcommand(true);
    command.build();
    command.clone().debug_assert();
    let mut pages = BTreeMap::new();
    render(&command, &mut pages);
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("man");
    if std::env::var_os("SEQBAK_UPDATE_MAN").is_some() {
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir(&folder).unwrap();
        for (name, text) in pages.iter() {
            fs::write(folder.join(name), text).unwrap();
        }
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), pages.len());
    for (name, text) in &pages {
        let current = fs::read_to_string(folder.join(name)).is_ok_and(|stored| stored == *text);
        assert!(current, "man/{name} is out of date; run this test with SEQBAK_UPDATE_MAN=1");
    }
}
