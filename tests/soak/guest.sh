#!/bin/sh
# One guest's part in a round of the soak test: guest.sh OLD NEW MIB IOPS.
#
# Each block holds a pattern's name and its own offset, so a block that is stale, misplaced or from
# the other guest fails the check. An empty OLD stands for a blank disk.

set -eu
old=$1 new=$2 mib=$3 iops=$4

with_pattern() {
    pattern=$1
    shift
    fio --name=soak --filename=/dev/vda --direct=1 --ioengine=libaio --iodepth=8 --bs=4k \
        --verify=pattern --verify_pattern="\"$pattern\"%o" --verify_fatal=1 --verify_state_save=0 "$@"
}

[ -z "$old" ] || with_pattern "$old" --rw=read

half=$((mib * 1024 * 1024 / 2))
blkdiscard -l "$half" /dev/vda
cmp -n "$half" /dev/vda /dev/zero

with_pattern "$new" --rw=randwrite --rate_iops=",$iops"
