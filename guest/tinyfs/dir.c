// SPDX-License-Identifier: GPL-2.0
/*
 * Directories: entries in the inode's tree, keyed by the hash of their name.
 *
 * readdir goes in key order and its position is the next key, so entries that
 * come and go never move the others. "." and ".." are not stored: the VFS
 * knows them from the dentries.
 *
 * Locks: the VFS holds the directory's i_rwsem, shared to read it. That is
 * enough, and lets readdir touch user memory. Changes run inside a step.
 */
#include "tinyfs.h"
#include "trace.h"

/* Positions 0 and 1 are the dots. All positions fit 31 bits, for old programs. */
#define FIRST_POSITION	2
#define END_POSITION	(FIRST_POSITION + BIT(TINYFS_HASH_BITS + TINYFS_COLLISION_BITS))

static int bad_entry(struct inode *dir, const struct qstr *name)
{
	return tinyfs_corrupt_inode(dir, "has an entry \"%*pE\" that disagrees with its inode",
				    name->len, name->name);
}

/* Returns the inode that @name stands for, or NULL if there is none. */
struct inode *tinyfs_dir_lookup(struct inode *dir, const struct qstr *name)
{
	TINYFS_CURSOR(cursor);
	const struct tinyfs_entry *entry;
	struct inode *inode;
	int err = tinyfs_find_name(&cursor, dir, TINYFS_ITEM_ENTRY, name, NULL);

	if (err)
		return err == -ENOENT ? NULL : ERR_PTR(err);
	entry = cursor.value;
	inode = tinyfs_iget(dir->i_sb, le32_to_cpu(entry->inode), false);
	if (IS_ERR(inode))
		return inode;
	if (inode->i_nlink && inode != dir && inode->i_ino != TINYFS_ROOT_INODE &&
	    S_DT(inode->i_mode) == entry->type)
		return inode;
	iput(inode);
	return ERR_PTR(bad_entry(dir, name));
}

/* Finds the key of @dentry's entry or, if it is negative, a key for one. */
int tinyfs_dir_find(struct inode *dir, const struct dentry *dentry, u64 *key)
{
	TINYFS_CURSOR(cursor);
	int err = tinyfs_find_name(&cursor, dir, TINYFS_ITEM_ENTRY, &dentry->d_name, key);

	if (err == -ENOENT && d_really_is_negative(dentry))
		return *key ? 0 : -ENOSPC;
	if (err)
		return err;
	*key = cursor.key;
	if (d_really_is_negative(dentry))
		return -EEXIST;
	return d_inode(dentry)->i_nlink ? 0 : bad_entry(dir, &dentry->d_name);
}

/* Adds or replaces the entry at @key. The caller stores @dir. */
int tinyfs_dir_set(struct inode *dir, u64 key, const struct qstr *name,
		   struct inode *inode)
{
	u8 value[sizeof(struct tinyfs_entry) + TINYFS_MAX_NAME];
	struct tinyfs_entry *entry = (void *)value;

	entry->inode = cpu_to_le32(inode->i_ino);
	entry->type = S_DT(inode->i_mode);
	memcpy(entry->name, name->name, name->len);
	guard(rwsem_write)(&tinyfs_info(dir)->tree_lock);
	return tinyfs_tree_put(dir, key, entry, sizeof(*entry) + name->len);
}

int tinyfs_dir_remove(struct inode *dir, u64 key)
{
	guard(rwsem_write)(&tinyfs_info(dir)->tree_lock);
	return tinyfs_tree_delete(dir, key);
}

static int first_entry(struct tinyfs_cursor *cursor, struct inode *dir, u64 index)
{
	return tinyfs_tree_first(cursor, dir, tinyfs_key(TINYFS_ITEM_ENTRY, index),
				 tinyfs_last_key(TINYFS_ITEM_ENTRY));
}

int tinyfs_dir_check_empty(struct inode *dir)
{
	TINYFS_CURSOR(cursor);
	int err = first_entry(&cursor, dir, 0);

	return err == -ENOENT ? 0 : err ?: -ENOTEMPTY;
}

static int tinyfs_readdir(struct file *file, struct dir_context *context)
{
	TINYFS_CURSOR(cursor);
	int err;

	trace_tinyfs_readdir(file, context->pos, 0);
	if (!dir_emit_dots(file, context) || context->pos >= END_POSITION)
		return 0;
	for (err = first_entry(&cursor, file_inode(file), context->pos - FIRST_POSITION); !err;
	     err = tinyfs_tree_next(&cursor, tinyfs_last_key(TINYFS_ITEM_ENTRY))) {
		const struct tinyfs_entry *entry = cursor.value;
		struct qstr name = tinyfs_item_name(&cursor);

		context->pos = FIRST_POSITION + (cursor.key & TINYFS_INDEX_MASK);
		if (!dir_emit(context, name.name, name.len, le32_to_cpu(entry->inode),
			      entry->type))
			return 0;
		context->pos++;
	}
	if (err != -ENOENT)
		return err;
	context->pos = END_POSITION;
	return 0;
}

const struct file_operations tinyfs_dir_operations = {
	.iterate_shared = tinyfs_readdir,
	.read = generic_read_dir,
	.llseek = generic_file_llseek,
	.fsync = tinyfs_fsync,
	.unlocked_ioctl = tinyfs_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};
