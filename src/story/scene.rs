//! The story itself: scenes made of steps, each step in one layer.

use std::fmt;

use super::ftrace::TICK_NS;

/// From the top of the stack to its bottom.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Layer {
    SystemCall,
    Vfs,
    Filesystem,
    PageCache,
    Extent,
    Journal,
    BlockRequest,
    Virtqueue,
    Splitter,
    RadixPages,
}

impl Layer {
    pub fn name(self) -> &'static str {
        match self {
            Self::SystemCall => "system call",
            Self::Vfs => "VFS",
            Self::Filesystem => "filesystem",
            Self::PageCache => "page cache",
            Self::Extent => "extent",
            Self::Journal => "journal",
            Self::BlockRequest => "block request",
            Self::Virtqueue => "virtqueue",
            Self::Splitter => "splitter",
            Self::RadixPages => "radix pages",
        }
    }

    /// The filesystem calls on the page cache, its extents and its journal in
    /// any order, so those three stand side by side.
    pub fn depth(self) -> usize {
        match self {
            Self::SystemCall => 0,
            Self::Vfs => 1,
            Self::Filesystem => 2,
            Self::PageCache | Self::Extent | Self::Journal => 3,
            Self::BlockRequest => 4,
            Self::Virtqueue => 5,
            Self::Splitter => 6,
            Self::RadixPages => 7,
        }
    }
}

#[derive(Debug)]
pub struct Step {
    pub layer: Layer,
    pub text: String,
    /// On the guest's clock.
    pub start_ns: u64,
    pub duration_ns: u64,
}

impl Step {
    pub fn instant(layer: Layer, text: String, start_ns: u64) -> Self {
        Self {
            layer,
            text,
            start_ns,
            duration_ns: TICK_NS,
        }
    }
}

/// One system call and all that it caused, or a task's work outside any.
#[derive(Debug)]
pub struct Scene {
    pub heading: Step,
    pub steps: Vec<Step>,
}

impl fmt::Display for Scene {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{}", self.heading.text)?;
        for step in &self.steps {
            let indent = 2 * step.layer.depth();
            writeln!(out, "{:indent$}{}: {}", "", step.layer.name(), step.text)?;
        }
        Ok(())
    }
}

/// `1 page`, `2 pages`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// `block 7`, `blocks 7-9`.
pub fn span(noun: &str, first: u64, count: u64) -> String {
    match count {
        0 | 1 => format!("{noun} {first}"),
        _ => format!("{noun}s {first}-{}", first.saturating_add(count - 1)),
    }
}

/// The first few items, and how many more there are.
pub fn listed(items: impl ExactSizeIterator<Item = String>) -> String {
    const SHOWN: usize = 4;
    let hidden = items.len().saturating_sub(SHOWN);
    let shown = items.take(SHOWN).collect::<Vec<_>>().join(", ");
    match hidden {
        0 => shown,
        _ => format!("{shown} and {hidden} more"),
    }
}

/// Keeps the guest's text from steering the reader's terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
