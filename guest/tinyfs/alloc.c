// SPDX-License-Identifier: GPL-2.0
/*
 * The lazily initialised tables, and allocation from the two bitmaps.
 *
 * A file grows in place if it can. Everything else is taken from a rotor that
 * moves up the disk, and falls back when blocks are freed; that keeps the used
 * part of a RAM disk small. Inode numbers are taken lowest first. So each
 * table is needed from its start, and grows a block at a time.
 *
 * A run of blocks never crosses from one bitmap block into the next, which
 * bounds what one step changes.
 *
 * Locks: all but tinyfs_read_table() run inside a step.
 */
#include "tinyfs.h"

/* How many free runs a search tries before it settles for the longest. */
#define SEARCH_RUNS	64

static const u32 table_kinds[TINYFS_TABLES] = {
	[TINYFS_BLOCK_BITMAP] = TINYFS_KIND_BLOCK_BITMAP,
	[TINYFS_INODE_BITMAP] = TINYFS_KIND_INODE_BITMAP,
	[TINYFS_INODE_TABLE] = TINYFS_KIND_INODES,
};

struct buffer_head *tinyfs_read_table(struct super_block *sb,
				      enum tinyfs_table table, u64 index)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	u64 block = fs->table_start[table] + index;

	if (index >= tinyfs_initialised(fs, table))
		return ERR_PTR(tinyfs_corrupt(sb, "table block %llu is used but not initialised",
					      block));
	return tinyfs_read_block(sb, block, table_kinds[table], NULL);
}

/* Reads a table's block, or initialises it if it is the next one due. */
struct buffer_head *tinyfs_extend_table(struct super_block *sb,
					enum tinyfs_table table, u64 index)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	struct buffer_head *bh;

	if (index != tinyfs_initialised(fs, table))
		return tinyfs_read_table(sb, table, index);
	bh = tinyfs_new_block(sb, fs->table_start[table] + index, table_kinds[table]);
	if (IS_ERR(bh))
		return bh;
	tinyfs_change(sb, bh);
	le64_add_cpu(&tinyfs_change_super(sb)->initialised[table], 1);
	return bh;
}

/* How many bits of the block bitmap's block @index stand for blocks. */
u32 tinyfs_bitmap_bits(const struct tinyfs_fs *fs, u64 index)
{
	u64 before = min(index * TINYFS_BITS_PER_BITMAP, fs->data_blocks);

	return min_t(u64, fs->data_blocks - before, TINYFS_BITS_PER_BITMAP);
}

/* Moves @bit to the next run of clear bits, and returns its length or 0. */
u32 tinyfs_next_run(const void *bitmap, u32 size, u32 *bit)
{
	*bit = find_next_zero_bit_le(bitmap, size, *bit);
	return find_next_bit_le(bitmap, size, *bit) - *bit;
}

static void flip_bits(u8 *bitmap, u32 bit, u32 count)
{
	while (count) {
		u32 width = min(count, 8 - bit % 8);

		bitmap[bit / 8] ^= (BIT(width) - 1) << bit % 8;
		bit += width;
		count -= width;
	}
}

/* One block of the block bitmap. */
struct bitmap_block {
	struct buffer_head *buffer;
	void *busy;		/* its bits, and those of held blocks */
	u64 first;		/* the number of its first bit */
	u32 size;
};

static int open_bitmap(struct super_block *sb, u64 bit, struct bitmap_block *map)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	u64 index = bit / TINYFS_BITS_PER_BITMAP;

	map->buffer = tinyfs_extend_table(sb, TINYFS_BLOCK_BITMAP, index);
	if (IS_ERR(map->buffer))
		return PTR_ERR(map->buffer);
	map->busy = xa_load(&fs->busy_bitmaps, index) ?: tinyfs_body(map->buffer);
	map->first = index * TINYFS_BITS_PER_BITMAP;
	map->size = tinyfs_bitmap_bits(fs, index);
	return 0;
}

/* Grants @request as much as it wants of the @length free bits at @bit. */
static void take(struct super_block *sb, struct bitmap_block *map, u32 bit,
		 u32 length, struct tinyfs_request *request)
{
	request->start = tinyfs_fs(sb)->data_start + map->first + bit;
	request->count = min(request->count, length);
	tinyfs_change(sb, map->buffer);
	flip_bits(tinyfs_body(map->buffer), bit, request->count);
	if (map->busy != tinyfs_body(map->buffer))
		flip_bits(map->busy, bit, request->count);
	le64_add_cpu(&tinyfs_change_super(sb)->free_blocks, -(u64)request->count);
}

static int take_goal(struct super_block *sb, struct tinyfs_request *request)
{
	u64 goal = request->goal - tinyfs_fs(sb)->data_start;
	struct bitmap_block map;
	u32 bit, end;
	int err = open_bitmap(sb, goal, &map);

	if (err)
		return err;
	bit = goal - map.first;
	end = find_next_bit_le(map.busy, min(map.size, bit + request->count), bit);
	if (end > bit)
		take(sb, &map, bit, end - bit, request);
	brelse(map.buffer);
	return 0;
}

/* Finds the first run of @wanted bits from @bit on, or else a long one. */
static u32 choose_run(const struct bitmap_block *map, u32 wanted, u32 *bit)
{
	u32 next = *bit, best = 0, tries;

	for (tries = 0; tries < SEARCH_RUNS && best < wanted; tries++) {
		u32 length;

		/* Looking no further than needed keeps small requests cheap. */
		next = find_next_zero_bit_le(map->busy, map->size, next);
		length = tinyfs_next_run(map->busy, min(map->size, next + wanted), &next);
		if (!length)
			break;
		if (length > best) {
			best = length;
			*bit = next;
		}
		next += length;
	}
	return best;
}

