//! Frames from stacks that are made by hand, in libraries that the C compiler builds.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection, ObjectSymbol};
use tempfile::TempDir;

use crate::crash_test::locate::{Frame, Locator, runtime};
use crate::protocol::stack::{Mapping, Stack, fingerprint};

const BASE: u64 = 0x7000_0000;
const SOURCE: &str = "int save(int a) { return a + 1; }
static int hidden(int a) { return save(a) + 2; }
int outer(int a) { return hidden(a) + 3; }
";

struct Library {
    folder: TempDir,
    /// The offsets of `save`, `hidden` and `outer` in the file.
    functions: [u64; 3],
}

impl Library {
    /// Builds `lib.so` with debug information, and then runs a script beside it.
    fn build(script: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("lib.c"), SOURCE).unwrap();
        let mut shell = Command::new("sh");
        let build = "cc() { command cc -shared -fPIC -o lib.so \"$@\"; }; cc -g lib.c";
        shell.args(["-ec", &format!("{build}; cp lib.so whole; {script}")]);
        assert!(shell.current_dir(&folder).status().unwrap().success());
        let bytes = fs::read(folder.path().join("whole")).unwrap();
        let elf = ElfFile64::<LittleEndian>::parse(&*bytes).unwrap();
        let text = elf.section_by_name(".text").unwrap();
        let functions = ["save", "hidden", "outer"].map(|name| {
            let address = elf.symbol_by_name(name).unwrap().address();
            address - text.address() + text.file_range().unwrap().0
        });
        Self { folder, functions }
    }

    /// A thread at the start of `save`, with return addresses in `hidden` and `outer`. Each of
    /// those has no more on the stack at that point than its own return address.
    fn stack(&self) -> Stack {
        let path = self.folder.path().join("lib.so");
        let file = File::open(&path).unwrap();
        let [save, hidden, outer] = self.functions.map(|offset| BASE + offset);
        Stack {
            instruction: save,
            stack_pointer: 0x1000,
            frame_pointer: 0,
            words: vec![(0x1000, hidden + 1), (0x1008, outer + 1)],
            mappings: vec![Mapping {
                start: BASE,
                end: 2 * BASE,
                offset: 0,
                path,
                size: file.metadata().unwrap().len(),
                fingerprint: fingerprint(&file).ok(),
            }],
        }
    }

    fn describe(&self, stack: &Stack) -> Vec<String> {
        let folder = format!("{}/", self.folder.path().canonicalize().unwrap().display());
        let words = |frame: &Frame| frame.to_string().replace(&folder, "");
        Locator::new(true).locate(stack).iter().map(words).collect()
    }

    fn offset(&self, function: usize) -> String {
        format!("lib.so+{:#x}", self.functions[function])
    }
}

fn named(function: &str) -> Frame {
    Frame {
        function: Some(function.into()),
        binary: "/usr/bin/app".into(),
        ..Frame::default()
    }
}

#[test]
fn lines_are_found_wherever_the_debug_information_is_kept() {
    let apart =
        "objcopy --only-keep-debug lib.so apart; objcopy -S --add-gnu-debuglink=apart lib.so";
    for script in [
        "",
        "objcopy --compress-debug-sections=zlib-gabi lib.so",
        "objcopy --compress-debug-sections=zlib-gnu lib.so",
        "cc -g -fno-asynchronous-unwind-tables lib.c; cp lib.so whole",
        apart,
        &format!("cc -g -Wl,--build-id=none lib.c; cp lib.so whole; {apart}"),
    ] {
        let library = Library::build(script);
        let expected = ["save at lib.c:1", "hidden at lib.c:2", "outer at lib.c:3"];
        assert_eq!(library.describe(&library.stack()), expected, "{script}");
    }
}

#[test]
fn a_stripped_function_does_not_get_the_name_of_its_neighbour() {
    let library = Library::build("strip lib.so");
    let expected = ["save in lib.so", &library.offset(1), "outer in lib.so"];
    assert_eq!(library.describe(&library.stack()), expected);
}

