# shellcheck shell=bash
# guest/run --trace, the host's part: records the first disk's requests, has the
# guest record its kernel's events, and hands both to `radixblk story`.
# shellcheck disable=SC2154 # The variables are those of guest/run.

trace_start() {
    : >>"$trace_file" || die "cannot write the trace to $trace_file"
    build_module "$repo/guest/story" "$root/lib/modules"
    install -m644 -- "$repo/guest/story/before" "$repo/guest/story/after" "$root/etc/guest/hooks"
    add_port trace file "path=$run_dir/guest.trace"

    spawn KILL "$bin_dir/radixblk" trace --json -- "${sockets[0]}" \
        </dev/null >"$run_dir/disk.trace" 2>"$run_dir/tracer.log"
    tracer_pid=$!
    until grep -qs '^radixblk: tracing' "$run_dir/tracer.log"; do
        is_alive "$tracer_pid" || die "could not trace the disk: $(<"$run_dir/tracer.log")"
        sleep 0.01
    done
}

trace_finish() {
    local size=''
    # The guest is done, but the disk's last events may still be on their way.
    while [[ $size != "$(wc -c <"$run_dir/disk.trace")" ]]; do
        size=$(wc -c <"$run_dir/disk.trace")
        sleep 0.3
    done
    "$bin_dir/radixblk" story --output="$trace_file" "$run_dir"/{guest,disk}.trace >&2 ||
        die "could not tell the story"
}
