/* SPDX-License-Identifier: GPL-2.0 */
/*
 * tinyfs in memory. Each layer calls only those below it:
 *
 *   super.c                                    mounts
 *   namei.c dir.c file.c truncate.c xattr.c    what the VFS calls
 *   data.c                                     page cache and direct I/O
 *   inode.c orphan.c                           the life of an inode
 *   extent.c item.c                            what the trees hold
 *   tree.c node.c                              one B+tree for each inode
 *   alloc.c discard.c                          free blocks and inodes
 *   journal.c replay.c                         atomic changes
 *   block.c                                    checked metadata blocks
 *
 * (Two calls go up: a step stores the inode that it changed, and the journal
 * tells discard.c when freed blocks may be used again.)
 *
 * A write goes from file.c to data.c, which asks extent.c for blocks.
 *
 * Locks, outermost first:
 *
 *   inode->i_rwsem             the VFS's: a directory's entries, a file's size
 *   mapping->invalidate_lock   keeps faults and reads from blocks being freed
 *   folio lock
 *   journal.lock               all changes to metadata, one step at a time
 *   tree_lock                  an inode's tree, against readers
 */
#ifndef TINYFS_H
#define TINYFS_H

#include <linux/blkdev.h>
#include <linux/buffer_head.h>
#include <linux/siphash.h>
#include <linux/slab.h>

#include "compat.h"
#include "format.h"

#define TINYFS_SECTOR_SHIFT	(TINYFS_BLOCK_BITS - SECTOR_SHIFT)

static_assert(PAGE_SIZE == TINYFS_BLOCK_SIZE, "tinyfs needs 4 KiB pages");
static_assert(BITS_PER_LONG == 64, "tinyfs needs a 64-bit kernel");

struct tinyfs_buffers {
	struct buffer_head **at;
	u32 count;
};

struct tinyfs_journal {
	struct mutex lock;		/* held for a step or a commit */
	u32 blocks;
	u32 head;			/* where the next record goes */
	u64 sequence;			/* of the next record */
	struct tinyfs_buffers changed;	/* since the last commit */
	struct tinyfs_buffers pinned;	/* since the last checkpoint */
	struct tinyfs_record *record;	/* a block */
	bool order_data;		/* flush before the next record */
	bool step_changed;		/* the open step cannot be given up */
	unsigned int step_nofs;
	struct delayed_work timer;
};

/* One mounted filesystem. */
struct tinyfs_fs {
	struct super_block *sb;

	/* Fixed at mount. */
	struct buffer_head *super_buffer;
	u64 table_start[TINYFS_TABLES];
	u64 table_blocks[TINYFS_TABLES];
	u64 data_start;
	u64 data_blocks;
	u64 reserve;			/* blocks that only trees may take */
	u32 inode_count;
	siphash_key_t hash_key;

	/* Changed under journal.lock. */
	struct tinyfs_journal journal;
	struct tinyfs_super *super;	/* in super_buffer */
	struct list_head orphans;	/* in the order of the list on disk */
	struct xarray busy_bitmaps;	/* see discard.c */
	u64 held_blocks;		/* freed, but not yet to be reused */
	u64 block_rotor;		/* the bit where searches start */
	u32 inode_rotor;		/* no bit below it is clear */

	/* Writeback that the device has finished and the trees have not. */
	spinlock_t ioend_lock;
	struct list_head ioends;
	struct work_struct ioend_work;
	struct workqueue_struct *workqueue;

	bool discard;
	bool norecovery;		/* the journal was not replayed */
	bool failed;			/* nothing is written any more */
};

/* An extent, or the hole between two. */
struct tinyfs_mapping {
	u64 logical;		/* first file block */
	u64 start;		/* first disk block; 0 in a hole */
	u64 count;
	bool unwritten;
	u64 version;		/* the extent_version that it was true for */
};

struct tinyfs_inode_info {
	struct buffer_head *buffer;	/* its table block, held for life */
	struct tinyfs_inode *disk;	/* in that block; the tree's root too */
	struct rw_semaphore tree_lock;
	u64 extent_version;		/* counts changes to the extents */
	loff_t disk_size;		/* trails i_size until writeback */
	bool tail_is_zero;		/* on the disk, past the size; see data.c */
	u32 failed_writebacks;
	struct list_head orphan;
	char *target;			/* of a symbolic link */
	struct inode inode;
};

static inline struct tinyfs_fs *tinyfs_fs(const struct super_block *sb)
{
	return sb->s_fs_info;
}

static inline struct tinyfs_inode_info *tinyfs_info(struct inode *inode)
{
	return container_of(inode, struct tinyfs_inode_info, inode);
}

