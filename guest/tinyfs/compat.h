/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The other files are written for Linux 7.3. This one gives the same interfaces
 * to 6.18, 6.12 and 6.1, each of which needs its own section and those above.
 *
 * Where a method had another signature, a macro of its name rewrites its
 * definition. The table of operations names it without arguments, and is spared.
 */
#ifndef TINYFS_COMPAT_H
#define TINYFS_COMPAT_H

#include <linux/crc32.h>
#include <linux/iomap.h>
#include <linux/pagemap.h>
#include <linux/version.h>
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 12, 0)
#include <linux/filelock.h>
#include <linux/unaligned.h>
#else
#include <asm/unaligned.h>
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(7, 3, 0)
#define tinyfs_create(...)		tinyfs_create(__VA_ARGS__, bool exclusive)
#define iomap_next			iomap_begin
#define DEFINE_IOMAP_ITER_NEXT(name, begin)	typeof(begin) name __alias(begin)
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 19, 0)
#define EFSCORRUPTED			EUCLEAN
#define inode_state_read_once(inode)	READ_ONCE((inode)->i_state)
#define iomap_bio_read_folio		iomap_read_folio
#define iomap_bio_readahead		iomap_readahead
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 18, 0)
#define WQ_PERCPU			0
#define crc32c				__crc32c_le
#define iomap_write_ops			iomap_folio_ops
#define iomap_page_mkwrite(fault, ops, private)	iomap_page_mkwrite(fault, ops)
#define iomap_file_buffered_write(iocb, from, ops, write_ops, private) \
	old_buffered_write(iocb, from, ops)

/* It was the mapping that pointed to the write operations. */
#undef DEFINE_IOMAP_ITER_NEXT
#define DEFINE_IOMAP_ITER_NEXT(name, begin) \
	int name(struct inode *inode, loff_t pos, loff_t length, unsigned int flags, \
		 struct iomap *iomap, struct iomap *source) \
	{ \
		iomap->folio_ops = &tinyfs_write_ops; \
		return begin(inode, pos, length, flags, iomap, source); \
	}

#define mmap_prepare			mmap
#define tinyfs_mmap_prepare(...) tinyfs_mmap_prepare(struct file *file, struct vm_area_struct *area)
#define generic_file_mmap_prepare(area)	generic_file_mmap(file, area)

#define tinyfs_mkdir(...) \
	new_mkdir(__VA_ARGS__); \
	static int tinyfs_mkdir(__VA_ARGS__) \
	{ \
		return PTR_ERR(new_mkdir(idmap, dir, dentry, mode)); \
	} \
	static struct dentry *new_mkdir(__VA_ARGS__)

#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 12, 0)
#define old_buffered_write(...)		(iomap_file_buffered_write)(__VA_ARGS__, NULL)
#define OLD_MAP_BLOCKS_RANGE		loff_t pos, unsigned int length
#else
#define OLD_MAP_BLOCKS_RANGE		loff_t pos
#define mnt_idmap			user_namespace
#define iomap_folio_ops			iomap_page_ops
#define folio_ops			page_ops
#define io_bio				io_bio[0]
#define iomap_ioend_from_bio(bio)	((bio)->bi_private)
#define iomap_dirty_folio		filemap_dirty_folio
#define filemap_splice_read		generic_file_splice_read
#define generic_fillattr(idmap, mask, inode, stat)	generic_fillattr(idmap, inode, stat)
#define super_set_uuid(sb, uuid, size)	memcpy(&(sb)->s_uuid, uuid, size)
#define inode_get_atime(inode)		((inode)->i_atime)
#define inode_get_mtime(inode)		((inode)->i_mtime)
#define inode_set_atime_to_ts(inode, time)	((inode)->i_atime = (time))
#define inode_set_mtime_to_ts(inode, time)	((inode)->i_mtime = (time))
/* Folios stay small: one changed byte would write all of a large one back. */
#define mapping_set_large_folios(mapping)
/* It was the caller who advanced the position. */
#define old_buffered_write(iocb, from, ops) ({ \
	ssize_t done = (iomap_file_buffered_write)(iocb, from, ops); \
	(iocb)->ki_pos += max_t(ssize_t, done, 0); \
	done; \
})
#endif

/* Writeback: iomap itself added to ioends and submitted them, around two other methods. */
struct new_writepage_ctx {
	union {
		struct iomap_writepage_ctx old;
		struct iomap iomap;
	};
	struct inode *inode;
	struct writeback_control *wbc;
	const struct new_writeback_ops *ops;
	void *wb_ctx;
};

static const struct new_writeback_ops {
	ssize_t (*writeback_range)(struct new_writepage_ctx *, struct folio *, u64, u32, u64);
	int (*writeback_submit)(struct new_writepage_ctx *, int);
} tinyfs_writeback_ops;

#define IOMAP_IOEND_UNWRITTEN		IOMAP_F_PRIVATE

static inline int old_map_blocks(struct iomap_writepage_ctx *old, struct inode *inode,
				 OLD_MAP_BLOCKS_RANGE)
{
	return tinyfs_writeback_ops.writeback_range((void *)old, NULL, pos, 0, 0);
}

static inline int old_prepare_ioend(struct iomap_ioend *ioend, int err)
{
	struct new_writepage_ctx context = { .wb_ctx = ioend };

	if (ioend->io_type == IOMAP_UNWRITTEN)
		ioend->io_flags |= IOMAP_IOEND_UNWRITTEN;
	return tinyfs_writeback_ops.writeback_submit(&context, err);
}

static inline int new_writepages(struct new_writepage_ctx *context)
{
	static const struct iomap_writeback_ops ops = {
		.map_blocks = old_map_blocks,
		.prepare_ioend = old_prepare_ioend,
	};

	return iomap_writepages(context->inode->i_mapping, context->wbc, &context->old, &ops);
}

#define iomap_writepage_ctx		new_writepage_ctx
#define iomap_writeback_ops		new_writeback_ops
#define iomap_writepages		new_writepages
#define iomap_add_to_ioend(...)		0
#define iomap_ioend_writeback_submit(context, err)	(err)
#endif

#ifndef FS_IOC_SHUTDOWN
#define FS_IOC_SHUTDOWN			_IOR('X', 125, __u32)
enum { FS_SHUTDOWN_FLAGS_DEFAULT, FS_SHUTDOWN_FLAGS_LOGFLUSH, FS_SHUTDOWN_FLAGS_NOLOGFLUSH };
#endif

#endif
