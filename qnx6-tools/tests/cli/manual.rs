//! The manual's transcripts are true.

use crate::support::repository;
use crate::{Scratch, has};

/// Runs the `console` blocks of a page in order, in one folder, and compares what they print.
#[test]
fn every_transcript_prints_what_it_shows() {
    if !has("sfdisk mactime") {
        return;
    }
    let docs = repository().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut commands = 0;
    for page in docs.chain([repository().join("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap();
        let blocks =
            text.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
        let (mut script, mut shown) =
            (String::from("cp -r $REPO/fixtures .; exec 2>&1\n"), String::new());
        for line in blocks.flat_map(str::lines) {
            match line.strip_prefix("$ ") {
                Some(command) => {
                    (script, commands) = (format!("{script}{command}\n"), commands + 1)
                }
                None => shown = format!("{shown}{line}\n"),
            }
        }
        assert_eq!(Scratch::new().run(&script), shown, "{}", page.display());
    }
    assert!(commands > 20);
}

#[test]
fn every_command_has_an_example_that_parses_and_a_line_in_the_manual() {
    let manual = std::fs::read_to_string(repository().join("docs/commands.md")).unwrap();
    for command in qnx6_tools::command().get_subcommands() {
        let (name, help) = (command.get_name(), command.get_after_help().unwrap().to_string());
        let example = help.split("Example:\n").nth(1).unwrap().split('|').next().unwrap();
        let parsed =
            qnx6_tools::command().try_get_matches_from(example.split_whitespace()).unwrap();
        assert_eq!(parsed.subcommand_name(), Some(name));
        assert!(manual.contains(&format!("qnx6 {name} ")), "{name}");
    }
}
