// SPDX-License-Identifier: GPL-2.0
/*
 * The life of an inode: loaded or created, stored, evicted and deleted.
 *
 * The VFS inode has the current attributes. A step that changes some copies
 * them to the table block with tinyfs_store_inode(). The VFS changes times by
 * itself and only marks the inode dirty; those are stored with the next step,
 * by fsync, or when the VFS calls tinyfs_write_inode().
 *
 * Locks: the attributes in the table block, i_nlink, i_blocks and disk_size
 * change only inside a step.
 */
#include "tinyfs.h"
#include "trace.h"

#define READ_AHEAD_BLOCKS	32

static __le64 encode_time(struct timespec64 time)
{
	return cpu_to_le64((u64)time.tv_sec * NSEC_PER_SEC + time.tv_nsec);
}

static struct timespec64 decode_time(__le64 time)
{
	return ns_to_timespec64(le64_to_cpu(time));
}

/* The contents have changed: sets the mtime and the ctime to now. */
void tinyfs_touch(struct inode *inode)
{
	inode_set_mtime_to_ts(inode, inode_set_ctime_current(inode));
}

/* Copies the attributes into the open step, if they have changed. */
void tinyfs_store_inode(struct inode *inode)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	const size_t length = offsetof(struct tinyfs_inode, root);
	struct tinyfs_inode now;

	memcpy(&now, info->disk, length);
	now.mode = cpu_to_le16(inode->i_mode);
	now.links = cpu_to_le32(inode->i_nlink);
	now.uid = cpu_to_le32(i_uid_read(inode));
	now.gid = cpu_to_le32(i_gid_read(inode));
	now.size = cpu_to_le64(info->disk_size);
	now.blocks = cpu_to_le64(inode->i_blocks >> TINYFS_SECTOR_SHIFT);
	now.atime = encode_time(inode_get_atime(inode));
	now.mtime = encode_time(inode_get_mtime(inode));
	now.ctime = encode_time(inode_get_ctime(inode));
	now.device = cpu_to_le32(new_encode_dev(inode->i_rdev));
	if (!memcmp(&now, info->disk, length))
		return;
	trace_tinyfs_inode_store(inode);
	tinyfs_change(inode->i_sb, info->buffer);
	memcpy(info->disk, &now, length);
}

/* The journal makes it durable later; sync and fsync ask for that themselves. */
int tinyfs_write_inode(struct inode *inode, struct writeback_control *wbc)
{
	int err = tinyfs_begin(inode->i_sb, TINYFS_NEED_NOTHING);

	if (err)
		return err;
	tinyfs_store_inode(inode);
	return tinyfs_end(inode->i_sb, 0);
}

/* Plugs in the tables of operations that make the inode what its mode says. */
static void set_operations(struct inode *inode, dev_t device)
{
	switch (inode->i_mode & S_IFMT) {
	case S_IFREG:
		inode->i_op = &tinyfs_file_inode_operations;
		inode->i_fop = &tinyfs_file_operations;
		inode->i_mapping->a_ops = &tinyfs_address_operations;
		mapping_set_large_folios(inode->i_mapping);
		break;
	case S_IFDIR:
		inode->i_op = &tinyfs_dir_inode_operations;
		inode->i_fop = &tinyfs_dir_operations;
		break;
	case S_IFLNK:
		inode->i_op = &tinyfs_symlink_inode_operations;
		break;
	default:
		inode->i_op = &tinyfs_special_inode_operations;
		init_special_inode(inode, inode->i_mode, device);
	}
}

/* Points the inode at its entry in the table, whose block @get supplies. */
static int attach(struct inode *inode,
		  struct buffer_head *(*get)(struct super_block *, enum tinyfs_table, u64))
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	u32 index = inode->i_ino - 1;
	struct buffer_head *bh;

	bh = get(inode->i_sb, TINYFS_INODE_TABLE, index / TINYFS_INODES_PER_BLOCK);
	if (IS_ERR(bh))
		return PTR_ERR(bh);
	info->buffer = bh;
	info->disk = (struct tinyfs_inode *)tinyfs_body(bh) + index % TINYFS_INODES_PER_BLOCK;
	return 0;
}

