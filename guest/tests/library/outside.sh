# shellcheck shell=bash disable=SC2154
# The crate as its users get it: from a crate outside the checkout, with all features and with none.
#
# where: host
# kernels: 6.12
# timeout: 900

# Prints the first code block of its input that is marked no_run. It reads to the end, so that no
# writer dies of a broken pipe.
first_example() {
    awk '/^```/ { inside = 0 } inside { print } /^```(rust,)?no_run$/ { inside = !seen++ }'
}

# build_outside [SETTING...]: builds the programs in src/, with these settings for the dependency.
build_outside() {
    # With the project's versions, profile and target folder, little has to be built again.
    ln -s -- "$repo" radixblk
    cp -- "$repo/Cargo.lock" .
    printf '%s\n' 'package = { name = "outside", edition = "2024" }' 'profile.dev.debug = false' \
        'workspace.exclude = ["radixblk"]' '[dependencies.radixblk]' 'path = "radixblk"' "$@" >Cargo.toml
    cargo build --quiet --offline --target-dir "$target_dir"
}

test_another_crate_boots_forks_cuts_and_reads() {
    local program
    mkdir -p src/bin tmp
    sed -n 's|^//! \?||p' "$repo/src/lib.rs" >api.md
    first_example <api.md >src/bin/api-example.rs
    first_example <"$repo/docs/library.md" >src/bin/manual-example.rs
    # shellcheck disable=SC2016 # The backquotes are Markdown's.
    sed -n '/^`spawn` starts/,$p' "$repo/docs/library.md" | first_example >src/bin/spawn-example.rs
    cp -- "$repo/guest/tests/library/children.rs" src/bin
    build_outside
    for program in api-example manual-example spawn-example children; do
        assert grep -q power_cut "src/bin/$program.rs"
        TMPDIR=$PWD/tmp "$target_dir/debug/$program"
    done
    assert_equal '' "$(ls -A tmp)" 'left behind'
}

test_without_features_few_crates_serve_fork_and_cut() {
    mkdir src
    cat >src/main.rs <<'END'
fn main() -> radixblk::Result {
    let server = radixblk::Server::builder().size(1 << 20).volatile_cache(true).nbd(true).start()?;
    let disk = server.disk();
    disk.write(0, b"A")?;
    // Unlike qemu-io, this client sends no flush.
    let uri = format!("nbd+unix:///?socket={}", disk.nbd_socket_path().display());
    assert!(std::process::Command::new("nbdcopy").args(["sector", &uri]).status()?.success());
    let fork = disk.fork()?;
    assert_eq!(disk.power_cut(radixblk::Keep::None)?.lost, 1);
    assert_eq!([disk.read(0, 1)?, fork.read(0, 1)?], [b"A", b"B"]);
    Ok(())
}
END
    printf '%-512s' B >sector
    need_from libnbd-bin nbdcopy
    build_outside 'default-features = false'
    "$target_dir/debug/outside"
    cargo tree --offline --package radixblk --edges normal,build --prefix none | cut -d' ' -f1,2 | sort -u >crates
    echo "$(wc -l <crates) crates"
    assert test "$(wc -l <crates)" -le 70
}

test_the_package_has_the_licence_of_each_module() {
    local kbuild
    cargo package --quiet --list --allow-dirty --offline --manifest-path "$repo/Cargo.toml" >files
    grep '/Kbuild$' files >modules
    while read -r kbuild; do
        assert grep -qxF "${kbuild%/*}/COPYING" files
    done <modules
}
