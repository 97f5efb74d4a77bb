#!/bin/sh
# How version-1.img.gz was made. That image stands for the format as released, so it is never
# made again; a new version gets a sample of its own.
#
#   guest/run --fs none --size 1M --with xfs_io --with setfattr --copy THIS_FILE \
#       -- sh /host/version-1.sh >version-1.img.gz
set -e

mkfs.tinyfs -q -L sample -U 00010203-0405-0607-0809-0a0b0c0d0e0f /dev/vda
mount -t tinyfs /dev/vda /mnt
cd /mnt

mkdir -p dir/inner many
seq 2000 >dir/inner/numbers
ln dir/inner/numbers hard-link
chown 1234:5678 hard-link
chmod 640 hard-link
touch -d @4102444800 hard-link
ln -s dir/inner link
ln -s "$(printf %02000d 7)" long-link
mkfifo fifo
mknod device c 300 70000
echo tagged >tagged
setfattr -n user.tag -v "$(printf %03000d 7)" tagged
for number in $(seq 40); do
    ln tagged "many/$(printf %0200d "$number")"
done
for island in $(seq 0 2 20); do
    echo "island $island" | dd of=sparse bs=4096 seek="$island" 2>/dev/null
done
xfs_io -f -c 'falloc 0 12k' -c 'falloc -k 16k 8k' unwritten

# What follows is only in the journal: an orphan and a new file.
cd /
umount /mnt
mount -t tinyfs /dev/vda /mnt
exec 3>/mnt/orphan
echo orphan >&3
rm /mnt/orphan
echo first >/mnt/journaled
xfs_io -c fsync /mnt/journaled
echo second >>/mnt/journaled
xfs_io -c fsync /mnt/journaled
dd if=/dev/vda bs=1M iflag=direct 2>/dev/null | gzip -9
