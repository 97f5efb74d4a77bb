// SPDX-License-Identifier: GPL-2.0
/*
 * The journal: how changes to metadata become atomic and durable.
 *
 * A *step* takes the filesystem from one consistent state to the next, by
 * changing buffers in memory:
 *
 *	err = tinyfs_begin(sb, need);
 *	...  tinyfs_change(sb, bh);  ...
 *	return tinyfs_end(sb, err);
 *
 * A *commit* writes all buffers changed since the last one to the journal, as
 * one record. A *checkpoint* commits, writes the buffers home and empties the
 * journal. Until then they are pinned in memory.
 *
 * Invariants:
 *  - A step finds its ordinary errors (no space, not empty) before it changes
 *    anything. There is no undo: an error after that stops all writing, and
 *    the disk keeps the last commit.
 *  - A step changes at most STEP_BLOCKS blocks, and begins only if the journal
 *    has room for them. So a commit always fits.
 *
 * Locks: journal.lock is held for a whole step, commit or checkpoint, so none
 * sees half of another. Writeback needs steps to finish, so a step must not
 * wait for a folio, touch user memory or drop an inode.
 */
#include <linux/sched/mm.h>
#include <linux/sort.h>

#include "tinyfs.h"
#include "trace.h"

/*
 * The largest step replaces a 4 KiB attribute in a tree of full height. It
 * takes up to STEP_NODES new nodes, changes as many old ones, and changes a
 * bitmap for each node that it takes or frees.
 */
#define STEP_NODES	12
#define STEP_BLOCKS	(4 * STEP_NODES)
#define CHECKPOINT_DELAY (5 * HZ)

static_assert(STEP_BLOCKS < TINYFS_MIN_JOURNAL_BLOCKS);

/* Stops all writing for the rest of this mount. Returns @err. */
int tinyfs_fail(struct super_block *sb, const char *what, int err)
{
	if (xchg(&tinyfs_fs(sb)->failed, true))
		return err;
	pr_crit("tinyfs (%s): %s failed with error %d; now read-only\n",
		sb->s_id, what, err);
	/* The VFS would never let the writers of a read-only filesystem thaw. */
	if (sb->s_writers.frozen == SB_UNFROZEN)
		sb->s_flags |= SB_RDONLY;
	return err;
}

/* Keeps @bh in memory until the next checkpoint writes it home. */
void tinyfs_pin(struct super_block *sb, struct buffer_head *bh)
{
	struct tinyfs_buffers *pinned = &tinyfs_fs(sb)->journal.pinned;

	if (buffer_pinned(bh))
		return;
	set_buffer_pinned(bh);
	get_bh(bh);
	pinned->at[pinned->count++] = bh;
}

static void unpin_all(struct tinyfs_journal *journal)
{
	while (journal->pinned.count) {
		struct buffer_head *bh = journal->pinned.at[--journal->pinned.count];

		clear_buffer_pinned(bh);
		brelse(bh);
	}
}

static u32 journal_room(const struct tinyfs_journal *journal)
{
	u32 used = journal->head + 1 + journal->changed.count;

	return journal->blocks - min(used, journal->blocks);
}

/* Adds @bh to the open step, before or after changing it. */
void tinyfs_change(struct super_block *sb, struct buffer_head *bh)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	struct tinyfs_journal *journal = &fs->journal;

	lockdep_assert_held(&journal->lock);
	journal->step_changed = true;
	if (buffer_changed(bh))
		return;
	if (!journal_room(journal)) {
		tinyfs_fail(sb, "fitting a step into the journal", -ENOSPC);
		return;
	}
	if (!journal->pinned.count)
		queue_delayed_work(fs->workqueue, &journal->timer, CHECKPOINT_DELAY);
	trace_tinyfs_block_dirty(sb, bh->b_blocknr, 1, tinyfs_kind_name(bh));
	set_buffer_changed(bh);
	journal->changed.at[journal->changed.count++] = bh;
	tinyfs_pin(sb, bh);
}

struct tinyfs_super *tinyfs_change_super(struct super_block *sb)
{
	tinyfs_change(sb, tinyfs_fs(sb)->super_buffer);
	return tinyfs_fs(sb)->super;
}

/* The open step exposes file data, which must be durable before the step is. */
void tinyfs_order_data(struct super_block *sb)
{
	tinyfs_fs(sb)->journal.order_data = true;
}

static void seal_record(struct tinyfs_journal *journal)
{
	struct tinyfs_record *record = journal->record;
	u32 crc = 0, i;

	for (i = 0; i < journal->changed.count; i++) {
		struct tinyfs_header *image = tinyfs_header(journal->changed.at[i]);

		tinyfs_seal(image);
		crc = tinyfs_crc(crc, &image->checksum, sizeof(image->checksum));
	}
	record->header.kind = cpu_to_le32(TINYFS_KIND_RECORD);
	record->header.block = cpu_to_le64(TINYFS_JOURNAL_START + journal->head);
	record->sequence = cpu_to_le64(journal->sequence);
	record->count = cpu_to_le32(journal->changed.count);
	record->images_checksum = cpu_to_le32(crc);
	tinyfs_seal(&record->header);
}

