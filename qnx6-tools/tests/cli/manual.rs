//! The manual's transcripts are true.

use crate::support::repository;

/// The `console` blocks of a page.
#[cfg(unix)]
#[derive(Default)]
struct Transcript {
    commands: Vec<String>,
    shown: String,
}

#[cfg(unix)]
impl Transcript {
    fn of(page: &str) -> Self {
        let mut transcript = Self::default();
        let blocks =
            page.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
        for line in blocks.flat_map(str::lines) {
            match line.strip_prefix("$ ") {
                Some(command) => transcript.commands.push(command.into()),
                None => transcript.shown += &format!("{line}\n"),
            }
        }
        transcript
    }

    /// Types the commands into one shell, beside a copy of the fixtures. Each must succeed.
    #[track_caller]
    fn run(&self) -> String {
        use crate::harness::{Finished, Scratch, fixture};
        let scratch = Scratch::new();
        for name in crate::helpers::files::names_in(&repository().join("fixtures")) {
            scratch.write(format!("fixtures/{name}"), &fixture(&name));
        }
        let script = format!("exec 2>&1\n{}", self.commands.join("\n"));
        Finished::expect(0, scratch.command("bash", "-euo pipefail -c").arg(script)).text()
    }
}

#[cfg(unix)]
#[test]
fn every_transcript_prints_what_it_shows() {
    if !crate::harness::has("bash sfdisk ewfacquire mactime") {
        return;
    }
    let docs = repository().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut commands = 0;
    for page in docs
        .chain([repository().join("README.md")])
        .filter(|page| page.extension().is_some_and(|kind| kind == "md"))
    {
        let transcript = Transcript::of(&std::fs::read_to_string(&page).unwrap());
        assert_eq!(transcript.run(), transcript.shown, "{}", page.display());
        commands += transcript.commands.len();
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
