// SPDX-License-Identifier: GPL-2.0
/*
 * Metadata blocks: reading and checking them, and writing them in batches.
 *
 * They are cached as buffer heads of the block device. A buffer is checked
 * once, when it is first read, and trusted from then on. None is ever marked
 * dirty, so the kernel never writes one by itself: the journal alone decides
 * when a block reaches the disk.
 *
 * Locks: none. A buffer's contents belong to whoever owns the structure in it.
 */
#include "tinyfs.h"
#include "trace.h"

/* Continues a standard CRC-32C, which starts from 0. */
u32 tinyfs_crc(u32 crc, const void *bytes, size_t length)
{
	return ~crc32c(~crc, bytes, length);
}

static __le32 checksum(const struct tinyfs_header *header)
{
	return cpu_to_le32(tinyfs_crc(0, (u8 *)header + TINYFS_CHECKSUM_START,
				      TINYFS_BLOCK_SIZE - TINYFS_CHECKSUM_START));
}

void tinyfs_seal(struct tinyfs_header *header)
{
	header->checksum = checksum(header);
}

bool tinyfs_is_sealed(const struct tinyfs_header *header)
{
	return header->checksum == checksum(header);
}

static const char *kind_name(u32 kind)
{
	switch (kind) {
	case TINYFS_KIND_SUPER:
		return "superblock";
	case TINYFS_KIND_BLOCK_BITMAP:
		return "bitmap";
	case TINYFS_KIND_INODE_BITMAP:
		return "inode-bitmap";
	case TINYFS_KIND_INODES:
		return "inode";
	default:
		return "tree";
	}
}

/* One word for traces. A tree node is named after the first item in it. */
const char *tinyfs_kind_name(const struct buffer_head *bh)
{
	static const char *const item_names[] = {
		[TINYFS_ITEM_EXTENT] = "extent",
		[TINYFS_ITEM_ENTRY] = "directory",
		[TINYFS_ITEM_SYMLINK] = "symlink",
		[TINYFS_ITEM_XATTR] = "xattr",
	};
	const struct tinyfs_node *node = tinyfs_body(bh);
	u32 kind = le32_to_cpu(tinyfs_header(bh)->kind);
	u8 type = tinyfs_key_type(le64_to_cpu(node->slots[0].key));

	if (kind == TINYFS_KIND_NODE && type && type < ARRAY_SIZE(item_names))
		return item_names[type];
	return kind_name(kind);
}

/* Starts to read a run of blocks, in one request, and does not wait. */
void tinyfs_read_ahead(struct super_block *sb, u64 block, u32 count, const char *kind)
{
	struct blk_plug plug;

	trace_tinyfs_block_read(sb, block, count, kind);
	blk_start_plug(&plug);
	while (count--)
		sb_breadahead(sb, block++);
	blk_finish_plug(&plug);
}

/* Reads a block without checking it. */
struct buffer_head *tinyfs_read_raw(struct super_block *sb, u64 block,
				    const char *kind)
{
	struct buffer_head *bh __free(brelse) = sb_getblk(sb, block);

	if (!bh)
		return ERR_PTR(-ENOMEM);
	if (buffer_uptodate(bh))
		return_ptr(bh);
	trace_tinyfs_block_read(sb, block, 1, kind);
	if (bh_read(bh, REQ_META) >= 0)
		return_ptr(bh);
	return ERR_PTR(tinyfs_error(sb, -EIO, "cannot read %s block %llu", kind, block));
}

static const char *find_fault(struct super_block *sb, struct buffer_head *bh,
			      u32 kind, tinyfs_check_fn *check)
{
	const struct tinyfs_header *header = tinyfs_header(bh);
	const char *fault = NULL;

	if (le32_to_cpu(header->kind) != kind)
		return "is of another kind";
	if (buffer_checked(bh))
		return NULL;

	/* Else another task could pass the check and change it under ours. */
	lock_buffer(bh);
	if (buffer_checked(bh))
		fault = NULL;
	else if (!tinyfs_is_sealed(header))
		fault = "has a wrong checksum";
	else if (le64_to_cpu(header->block) != bh->b_blocknr)
		fault = "belongs elsewhere";
	else if (check && !check(sb, tinyfs_body(bh)))
		fault = "is malformed";
	else
		set_buffer_checked(bh);
	unlock_buffer(bh);
	return fault;
}

/* Reads a metadata block. @check, if any, judges its body the first time. */
struct buffer_head *tinyfs_read_block(struct super_block *sb, u64 block,
				      u32 kind, tinyfs_check_fn *check)
{
	struct buffer_head *bh __free(brelse) = tinyfs_read_raw(sb, block, kind_name(kind));
	const char *fault = IS_ERR(bh) ? NULL : find_fault(sb, bh, kind, check);

	if (fault)
		return ERR_PTR(tinyfs_corrupt(sb, "%s block %llu %s", kind_name(kind), block, fault));
	return_ptr(bh);
}

/* Gives a block a header and an empty body, without reading it. */
struct buffer_head *tinyfs_new_block(struct super_block *sb, u64 block, u32 kind)
{
	struct buffer_head *bh __free(brelse) = sb_getblk(sb, block);

	if (!bh)
		return ERR_PTR(-ENOMEM);
	if (buffer_checked(bh))
		return ERR_PTR(tinyfs_corrupt(sb, "block %llu is both free and in use", block));
	lock_buffer(bh);
	memset(bh->b_data, 0, TINYFS_BLOCK_SIZE);
	tinyfs_header(bh)->kind = cpu_to_le32(kind);
	tinyfs_header(bh)->block = cpu_to_le64(block);
	set_buffer_uptodate(bh);
	set_buffer_checked(bh);
	unlock_buffer(bh);
	return_ptr(bh);
}

/* Writes a page of @bytes to @block. They must not change until the batch has finished. */
void tinyfs_batch_add(struct tinyfs_batch *batch, u64 block, const void *bytes)
{
	/* Not a buffer's b_page: that is the first page of its folio, which may be large. */
	struct page *page = virt_to_page(bytes);
	struct bio *full = batch->bio;
	bool follows = full && block == batch->next_block;

	batch->next_block = block + 1;
	if (follows && bio_add_page(full, page, TINYFS_BLOCK_SIZE, 0))
		return;

	/* Only a long run is worth the allocation of a large vector. */
	batch->bio = bio_alloc(batch->sb->s_bdev, follows ? BIO_MAX_VECS : 16,
			       REQ_OP_WRITE | REQ_SYNC | REQ_META, GFP_NOFS);
	batch->bio->bi_iter.bi_sector = block << TINYFS_SECTOR_SHIFT;
	__bio_add_page(batch->bio, page, TINYFS_BLOCK_SIZE, 0);
	if (full) {
		bio_chain(full, batch->bio);
		submit_bio(full);
	}
}

/* Waits until the batch is written, and flushes the device's cache. */
int tinyfs_batch_finish(struct tinyfs_batch *batch)
{
	int err;

	if (!batch->bio)
		return 0;
	err = submit_bio_wait(batch->bio);
	bio_put(batch->bio);
	batch->bio = NULL;
	return err ?: blkdev_issue_flush(batch->sb->s_bdev);
}
