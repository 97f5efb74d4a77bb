# shellcheck shell=bash
# A state file on hugetlbfs. radixblk runs inside a guest, where huge pages are ours to reserve.
# where: host
# kernels: 6.12

test_a_state_file_on_hugetlbfs_outlives_sigkill_and_reports_a_lack_of_pages() {
    cat >inside <<'END'
set -e
serve() {
    radixblk --socket-path disk --size 64M --max-memory 32M --state huge/state "$@" >/dev/null 2>log &
    until radixblk stat disk >/dev/null 2>&1; do kill -0 $! && sleep 0.1; done
}
cd /tmp
echo 4 >/proc/sys/vm/nr_hugepages
mkdir huge && mount -t hugetlbfs none huge
yes radixblk | head -c 3145728 >small
yes radixblk | head -c 12582912 >large
serve --image small
radixblk snapshot disk kept
kill -9 $! && ! wait $!
serve
radixblk export disk copy --from kept && cmp -n 3145728 small copy && echo "the data is back"
kill $! && wait $! && rm huge/state
radixblk --socket-path disk --state huge/state --image large 2>&1 || echo "status $?"
END
    run_guest --fs none --with radixblk --copy inside -- sh /host/inside >printed
    assert_contains 'the data is back' "$(<printed)"
    assert_contains 'the --state file is full' "$(<printed)"
    assert_contains 'status 1' "$(<printed)"
}