/* Files that were made together are often used together, and lie side by side. */
static void read_table_around(struct super_block *sb, u32 number)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	u64 table = fs->table_start[TINYFS_INODE_TABLE];
	u64 index = (number - 1) / TINYFS_INODES_PER_BLOCK;
	u64 first = round_down(index, READ_AHEAD_BLOCKS);
	u64 end = min(first + READ_AHEAD_BLOCKS, tinyfs_initialised(fs, TINYFS_INODE_TABLE));
	struct buffer_head *cached __free(brelse) = sb_find_get_block(sb, table + index);

	if (!cached && first + 1 < end)
		tinyfs_read_ahead(sb, table + first, end - first, "inode");
}

static bool size_suits_mode(u64 size, umode_t mode)
{
	switch (mode & S_IFMT) {
	case S_IFREG:
		return size <= TINYFS_MAX_FILE_SIZE;
	case S_IFDIR:
		return size == TINYFS_BLOCK_SIZE;
	case S_IFLNK:
		return size && size <= TINYFS_MAX_SYMLINK;
	case S_IFCHR:
	case S_IFBLK:
	case S_IFIFO:
	case S_IFSOCK:
		return !size;
	default:
		return false;
	}
}

static const char *find_fault(struct inode *inode, bool orphan)
{
	struct tinyfs_inode *disk = tinyfs_info(inode)->disk;
	struct tinyfs_view root = { (void *)disk->root, TINYFS_ROOT_SIZE };

	if (!disk->mode)
		return "is free";
	if (!size_suits_mode(le64_to_cpu(disk->size), le16_to_cpu(disk->mode)))
		return "has a bad type or size";
	if ((!disk->links && !orphan) || le32_to_cpu(disk->links) > TINYFS_MAX_LINKS)
		return "has a bad link count";
	if (le64_to_cpu(disk->blocks) > tinyfs_fs(inode->i_sb)->data_blocks)
		return "has a bad block count";
	if (le32_to_cpu(root.node->owner) != inode->i_ino ||
	    !tinyfs_node_is_sound(inode->i_sb, root))
		return "has a malformed tree";
	return NULL;
}

/* With the target in i_link, the VFS follows the link without calling us. */
static int load_target(struct inode *inode)
{
	inode->i_link = kzalloc(inode->i_size + 1, GFP_NOFS);
	tinyfs_info(inode)->target = inode->i_link;
	if (!inode->i_link)
		return -ENOMEM;
	return tinyfs_read_pieces(inode, tinyfs_key(TINYFS_ITEM_SYMLINK, 0),
				  inode->i_link, inode->i_size);
}

static int load(struct inode *inode, bool orphan)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	const struct tinyfs_inode *disk = info->disk;
	const char *fault = find_fault(inode, orphan);

	if (fault)
		return tinyfs_corrupt_inode(inode, "%s", fault);
	inode->i_mode = le16_to_cpu(disk->mode);
	set_nlink(inode, le32_to_cpu(disk->links));
	i_uid_write(inode, le32_to_cpu(disk->uid));
	i_gid_write(inode, le32_to_cpu(disk->gid));
	inode->i_size = le64_to_cpu(disk->size);
	info->disk_size = inode->i_size;
	inode->i_blocks = le64_to_cpu(disk->blocks) << TINYFS_SECTOR_SHIFT;
	inode_set_atime_to_ts(inode, decode_time(disk->atime));
	inode_set_mtime_to_ts(inode, decode_time(disk->mtime));
	inode_set_ctime_to_ts(inode, decode_time(disk->ctime));
	set_operations(inode, new_decode_dev(le32_to_cpu(disk->device)));
	trace_tinyfs_inode_load(inode);
	return S_ISLNK(inode->i_mode) && inode->i_nlink ? load_target(inode) : 0;
}

/* Gets an inode from the cache or the disk. Only an @orphan may lack links. */
struct inode *tinyfs_iget(struct super_block *sb, u32 number, bool orphan)
{
	struct inode *inode;
	int err;