/*
 * The checksums tell a whole record from a torn one, so its blocks need no
 * order among themselves: one write and one flush commit it.
 */
static int write_record(struct super_block *sb)
{
	struct tinyfs_journal *journal = &tinyfs_fs(sb)->journal;
	struct tinyfs_batch batch = { .sb = sb };
	u64 block = TINYFS_JOURNAL_START + journal->head;
	u32 count = journal->changed.count, i;
	int err;

	trace_tinyfs_journal_commit(sb, 1 + count);
	if (journal->order_data) {
		err = blkdev_issue_flush(sb->s_bdev);
		if (err)
			return err;
		journal->order_data = false;
	}
	seal_record(journal);
	tinyfs_batch_add(&batch, block++, journal->record);
	for (i = 0; i < count; i++) {
		clear_buffer_changed(journal->changed.at[i]);
		tinyfs_batch_add(&batch, block++, journal->changed.at[i]->b_data);
	}
	journal->changed.count = 0;
	journal->head += 1 + count;
	journal->sequence++;
	return tinyfs_batch_finish(&batch);
}

static int compare_homes(const void *left, const void *right)
{
	const struct buffer_head *const *a = left, *const *b = right;

	return (*a)->b_blocknr < (*b)->b_blocknr ? -1 : 1;
}

static void send_home(struct tinyfs_batch *batch, struct buffer_head *bh)
{
	trace_tinyfs_block_write(batch->sb, bh->b_blocknr, 1, tinyfs_kind_name(bh));
	tinyfs_batch_add(batch, bh->b_blocknr, bh->b_data);
}

/*
 * Follows a commit, so the buffers hold just what the journal does. The
 * superblock goes last: its new sequence number disowns the old records.
 */
static int empty_journal(struct super_block *sb)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	struct tinyfs_journal *journal = &fs->journal;
	struct tinyfs_buffers *pinned = &journal->pinned;
	struct tinyfs_batch batch = { .sb = sb };
	int err;

	trace_tinyfs_journal_checkpoint(sb, pinned->count);
	sort(pinned->at, pinned->count, sizeof(*pinned->at), compare_homes, NULL);
	for (u32 i = 0; i < pinned->count; i++)
		if (pinned->at[i] != fs->super_buffer)
			send_home(&batch, pinned->at[i]);
	err = tinyfs_batch_finish(&batch);
	if (err)
		return err;

	fs->super->journal_sequence = cpu_to_le64(journal->sequence);
	tinyfs_seal(&fs->super->header);
	send_home(&batch, fs->super_buffer);
	err = tinyfs_batch_finish(&batch);
	if (err)
		return err;

	journal->head = 0;
	unpin_all(journal);
	tinyfs_release_held(sb);
	return 0;
}

static int checkpoint(struct super_block *sb)
{
	struct tinyfs_journal *journal = &tinyfs_fs(sb)->journal;
	int err = journal->changed.count ? write_record(sb) : 0;

	if (!err)
		err = empty_journal(sb);
	return err ? tinyfs_fail(sb, "a journal checkpoint", err) : 0;
}

static void lock_journal(struct tinyfs_journal *journal)
{
	mutex_lock(&journal->lock);
	/* Reclaim must not enter the filesystem, which may need this lock. */
	journal->step_nofs = memalloc_nofs_save();
}

static void unlock_journal(struct tinyfs_journal *journal)
{
	memalloc_nofs_restore(journal->step_nofs);
	mutex_unlock(&journal->lock);
}

DEFINE_GUARD(journal, struct tinyfs_journal *, lock_journal(_T), unlock_journal(_T))

static bool lacks_space(const struct tinyfs_fs *fs, enum tinyfs_need need)
{
	switch (need) {
	case TINYFS_NEED_SPACE:
		return tinyfs_usable_blocks(fs) <= fs->reserve;
	case TINYFS_NEED_RESERVE:
		return tinyfs_usable_blocks(fs) < fs->reserve / 2;
	case TINYFS_NEED_LAST_BLOCKS:
		return tinyfs_usable_blocks(fs) < STEP_NODES;
	default:
		return false;
	}
}

int tinyfs_begin(struct super_block *sb, enum tinyfs_need need)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	struct tinyfs_journal *journal = &fs->journal;
	int err = 0;

	lock_journal(journal);
	if (tinyfs_failed(sb))
		err = -EROFS;
	else if (journal_room(journal) < STEP_BLOCKS ||
		 (fs->held_blocks && lacks_space(fs, need)))
		err = checkpoint(sb);
	if (!err && lacks_space(fs, need))
		err = -ENOSPC;
	journal->step_changed = false;
	if (err)
		unlock_journal(journal);
	return err;
}

