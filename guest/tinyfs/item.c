// SPDX-License-Identifier: GPL-2.0
/*
 * Two ways to use a tree: items found by name (directory entries and
 * attributes), and long values cut into pieces (link targets and attributes).
 *
 * A name's key is its hash and a small number that parts it from other names
 * of that hash. It never changes, so it can serve as a position in readdir.
 *
 * Locks: the caller holds what tree.c asks for.
 */
#include "tinyfs.h"

/* The name in an entry, or in the first piece of an attribute. */
struct qstr tinyfs_item_name(const struct tinyfs_cursor *cursor)
{
	const struct tinyfs_entry *entry = cursor->value;
	const struct tinyfs_xattr *xattr = cursor->value;

	if (tinyfs_key_type(cursor->key) == TINYFS_ITEM_ENTRY)
		return (struct qstr)QSTR_INIT(entry->name, cursor->length - sizeof(*entry));
	return (struct qstr)QSTR_INIT(xattr->bytes, xattr->name_length);
}

static bool has_name(const struct tinyfs_cursor *cursor, const struct qstr *name)
{
	struct qstr found = tinyfs_item_name(cursor);

	return found.len == name->len && !memcmp(found.name, name->name, name->len);
}

/*
 * Finds the item of @type that is called @name. If there is none it returns
 * -ENOENT, and in @free_key a key for it, or 0 if its hash has none left.
 */
int tinyfs_find_name(struct tinyfs_cursor *cursor, struct inode *inode, u8 type,
		     const struct qstr *name, u64 *free_key)
{
	u64 stride = type == TINYFS_ITEM_XATTR ? BIT(TINYFS_PIECE_BITS) : 1;
	u64 span = stride << TINYFS_COLLISION_BITS;
	u64 hash = siphash(name->name, name->len, &tinyfs_fs(inode->i_sb)->hash_key);
	u64 first = tinyfs_key(type, hash % BIT(TINYFS_HASH_BITS) * span);
	u64 last = first + span - 1, unused = first;
	int err;

	for (err = tinyfs_tree_first(cursor, inode, first, last); !err;
	     err = tinyfs_tree_next(cursor, last)) {
		if (cursor->key & (stride - 1))
			continue;
		if (has_name(cursor, name))
			return 0;
		if (cursor->key == unused)
			unused += stride;
	}
	if (free_key)
		*free_key = unused <= last ? unused : 0;
	return err;
}

static u32 piece_length(u32 length, u32 done)
{
	return min_t(u32, length - done, TINYFS_MAX_VALUE);
}

/* Reads the @length bytes whose first piece has @key. */
int tinyfs_read_pieces(struct inode *inode, u64 key, void *bytes, u32 length)
{
	for (u32 done = 0; done < length; done += TINYFS_MAX_VALUE, key++) {
		TINYFS_CURSOR(cursor);
		int err = tinyfs_tree_first(&cursor, inode, key, key);

		if (err && err != -ENOENT)
			return err;
		if (err || cursor.length != piece_length(length, done))
			return tinyfs_corrupt_inode(inode, "lacks piece %#llx", key);
		memcpy(bytes + done, cursor.value, cursor.length);
	}
	return 0;
}

int tinyfs_write_pieces(struct inode *inode, u64 key, const void *bytes, u32 length)
{
	int err = 0;

	for (u32 done = 0; !err && done < length; done += TINYFS_MAX_VALUE)
		err = tinyfs_tree_put(inode, key++, bytes + done, piece_length(length, done));
	return err;
}

int tinyfs_delete_pieces(struct inode *inode, u64 key, u32 length)
{
	int err = 0;

	for (u32 done = 0; !err && done < length; done += TINYFS_MAX_VALUE)
		err = tinyfs_tree_delete(inode, key++);
	return err;
}