/* Searches the rest of the rotor's bitmap block, and moves the rotor on. */
static int take_at_rotor(struct super_block *sb, struct tinyfs_request *request)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	struct bitmap_block map;
	u32 bit, length;
	int err;

	if (fs->block_rotor >= fs->data_blocks)
		fs->block_rotor = 0;
	err = open_bitmap(sb, fs->block_rotor, &map);
	if (err)
		return err;
	bit = fs->block_rotor - map.first;
	length = choose_run(&map, request->count + request->room, &bit);
	if (length)
		take(sb, &map, bit, length, request);
	fs->block_rotor = map.first + (length ? bit + length : map.size);
	brelse(map.buffer);
	return 0;
}

/* Gives @inode one run of at least one block. */
int tinyfs_alloc_blocks(struct inode *inode, struct tinyfs_request *request)
{
	struct super_block *sb = inode->i_sb;
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	u64 searches = fs->table_blocks[TINYFS_BLOCK_BITMAP] + 1;
	int err = 0;

	request->start = 0;
	request->count = min_t(u64, request->count, tinyfs_usable_blocks(fs));
	if (!request->count)
		return -ENOSPC;
	if (tinyfs_in_data_area(sb, request->goal, 1))
		err = take_goal(sb, request);
	while (!err && !request->start) {
		if (!searches--)
			return tinyfs_corrupt(sb, "the count of free blocks is too high");
		err = take_at_rotor(sb, request);
	}
	if (!err)
		inode->i_blocks += (u64)request->count << TINYFS_SECTOR_SHIFT;
	return err;
}

/* How many of the blocks just before @end one call may free. */
u32 tinyfs_freeable_tail(struct super_block *sb, u64 end)
{
	return (end - 1 - tinyfs_fs(sb)->data_start) % TINYFS_BITS_PER_BITMAP + 1;
}

/* Frees a run of @inode's blocks. discard.c holds them back for a while. */
int tinyfs_free_blocks(struct inode *inode, u64 start, u32 count)
{
	struct super_block *sb = inode->i_sb;
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	u64 index = (start - fs->data_start) / TINYFS_BITS_PER_BITMAP;
	u32 bit = (start - fs->data_start) % TINYFS_BITS_PER_BITMAP;
	struct buffer_head *bh __free(brelse) = tinyfs_read_table(sb, TINYFS_BLOCK_BITMAP, index);
	int err;

	if (IS_ERR(bh))
		return PTR_ERR(bh);
	if (find_next_zero_bit_le(tinyfs_body(bh), bit + count, bit) < bit + count ||
	    le64_to_cpu(fs->super->free_blocks) + count > fs->data_blocks)
		return tinyfs_corrupt_inode(inode, "owns free blocks at %llu", start);
	err = tinyfs_hold_blocks(sb, index, tinyfs_body(bh), count);
	if (err)
		return err;
	tinyfs_change(sb, bh);
	flip_bits(tinyfs_body(bh), bit, count);
	le64_add_cpu(&tinyfs_change_super(sb)->free_blocks, count);
	inode->i_blocks -= (u64)count << TINYFS_SECTOR_SHIFT;
	return 0;
}

int tinyfs_alloc_inode_number(struct super_block *sb, u32 *number)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);

	if (!fs->super->free_inodes)
		return -ENOSPC;
	while (fs->inode_rotor < fs->inode_count) {
		u32 index = fs->inode_rotor / TINYFS_BITS_PER_BITMAP;
		u32 first = index * TINYFS_BITS_PER_BITMAP;
		u32 size = min_t(u32, fs->inode_count - first, TINYFS_BITS_PER_BITMAP);
		struct buffer_head *bh __free(brelse) =
			tinyfs_extend_table(sb, TINYFS_INODE_BITMAP, index);
		u32 bit;

		if (IS_ERR(bh))
			return PTR_ERR(bh);
		bit = find_next_zero_bit_le(tinyfs_body(bh), size, fs->inode_rotor - first);
		fs->inode_rotor = first + bit;
		if (bit < size) {
			tinyfs_change(sb, bh);
			__set_bit_le(bit, tinyfs_body(bh));
			le32_add_cpu(&tinyfs_change_super(sb)->free_inodes, -1);
			*number = first + bit + 1;
			return 0;
		}
	}
	return tinyfs_corrupt(sb, "the count of free inodes is too high");
}

/* Unlike a block, an inode can be reused at once: only the journal writes it. */
int tinyfs_free_inode_number(struct super_block *sb, u32 number)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	u32 bit = number - 1;
	struct buffer_head *bh __free(brelse) =
		tinyfs_read_table(sb, TINYFS_INODE_BITMAP, bit / TINYFS_BITS_PER_BITMAP);

	if (IS_ERR(bh))
		return PTR_ERR(bh);
	tinyfs_change(sb, bh);
	if (!__test_and_clear_bit_le(bit % TINYFS_BITS_PER_BITMAP, tinyfs_body(bh)) ||
	    le32_to_cpu(fs->super->free_inodes) >= fs->inode_count)
		return tinyfs_corrupt(sb, "inode %u is both free and in use", number);
	le32_add_cpu(&tinyfs_change_super(sb)->free_inodes, 1);
	fs->inode_rotor = min(fs->inode_rotor, bit);
	return 0;
}
