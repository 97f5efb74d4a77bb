// SPDX-License-Identifier: GPL-2.0
/*
 * What happens to freed blocks: they are held, then released and discarded.
 *
 * A freed block must keep its contents until the next checkpoint. Before the
 * commit, a crash would give it back to its old owner. After the commit the
 * journal may still have an image of it, which replay would write over the
 * new owner's data.
 *
 * So the first free in a bitmap block makes a copy of it, the busy bitmap.
 * Allocation searches the copy and sets bits in both; freeing clears them only
 * in the original. The checkpoint drops the copies.
 *
 * Locks: journal.lock.
 */
#include "tinyfs.h"
#include "trace.h"

/* Call before clearing @count bits of @bitmap, the bitmap's block @index. */
int tinyfs_hold_blocks(struct super_block *sb, u64 index, const void *bitmap,
		       u32 count)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	const gfp_t gfp = GFP_NOFS | __GFP_NOFAIL;

	if (!xa_load(&fs->busy_bitmaps, index)) {
		void *busy = kmemdup(bitmap, TINYFS_BODY_SIZE, gfp);
		int err = xa_insert(&fs->busy_bitmaps, index, busy, gfp);

		if (err) {
			kfree(busy);
			return err;
		}
	}
	fs->held_blocks += count;
	return 0;
}

/* Discards each clear run of @bitmap in [@bit, @size) of at least @least bits. */
static s64 discard_runs(struct super_block *sb, u64 index, const void *bitmap,
			u32 bit, u32 size, u64 least)
{
	u64 first = tinyfs_fs(sb)->data_start + index * TINYFS_BITS_PER_BITMAP;
	u32 length, total = 0;

	for (; (length = tinyfs_next_run(bitmap, size, &bit)); bit += length) {
		int err;

		if (length < least)
			continue;
		trace_tinyfs_block_discard(sb, first + bit, length, "free");
		err = blkdev_issue_discard(sb->s_bdev, (first + bit) << TINYFS_SECTOR_SHIFT,
					   (u64)length << TINYFS_SECTOR_SHIFT, GFP_NOFS);
		if (err)
			return err;
		total += length;
	}
	return total;
}

/* A discard is only advice, so its failure is no reason to stop writing. */
static void discard_held(struct super_block *sb, u64 index, unsigned long *busy)
{
	struct buffer_head *bh __free(brelse) = tinyfs_read_table(sb, TINYFS_BLOCK_BITMAP, index);
	s64 result;

	if (IS_ERR(bh))
		return;
	/* Leave clear just the bits that are busy but not in use. */
	bitmap_complement(busy, busy, TINYFS_BITS_PER_BITMAP);
	bitmap_or(busy, busy, tinyfs_body(bh), TINYFS_BITS_PER_BITMAP);
	result = discard_runs(sb, index, busy, 0, tinyfs_bitmap_bits(tinyfs_fs(sb), index), 1);
	if (result < 0)
		tinyfs_log(sb, KERN_WARNING, "a discard failed with error %lld", result);
}

/* The journal is empty, or the mount is over: held blocks become free. */
void tinyfs_release_held(struct super_block *sb)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	unsigned long index, *busy;

	xa_for_each(&fs->busy_bitmaps, index, busy) {
		if (READ_ONCE(fs->discard) && !tinyfs_failed(sb))
			discard_held(sb, index, busy);
		fs->block_rotor = min_t(u64, fs->block_rotor, index * TINYFS_BITS_PER_BITMAP);
		kfree(busy);
	}
	xa_destroy(&fs->busy_bitmaps);
	fs->held_blocks = 0;
}

/* An empty step keeps the allocator away from the blocks being discarded. */
static s64 trim_bitmap(struct super_block *sb, u64 index, u32 bit, u32 size, u64 least)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	const void *bitmap = page_address(ZERO_PAGE(0));
	struct buffer_head *bh __free(brelse) = NULL;
	s64 result = tinyfs_begin(sb, TINYFS_NEED_NOTHING);

	if (result)
		return result;
	if (index < tinyfs_initialised(fs, TINYFS_BLOCK_BITMAP)) {
		bh = tinyfs_read_table(sb, TINYFS_BLOCK_BITMAP, index);
		if (IS_ERR(bh))
			return tinyfs_end(sb, PTR_ERR(bh));
		bitmap = xa_load(&fs->busy_bitmaps, index) ?: tinyfs_body(bh);
	}
	result = discard_runs(sb, index, bitmap, bit, size, least);
	tinyfs_end(sb, 0);
	return result;
}

/* FITRIM: discards the free blocks in @range, and leaves their size in it. */
int tinyfs_trim(struct super_block *sb, struct fstrim_range *range)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	u64 blocks = fs->data_start + fs->data_blocks;
	u64 start = range->start >> TINYFS_BLOCK_BITS;
	u64 end = min(blocks, start + (range->len >> TINYFS_BLOCK_BITS));
	u64 least = range->minlen >> TINYFS_BLOCK_BITS;
	u64 bit = max(start, fs->data_start) - fs->data_start;
	int err;

	if (start >= blocks || end == start || least > TINYFS_BITS_PER_BITMAP)
		return -EINVAL;
	err = tinyfs_checkpoint(sb);
	range->len = 0;
	while (!err && fs->data_start + bit < end) {
		u64 index = bit / TINYFS_BITS_PER_BITMAP;
		u64 first = index * TINYFS_BITS_PER_BITMAP;
		u32 size = min_t(u64, end - fs->data_start - first, TINYFS_BITS_PER_BITMAP);
		s64 trimmed = trim_bitmap(sb, index, bit - first, size, least);

		if (trimmed < 0)
			return trimmed;
		range->len += trimmed << TINYFS_BLOCK_BITS;
		bit = first + size;
		if (fatal_signal_pending(current))
			err = -EINTR;
		cond_resched();
	}
	return err;
}
