//! The examples for each command. `examples.txt` has them under the command's name in brackets, and
//! a test runs them all.

/// The lines for a command such as `key add`: comments, each with a command line after it.
pub fn examples_of(command: &str) -> impl Iterator<Item = &'static str> {
    let heading = format!("[{command}]");
    let from_heading =
        include_str!("examples.txt").lines().skip_while(move |line| *line != heading);
    from_heading.skip(1).take_while(|line| !line.is_empty())
}

/// The name under which the examples of `parent`'s subcommand stand.
pub fn name_below(parent: &str, subcommand: &clap::Command) -> String {
    format!("{parent} {}", subcommand.get_name()).trim_start().to_owned()
}
