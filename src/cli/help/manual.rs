//! Makes the man pages. Those of the commands come from the clap definitions, while
//! `man/seqbak.toml.5` is written by hand.
//!
//! After changing a flag: `SEQBAK_UPDATE_MAN=1 cargo test --bin seqbak man_pages`.

use std::collections::BTreeMap;
use std::io;

use clap::Command;

use super::examples::{examples_of, name_below};
use super::hide_rare_options;

const CONFIG_PAGE: &str = include_str!("../../../man/seqbak.toml.5");

/// The text of each page, by its file name.
pub type Pages = BTreeMap<String, String>;

fn examples_section(name: &str) -> String {
    let mut section = String::from(".SH EXAMPLES\n");
    for line in examples_of(name) {
        // Left alone, these three are typeset as characters that a shell does not take.
        let escaped = line.replace('-', r"\-").replace('\'', r"\(aq").replace('~', r"\(ti");
        section += &match escaped.strip_prefix("# ") {
            Some(comment) => format!(".PP\n{comment}:\n"),
            None => format!(".IP\n.nf\n{escaped}\n.fi\n"),
        };
    }
    section
}

fn add_page(command: &Command, name: &str, pages: &mut Pages) -> io::Result<()> {
    let page = clap_mangen::Man::new(command.clone()).source("seqbak").manual("seqbak manual");
    let mut text = Vec::new();
    page.render(&mut text)?;
    // Without hyphenation, which would break the names of flags and variables.
    let mut text = String::from_utf8_lossy(&text).replacen(".SH NAME", ".nh\n.SH NAME", 1);
    text = text.replacen(".SH EXTRA", ".SH NOTES", 1) + &examples_section(name);
    text += ".SH \"SEE ALSO\"\n";
    if !name.is_empty() {
        text += "seqbak(1) has the other global options and the exit codes. ";
    }
    text += "seqbak.toml(5) describes the config file. The guides are in the docs folder of the source.\n";
    pages.insert(page.get_filename(), text);
    Ok(())
}

fn add_subcommands(parent: &Command, parent_name: &str, pages: &mut Pages) -> io::Result<()> {
    for command in parent.get_subcommands() {
        let name = name_below(parent_name, command);
        add_page(command, &name, pages)?;
        add_subcommands(command, &name, pages)?;
    }
    Ok(())
}

pub fn pages(definition: Command) -> io::Result<Pages> {
    let mut full = definition.disable_help_subcommand(true);
    let mut brief = hide_rare_options(full.clone());
    full.build();
    brief.build();
    let mut pages = Pages::from([("seqbak.toml.5".to_owned(), CONFIG_PAGE.to_owned())]);
    add_page(&full, "", &mut pages)?;
    add_subcommands(&brief, "", &mut pages)?;
    Ok(pages)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use clap::CommandFactory;

    use super::*;
    use crate::cli::Cli;
    use crate::cli::config::Profile;

    #[test]
    fn man_pages_are_current() {
        Cli::command().debug_assert();
        let pages = pages(Cli::command()).unwrap();
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("man");
        let is_current =
            |name, text| fs::read_to_string(folder.join(name)).is_ok_and(|stored| stored == text);
        for (name, text) in pages.iter().filter(|(name, text)| !is_current(*name, text.as_str())) {
            let may_update = std::env::var_os("SEQBAK_UPDATE_MAN").is_some();
            assert!(
                may_update,
                "man/{name} is out of date; run this test with SEQBAK_UPDATE_MAN=1"
            );
            fs::write(folder.join(name), text).unwrap();
        }
        assert_eq!(fs::read_dir(&folder).unwrap().count(), pages.len());
    }

    #[test]
    fn the_config_page_has_every_key() {
        for unknown in ["x = 1", "retention.x = 1"] {
            let error = toml::from_str::<Profile>(unknown).err().unwrap();
            let keys: Vec<&str> = error.message().split('`').skip(3).step_by(2).collect();
            assert!(keys.len() > 10);
            for key in keys {
                assert!(
                    CONFIG_PAGE.contains(&format!(r"\fB{}\fR", key.replace('-', r"\-"))),
                    "{key}"
                );
            }
        }
    }
}
