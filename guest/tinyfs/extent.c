// SPDX-License-Identifier: GPL-2.0
/*
 * Extents: which disk blocks hold which blocks of a file.
 *
 *	hole  --tinyfs_map_for_write-->  unwritten  --tinyfs_mark_written-->  written
 *
 * An unwritten extent reads as zeros, and becomes written only after its data
 * has reached the device. That is why no crash can show a block's old bytes.
 * The size on disk grows in the same step, and not when write() returns.
 *
 * Locks: each function here takes the steps and the tree_lock that it needs.
 * Long jobs take a step for each extent. Callers keep I/O away from blocks
 * that they unmap.
 */
#include "tinyfs.h"
#include "trace.h"

/* Bounds on the space left behind a file that grows among others. */
#define LEAST_ROOM	16
#define MOST_ROOM	8192

/* Where the last hole ends: beyond any position that iomap may ask about. */
#define END_OF_HOLES	(2 * TINYFS_FILE_BLOCKS)

static u64 extent_key(u64 logical)
{
	return tinyfs_key(TINYFS_ITEM_EXTENT, logical);
}

static u64 end_of(const struct tinyfs_mapping *map)
{
	return map->logical + map->count;
}

/* The part of @map in the file blocks [@logical, @end). */
static struct tinyfs_mapping slice(const struct tinyfs_mapping *map, u64 logical, u64 end)
{
	struct tinyfs_mapping part = *map;

	part.logical = max(logical, map->logical);
	part.count = min(end, end_of(map)) - part.logical;
	part.start += part.logical - map->logical;
	return part;
}

/* The extent at @cursor, which a search left with @err; an empty one for -ENOENT. */
static int load(int err, const struct tinyfs_cursor *cursor, struct tinyfs_mapping *map)
{
	const struct tinyfs_extent *extent = cursor->value;

	*map = (struct tinyfs_mapping){};
	if (err)
		return err == -ENOENT ? 0 : err;
	map->logical = cursor->key & TINYFS_INDEX_MASK;
	map->start = le64_to_cpu(extent->start);
	map->count = le32_to_cpu(extent->length);
	map->unwritten = le32_to_cpu(extent->flags) & TINYFS_EXTENT_UNWRITTEN;
	return 0;
}

/* The last extent that starts before @logical. */
static int find_before(struct inode *inode, u64 logical, struct tinyfs_mapping *map)
{
	TINYFS_CURSOR(cursor);

	return load(tinyfs_tree_last(&cursor, inode, extent_key(0), extent_key(logical) - 1),
		    &cursor, map);
}

/* The first extent that starts at or after @logical. */
static int find_from(struct inode *inode, u64 logical, struct tinyfs_mapping *map)
{
	TINYFS_CURSOR(cursor);

	return load(tinyfs_tree_first(&cursor, inode, extent_key(logical),
				      tinyfs_last_key(TINYFS_ITEM_EXTENT)),
		    &cursor, map);
}

/* The extent that holds @logical, or the hole from there to the next. */
static int find(struct inode *inode, u64 logical, struct tinyfs_mapping *map)
{
	struct tinyfs_mapping next;
	int err = find_before(inode, logical + 1, map);

	if (err || end_of(map) > logical)
		return err;
	err = find_from(inode, logical, &next);
	*map = (struct tinyfs_mapping){
		.logical = logical,
		.count = (next.count ? next.logical : END_OF_HOLES) - logical,
	};
	return err;
}

int tinyfs_map(struct inode *inode, u64 logical, struct tinyfs_mapping *map)
{
	int err;

	guard(rwsem_read)(&tinyfs_info(inode)->tree_lock);
	err = find(inode, logical, map);
	map->version = tinyfs_info(inode)->extent_version;
	return err;
}

static int put(struct inode *inode, const struct tinyfs_mapping *map)
{
	struct tinyfs_extent extent = {
		.start = cpu_to_le64(map->start),
		.length = cpu_to_le32(map->count),
		.flags = cpu_to_le32(map->unwritten ? TINYFS_EXTENT_UNWRITTEN : 0),
	};

	return tinyfs_tree_put(inode, extent_key(map->logical), &extent, sizeof(extent));
}

/* Makes @left take in @right, if the two are really one extent. */
static bool join(struct tinyfs_mapping *left, const struct tinyfs_mapping *right)
{
	if (!left->count || !right->count || end_of(left) != right->logical ||
	    left->start + left->count != right->start ||
	    left->unwritten != right->unwritten ||
	    left->count + right->count > TINYFS_MAX_EXTENT_BLOCKS)
		return false;
	left->count += right->count;
	return true;
}

/* Fills a hole with @map, joined to its neighbours where it can be. */
static int add(struct inode *inode, struct tinyfs_mapping map)
{
	struct tinyfs_mapping left, right;
	bool absorbed;
	int err;

	err = find_before(inode, map.logical, &left) ?:
	      find_from(inode, map.logical, &right);
	if (err)
		return err;
	if (join(&left, &map))
		map = left;
	absorbed = join(&map, &right);
	err = put(inode, &map);
	if (!err && absorbed)
		err = tinyfs_tree_delete(inode, extent_key(right.logical));
	return err;
}

/* Leaves a hole where @part of the extent @whole was. */
static int cut(struct inode *inode, const struct tinyfs_mapping *whole,
	       const struct tinyfs_mapping *part)
{
	struct tinyfs_mapping head = slice(whole, 0, part->logical);
	struct tinyfs_mapping tail = slice(whole, end_of(part), END_OF_HOLES);
	int err = tail.count ? put(inode, &tail) : 0;

	if (err)
		return err;
	if (head.count)
		return put(inode, &head);
	return tinyfs_tree_delete(inode, extent_key(whole->logical));
}

