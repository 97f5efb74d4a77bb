/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Tracepoints, under /sys/kernel/tracing/events/tinyfs.
 *
 * Each prints key=value pairs in decimal, the device first and any name last.
 * An event with block= and kind= says what those disk blocks are, before the
 * request for them is sent. So a trace can be joined with the block layer's.
 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM tinyfs

#if !defined(TINYFS_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define TINYFS_TRACE_H

#include <linux/tracepoint.h>

#include "tinyfs.h"

#define TINYFS_DEV	MAJOR(__entry->dev), MINOR(__entry->dev)
#define TINYFS_KIND_MAX	16
#define TINYFS_NAME_MAX	64	/* longer names are cut */

DECLARE_EVENT_CLASS(tinyfs_super_class,
	TP_PROTO(struct super_block *sb),
	TP_ARGS(sb),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(bool, read_only)
		__field(u64, free_blocks)
	),
	TP_fast_assign(
		__entry->dev = sb->s_dev;
		__entry->read_only = sb_rdonly(sb);
		__entry->free_blocks = le64_to_cpu(tinyfs_fs(sb)->super->free_blocks);
	),
	TP_printk("dev=%u:%u read_only=%d free_blocks=%llu", TINYFS_DEV,
		  __entry->read_only, __entry->free_blocks)
);

#define TINYFS_SUPER_EVENT(name) \
	DEFINE_EVENT(tinyfs_super_class, name, TP_PROTO(struct super_block *sb), TP_ARGS(sb))

TINYFS_SUPER_EVENT(tinyfs_mount);
TINYFS_SUPER_EVENT(tinyfs_remount);
TINYFS_SUPER_EVENT(tinyfs_sync_fs);
TINYFS_SUPER_EVENT(tinyfs_freeze);
TINYFS_SUPER_EVENT(tinyfs_unmount);

DECLARE_EVENT_CLASS(tinyfs_inode_class,
	TP_PROTO(struct inode *inode),
	TP_ARGS(inode),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, ino)
		__field(u32, links)
		__field(loff_t, size)
	),
	TP_fast_assign(
		__entry->dev = inode->i_sb->s_dev;
		__entry->ino = inode->i_ino;
		__entry->links = inode->i_nlink;
		__entry->size = inode->i_size;
	),
	TP_printk("dev=%u:%u ino=%u links=%u size=%lld", TINYFS_DEV,
		  __entry->ino, __entry->links, __entry->size)
);

#define TINYFS_INODE_EVENT(name) \
	DEFINE_EVENT(tinyfs_inode_class, name, TP_PROTO(struct inode *inode), TP_ARGS(inode))

TINYFS_INODE_EVENT(tinyfs_inode_load);
TINYFS_INODE_EVENT(tinyfs_inode_store);
TINYFS_INODE_EVENT(tinyfs_inode_writeback);
TINYFS_INODE_EVENT(tinyfs_inode_orphan);
TINYFS_INODE_EVENT(tinyfs_inode_evict);

DECLARE_EVENT_CLASS(tinyfs_name_class,
	TP_PROTO(struct inode *dir, struct dentry *dentry, struct inode *inode),
	TP_ARGS(dir, dentry, inode),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, dir)
		__field(u32, ino)
		__array(char, name, TINYFS_NAME_MAX)
	),
	TP_fast_assign(
		__entry->dev = dir->i_sb->s_dev;
		__entry->dir = dir->i_ino;
		__entry->ino = IS_ERR_OR_NULL(inode) ? 0 : inode->i_ino;
		snprintf(__entry->name, TINYFS_NAME_MAX, "%pd", dentry);
	),
	TP_printk("dev=%u:%u dir=%u ino=%u name=%s", TINYFS_DEV,
		  __entry->dir, __entry->ino, __entry->name)
);

#define TINYFS_NAME_EVENT(name) \
	DEFINE_EVENT(tinyfs_name_class, name, \
		TP_PROTO(struct inode *dir, struct dentry *dentry, struct inode *inode), \
		TP_ARGS(dir, dentry, inode))

TINYFS_NAME_EVENT(tinyfs_lookup);
TINYFS_NAME_EVENT(tinyfs_create);
TINYFS_NAME_EVENT(tinyfs_link);
TINYFS_NAME_EVENT(tinyfs_unlink);
TINYFS_NAME_EVENT(tinyfs_rename_from);
TINYFS_NAME_EVENT(tinyfs_rename_to);

DECLARE_EVENT_CLASS(tinyfs_file_class,
	TP_PROTO(struct file *file, loff_t pos, loff_t length),
	TP_ARGS(file, pos, length),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, ino)
		__field(loff_t, pos)
		__field(loff_t, length)
		__field(bool, direct)
		__array(char, name, TINYFS_NAME_MAX)
	),
	TP_fast_assign(
		__entry->dev = file_inode(file)->i_sb->s_dev;
		__entry->ino = file_inode(file)->i_ino;
		__entry->pos = pos;
		__entry->length = length;
		__entry->direct = file->f_flags & O_DIRECT;
		snprintf(__entry->name, TINYFS_NAME_MAX, "%pD", file);
	),
	TP_printk("dev=%u:%u ino=%u pos=%lld length=%lld direct=%d name=%s", TINYFS_DEV,
		  __entry->ino, __entry->pos, __entry->length, __entry->direct,
		  __entry->name)
);

