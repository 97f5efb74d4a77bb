// SPDX-License-Identifier: GPL-2.0
/*
 * Changing a file's size and shape: truncate, fallocate and punching holes.
 *
 * Cached pages go before their blocks do, so no I/O can reach a freed block.
 *
 * Locks: i_rwsem keeps writes out, invalidate_lock keeps out faults and
 * readahead, and inode_dio_wait() drains direct I/O that is under way.
 */
#include <linux/fs.h>
#include <linux/falloc.h>

#include "tinyfs.h"
#include "trace.h"

/*
 * The step at which a new size takes effect, in memory as on disk. So writeback
 * that ends past a new, smaller size finds the inode an orphan already.
 */
static int store_size(struct inode *inode, loff_t size, bool shrinking)
{
	int err = tinyfs_begin(inode->i_sb, TINYFS_NEED_NOTHING);

	if (err)
		return err;
	if (shrinking)
		tinyfs_orphan_add(inode);
	else
		tinyfs_order_data(inode->i_sb);
	i_size_write(inode, size);
	WRITE_ONCE(tinyfs_info(inode)->disk_size, size);
	tinyfs_store_inode(inode);
	return tinyfs_end(inode->i_sb, 0);
}

/*
 * mmap shows all of the last block, so its cut-off part has to be zeroed. That
 * must wait for the commit, or a crash could leave the old size with zeros.
 */
static int zero_cut_tail(struct inode *inode, loff_t size)
{
	struct tinyfs_mapping map;
	int err;

	if (IS_ALIGNED(size, TINYFS_BLOCK_SIZE))
		return 0;
	err = tinyfs_map(inode, size >> TINYFS_BLOCK_BITS, &map);
	if (err || !map.start || map.unwritten)
		return err;
	return tinyfs_commit(inode->i_sb) ?: tinyfs_zero_tail(inode, size);
}

static int shrink(struct inode *inode, loff_t size)
{
	bool cuts = size < inode->i_size;
	int err = store_size(inode, size, true);

	if (err)
		return err;
	if (cuts)
		tinyfs_info(inode)->tail_is_zero = false;
	truncate_pagecache(inode, size);
	err = tinyfs_finish_truncate(inode);
	return !err && cuts ? zero_cut_tail(inode, size) : err;
}

/* Sets the size. Unless that grows, all blocks past it are freed. */
int tinyfs_resize(struct inode *inode, loff_t size)
{
	loff_t disk_size = READ_ONCE(tinyfs_info(inode)->disk_size);
	int err = 0;

	if (tinyfs_failed(inode->i_sb))
		return -EROFS;
	inode_dio_wait(inode);
	/* The new size on disk must not cover data that is only in the cache. */
	if (size > disk_size)
		err = tinyfs_write_back(inode, disk_size, size);
	if (err)
		return err;
	if (size != inode->i_size)
		tinyfs_touch(inode);
	if (size <= inode->i_size)
		return shrink(inode, size);
	return tinyfs_zero_tail(inode, size) ?: store_size(inode, size, false);
}

static int punch_hole(struct inode *inode, loff_t pos, loff_t end)
{
	loff_t first = round_up(pos, TINYFS_BLOCK_SIZE);
	loff_t last = round_down(end, TINYFS_BLOCK_SIZE);
	int err;

	/* A large folio may outlive the hole in it, and must then be clean. */
	err = tinyfs_write_back(inode, pos, end) ?:
	      tinyfs_zero_in_block(inode, pos, min(first, end)) ?:
	      tinyfs_zero_in_block(inode, max(first, last), end);
	if (err || first >= last)
		return err;
	truncate_pagecache_range(inode, first, last - 1);
	return tinyfs_unmap(inode, first >> TINYFS_BLOCK_BITS, last >> TINYFS_BLOCK_BITS);
}

static int fill_holes(struct inode *inode, loff_t pos, loff_t end)
{
	u64 logical = pos >> TINYFS_BLOCK_BITS, last = tinyfs_blocks_for(end);

	while (logical < last) {
		struct tinyfs_mapping map;
		int err = tinyfs_map_for_write(inode, logical, last, &map);

		if (err)
			return err;
		if (fatal_signal_pending(current))
			return -EINTR;
		logical = map.logical + map.count;
		cond_resched();
	}
	return 0;
}

static int reshape(struct file *file, int mode, loff_t pos, loff_t end)
{
	struct inode *inode = file_inode(file);
	bool grows = !(mode & FALLOC_FL_KEEP_SIZE) && end > inode->i_size;
	int err = grows ? inode_newsize_ok(inode, end) : 0;

	if (!err)
		err = file_modified(file);
	if (err)
		return err;
	inode_dio_wait(inode);
	filemap_invalidate_lock(inode->i_mapping);
	if (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
		err = punch_hole(inode, pos, end);
	if (!err && !(mode & FALLOC_FL_PUNCH_HOLE))
		err = fill_holes(inode, pos, end);
	if (!err && grows)
		err = tinyfs_resize(inode, end);
	filemap_invalidate_unlock(inode->i_mapping);
	return err;
}

long tinyfs_fallocate(struct file *file, int mode, loff_t pos, loff_t length)
{
	struct inode *inode = file_inode(file);
	int err;

	trace_tinyfs_fallocate(file, pos, length);
	if (mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
		return -EOPNOTSUPP;
	inode_lock(inode);
	err = reshape(file, mode, pos, pos + length);
	inode_unlock(inode);
	if (!err && ((file->f_flags & O_DSYNC) || IS_SYNC(inode)))
		err = vfs_fsync(file, 0);
	return err;
}
