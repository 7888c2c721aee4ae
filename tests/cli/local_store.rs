//! A repository in a folder that others use too, or on a file system with quirks.

#[path = "../support/folders.rs"]
mod folders;

use crate::support::*;

#[test]
fn strays_are_ignored() {
    folders::ignores_strays(World::encrypted(), "");
}

#[test]
fn what_is_ours_but_out_of_reach_is_an_error() {
    folders::reports_what_is_out_of_reach(World::encrypted(), "");
}
