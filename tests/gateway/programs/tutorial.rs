//! The commands of the tutorial, typed into one shell as they are printed.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use super::{Program, project_file};
use crate::support::{Folder, binary, wait_long_until};

/// Returns each block of commands, with the output that the page shows for it.
fn steps(page: &str) -> Vec<(&str, &str)> {
    let mut steps = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        match (block.split_once('\n').unwrap(), steps.last_mut()) {
            (("sh", commands), _) => steps.push((commands, "")),
            (("text", shown), Some((_, output))) => *output = shown,
            _ => panic!("{block}"),
        }
    }
    steps
}

#[test]
fn every_step_that_needs_no_root_works_as_printed() {
    let page = std::fs::read_to_string(project_file("docs/tutorial.md")).unwrap();
    let folder = Folder::new();
    let log = File::create(folder.path("terminal")).unwrap();
    let program = binary();
    let path = format!(
        "{}:/usr/sbin:/usr/bin:/sbin:/bin",
        Path::new(program.get_program()).parent().unwrap().display()
    );
    // In namespaces of its own, the fixed ports are free and every process ends with the shell.
    let mut shell = Command::new("unshare");
    shell.args(["--map-root-user", "--net", "--pid", "--kill-child", "bash", "-e"]);
    shell.current_dir(folder.path("")).env("PATH", path).stdin(Stdio::piped());
    let mut shell = Program(shell.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    let mut keyboard = shell.0.stdin.take().unwrap();
    writeln!(keyboard, "ip link set lo up").unwrap();
    let terminal = || std::fs::read_to_string(folder.path("terminal")).unwrap();
    let mut steps = steps(&page);
    steps.retain(|(commands, _)| !commands.contains("sudo "));
    assert!(steps.len() > 10);
    for (commands, shown) in steps {
        let start = terminal().len();
        writeln!(keyboard, "{commands}echo end of step").unwrap();
        wait_long_until(&format!("{commands} prints {shown}"), || {
            let output = terminal().split_off(start);
            assert!(shell.0.try_wait().unwrap().is_none(), "{commands}{output}");
            output.contains("end of step") && shown.lines().all(|line| output.contains(line))
        });
    }
}
