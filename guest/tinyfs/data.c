// SPDX-License-Identifier: GPL-2.0
/*
 * File data, by way of iomap. iomap moves the bytes and asks one question,
 * "what is at this position?", for the page cache, mmap, O_DIRECT, FIEMAP and
 * SEEK_HOLE alike. tinyfs_iomap_begin() answers it from the extents.
 *
 * Blocks are allocated when a page is dirtied, so write() reports a full disk
 * and writeback never allocates data. When the device has the data, a worker
 * marks the extents written, and only then ends the folios' writeback. So
 * whoever waits for writeback has also waited for that step.
 *
 * A write that the device refuses changes no metadata: its extent stays
 * unwritten, and iomap keeps the error for the file's next fsync.
 *
 * Locks: a mapping is used without any. Blocks are freed only after their
 * folios are gone, and extent_version tells when a kept mapping is stale.
 */
#include <linux/highmem.h>
#include <linux/writeback.h>

#include "tinyfs.h"
#include "trace.h"

static bool mapping_is_current(struct inode *inode, const struct iomap *iomap)
{
	return iomap->validity_cookie == READ_ONCE(tinyfs_info(inode)->extent_version);
}

/* Else a long write could zero a block that became written while it ran. */
static const struct iomap_write_ops tinyfs_write_ops = {
	.iomap_valid = mapping_is_current,
};

static int tinyfs_iomap_begin(struct inode *inode, loff_t pos, loff_t length,
			      unsigned int flags, struct iomap *iomap, struct iomap *source)
{
	u64 logical = pos >> TINYFS_BLOCK_BITS;
	struct tinyfs_mapping map;
	int err;

	if (!(flags & IOMAP_WRITE))
		err = tinyfs_map(inode, logical, &map);
	else if (tinyfs_failed(inode->i_sb))
		err = -EROFS;
	else
		err = tinyfs_map_for_write(inode, logical, tinyfs_blocks_for(pos + length), &map);
	if (err)
		return err;

	trace_tinyfs_extent_map(inode, &map);
	iomap->type = !map.start ? IOMAP_HOLE : map.unwritten ? IOMAP_UNWRITTEN : IOMAP_MAPPED;
	iomap->bdev = inode->i_sb->s_bdev;
	iomap->addr = map.start ? map.start << TINYFS_BLOCK_BITS : IOMAP_NULL_ADDR;
	iomap->offset = map.logical << TINYFS_BLOCK_BITS;
	iomap->length = map.count << TINYFS_BLOCK_BITS;
	iomap->validity_cookie = map.version;
	/* The journal may lag, so an O_DSYNC write must always go through fsync. */
	iomap->flags = IOMAP_F_DIRTY;
	return 0;
}

static DEFINE_IOMAP_ITER_NEXT(tinyfs_iomap_next, tinyfs_iomap_begin);

const struct iomap_ops tinyfs_iomap_ops = {
	.iomap_next = tinyfs_iomap_next,
};

ssize_t tinyfs_write_cached(struct kiocb *iocb, struct iov_iter *from)
{
	return iomap_file_buffered_write(iocb, from, &tinyfs_iomap_ops, &tinyfs_write_ops, NULL);
}

/* The device has taken the bytes [@pos, @end). */
static int finish_write(struct inode *inode, loff_t pos, loff_t end, bool unwritten)
{
	/* An overwrite changes no metadata. */
	if (!unwritten &&
	    min(end, i_size_read(inode)) <= READ_ONCE(tinyfs_info(inode)->disk_size))
		return 0;
	return tinyfs_mark_written(inode, pos, end, unwritten);
}

static int tinyfs_end_direct_write(struct kiocb *iocb, ssize_t written, int err,
				   unsigned int flags)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	loff_t end = iocb->ki_pos + written;

	if (err || !written)
		return err;
	/* A write that grows the file is waited for with i_rwsem held. */
	if (end > i_size_read(inode))
		i_size_write(inode, end);
	return finish_write(inode, iocb->ki_pos, end, flags & IOMAP_DIO_UNWRITTEN);
}

const struct iomap_dio_ops tinyfs_direct_write_ops = {
	.end_io = tinyfs_end_direct_write,
};

void tinyfs_finish_writeback(struct work_struct *work)
{
	struct tinyfs_fs *fs = container_of(work, struct tinyfs_fs, ioend_work);
	struct iomap_ioend *ioend, *next;
	LIST_HEAD(ioends);

	spin_lock_irq(&fs->ioend_lock);
	list_splice_init(&fs->ioends, &ioends);
	spin_unlock_irq(&fs->ioend_lock);

	list_for_each_entry_safe(ioend, next, &ioends, io_list) {
		int err = blk_status_to_errno(ioend->io_bio.bi_status) ?:
			  finish_write(ioend->io_inode, ioend->io_offset,
				       ioend->io_offset + ioend->io_size,
				       ioend->io_flags & IOMAP_IOEND_UNWRITTEN);

		if (err)
			tinyfs_info(ioend->io_inode)->failed_writebacks++;
		list_del_init(&ioend->io_list);
		iomap_finish_ioends(ioend, err);
		cond_resched();
	}
}