#define TINYFS_FILE_EVENT(name) \
	DEFINE_EVENT(tinyfs_file_class, name, \
		TP_PROTO(struct file *file, loff_t pos, loff_t length), \
		TP_ARGS(file, pos, length))

TINYFS_FILE_EVENT(tinyfs_open);
TINYFS_FILE_EVENT(tinyfs_read);
TINYFS_FILE_EVENT(tinyfs_write);
TINYFS_FILE_EVENT(tinyfs_page_mkwrite);
TINYFS_FILE_EVENT(tinyfs_fallocate);
TINYFS_FILE_EVENT(tinyfs_fsync);
TINYFS_FILE_EVENT(tinyfs_readdir);

DECLARE_EVENT_CLASS(tinyfs_extent_class,
	TP_PROTO(struct inode *inode, const struct tinyfs_mapping *map),
	TP_ARGS(inode, map),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, ino)
		__field(u64, logical)
		__field(u64, block)
		__field(u64, count)
		__field(bool, unwritten)
	),
	TP_fast_assign(
		__entry->dev = inode->i_sb->s_dev;
		__entry->ino = inode->i_ino;
		__entry->logical = map->logical;
		__entry->block = map->start;
		__entry->count = map->count;
		__entry->unwritten = map->unwritten;
	),
	TP_printk("dev=%u:%u ino=%u logical=%llu block=%llu count=%llu state=%s", TINYFS_DEV,
		  __entry->ino, __entry->logical, __entry->block, __entry->count,
		  !__entry->block ? "hole" : __entry->unwritten ? "unwritten" : "written")
);

#define TINYFS_EXTENT_EVENT(name) \
	DEFINE_EVENT(tinyfs_extent_class, name, \
		TP_PROTO(struct inode *inode, const struct tinyfs_mapping *map), \
		TP_ARGS(inode, map))

TINYFS_EXTENT_EVENT(tinyfs_extent_map);
TINYFS_EXTENT_EVENT(tinyfs_extent_allocate);
TINYFS_EXTENT_EVENT(tinyfs_extent_written);
TINYFS_EXTENT_EVENT(tinyfs_extent_free);

DECLARE_EVENT_CLASS(tinyfs_block_class,
	TP_PROTO(struct super_block *sb, u64 block, u32 count, const char *kind),
	TP_ARGS(sb, block, count, kind),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, count)
		__field(u64, block)
		__array(char, kind, TINYFS_KIND_MAX)
	),
	TP_fast_assign(
		__entry->dev = sb->s_dev;
		__entry->block = block;
		__entry->count = count;
		strscpy(__entry->kind, kind, TINYFS_KIND_MAX);
	),
	TP_printk("dev=%u:%u block=%llu count=%u kind=%s", TINYFS_DEV,
		  __entry->block, __entry->count, __entry->kind)
);

#define TINYFS_BLOCK_EVENT(name) \
	DEFINE_EVENT(tinyfs_block_class, name, \
		TP_PROTO(struct super_block *sb, u64 block, u32 count, const char *kind), \
		TP_ARGS(sb, block, count, kind))

TINYFS_BLOCK_EVENT(tinyfs_block_read);
TINYFS_BLOCK_EVENT(tinyfs_block_dirty);
TINYFS_BLOCK_EVENT(tinyfs_block_write);
TINYFS_BLOCK_EVENT(tinyfs_block_discard);

DECLARE_EVENT_CLASS(tinyfs_record_class,
	TP_PROTO(struct super_block *sb, u32 count),
	TP_ARGS(sb, count),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, count)
		__field(u64, sequence)
		__field(u64, block)
	),
	TP_fast_assign(
		__entry->dev = sb->s_dev;
		__entry->count = count;
		__entry->sequence = tinyfs_fs(sb)->journal.sequence;
		__entry->block = TINYFS_JOURNAL_START + tinyfs_fs(sb)->journal.head;
	),
	TP_printk("dev=%u:%u sequence=%llu block=%llu count=%u kind=journal", TINYFS_DEV,
		  __entry->sequence, __entry->block, __entry->count)
);

#define TINYFS_RECORD_EVENT(name) \
	DEFINE_EVENT(tinyfs_record_class, name, \
		TP_PROTO(struct super_block *sb, u32 count), TP_ARGS(sb, count))

TINYFS_RECORD_EVENT(tinyfs_journal_commit);
TINYFS_RECORD_EVENT(tinyfs_journal_replay);

DEFINE_EVENT_PRINT(tinyfs_record_class, tinyfs_journal_checkpoint,
	TP_PROTO(struct super_block *sb, u32 count),
	TP_ARGS(sb, count),
	TP_printk("dev=%u:%u buffers=%u", TINYFS_DEV, __entry->count)
);

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
