// SPDX-License-Identifier: GPL-2.0
/*
 * Extended attributes: named items in the inode's tree, cut into pieces.
 * Setting, replacing or removing one is a single step.
 *
 * Locks: the VFS holds i_rwsem for a change, and nothing for a read, which
 * therefore takes the tree_lock.
 */
#include <linux/xattr.h>

#include "tinyfs.h"

/* Where an attribute is in the tree, or would go. */
struct location {
	u64 key;
	u32 length;		/* of all its pieces; 0 if it is absent */
	u32 value_length;
};

static int locate(struct inode *inode, const char *name, struct location *where)
{
	struct qstr full_name = QSTR_INIT(name, strlen(name));
	const struct tinyfs_xattr *xattr;
	TINYFS_CURSOR(cursor);
	int err;

	*where = (struct location){};
	err = tinyfs_find_name(&cursor, inode, TINYFS_ITEM_XATTR, &full_name, &where->key);
	if (err)
		return err == -ENOENT ? 0 : err;
	xattr = cursor.value;
	where->key = cursor.key;
	where->value_length = le16_to_cpu(xattr->value_length);
	where->length = sizeof(*xattr) + xattr->name_length + where->value_length;
	return 0;
}

static int tinyfs_xattr_get(const struct xattr_handler *handler, struct dentry *dentry,
			    struct inode *inode, const char *suffix, void *value,
			    size_t size)
{
	void *bytes __free(kfree) = NULL;
	struct location where;
	int err;

	guard(rwsem_read)(&tinyfs_info(inode)->tree_lock);
	err = locate(inode, xattr_full_name(handler, suffix), &where);
	if (err || !where.length)
		return err ?: -ENODATA;
	if (!size)
		return where.value_length;
	if (size < where.value_length)
		return -ERANGE;
	bytes = kmalloc(where.length, GFP_NOFS);
	if (!bytes)
		return -ENOMEM;
	err = tinyfs_read_pieces(inode, where.key, bytes, where.length);
	if (!err)
		memcpy(value, bytes + where.length - where.value_length, where.value_length);
	return err ?: where.value_length;
}

/* In a step: replaces the attribute by the @length bytes of @xattr, or by none. */
static int replace(struct inode *inode, const char *name,
		   const struct tinyfs_xattr *xattr, u32 length, int flags)
{
	struct location old;
	int err = locate(inode, name, &old);

	if (err)
		return err;
	if (old.length && (flags & XATTR_CREATE))
		return -EEXIST;
	if (!old.length && (!length || (flags & XATTR_REPLACE)))
		return -ENODATA;
	if (!old.key)
		return -ENOSPC;

	guard(rwsem_write)(&tinyfs_info(inode)->tree_lock);
	err = tinyfs_delete_pieces(inode, old.key, old.length) ?:
	      tinyfs_write_pieces(inode, old.key, xattr, length);
	inode_set_ctime_current(inode);
	tinyfs_store_inode(inode);
	return err;
}

/* A NULL @value removes the attribute. */
static int tinyfs_xattr_set(const struct xattr_handler *handler, struct mnt_idmap *idmap,
			    struct dentry *dentry, struct inode *inode, const char *suffix,
			    const void *value, size_t size, int flags)
{
	const char *name = xattr_full_name(handler, suffix);
	size_t name_length = strlen(name), length = 0;
	struct tinyfs_xattr *xattr __free(kfree) = NULL;

	if (name_length > TINYFS_MAX_NAME)
		return -ERANGE;
	if (size > TINYFS_MAX_XATTR_VALUE)
		return -E2BIG;
	if (value) {
		length = sizeof(*xattr) + name_length + size;
		xattr = kmalloc(length, GFP_KERNEL);
		if (!xattr)
			return -ENOMEM;
		xattr->value_length = cpu_to_le16(size);
		xattr->name_length = name_length;
		memcpy(xattr->bytes, name, name_length);
		memcpy(xattr->bytes + name_length, value, size);
	}
	return tinyfs_begin(inode->i_sb, value ? TINYFS_NEED_SPACE : TINYFS_NEED_NOTHING) ?:
	       tinyfs_end_for(inode, replace(inode, name, xattr, length, flags));
}

static bool is_trusted(const struct qstr *name)
{
	return name->len >= XATTR_TRUSTED_PREFIX_LEN &&
	       !memcmp(name->name, XATTR_TRUSTED_PREFIX, XATTR_TRUSTED_PREFIX_LEN);
}

/* With a @size of 0 it only measures the list. */
ssize_t tinyfs_listxattr(struct dentry *dentry, char *list, size_t size)
{
	const u64 last = tinyfs_last_key(TINYFS_ITEM_XATTR);
	struct inode *inode = d_inode(dentry);
	TINYFS_CURSOR(cursor);
	size_t total = 0;
	int err;

	guard(rwsem_read)(&tinyfs_info(inode)->tree_lock);
	for (err = tinyfs_tree_first(&cursor, inode, tinyfs_key(TINYFS_ITEM_XATTR, 0), last);
	     !err; err = tinyfs_tree_next(&cursor, last)) {
		struct qstr name;

		if (cursor.key % BIT(TINYFS_PIECE_BITS))
			continue;
		name = tinyfs_item_name(&cursor);
		if (is_trusted(&name) && !capable(CAP_SYS_ADMIN))
			continue;
		if (total + name.len < size) {
			memcpy(list + total, name.name, name.len);
			list[total + name.len] = 0;
		}
		total += name.len + 1;
	}
	if (err != -ENOENT)
		return err;
	return size && total > size ? -ERANGE : total;
}

/* The VFS checks who may use which prefix. */
#define HANDLER(name) (&(const struct xattr_handler){ \
	.prefix = name, .get = tinyfs_xattr_get, .set = tinyfs_xattr_set })

const struct xattr_handler *tinyfs_xattr_handlers[] = {
	HANDLER(XATTR_USER_PREFIX),
	HANDLER(XATTR_TRUSTED_PREFIX),
	HANDLER(XATTR_SECURITY_PREFIX),
	NULL
};
