//! Runs the kernel's build system on a folder of module sources.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::KernelFiles;
use crate::control::socket::is_plain;
use crate::error::Context;
use crate::util::cpu_count;
use crate::vm::host::{self, Cache, Lack, Missing, Program, apt};
use crate::vm::{Error, Result};

/// The folders of the headers whose programs need more than the C library.
const TOOL_FOLDERS: [&str; 2] = ["tools/objtool", "scripts/gendwarfksyms"];

/// What the user has to install before modules can be built.
pub fn lacks_for_building(cache: &Cache, kernel: Option<&KernelFiles>) -> Vec<Lack> {
    let compiler = kernel.and_then(|kernel| pinned_compiler(cache, kernel));
    let compiler = compiler.as_deref().unwrap_or("gcc");
    let is_beside = |name: &str| {
        // Debian's headers call their tools by the name that has the architecture in it.
        let names = [name.to_owned(), format!("x86_64-linux-gnu-{name}")];
        let folder = kernel.map(|kernel| kernel.build.join("../../bin"));
        folder.is_some_and(|folder| names.iter().any(|name| folder.join(name).exists()))
    };
    let mut lacks = Vec::new();
    for (name, package) in [
        ("make", "make"),
        (compiler, compiler),
        ("strip", "binutils"),
    ] {
        if Program::installed(cache, name.as_ref()).is_none() && !is_beside(name) {
            lacks.push(Lack::program(name, package));
        }
    }
    // No package has the headers of a kernel that the user has brought.
    let is_installed = |kernel: &KernelFiles| {
        let folder = kernel.modules.parent().and_then(Path::to_str);
        matches!(folder, Some("/lib/modules" | "/usr/lib/modules"))
    };
    if kernel.is_none_or(|kernel| is_installed(kernel) && !has_headers(kernel)) {
        lacks.push(Lack::Headers);
    }
    lacks
}

fn has_headers(kernel: &KernelFiles) -> bool {
    kernel.build.join("Module.symvers").is_file()
}

/// The headers of apt's kernels call for the compiler that built them, such as `gcc-12`.
fn pinned_compiler(cache: &Cache, kernel: &KernelFiles) -> Option<String> {
    kernel.build.strip_prefix(cache.path("kernels")).ok()?;
    let settings = fs::read_to_string(kernel.build.join(".config")).ok()?;
    let (_, text) = settings.split_once("CONFIG_CC_VERSION_TEXT=")?;
    let (_, version) = text.split(' ').next()?.split_once("gcc-")?;
    Some(format!("gcc-{version}"))
}

/// Fails if something has to be installed before modules can be built.
pub fn require_tools(cache: &Cache, kernel: &KernelFiles) -> Result {
    let lacks = lacks_for_building(cache, Some(kernel));
    if !lacks.is_empty() {
        let failed_download = None;
        return Err(Missing {
            lacks,
            failed_download,
        }
        .into());
    }
    if !has_headers(kernel) {
        let image = kernel.image.display();
        let message = format!("no module can be built for {image}, as its headers are not with it");
        return Err(Error::setup(message));
    }
    Ok(())
}

/// Builds the modules that the folder's `Kbuild` or `Makefile` lists.
pub fn make_modules(cache: &Cache, kernel: &KernelFiles, folder: &Path) -> Result {
    require_tools(cache, kernel)?;
    let folder = folder.canonicalize().context(folder.display())?;
    let bytes = folder.as_os_str().as_encoded_bytes();
    if bytes.iter().any(|&byte| byte == b':' || !is_plain(byte)) {
        let mut message = format!(
            "the kernel's build system cannot work in {}",
            folder.display()
        );
        if folder.starts_with(cache.path("")) {
            message += "; set RADIXBLK_CACHE to a plainer path";
        }
        return Err(Error::setup(message));
    }
    let jobs = cpu_count();
    let mut make = Command::new("make");
    make.args(["-s", &format!("-j{jobs}"), "-C"])
        .arg(&kernel.build);
    make.arg(format!("M={}", folder.display()));
    // Only BPF programs read this type information, and making it takes pahole.
    make.args(["CONFIG_DEBUG_INFO_BTF_MODULES=", "modules"]);
    let libraries = fetch_libraries(cache, kernel)?;
    if !libraries.is_empty() {
        let path = env::join_paths(libraries).map_err(Error::setup)?;
        make.env("LD_LIBRARY_PATH", path);
    }
    host::run(&mut make, "build the module").map(drop)
}

/// Returns the folders of the libraries that the headers' programs need and the host lacks.
fn fetch_libraries(cache: &Cache, kernel: &KernelFiles) -> Result<Vec<PathBuf>> {
    let mut folders = Vec::new();
    // A compiler that lies beside the headers has brought them.
    if !apt::is_usable(cache) || kernel.build.join("../../bin/as").exists() {
        return Ok(folders);
    }
    let files = TOOL_FOLDERS
        .iter()
        .flat_map(|folder| fs::read_dir(kernel.build.join(folder)));
    for tool in files
        .flatten()
        .flatten()
        .filter_map(|file| Program::at(&file.path()))
    {
        for (library, _) in tool.libraries()?.iter().filter(|(_, path)| path.is_none()) {
            // By Debian's policy, libelf.so.1 is in libelf1 or in a package that provides that.
            let root = apt::package(cache, &library.replace(".so.", ""))?;
            folders.push(root.join("usr/lib/x86_64-linux-gnu"));
        }
    }
    Ok(folders)
}