/* Runs in an interrupt, where no step can. */
static void tinyfs_end_bio(struct bio *bio)
{
	struct iomap_ioend *ioend = iomap_ioend_from_bio(bio);
	struct tinyfs_fs *fs = tinyfs_fs(ioend->io_inode->i_sb);
	unsigned long flags;

	spin_lock_irqsave(&fs->ioend_lock, flags);
	if (list_empty(&fs->ioends))
		queue_work(fs->workqueue, &fs->ioend_work);
	list_add_tail(&ioend->io_list, &fs->ioends);
	spin_unlock_irqrestore(&fs->ioend_lock, flags);
}

/* Adds dirty bytes of @folio to an ioend: a request, and what to do at its end. */
static ssize_t tinyfs_writeback_range(struct iomap_writepage_ctx *context, struct folio *folio,
				      u64 pos, unsigned int length, u64 end)
{
	struct iomap *iomap = &context->iomap;
	int err = 0;

	if (tinyfs_failed(context->inode->i_sb))
		return -EIO;
	if (pos < iomap->offset || pos >= iomap->offset + iomap->length ||
	    !mapping_is_current(context->inode, iomap))
		err = tinyfs_iomap_begin(context->inode, pos, length, 0, iomap, NULL);
	return err ?: iomap_add_to_ioend(context, folio, pos, end, length);
}

static int tinyfs_writeback_submit(struct iomap_writepage_ctx *context, int err)
{
	struct iomap_ioend *ioend = context->wb_ctx;

	ioend->io_bio.bi_end_io = tinyfs_end_bio;
	return iomap_ioend_writeback_submit(context, err);
}

static const struct iomap_writeback_ops tinyfs_writeback_ops = {
	.writeback_range = tinyfs_writeback_range,
	.writeback_submit = tinyfs_writeback_submit,
};

static int tinyfs_writepages(struct address_space *mapping,
			     struct writeback_control *wbc)
{
	struct iomap_writepage_ctx context = {
		.inode = mapping->host, .wbc = wbc, .ops = &tinyfs_writeback_ops,
	};
	struct blk_plug plug;
	int err;

	trace_tinyfs_inode_writeback(mapping->host);
	/* Else fsync would ring the device once for each scattered page. */
	blk_start_plug(&plug);
	err = iomap_writepages(&context);
	blk_finish_plug(&plug);
	return err;
}

static int tinyfs_read_folio(struct file *file, struct folio *folio)
{
	iomap_bio_read_folio(folio, &tinyfs_iomap_ops);
	return 0;
}

static void tinyfs_readahead(struct readahead_control *control)
{
	iomap_bio_readahead(control, &tinyfs_iomap_ops);
}

const struct address_space_operations tinyfs_address_operations = {
	.read_folio = tinyfs_read_folio,
	.readahead = tinyfs_readahead,
	.writepages = tinyfs_writepages,
	.dirty_folio = iomap_dirty_folio,
	.release_folio = iomap_release_folio,
	.invalidate_folio = iomap_invalidate_folio,
	.is_partially_uptodate = iomap_is_partially_uptodate,
	.migrate_folio = filemap_migrate_folio,
};

/*
 * Writes the dirty folios of [@pos, @end) and waits. The page cache's own flag
 * of errors will not do: it may be an old one, or be taken by another's fsync.
 */
int tinyfs_write_back(struct inode *inode, loff_t pos, loff_t end)
{
	u32 failed = READ_ONCE(tinyfs_info(inode)->failed_writebacks);
	int err = filemap_fdatawrite_range(inode->i_mapping, pos, end - 1);

	filemap_fdatawait_range_keep_errors(inode->i_mapping, pos, end - 1);
	return failed == READ_ONCE(tinyfs_info(inode)->failed_writebacks) ? err : -EIO;
}

/*
 * Zeroes from @pos to @end or to the end of its block, in the cache and on the
 * device. Does nothing if @pos starts a block that lies past the file's end.
 */
int tinyfs_zero_in_block(struct inode *inode, loff_t pos, loff_t end)
{
	struct tinyfs_mapping map;
	struct folio *folio;
	int err;

	end = min(end, round_down(pos, TINYFS_BLOCK_SIZE) + TINYFS_BLOCK_SIZE);
	if (pos >= end || round_down(pos, TINYFS_BLOCK_SIZE) >= i_size_read(inode))
		return 0;
	err = tinyfs_map(inode, pos >> TINYFS_BLOCK_BITS, &map);
	if (err || !map.start)
		return err;

	folio = read_mapping_folio(inode->i_mapping, pos >> PAGE_SHIFT, NULL);
	if (IS_ERR(folio))
		return PTR_ERR(folio);
	folio_lock(folio);
	folio_wait_writeback(folio);
	folio_zero_range(folio, offset_in_folio(folio, pos), end - pos);
	if (!map.unwritten)
		folio_mark_dirty(folio);
	folio_unlock(folio);
	folio_put(folio);
	return map.unwritten ? 0 : tinyfs_write_back(inode, pos, end);
}

/*
 * Call before the file grows, by a write at @pos or to the size @pos. The tail,
 * from the size to the end of its block, may hold anything on the disk. Even an
 * append must not count on overwriting it: that may fail, and a later one not.
 */
int tinyfs_zero_tail(struct inode *inode, loff_t pos)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	int err = tinyfs_zero_in_block(inode, inode->i_size, info->tail_is_zero ? pos : LLONG_MAX);

	info->tail_is_zero = !err;
	return err;
}
