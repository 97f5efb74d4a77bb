//! Images, write logs and `crash-test`, through the program's own commands.

#[path = "../support/mod.rs"]
mod support;

mod checks;
mod durability;
mod format;
mod images;
mod logs;
mod recording;
