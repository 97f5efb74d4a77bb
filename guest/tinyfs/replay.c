// SPDX-License-Identifier: GPL-2.0
/*
 * Replay: at mount, brings memory to the state of the last commit.
 *
 * It writes nothing. The images of each valid record are copied into the
 * buffers of their home blocks and pinned, just as if the steps had run in
 * this mount. A writable mount then checkpoints; a read-only one keeps them.
 *
 * Locks: none, for nothing else can reach the filesystem yet.
 */
#include "tinyfs.h"
#include "trace.h"

static struct buffer_head *read_journal(struct super_block *sb, u32 position)
{
	return tinyfs_read_raw(sb, TINYFS_JOURNAL_START + position, "journal");
}

static bool opens_next_record(const struct tinyfs_journal *journal,
			      const struct tinyfs_record *record)
{
	return le32_to_cpu(record->header.kind) == TINYFS_KIND_RECORD &&
	       le64_to_cpu(record->header.block) == TINYFS_JOURNAL_START + journal->head &&
	       le64_to_cpu(record->sequence) == journal->sequence &&
	       le32_to_cpu(record->count) < journal->blocks - journal->head &&
	       tinyfs_is_sealed(&record->header);
}

/* Returns the number of images in the record at the head, or 0 at the end. */
static int check_record(struct super_block *sb)
{
	struct tinyfs_journal *journal = &tinyfs_fs(sb)->journal;
	struct buffer_head *first __free(brelse) = read_journal(sb, journal->head);
	const struct tinyfs_record *record;
	u32 count, crc = 0;

	if (IS_ERR(first))
		return PTR_ERR(first);
	record = (void *)first->b_data;
	if (!opens_next_record(journal, record))
		return 0;

	count = le32_to_cpu(record->count);
	trace_tinyfs_journal_replay(sb, 1 + count);
	tinyfs_read_ahead(sb, TINYFS_JOURNAL_START + journal->head + 1, count, "journal");
	for (u32 i = 1; i <= count; i++) {
		struct buffer_head *bh __free(brelse) = read_journal(sb, journal->head + i);

		if (IS_ERR(bh))
			return PTR_ERR(bh);
		if (!tinyfs_is_sealed(tinyfs_header(bh)))
			return 0;
		crc = tinyfs_crc(crc, &tinyfs_header(bh)->checksum, sizeof(__le32));
	}
	return crc == le32_to_cpu(record->images_checksum) ? count : 0;
}

static bool may_go_home(struct tinyfs_fs *fs, const struct tinyfs_header *image)
{
	const struct tinyfs_super *super = (const void *)image;
	u64 home = le64_to_cpu(image->block);

	if (home)
		return home >= TINYFS_JOURNAL_START + fs->journal.blocks &&
		       home < fs->data_start + fs->data_blocks;
	return image->kind == fs->super->header.kind &&
	       super->journal_blocks == fs->super->journal_blocks &&
	       super->block_count == fs->super->block_count &&
	       super->inode_count == fs->super->inode_count;
}

static int restore(struct super_block *sb, const struct tinyfs_header *image)
{
	struct buffer_head *bh __free(brelse) = NULL;

	if (!may_go_home(tinyfs_fs(sb), image))
		return tinyfs_corrupt(sb, "the journal holds an impossible block %llu",
				      le64_to_cpu(image->block));
	bh = sb_getblk(sb, le64_to_cpu(image->block));
	if (!bh)
		return -ENOMEM;
	lock_buffer(bh);
	memcpy(bh->b_data, image, TINYFS_BLOCK_SIZE);
	set_buffer_uptodate(bh);
	clear_buffer_checked(bh);
	unlock_buffer(bh);
	tinyfs_pin(sb, bh);
	return 0;
}

static int restore_record(struct super_block *sb, u32 head, u32 count)
{
	int err = 0;

	for (u32 i = 1; !err && i <= count; i++) {
		struct buffer_head *bh __free(brelse) = read_journal(sb, head + i);

		err = IS_ERR(bh) ? PTR_ERR(bh) : restore(sb, tinyfs_header(bh));
	}
	return err;
}

int tinyfs_replay(struct super_block *sb)
{
	struct tinyfs_journal *journal = &tinyfs_fs(sb)->journal;
	u32 records = 0;

	while (journal->head < journal->blocks) {
		int count = check_record(sb);
		int err;

		if (!count)
			break;
		err = count < 0 ? count : restore_record(sb, journal->head, count);
		if (err)
			return err;
		journal->head += 1 + count;
		journal->sequence++;
		records++;
	}
	if (records)
		tinyfs_log(sb, KERN_INFO, "replayed %u journal records", records);
	return 0;
}