	if (!number || number > tinyfs_fs(sb)->inode_count)
		return ERR_PTR(tinyfs_corrupt(sb, "there is no inode %u", number));
	inode = iget_locked(sb, number);
	if (!inode)
		return ERR_PTR(-ENOMEM);
	if (!(inode_state_read_once(inode) & I_NEW))
		return inode;
	read_table_around(sb, number);
	err = attach(inode, tinyfs_read_table) ?: load(inode, orphan);
	if (err) {
		iget_failed(inode);
		return ERR_PTR(err);
	}
	unlock_new_inode(inode);
	return inode;
}

/* Makes an inode in memory only. tinyfs_place_inode() puts it on the disk. */
struct inode *tinyfs_new_inode(struct mnt_idmap *idmap, struct inode *dir,
			       umode_t mode, dev_t device)
{
	struct inode *inode = new_inode(dir->i_sb);

	if (!inode)
		return ERR_PTR(-ENOMEM);
	inode_init_owner(idmap, inode, dir, mode);
	tinyfs_touch(inode);
	inode_set_atime_to_ts(inode, inode_get_ctime(inode));
	set_operations(inode, device);
	if (S_ISDIR(mode)) {
		set_nlink(inode, 2);
		inode->i_size = TINYFS_BLOCK_SIZE;
	}
	return inode;
}

/* In a step: gives a new inode its number, and leaves it locked as I_NEW. */
int tinyfs_place_inode(struct inode *inode)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	u32 number;
	int err = tinyfs_alloc_inode_number(inode->i_sb, &number);

	if (err)
		return err;
	inode->i_ino = number;
	err = attach(inode, tinyfs_extend_table);
	if (err)
		return err;
	if (info->disk->mode || insert_inode_locked(inode))
		return tinyfs_corrupt_inode(inode, "is both free and in use");

	memset(info->disk, 0, sizeof(*info->disk));
	((struct tinyfs_node *)info->disk->root)->owner = cpu_to_le32(number);
	info->disk->birth_time = encode_time(inode_get_ctime(inode));
	info->disk_size = inode->i_size;
	if (S_ISLNK(inode->i_mode)) {
		guard(rwsem_write)(&info->tree_lock);
		err = tinyfs_write_pieces(inode, tinyfs_key(TINYFS_ITEM_SYMLINK, 0),
					  inode->i_link, inode->i_size);
	}
	tinyfs_store_inode(inode);
	return err;
}

/* In a step: deletes one item or, when none is left, the inode itself. */
static int delete_some(struct inode *inode, bool *done)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	TINYFS_CURSOR(cursor);
	int err = tinyfs_tree_last(&cursor, inode, 0, U64_MAX);

	if (err == -ENOENT) {
		*done = true;
		tinyfs_orphan_remove(inode);
		tinyfs_change(inode->i_sb, info->buffer);
		memset(info->disk, 0, sizeof(*info->disk));
		return tinyfs_free_inode_number(inode->i_sb, inode->i_ino);
	}
	if (err)
		return err;
	guard(rwsem_write)(&info->tree_lock);
	err = tinyfs_tree_delete(inode, cursor.key);
	tinyfs_store_inode(inode);
	return err;
}

/* The inode is an orphan, so a crash between the steps loses no space. */
static int delete_inode(struct inode *inode)
{
	struct super_block *sb = inode->i_sb;
	bool done = false;
	int err = 0;

	sb_start_intwrite(sb);
	if (inode->i_blocks)
		err = tinyfs_unmap(inode, 0, TINYFS_FILE_BLOCKS);
	while (!err && !done) {
		err = tinyfs_begin(sb, TINYFS_NEED_NOTHING) ?:
		      tinyfs_end(sb, delete_some(inode, &done));
		cond_resched();
	}
	sb_end_intwrite(sb);
	return err;
}

/* The VFS is done with the inode. If it has no links, so is the disk. */
void tinyfs_evict_inode(struct inode *inode)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);

	trace_tinyfs_inode_evict(inode);
	truncate_inode_pages_final(inode->i_mapping);
	if (tinyfs_is_orphan(inode)) {
		int err = inode->i_nlink ? -EIO : delete_inode(inode);

		if (err)
			tinyfs_orphan_abandon(inode, err);
	}
	clear_inode(inode);
	brelse(info->buffer);
}
