// SPDX-License-Identifier: GPL-2.0
/*
 * The B+tree of an inode: a map from 64-bit keys to short values.
 *
 * The root lives in the inode, so small files, directories and links need no
 * block. A full node is split in two; a full root moves into a new block, and
 * the tree grows a level. A node is freed when it is empty, and never merged.
 *
 * Every operation is a walk from the root. The walk checks that each node is
 * one level down and keeps to the keys that its parent gives it, so no image
 * can lead it in a circle or show it a leaf twice.
 *
 * Locks: a change needs a step and the inode's tree_lock for writing. So a
 * reader needs either of them, or the i_rwsem of a directory, without which
 * its tree does not change. The caller stores the inode after a change.
 */
#include "tinyfs.h"

static struct tinyfs_view block_view(struct buffer_head *bh)
{
	return (struct tinyfs_view){ tinyfs_body(bh), TINYFS_BODY_SIZE };
}

static bool block_is_sound(struct super_block *sb, void *body)
{
	struct tinyfs_view view = { body, TINYFS_BODY_SIZE };

	return tinyfs_node_count(view) && tinyfs_node_is_sound(sb, view);
}

static struct tinyfs_place *leaf_of(struct tinyfs_cursor *cursor)
{
	return &cursor->path[cursor->depth];
}

/* Lets go of the item, if there is one. */
void tinyfs_tree_release(struct tinyfs_cursor *cursor)
{
	for (; cursor->depth; cursor->depth--)
		brelse(leaf_of(cursor)->buffer);
}

static bool belongs_below(const struct tinyfs_cursor *cursor,
			  struct tinyfs_view parent, struct tinyfs_view child)
{
	u32 level = le16_to_cpu(child.node->level);
	u32 count = tinyfs_node_count(child), first = level ? 1 : 0;

	if (child.node->owner != parent.node->owner ||
	    level + 1 != le16_to_cpu(parent.node->level))
		return false;
	return first >= count ||
	       (tinyfs_node_key(child, first) >= cursor->low &&
		tinyfs_node_key(child, count - 1) <= cursor->high);
}

/* Goes down from the cursor's deepest node to the child that covers @key. */
static int descend(struct tinyfs_cursor *cursor, u64 key)
{
	struct super_block *sb = cursor->inode->i_sb;
	struct tinyfs_place *parent = leaf_of(cursor);
	struct tinyfs_view view = parent->view;
	u32 slot = tinyfs_node_rank(view, key) - 1;
	u64 block = get_unaligned_le64(tinyfs_node_value(view, slot));
	struct buffer_head *bh;

	parent->slot = slot;
	if (slot)
		cursor->low = tinyfs_node_key(view, slot);
	if (slot + 1 < tinyfs_node_count(view))
		cursor->high = tinyfs_node_key(view, slot + 1) - 1;

	bh = tinyfs_read_block(sb, block, TINYFS_KIND_NODE, block_is_sound);
	if (IS_ERR(bh))
		return PTR_ERR(bh);
	if (!belongs_below(cursor, view, block_view(bh))) {
		brelse(bh);
		return tinyfs_corrupt_inode(cursor->inode, "has tree block %llu out of place", block);
	}
	cursor->path[++cursor->depth] = (struct tinyfs_place){ block_view(bh), bh };
	return 0;
}

/* Walks to the leaf that covers @key, and to the first slot not below it. */
static int walk(struct tinyfs_cursor *cursor, struct inode *inode, u64 key)
{
	struct tinyfs_inode_info *info = tinyfs_info(inode);
	struct tinyfs_place *leaf;

	tinyfs_tree_release(cursor);
	cursor->inode = inode;
	cursor->low = 0;
	cursor->high = U64_MAX;
	cursor->path[0].view = (struct tinyfs_view){ (void *)info->disk->root, TINYFS_ROOT_SIZE };
	cursor->path[0].buffer = info->buffer;

	while ((leaf = leaf_of(cursor))->view.node->level) {
		int err = descend(cursor, key);

		if (err)
			return err;
	}
	leaf->slot = key ? tinyfs_node_rank(leaf->view, key - 1) : 0;
	return 0;
}

/* Shows the item at the leaf's slot, if there is one in [@from, @to]. */
static bool show_item(struct tinyfs_cursor *cursor, u64 from, u64 to)
{
	struct tinyfs_place *leaf = leaf_of(cursor);

	if (leaf->slot >= tinyfs_node_count(leaf->view))
		return false;
	cursor->key = tinyfs_node_key(leaf->view, leaf->slot);
	cursor->value = tinyfs_node_value(leaf->view, leaf->slot);
	cursor->length = tinyfs_node_length(leaf->view, leaf->slot);
	return cursor->key >= from && cursor->key <= to;
}

/* Finds the lowest key in [@from, @to], or returns -ENOENT. */
int tinyfs_tree_first(struct tinyfs_cursor *cursor, struct inode *inode,
		      u64 from, u64 to)
{
	for (;; from = cursor->high + 1) {
		int err = walk(cursor, inode, from);

		if (err || show_item(cursor, from, to))
			return err;
		if (cursor->high >= to)
			return -ENOENT;
	}
}

/* Finds the highest key in [@from, @to], or returns -ENOENT. */
int tinyfs_tree_last(struct tinyfs_cursor *cursor, struct inode *inode,
		     u64 from, u64 to)
{
	for (;; to = cursor->low - 1) {
		int err = walk(cursor, inode, to);

		if (err || show_item(cursor, to, to))
			return err;
		if (leaf_of(cursor)->slot-- && show_item(cursor, from, to))
			return 0;
		if (cursor->low <= from)
			return -ENOENT;
	}
}

