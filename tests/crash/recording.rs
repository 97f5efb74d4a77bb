//! Makes logs for the other tests, and runs `crash-test` on them.

use std::fs;
use std::process::Command;

use crate::support::{Client, Outcome, Server, radixblk};

/// A server that has recorded to `log` in its folder.
pub struct Recording(pub Server);

impl Recording {
    /// The server is killed afterwards, so every test also shows that the log outlives that.
    pub fn of(options: &[&str], workload: impl FnOnce(&mut Client, &dyn Fn(&str))) -> Self {
        let mut server = Server::start(&[options, &["--record", "log"]].concat());
        let mark = |text: &str| drop(server.run("mark", &["--", text]).success());
        workload(&mut server.connect(), &mark);
        server.kill();
        Self(server)
    }

    /// Writes a record at sector 8, unrelated sectors, and a commit flag at sector 0.
    pub fn of_commit(flush_before_commit: bool) -> Self {
        Self::of(&["--size", "1M"], |disk, mark| {
            disk.write(4096, &[b'R'; 1024]).unwrap();
            for sector in 20..30 {
                disk.write(sector * 512, &[b'x'; 512]).unwrap();
            }
            if flush_before_commit {
                disk.flush().unwrap();
            }
            disk.write(0, &[b'C'; 512]).unwrap();
            disk.flush().unwrap();
            mark("committed");
        })
    }

    pub fn command(&self, check: &str, options: &[&str]) -> Command {
        let mut command = radixblk();
        command.current_dir(self.0.path(""));
        command.args(["crash-test", "log", "--check", check]);
        command.args(options);
        command
    }

    pub fn test(&self, check: &str, options: &[&str]) -> Outcome {
        Outcome::of(&mut self.command(check, options))
    }

    /// Asserts that a state fails, and returns the report.
    #[track_caller]
    pub fn failure(&self, check: &str, options: &[&str]) -> String {
        let outcome = self.test(check, options);
        assert_eq!(outcome.code, Some(1), "{outcome:?}");
        assert!(outcome.stdout.starts_with("FAILED"), "{outcome:?}");
        outcome.stdout
    }

    /// The sorted lines of a file that the checks wrote.
    pub fn lines(&self, name: &str) -> Vec<String> {
        let text = fs::read_to_string(self.0.path(name)).unwrap();
        let mut lines: Vec<_> = text.lines().map(str::to_owned).collect();
        lines.sort();
        lines
    }
}

/// What follows `label` on a line of a report.
#[track_caller]
pub fn field<'a>(report: &'a str, label: &str) -> &'a str {
    report
        .lines()
        .find_map(|line| line.strip_prefix(label))
        .expect(report)
}

/// Runs a shell script in the server's folder.
pub fn shell(server: &Server, script: &str) -> Outcome {
    let mut shell = Command::new("sh");
    shell.env("RADIXBLK", radixblk().get_program());
    Outcome::of(shell.args(["-ec", script]).current_dir(server.path("")))
}