/* Closes the step, whose result is @err, and returns that. */
int tinyfs_end(struct super_block *sb, int err)
{
	struct tinyfs_journal *journal = &tinyfs_fs(sb)->journal;

	if (err && journal->step_changed)
		tinyfs_fail(sb, "a change to metadata", err);
	unlock_journal(journal);
	return err;
}

static int make_durable(struct super_block *sb, bool go_home)
{
	struct tinyfs_journal *journal = &tinyfs_fs(sb)->journal;
	int err;

	guard(journal)(journal);
	if (tinyfs_failed(sb))
		return -EIO;
	if (go_home && journal->pinned.count)
		err = checkpoint(sb);
	else if (journal->changed.count)
		err = write_record(sb);
	else
		err = blkdev_issue_flush(sb->s_bdev);
	return err ? tinyfs_fail(sb, "a journal commit", err) : 0;
}

/* Makes all finished steps and all finished writes of file data durable. */
int tinyfs_commit(struct super_block *sb)
{
	return make_durable(sb, false);
}

/* Closes a step on @inode, and commits if it is mounted sync or dirsync. */
int tinyfs_end_for(struct inode *inode, int err)
{
	bool sync = S_ISDIR(inode->i_mode) ? IS_DIRSYNC(inode) : IS_SYNC(inode);

	err = tinyfs_end(inode->i_sb, err);
	return !err && sync ? tinyfs_commit(inode->i_sb) : err;
}

/* Commits, and leaves the journal empty. */
int tinyfs_checkpoint(struct super_block *sb)
{
	return make_durable(sb, true);
}

/* FS_IOC_SHUTDOWN: leaves the disk as a crash would, after saving what @how says. */
int tinyfs_shut_down(struct super_block *sb, u32 how)
{
	int err = 0;

	if (how > FS_SHUTDOWN_FLAGS_NOLOGFLUSH)
		return -EINVAL;
	guard(rwsem_read)(&sb->s_umount);
	if (how != FS_SHUTDOWN_FLAGS_NOLOGFLUSH && !sb_rdonly(sb) && !tinyfs_failed(sb))
		err = how == FS_SHUTDOWN_FLAGS_LOGFLUSH ? tinyfs_commit(sb) : sync_filesystem(sb);
	guard(mutex)(&tinyfs_fs(sb)->journal.lock);
	WRITE_ONCE(tinyfs_fs(sb)->failed, true);
	tinyfs_log(sb, KERN_NOTICE, "shut down; nothing more is written");
	return err;
}

/* Bounds what a crash loses, and how long freed blocks wait. */
static void checkpoint_on_timer(struct work_struct *work)
{
	struct tinyfs_fs *fs = container_of(work, struct tinyfs_fs, journal.timer.work);

	guard(journal)(&fs->journal);
	if (fs->journal.pinned.count && !tinyfs_failed(fs->sb))
		checkpoint(fs->sb);
}

/*
 * The first write of a writable mount takes home what replay found. It skips
 * one sequence number, which a torn record may still bear.
 */
int tinyfs_journal_start(struct super_block *sb)
{
	struct tinyfs_journal *journal = &tinyfs_fs(sb)->journal;
	int err;

	guard(journal)(journal);
	/* After a mere reboot the last record may still be in the device's cache. */
	err = journal->head ? blkdev_issue_flush(sb->s_bdev) : 0;
	if (err)
		return err;
	journal->sequence++;
	return checkpoint(sb);
}

int tinyfs_journal_init(struct super_block *sb)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	struct tinyfs_journal *journal = &fs->journal;

	mutex_init(&journal->lock);
	INIT_DELAYED_WORK(&journal->timer, checkpoint_on_timer);
	journal->blocks = le32_to_cpu(fs->super->journal_blocks);
	journal->sequence = le64_to_cpu(fs->super->journal_sequence);
	journal->changed.at = kvcalloc(journal->blocks, sizeof(void *), GFP_KERNEL);
	journal->pinned.at = kvcalloc(journal->blocks, sizeof(void *), GFP_KERNEL);
	journal->record = (void *)get_zeroed_page(GFP_KERNEL);
	return journal->changed.at && journal->pinned.at && journal->record ? 0 : -ENOMEM;
}

/* Also undoes a tinyfs_journal_init() that failed or never ran. */
void tinyfs_journal_destroy(struct super_block *sb)
{
	struct tinyfs_journal *journal = &tinyfs_fs(sb)->journal;

	if (!journal->blocks)
		return;
	cancel_delayed_work_sync(&journal->timer);
	/* What never went home must not pass for the disk's contents. */
	for (u32 i = 0; i < journal->pinned.count; i++) {
		clear_buffer_uptodate(journal->pinned.at[i]);
		clear_buffer_checked(journal->pinned.at[i]);
		clear_buffer_changed(journal->pinned.at[i]);
	}
	unpin_all(journal);
	tinyfs_release_held(sb);
	kvfree(journal->changed.at);
	kvfree(journal->pinned.at);
	free_page((unsigned long)journal->record);
}