static inline bool tinyfs_failed(const struct super_block *sb)
{
	return READ_ONCE(tinyfs_fs(sb)->failed);
}

/* The number of blocks that @bytes reach into. */
static inline u64 tinyfs_blocks_for(u64 bytes)
{
	return DIV_ROUND_UP(bytes, TINYFS_BLOCK_SIZE);
}

/* block.c */

enum {
	BH_Checked = BH_PrivateStart,	/* in use, and known to be sound */
	BH_Changed,			/* in journal.changed */
	BH_Pinned,			/* in journal.pinned */
};

BUFFER_FNS(Checked, checked)
BUFFER_FNS(Changed, changed)
BUFFER_FNS(Pinned, pinned)

/* A buffer that is declared __free(brelse) is let go at the end of its scope. */
DEFINE_FREE(brelse, struct buffer_head *, if (!IS_ERR(_T)) brelse(_T))

static inline struct tinyfs_header *tinyfs_header(const struct buffer_head *bh)
{
	return (struct tinyfs_header *)bh->b_data;
}

static inline void *tinyfs_body(const struct buffer_head *bh)
{
	return tinyfs_header(bh) + 1;
}

/* Blocks on their way to the device; neighbours share a request. */
struct tinyfs_batch {
	struct super_block *sb;
	struct bio *bio;
	u64 next_block;
};

typedef bool tinyfs_check_fn(struct super_block *sb, void *body);