#[test]
fn the_debug_file_of_another_build_is_not_used() {
    for id in ["sha1", "none"] {
        let library = Library::build(&format!(
            "cc -g -Wl,--build-id={id} lib.c; cp lib.so whole; cp lib.so apart
            objcopy -S --add-gnu-debuglink=apart lib.so
            sed -i s/hidden/wrongs/ lib.c; cc -g -Wl,--build-id={id} lib.c -o apart"
        ));
        assert_eq!(library.describe(&library.stack())[1], library.offset(1));
    }
}

#[test]
fn a_binary_that_the_host_does_not_share_gives_an_offset() {
    let library = Library::build("mkfifo fifo");
    let (stack, expected) = (library.stack(), [library.offset(0)]);
    assert_eq!(Locator::new(false).locate(&stack)[0].function, None);

    let path = &stack.mappings[0].path;
    let file = File::open(path).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    assert_eq!(library.describe(&stack), expected);
    fs::remove_file(path).unwrap();
    assert_eq!(library.describe(&stack), expected);
    fs::rename(path.with_file_name("fifo"), path).unwrap();
    assert_eq!(library.describe(&stack), expected);
}

#[test]
fn a_damaged_binary_still_gives_a_frame() {
    let library = Library::build("");
    let path = library.folder.path().join("lib.so");
    let whole = fs::read(&path).unwrap();
    for at in (0..whole.len()).filter(|&at| at < 512 || whole[at] != 0) {
        let mut damaged = whole.clone();
        damaged[at] = !damaged[at];
        fs::write(&path, damaged).unwrap();
        let frames = Locator::new(true).locate(&library.stack());
        assert_eq!(frames[0].offset, library.functions[0], "byte {at}");
    }
}

#[test]
fn endless_inlining_does_not_overflow_the_stack() {
    // A unit and a function cover all addresses, and hold a million nested inlined calls.
    let library = Library::build(
        "cat >deep.s <<END
        .section .debug_abbrev
        .byte 1,0x11,1,0x11,1,0x12,7,0,0, 2,0x2e,1,0x11,1,0x12,7,0,0, 3,0x1d,1,0,0, 0
        .section .debug_info
        .long 2f-1f
        1: .byte 4,0, 0,0,0,0, 8
        .byte 1; .quad 1,0x100000
        .byte 2; .quad 1,0x100000
        .fill 1000000,1,3
        .fill 1000002,1,0
        2: .section .note.GNU-stack\nEND
        cc lib.c deep.s; cp lib.so whole",
    );
    assert_eq!(library.describe(&library.stack())[0], "save in lib.so");
}

#[test]
fn standard_libraries_are_told_from_the_users_code() {
    let is_library = |name: &str| runtime::is_library(Path::new(name));
    assert!(is_library("/lib/libc.so.6") && is_library("/lib/libstd-1a2b.so"));
    assert!(!is_library("/lib/libcurl.so.4") && !is_library("/usr/bin/ld"));
    for (function, is_standard) in [
        ("std::fs::write", true),
        ("<&std::fs::File as std::io::Write>::write", true),
        ("<&mut W as core::fmt::Write>::write_str", true),
        ("<app::Log as std::io::Write>::write", false),
        ("app::core::save", false),
        ("save<std::string>", false),
    ] {
        let frame = named(function);
        assert_eq!(runtime::is_rust_or_cpp(&frame), is_standard, "{function}");
    }
    for (function, is_standard) in [
        ("os.(*File).Write", true),
        ("io/ioutil.WriteFile", true),
        ("golang.org/x/sys/unix.Fsync", true),
        ("go.etcd.io/bbolt.Open", false),
        ("app/internal/log.Append", false),
        ("main.save", false),
    ] {
        assert_eq!(runtime::is_go(&named(function)), is_standard, "{function}");
    }
}

#[test]
fn control_characters_in_names_are_escaped() {
    assert_eq!(named("a\x1b[2J\n").to_string(), r"a\u{1b}[2J\n in app");
}
