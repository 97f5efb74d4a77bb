/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Every difference between Linux 6.1 and 6.12. The other files are written
 * for 6.12; this one gives 6.1 the same names where it can, and wraps the rest.
 */
#ifndef TINYFS_COMPAT_H
#define TINYFS_COMPAT_H

#include <linux/fs.h>
#include <linux/iomap.h>
#include <linux/pagemap.h>
#include <linux/uuid.h>
#include <linux/version.h>

#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 12, 0)

#include <linux/unaligned.h>

#define TINYFS_MAP_BLOCKS_ARGS	loff_t pos, unsigned int length

static inline struct bio *tinyfs_ioend_bio(struct iomap_ioend *ioend)
{
	return &ioend->io_bio;
}

static inline ssize_t tinyfs_iomap_write(struct kiocb *iocb,
					 struct iov_iter *from,
					 const struct iomap_ops *ops)
{
	return iomap_file_buffered_write(iocb, from, ops, NULL);
}

static inline void tinyfs_set_folio_size(struct address_space *mapping)
{
	mapping_set_large_folios(mapping);
}

#else /* 6.1 */

#include <asm/unaligned.h>

#define TINYFS_MAP_BLOCKS_ARGS	loff_t pos

#define mnt_idmap		user_namespace
#define iomap_folio_ops		iomap_page_ops
#define folio_ops		page_ops
#define iomap_dirty_folio	filemap_dirty_folio
#define filemap_splice_read	generic_file_splice_read

#define generic_fillattr(idmap, mask, inode, stat) \
	generic_fillattr(idmap, inode, stat)
#define super_set_uuid(sb, uuid, size)	memcpy(&(sb)->s_uuid, uuid, size)

/* Macros, because later 6.1 releases have some of these as functions. */
#define inode_get_atime(inode)			((inode)->i_atime)
#define inode_get_mtime(inode)			((inode)->i_mtime)
#define inode_get_ctime(inode)			((inode)->i_ctime)
#define inode_set_atime_to_ts(inode, time)	((inode)->i_atime = (time))
#define inode_set_mtime_to_ts(inode, time)	((inode)->i_mtime = (time))
#define inode_set_ctime_to_ts(inode, time)	((inode)->i_ctime = (time))

static inline struct bio *tinyfs_ioend_bio(struct iomap_ioend *ioend)
{
	return ioend->io_bio;
}

/* Here it is the caller who advances the position. */
static inline ssize_t tinyfs_iomap_write(struct kiocb *iocb,
					 struct iov_iter *from,
					 const struct iomap_ops *ops)
{
	ssize_t written = iomap_file_buffered_write(iocb, from, ops);

	if (written > 0)
		iocb->ki_pos += written;
	return written;
}

/* Folios stay small: one changed byte would write all of a large one back. */
static inline void tinyfs_set_folio_size(struct address_space *mapping)
{
}

#endif
#endif
