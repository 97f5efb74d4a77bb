# shellcheck shell=bash disable=SC2154
# The examples that boot a guest, built as programs of a crate outside the checkout.
#
# where: host
# kernels: 6.12
# timeout: 900

# Prints the first code block of its input that is marked no_run.
first_example() {
    awk '/^```/ && inside { exit } inside { print } /^```(rust,)?no_run$/ { inside = 1 }'
}

test_another_crate_boots_forks_cuts_and_reads() {
    local program
    mkdir -p src/bin tmp
    sed -n 's|^//! \?||p' "$repo/src/lib.rs" >api.md
    first_example <api.md >src/bin/api-example.rs
    first_example <"$repo/docs/library.md" >src/bin/manual-example.rs
    # With the project's versions, profile and target folder, little has to be built again.
    ln -s -- "$repo" radixblk
    cp -- "$repo/Cargo.lock" .
    cat >Cargo.toml <<'END'
package = { name = "outside", edition = "2024" }
dependencies.radixblk.path = "radixblk"
profile.dev.debug = false
workspace.exclude = ["radixblk"]
END
    cargo build --quiet --offline --target-dir "$target_dir"
    for program in api-example manual-example; do
        assert grep -q power_cut "src/bin/$program.rs"
        TMPDIR=$PWD/tmp "$target_dir/debug/$program"
    done
    assert_equal '' "$(ls -A tmp)" 'left behind'
}