/*
 * The one way in which extents change: cuts @part out of @whole, unless that is
 * NULL, and then adds @part if @keep. Mappings given out before become stale.
 */
static int update(struct inode *inode, const struct tinyfs_mapping *whole,
		  struct tinyfs_mapping *part, bool keep)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	int err = 0;

	guard(rwsem_write)(&info->tree_lock);
	part->version = info->extent_version + 1;
	WRITE_ONCE(info->extent_version, part->version);
	if (whole)
		err = cut(inode, whole, part);
	if (!err && keep)
		err = add(inode, *part);
	tinyfs_store_inode(inode);
	return err;
}

/* Turns the start of @hole, up to @end at most, into an unwritten extent. */
static int allocate(struct inode *inode, struct tinyfs_mapping *hole, u64 end)
{
	struct tinyfs_fs *fs = tinyfs_fs(inode->i_sb);
	struct tinyfs_request request = {};
	struct tinyfs_mapping before;
	int err = find_before(inode, hole->logical, &before);

	if (err)
		return err;
	request.count = min3(min(end, end_of(hole)) - hole->logical,
			     tinyfs_usable_blocks(fs) - fs->reserve,
			     (u64)TINYFS_BITS_PER_BITMAP);
	if (before.count && end_of(&before) == hole->logical) {
		request.goal = before.start + before.count;
		/*
		 * If another file took the goal of an append, the two grow side
		 * by side. Room as large as the file keeps its extents few.
		 */
		if (end_of(hole) == END_OF_HOLES)
			request.room = clamp_t(u64, inode->i_blocks >> TINYFS_SECTOR_SHIFT,
					       LEAST_ROOM, MOST_ROOM);
	}
	err = tinyfs_alloc_blocks(inode, &request);
	if (err)
		return err;
	hole->start = request.start;
	hole->count = request.count;
	hole->unwritten = true;
	trace_tinyfs_extent_allocate(inode, hole);
	return update(inode, NULL, hole, true);
}

/* Like tinyfs_map(), but fills a hole at @logical, up to @end at most. */
int tinyfs_map_for_write(struct inode *inode, u64 logical, u64 end,
			 struct tinyfs_mapping *map)
{
	int err = tinyfs_map(inode, logical, map);

	if (err || map->start)
		return err;
	err = tinyfs_begin(inode->i_sb, TINYFS_NEED_SPACE);
	if (err)
		return err;
	/* A page fault or direct write may have filled the hole meanwhile. */
	if (map->version != tinyfs_info(inode)->extent_version)
		err = tinyfs_map(inode, logical, map);
	if (!err && !map->start)
		err = allocate(inode, map, end);
	return tinyfs_end(inode->i_sb, err);
}

/* Does one extent's share of tinyfs_mark_written(), and advances @pos. */
static int mark_extent_written(struct inode *inode, loff_t *pos, loff_t end)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	u64 logical = *pos >> TINYFS_BLOCK_BITS;
	struct tinyfs_mapping whole, part;
	loff_t size;
	int err = find(inode, logical, &whole);

	if (err)
		return err;
	part = slice(&whole, logical, tinyfs_blocks_for(end));
	*pos = end_of(&part) << TINYFS_BLOCK_BITS;
	size = min3(*pos, end, i_size_read(inode));
	if (size > info->disk_size)
		WRITE_ONCE(info->disk_size, size);
	tinyfs_order_data(inode->i_sb);
	if (!whole.unwritten) {
		tinyfs_store_inode(inode);
		return 0;
	}
	part.unwritten = false;
	trace_tinyfs_extent_written(inode, &part);
	return update(inode, &whole, &part, true);
}

/*
 * The bytes [@pos, @end) have reached the device: lets the file show them.
 * Unless some were @unwritten, only the size changes, which takes no space.
 */
int tinyfs_mark_written(struct inode *inode, loff_t pos, loff_t end, bool unwritten)
{
	enum tinyfs_need need = unwritten ? TINYFS_NEED_LAST_BLOCKS : TINYFS_NEED_NOTHING;
	int err = 0;

	while (!err && pos < end)
		err = tinyfs_begin(inode->i_sb, need) ?:
		      tinyfs_end(inode->i_sb, mark_extent_written(inode, &pos, end));
	return err;
}

/* Frees the last run of blocks in [@logical, @end), and moves @end before it. */
static int unmap_last(struct inode *inode, u64 logical, u64 *end)
{
	struct tinyfs_mapping whole, part;
	u32 most;
	int err = find_before(inode, *end, &whole);

	if (err || end_of(&whole) <= logical) {
		*end = logical;
		return err;
	}
	part = slice(&whole, logical, *end);
	most = tinyfs_freeable_tail(inode->i_sb, part.start + part.count);
	if (part.count > most)
		part = slice(&part, end_of(&part) - most, *end);
	*end = part.logical;
	trace_tinyfs_extent_free(inode, &part);
	return tinyfs_free_blocks(inode, part.start, part.count) ?:
	       update(inode, &whole, &part, false);
}

/* Makes the file blocks [@logical, @end) a hole. */
int tinyfs_unmap(struct inode *inode, u64 logical, u64 end)
{
	/* Only a hole in the middle adds an item, so deleting never needs space. */
	enum tinyfs_need need = end < TINYFS_FILE_BLOCKS ? TINYFS_NEED_RESERVE :
							   TINYFS_NEED_NOTHING;
	int err = 0;

	while (!err && logical < end) {
		err = tinyfs_begin(inode->i_sb, need) ?:
		      tinyfs_end(inode->i_sb, unmap_last(inode, logical, &end));
		cond_resched();
	}
	return err;
}
