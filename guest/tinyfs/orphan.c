// SPDX-License-Identifier: GPL-2.0
/*
 * Orphans: inodes with work left that one step cannot do. They have lost
 * their last link but may still be open, or are being truncated. They are
 * chained from the superblock, so that a mount after a crash can finish.
 *
 * The chain on disk has only forward links. fs->orphans mirrors it in memory,
 * to find the inode before one that leaves.
 *
 * Locks: both lists change only under journal.lock.
 */
#include "tinyfs.h"
#include "trace.h"

bool tinyfs_is_orphan(struct inode *inode)
{
	return !list_empty(&tinyfs_info(inode)->orphan);
}

void tinyfs_orphan_add(struct inode *inode)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	struct tinyfs_super *super;

	if (tinyfs_is_orphan(inode))
		return;
	trace_tinyfs_inode_orphan(inode);
	super = tinyfs_change_super(inode->i_sb);
	tinyfs_change(inode->i_sb, info->buffer);
	info->disk->next_orphan = super->first_orphan;
	super->first_orphan = cpu_to_le32(inode->i_ino);
	list_add(&info->orphan, &tinyfs_fs(inode->i_sb)->orphans);
}

void tinyfs_orphan_remove(struct inode *inode)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	struct super_block *sb = inode->i_sb;

	if (list_is_first(&info->orphan, &tinyfs_fs(sb)->orphans)) {
		tinyfs_change_super(sb)->first_orphan = info->disk->next_orphan;
	} else {
		struct tinyfs_inode_info *before = list_prev_entry(info, orphan);

		tinyfs_change(sb, before->buffer);
		before->disk->next_orphan = info->disk->next_orphan;
	}
	tinyfs_change(sb, info->buffer);
	info->disk->next_orphan = 0;
	list_del_init(&info->orphan);
}

/*
 * The work failed and the inode is leaving memory. The two lists now differ,
 * so nothing more may be written; the next mount tries again.
 */
void tinyfs_orphan_abandon(struct inode *inode, int err)
{
	guard(mutex)(&tinyfs_fs(inode->i_sb)->journal.lock);
	tinyfs_fail(inode->i_sb, "freeing the blocks of an inode", err);
	list_del_init(&tinyfs_info(inode)->orphan);
}

/* Frees an orphan's blocks past its size. It stays one only if it has no link. */
int tinyfs_finish_truncate(struct inode *inode)
{
	int err = tinyfs_unmap(inode, tinyfs_blocks_for(inode->i_size), TINYFS_FILE_BLOCKS) ?:
		  tinyfs_begin(inode->i_sb, TINYFS_NEED_NOTHING);

	if (err)
		return tinyfs_fail(inode->i_sb, "a truncate", err);
	if (inode->i_nlink)
		tinyfs_orphan_remove(inode);
	return tinyfs_end(inode->i_sb, 0);
}

/* Each round takes the first orphan off the chain, so even a cycle ends. */
int tinyfs_recover_orphans(struct super_block *sb)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	int err = 0;

	/* A forced remount can leave live orphans, which need no recovery. */
	while (!err && fs->super->first_orphan && list_empty(&fs->orphans)) {
		struct inode *inode = tinyfs_iget(sb, le32_to_cpu(fs->super->first_orphan), true);

		if (IS_ERR(inode))
			return PTR_ERR(inode);
		if (inode->i_nlink && !S_ISREG(inode->i_mode)) {
			err = tinyfs_corrupt_inode(inode, "cannot be an orphan");
		} else {
			list_add(&tinyfs_info(inode)->orphan, &fs->orphans);
			if (inode->i_nlink)
				err = tinyfs_finish_truncate(inode);
		}
		iput(inode);	/* deletes it, if it has no link */
		if (!err && tinyfs_failed(sb))
			err = -EIO;
	}
	return err;
}