/* Moves on to the next key up to @to, or returns -ENOENT. */
int tinyfs_tree_next(struct tinyfs_cursor *cursor, u64 to)
{
	leaf_of(cursor)->slot++;
	if (show_item(cursor, 0, to))
		return 0;
	if (cursor->high >= to)
		return -ENOENT;
	return tinyfs_tree_first(cursor, cursor->inode, cursor->high + 1, to);
}

static struct buffer_head *new_node(struct inode *inode)
{
	struct tinyfs_request request = { .count = 1 };
	int err = tinyfs_alloc_blocks(inode, &request);

	if (err)
		return ERR_PTR(err);
	return tinyfs_new_block(inode->i_sb, request.start, TINYFS_KIND_NODE);
}

static void link_child(struct tinyfs_view parent, u32 slot, u64 key,
		       const struct buffer_head *child)
{
	__le64 block = cpu_to_le64(child->b_blocknr);

	tinyfs_node_insert(parent, slot, key, &block, sizeof(block));
}

/* Moves the root's items into a new block, which becomes its only child. */
static int grow(struct inode *inode, struct tinyfs_place *root)
{
	struct buffer_head *bh __free(brelse) = NULL;

	if (le16_to_cpu(root->view.node->level) == TINYFS_MAX_LEVEL)
		return -EFBIG;
	bh = new_node(inode);
	if (IS_ERR(bh))
		return PTR_ERR(bh);
	tinyfs_node_move(root->view, 0, block_view(bh));
	le16_add_cpu(&root->view.node->level, 1);
	link_child(root->view, 0, 0, bh);
	tinyfs_change(inode->i_sb, root->buffer);
	tinyfs_change(inode->i_sb, bh);
	return 0;
}

/* Moves the upper half of @full into a new sibling. @parent has room for it. */
static int split(struct inode *inode, struct tinyfs_place *parent,
		 struct tinyfs_place *full)
{
	struct buffer_head *bh __free(brelse) = new_node(inode);
	struct tinyfs_view sibling;

	if (IS_ERR(bh))
		return PTR_ERR(bh);
	sibling = block_view(bh);
	tinyfs_node_move(full->view, tinyfs_node_middle(full->view), sibling);
	link_child(parent->view, parent->slot + 1, tinyfs_node_key(sibling, 0), bh);
	if (sibling.node->level)
		sibling.node->slots[0].key = 0;
	tinyfs_change(inode->i_sb, parent->buffer);
	tinyfs_change(inode->i_sb, full->buffer);
	tinyfs_change(inode->i_sb, bh);
	return 0;
}

/* Splits the deepest node on the path whose parent can take another child. */
static int make_room(struct tinyfs_cursor *cursor)
{
	struct tinyfs_place *place = leaf_of(cursor);

	for (; place > cursor->path; place--)
		if (tinyfs_node_fits(place[-1].view, sizeof(__le64)))
			return split(cursor->inode, place - 1, place);
	return grow(cursor->inode, place);
}

/* Returns -EAGAIN if it only made room, after which the path is stale. */
static int put_in_leaf(struct tinyfs_cursor *cursor, u64 key, const void *value,
		       u32 length)
{
	struct tinyfs_place *leaf = leaf_of(cursor);

	if (show_item(cursor, key, key))
		tinyfs_node_remove(leaf->view, leaf->slot);
	if (!tinyfs_node_fits(leaf->view, length))
		return make_room(cursor) ?: -EAGAIN;
	tinyfs_node_insert(leaf->view, leaf->slot, key, value, length);
	tinyfs_change(cursor->inode->i_sb, leaf->buffer);
	return 0;
}

/* Adds an item, or replaces one by another of the same length. */
int tinyfs_tree_put(struct inode *inode, u64 key, const void *value, u32 length)
{
	TINYFS_CURSOR(cursor);
	int err;

	lockdep_assert_held_write(&tinyfs_info(inode)->tree_lock);
	do
		err = walk(&cursor, inode, key) ?: put_in_leaf(&cursor, key, value, length);
	while (err == -EAGAIN);
	return err;
}

/* Removes the cursor's item, and each node that this would leave empty. */
static int remove_item(struct tinyfs_cursor *cursor)
{
	struct tinyfs_place *place = leaf_of(cursor);
	struct tinyfs_node *node;

	for (; place > cursor->path && tinyfs_node_count(place->view) == 1; place--) {
		int err = tinyfs_free_blocks(cursor->inode, place->buffer->b_blocknr, 1);

		if (err)
			return err;
		clear_buffer_checked(place->buffer);
	}
	node = place->view.node;
	tinyfs_change(cursor->inode->i_sb, place->buffer);
	tinyfs_node_remove(place->view, place->slot);
	if (!node->count)
		node->level = 0;
	else if (node->level)
		node->slots[0].key = 0;
	return 0;
}

int tinyfs_tree_delete(struct inode *inode, u64 key)
{
	TINYFS_CURSOR(cursor);
	int err = tinyfs_tree_first(&cursor, inode, key, key);

	lockdep_assert_held_write(&tinyfs_info(inode)->tree_lock);
	if (err == -ENOENT)
		return tinyfs_corrupt_inode(inode, "lacks item %#llx", key);
	return err ?: remove_item(&cursor);
}
