//! Writes the man pages and shell completions of the three programs, from the same definitions
//! that parse their arguments, into the `usr/share` folder that is given as the one argument.

use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

fn main() -> Result<(), Box<dyn Error>> {
    let share = std::env::args_os().nth(1).map(PathBuf::from);
    let share = share.ok_or("usage: manuals SHARE_FOLDER")?;
    let programs = [
        (radixblk::command(), "1"),
        (radixblk::MkfsArguments::command(), "8"),
        (radixblk::FsckArguments::command(), "8"),
    ];
    for (command, section) in programs {
        write_completions(command.clone(), &share)?;
        let mut command = command.disable_help_subcommand(true);
        // Building gives each subcommand its full name, such as `radixblk-fork`.
        command.build();
        write_man_pages(&command, section, &share.join(format!("man/man{section}")))?;
    }
    Ok(())
}

fn write_man_pages(command: &Command, section: &str, folder: &Path) -> std::io::Result<()> {
    fs::create_dir_all(folder)?;
    Man::new(command.clone())
        .section(section)
        .source(concat!("radixblk ", env!("CARGO_PKG_VERSION")))
        .generate_to(folder)?;
    command
        .get_subcommands()
        .filter(|subcommand| !subcommand.is_hide_set())
        .try_for_each(|subcommand| write_man_pages(subcommand, section, folder))
}

fn write_completions(mut command: Command, share: &Path) -> std::io::Result<()> {
    let name = command.get_name().to_owned();
    for (shell, folder, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        (
            Shell::Fish,
            "fish/vendor_completions.d",
            format!("{name}.fish"),
        ),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        fs::create_dir_all(share.join(folder))?;
        fs::write(share.join(folder).join(file), script)?;
    }
    Ok(())
}