#define tinyfs_log(sb, level, fmt, ...) \
	printk_ratelimited(level "tinyfs (%s): " fmt "\n", (sb)->s_id, ##__VA_ARGS__)
/* These log why, and are the error to return. */
#define tinyfs_error(sb, err, fmt, ...) (tinyfs_log(sb, KERN_ERR, fmt, ##__VA_ARGS__), err)
#define tinyfs_corrupt(sb, fmt, ...) \
	tinyfs_error(sb, -EFSCORRUPTED, "damaged: " fmt "; run fsck.tinyfs", ##__VA_ARGS__)
#define tinyfs_corrupt_inode(inode, fmt, ...) \
	tinyfs_corrupt((inode)->i_sb, "inode %u " fmt, (u32)(inode)->i_ino, ##__VA_ARGS__)

u32 tinyfs_crc(u32 crc, const void *bytes, size_t length);
void tinyfs_seal(struct tinyfs_header *header);
bool tinyfs_is_sealed(const struct tinyfs_header *header);
const char *tinyfs_kind_name(const struct buffer_head *bh);
void tinyfs_read_ahead(struct super_block *sb, u64 block, u32 count, const char *kind);
struct buffer_head *tinyfs_read_raw(struct super_block *sb, u64 block, const char *kind);
struct buffer_head *tinyfs_read_block(struct super_block *sb, u64 block,
				      u32 kind, tinyfs_check_fn *check);
struct buffer_head *tinyfs_new_block(struct super_block *sb, u64 block, u32 kind);
void tinyfs_batch_add(struct tinyfs_batch *batch, u64 block, const void *bytes);
int tinyfs_batch_finish(struct tinyfs_batch *batch);

/* journal.c, replay.c */

/* What a step may ask of the allocator. */
enum tinyfs_need {
	TINYFS_NEED_NOTHING,
	TINYFS_NEED_LAST_BLOCKS,	/* tree nodes for writeback, which must not fail */
	TINYFS_NEED_RESERVE,		/* tree nodes, from the first half of the reserve */
	TINYFS_NEED_SPACE,		/* refused on a full disk */
};

int tinyfs_journal_init(struct super_block *sb);
void tinyfs_journal_destroy(struct super_block *sb);
int tinyfs_journal_start(struct super_block *sb);
int tinyfs_begin(struct super_block *sb, enum tinyfs_need need);
void tinyfs_change(struct super_block *sb, struct buffer_head *bh);
struct tinyfs_super *tinyfs_change_super(struct super_block *sb);
void tinyfs_order_data(struct super_block *sb);
int tinyfs_end(struct super_block *sb, int err);
int tinyfs_end_for(struct inode *inode, int err);
void tinyfs_pin(struct super_block *sb, struct buffer_head *bh);
int tinyfs_commit(struct super_block *sb);
int tinyfs_checkpoint(struct super_block *sb);
int tinyfs_fail(struct super_block *sb, const char *what, int err);
int tinyfs_shut_down(struct super_block *sb, u32 how);
int tinyfs_replay(struct super_block *sb);

/* alloc.c, discard.c */

struct tinyfs_request {
	u64 goal;		/* the best first block, or 0 */
	u32 count;		/* in: at most so many; out: so many */
	u32 room;		/* to leave free behind, if the goal is taken */
	u64 start;		/* out */
};

/* Free blocks that may be used at once, the reserve included. */
static inline u64 tinyfs_usable_blocks(const struct tinyfs_fs *fs)
{
	return le64_to_cpu(fs->super->free_blocks) - fs->held_blocks;
}

static inline bool tinyfs_in_data_area(const struct super_block *sb, u64 start,
				       u64 count)
{
	const struct tinyfs_fs *fs = tinyfs_fs(sb);

	return start >= fs->data_start && count <= fs->data_blocks &&
	       start - fs->data_start <= fs->data_blocks - count;
}

static inline u64 tinyfs_initialised(const struct tinyfs_fs *fs,
				     enum tinyfs_table table)
{
	return le64_to_cpu(fs->super->initialised[table]);
}

struct buffer_head *tinyfs_read_table(struct super_block *sb, enum tinyfs_table table, u64 index);
struct buffer_head *tinyfs_extend_table(struct super_block *sb, enum tinyfs_table table, u64 index);
u32 tinyfs_bitmap_bits(const struct tinyfs_fs *fs, u64 index);
u32 tinyfs_next_run(const void *bitmap, u32 size, u32 *bit);
int tinyfs_alloc_blocks(struct inode *inode, struct tinyfs_request *request);
u32 tinyfs_freeable_tail(struct super_block *sb, u64 end);
int tinyfs_free_blocks(struct inode *inode, u64 start, u32 count);
int tinyfs_alloc_inode_number(struct super_block *sb, u32 *number);
int tinyfs_free_inode_number(struct super_block *sb, u32 number);
int tinyfs_hold_blocks(struct super_block *sb, u64 index, const void *bitmap, u32 count);
void tinyfs_release_held(struct super_block *sb);
int tinyfs_trim(struct super_block *sb, struct fstrim_range *range);

/* node.c, tree.c */

/* A node and the bytes that it has: TINYFS_ROOT_SIZE or TINYFS_BODY_SIZE. */
struct tinyfs_view {
	struct tinyfs_node *node;
	u32 size;
};

/* A node on the way from the root to a leaf. */
struct tinyfs_place {
	struct tinyfs_view view;
	struct buffer_head *buffer;
	u32 slot;
};

/* An item that was found. It is valid until the tree changes. */
struct tinyfs_cursor {
	u64 key;
	void *value;
	u32 length;

	/* Private to tree.c. */
	struct inode *inode;
	struct tinyfs_place path[TINYFS_MAX_LEVEL + 1];
	u32 depth;		/* of the leaf */
	u64 low, high;		/* the keys that the leaf covers */
};

/* Declares a cursor that lets go of its item at the end of the scope. */
#define TINYFS_CURSOR(name)	struct tinyfs_cursor name __cleanup(tinyfs_tree_release) = {}

#define TINYFS_INDEX_MASK	(BIT_ULL(TINYFS_INDEX_BITS) - 1)

static inline u64 tinyfs_key(u8 type, u64 index)
{
	return (u64)type << TINYFS_INDEX_BITS | index;
}

static inline u64 tinyfs_last_key(u8 type)
{
	return tinyfs_key(type, TINYFS_INDEX_MASK);
}

static inline u8 tinyfs_key_type(u64 key)
{
	return key >> TINYFS_INDEX_BITS;
}

static inline u32 tinyfs_node_count(struct tinyfs_view view)
{
	return le16_to_cpu(view.node->count);
}

static inline u64 tinyfs_node_key(struct tinyfs_view view, u32 slot)
{
	return le64_to_cpu(view.node->slots[slot].key);
}

void *tinyfs_node_value(struct tinyfs_view view, u32 slot);
u32 tinyfs_node_length(struct tinyfs_view view, u32 slot);
u32 tinyfs_node_rank(struct tinyfs_view view, u64 key);
bool tinyfs_node_fits(struct tinyfs_view view, u32 length);
u32 tinyfs_node_middle(struct tinyfs_view view);
void tinyfs_node_insert(struct tinyfs_view view, u32 slot, u64 key, const void *value, u32 length);
void tinyfs_node_remove(struct tinyfs_view view, u32 slot);
void tinyfs_node_move(struct tinyfs_view from, u32 first, struct tinyfs_view to);
bool tinyfs_node_is_sound(struct super_block *sb, struct tinyfs_view view);

int tinyfs_tree_first(struct tinyfs_cursor *cursor, struct inode *inode, u64 from, u64 to);
int tinyfs_tree_last(struct tinyfs_cursor *cursor, struct inode *inode, u64 from, u64 to);
int tinyfs_tree_next(struct tinyfs_cursor *cursor, u64 to);
void tinyfs_tree_release(struct tinyfs_cursor *cursor);
int tinyfs_tree_put(struct inode *inode, u64 key, const void *value, u32 length);
int tinyfs_tree_delete(struct inode *inode, u64 key);

/* item.c */

int tinyfs_find_name(struct tinyfs_cursor *cursor, struct inode *inode, u8 type,
		     const struct qstr *name, u64 *free_key);
struct qstr tinyfs_item_name(const struct tinyfs_cursor *cursor);
int tinyfs_read_pieces(struct inode *inode, u64 key, void *bytes, u32 length);
int tinyfs_write_pieces(struct inode *inode, u64 key, const void *bytes, u32 length);
int tinyfs_delete_pieces(struct inode *inode, u64 key, u32 length);

/* extent.c */

#define TINYFS_FILE_BLOCKS	(TINYFS_MAX_FILE_SIZE >> TINYFS_BLOCK_BITS)

int tinyfs_map(struct inode *inode, u64 logical, struct tinyfs_mapping *map);
int tinyfs_map_for_write(struct inode *inode, u64 logical, u64 end, struct tinyfs_mapping *map);
int tinyfs_mark_written(struct inode *inode, loff_t pos, loff_t end, bool unwritten);
int tinyfs_unmap(struct inode *inode, u64 logical, u64 end);

/* inode.c, orphan.c */

struct inode *tinyfs_iget(struct super_block *sb, u32 number, bool orphan);
struct inode *tinyfs_new_inode(struct mnt_idmap *idmap, struct inode *dir,
			       umode_t mode, dev_t device);
int tinyfs_place_inode(struct inode *inode);
void tinyfs_store_inode(struct inode *inode);
void tinyfs_touch(struct inode *inode);
int tinyfs_write_inode(struct inode *inode, struct writeback_control *wbc);
void tinyfs_evict_inode(struct inode *inode);
bool tinyfs_is_orphan(struct inode *inode);
void tinyfs_orphan_add(struct inode *inode);
void tinyfs_orphan_remove(struct inode *inode);
void tinyfs_orphan_abandon(struct inode *inode, int err);
int tinyfs_finish_truncate(struct inode *inode);
int tinyfs_recover_orphans(struct super_block *sb);

/* data.c */

extern const struct iomap_ops tinyfs_iomap_ops;
extern const struct iomap_dio_ops tinyfs_direct_write_ops;
extern const struct address_space_operations tinyfs_address_operations;
ssize_t tinyfs_write_cached(struct kiocb *iocb, struct iov_iter *from);
void tinyfs_finish_writeback(struct work_struct *work);
int tinyfs_write_back(struct inode *inode, loff_t pos, loff_t end);
int tinyfs_zero_in_block(struct inode *inode, loff_t pos, loff_t end);
int tinyfs_zero_tail(struct inode *inode, loff_t pos);

/* file.c, truncate.c */

extern const struct file_operations tinyfs_file_operations;
extern const struct inode_operations tinyfs_file_inode_operations;
extern const struct inode_operations tinyfs_symlink_inode_operations;
extern const struct inode_operations tinyfs_special_inode_operations;
int tinyfs_fsync(struct file *file, loff_t start, loff_t end, int datasync);
long tinyfs_ioctl(struct file *file, unsigned int command, unsigned long arg);
int tinyfs_getattr(struct mnt_idmap *idmap, const struct path *path,
		   struct kstat *stat, u32 mask, unsigned int flags);
int tinyfs_setattr(struct mnt_idmap *idmap, struct dentry *dentry, struct iattr *attr);
int tinyfs_resize(struct inode *inode, loff_t size);
long tinyfs_fallocate(struct file *file, int mode, loff_t pos, loff_t length);

/* What every type of inode can do. */
#define TINYFS_ATTRIBUTE_OPERATIONS \
	.getattr = tinyfs_getattr, \
	.setattr = tinyfs_setattr, \
	.listxattr = tinyfs_listxattr

/* dir.c, namei.c, xattr.c */

extern const struct file_operations tinyfs_dir_operations;
extern const struct inode_operations tinyfs_dir_inode_operations;
extern const struct xattr_handler *tinyfs_xattr_handlers[];
struct inode *tinyfs_dir_lookup(struct inode *dir, const struct qstr *name);
int tinyfs_dir_find(struct inode *dir, const struct dentry *dentry, u64 *key);
int tinyfs_dir_set(struct inode *dir, u64 key, const struct qstr *name, struct inode *inode);
int tinyfs_dir_remove(struct inode *dir, u64 key);
int tinyfs_dir_check_empty(struct inode *dir);
ssize_t tinyfs_listxattr(struct dentry *dentry, char *list, size_t size);

#endif
