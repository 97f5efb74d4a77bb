// SPDX-License-Identifier: GPL-2.0
/*
 * The namespace: looking up, creating, linking, unlinking and renaming.
 *
 * Each operation is one step, so a crash leaves all of it or nothing. The VFS
 * has checked permissions, types and link limits before it calls. An inode
 * that loses its last link becomes an orphan, and is deleted when evicted.
 *
 * Locks: the VFS holds i_rwsem on each directory that changes, and on each
 * inode that gains or loses a link.
 */
#include "tinyfs.h"
#include "trace.h"

static struct dentry *tinyfs_lookup(struct inode *dir, struct dentry *dentry,
				    unsigned int flags)
{
	struct inode *inode;

	if (dentry->d_name.len > TINYFS_MAX_NAME)
		return ERR_PTR(-ENAMETOOLONG);
	inode = tinyfs_dir_lookup(dir, &dentry->d_name);
	trace_tinyfs_lookup(dir, dentry, inode);
	/* With NULL this leaves a negative dentry: the name is known to be absent. */
	return d_splice_alias(inode, dentry);
}

/* @dir has gained or lost an entry. */
static void store_directory(struct inode *dir)
{
	tinyfs_touch(dir);
	tinyfs_store_inode(dir);
}

/* @inode has gained or lost a name. */
static void store_named(struct inode *inode)
{
	inode_set_ctime_current(inode);
	tinyfs_store_inode(inode);
}

/* Counts the ".." of @child, if it is a directory, as a link to @dir. */
static void add_parent_link(struct inode *dir, const struct inode *child)
{
	if (S_ISDIR(child->i_mode))
		inc_nlink(dir);
}

static int drop_parent_link(struct inode *dir, const struct inode *child)
{
	if (!S_ISDIR(child->i_mode))
		return 0;
	if (dir->i_nlink <= 2)
		return tinyfs_corrupt_inode(dir, "has too few links");
	drop_nlink(dir);
	return 0;
}

/* @inode has lost its entry in @dir. */
static int drop_link(struct inode *dir, struct inode *inode)
{
	if (S_ISDIR(inode->i_mode))
		clear_nlink(inode);
	else
		drop_nlink(inode);
	if (!inode->i_nlink)
		tinyfs_orphan_add(inode);
	store_named(inode);
	return drop_parent_link(dir, inode);
}

static int add_new_entry(struct inode *dir, struct dentry *dentry, struct inode *inode)
{
	u64 key;
	int err = tinyfs_dir_find(dir, dentry, &key) ?: tinyfs_place_inode(inode) ?:
		  tinyfs_dir_set(dir, key, &dentry->d_name, inode);

	if (err)
		return err;
	trace_tinyfs_create(dir, dentry, inode);
	add_parent_link(dir, inode);
	store_directory(dir);
	return 0;
}

/* Drops a new inode whose creation failed, placed on the disk or not. */
static int give_up(struct inode *inode, int err)
{
	if (inode_state_read_once(inode) & I_NEW)
		discard_new_inode(inode);
	else
		iput(inode);
	return err;
}

static int add_new_inode(struct inode *dir, struct dentry *dentry, struct inode *inode)
{
	int err;

	if (IS_ERR(inode))
		return PTR_ERR(inode);
	err = tinyfs_begin(dir->i_sb, TINYFS_NEED_SPACE) ?:
	      tinyfs_end_for(dir, add_new_entry(dir, dentry, inode));
	if (err)
		return give_up(inode, err);
	d_instantiate_new(dentry, inode);
	return 0;
}

static int tinyfs_mknod(struct mnt_idmap *idmap, struct inode *dir,
			struct dentry *dentry, umode_t mode, dev_t device)
{
	return add_new_inode(dir, dentry, tinyfs_new_inode(idmap, dir, mode, device));
}

static int tinyfs_create(struct mnt_idmap *idmap, struct inode *dir,
			 struct dentry *dentry, umode_t mode)
{
	return tinyfs_mknod(idmap, dir, dentry, mode, 0);
}

/* NULL says that @dentry itself has become the directory's. */
static struct dentry *tinyfs_mkdir(struct mnt_idmap *idmap, struct inode *dir,
				   struct dentry *dentry, umode_t mode)
{
	return ERR_PTR(tinyfs_mknod(idmap, dir, dentry, S_IFDIR | mode, 0));
}

static int tinyfs_symlink(struct mnt_idmap *idmap, struct inode *dir,
			  struct dentry *dentry, const char *target)
{
	size_t length = strlen(target);
	struct inode *inode;

	if (length > TINYFS_MAX_SYMLINK)
		return -ENAMETOOLONG;
	inode = tinyfs_new_inode(idmap, dir, S_IFLNK | 0777, 0);
	if (IS_ERR(inode))
		return PTR_ERR(inode);
	inode->i_size = length;
	inode->i_link = kstrdup(target, GFP_KERNEL);
	tinyfs_info(inode)->target = inode->i_link;
	if (!inode->i_link)
		return give_up(inode, -ENOMEM);
	return add_new_inode(dir, dentry, inode);
}

/* O_TMPFILE: a file that is born an orphan. */
static int tinyfs_tmpfile(struct mnt_idmap *idmap, struct inode *dir,
			  struct file *file, umode_t mode)
{
	struct inode *inode = tinyfs_new_inode(idmap, dir, mode, 0);
	int err;

	if (IS_ERR(inode))
		return PTR_ERR(inode);
	err = tinyfs_begin(dir->i_sb, TINYFS_NEED_SPACE);
	if (err)
		return give_up(inode, err);
	err = tinyfs_place_inode(inode);
	if (err)
		return give_up(inode, tinyfs_end(dir->i_sb, err));
	d_tmpfile(file, inode);		/* drops the link count to 0 */
	tinyfs_orphan_add(inode);
	tinyfs_store_inode(inode);
	tinyfs_end(dir->i_sb, 0);
	unlock_new_inode(inode);
	return finish_open_simple(file, 0);
}

static int add_link(struct inode *dir, struct dentry *dentry, struct inode *inode)
{
	u64 key;
	int err = tinyfs_dir_find(dir, dentry, &key) ?:
		  tinyfs_dir_set(dir, key, &dentry->d_name, inode);

	if (err)
		return err;
	if (!inode->i_nlink)
		tinyfs_orphan_remove(inode);
	inc_nlink(inode);
	store_named(inode);
	store_directory(dir);
	return 0;
}

static int tinyfs_link(struct dentry *old, struct inode *dir, struct dentry *dentry)
{
	struct inode *inode = d_inode(old);
	int err;

	trace_tinyfs_link(dir, dentry, inode);
	err = tinyfs_begin(dir->i_sb, TINYFS_NEED_SPACE) ?:
	      tinyfs_end_for(dir, add_link(dir, dentry, inode));
	if (err)
		return err;
	ihold(inode);
	d_instantiate(dentry, inode);
	return 0;
}

static int check_removable(struct inode *inode)
{
	return S_ISDIR(inode->i_mode) ? tinyfs_dir_check_empty(inode) : 0;
}

static int remove_entry(struct inode *dir, struct dentry *dentry)
{
	struct inode *inode = d_inode(dentry);
	u64 key;
	int err = check_removable(inode) ?: tinyfs_dir_find(dir, dentry, &key) ?:
		  tinyfs_dir_remove(dir, key) ?: drop_link(dir, inode);

	if (!err)
		store_directory(dir);
	return err;
}

/* Serves rmdir too. */
static int tinyfs_unlink(struct inode *dir, struct dentry *dentry)
{
	trace_tinyfs_unlink(dir, dentry, d_inode(dentry));
	return tinyfs_begin(dir->i_sb, TINYFS_NEED_NOTHING) ?:
	       tinyfs_end_for(dir, remove_entry(dir, dentry));
}

/* Points the entry of @dentry in @to at @inode, which was in @from. */
static int move_inode(struct inode *inode, struct inode *from, struct inode *to,
		      struct dentry *dentry, u64 key)
{
	int err = tinyfs_dir_set(to, key, &dentry->d_name, inode);

	if (err)
		return err;
	store_named(inode);
	add_parent_link(to, inode);
	return drop_parent_link(from, inode);
}

static int rename_entry(struct inode *old_dir, struct dentry *old,
			struct inode *new_dir, struct dentry *new, bool exchange)
{
	struct inode *target = d_inode(new);
	u64 old_key, new_key;
	int err = target && !exchange ? check_removable(target) : 0;

	if (!err)
		err = tinyfs_dir_find(old_dir, old, &old_key) ?:
		      tinyfs_dir_find(new_dir, new, &new_key) ?:
		      move_inode(d_inode(old), old_dir, new_dir, new, new_key);
	if (err)
		return err;
	if (exchange)
		err = move_inode(target, new_dir, old_dir, old, old_key);
	else
		err = tinyfs_dir_remove(old_dir, old_key) ?:
		      target ? drop_link(new_dir, target) : 0;
	store_directory(old_dir);
	store_directory(new_dir);
	return err;
}

static int tinyfs_rename(struct mnt_idmap *idmap, struct inode *old_dir,
			 struct dentry *old, struct inode *new_dir,
			 struct dentry *new, unsigned int flags)
{
	/* The VFS itself refuses an existing target for RENAME_NOREPLACE. */
	if (flags & ~(RENAME_NOREPLACE | RENAME_EXCHANGE))
		return -EINVAL;
	trace_tinyfs_rename_from(old_dir, old, d_inode(old));
	trace_tinyfs_rename_to(new_dir, new, d_inode(old));
	return tinyfs_begin(old_dir->i_sb,
			    d_inode(new) ? TINYFS_NEED_NOTHING : TINYFS_NEED_RESERVE) ?:
	       tinyfs_end_for(new_dir, rename_entry(old_dir, old, new_dir, new,
						    flags & RENAME_EXCHANGE));
}

const struct inode_operations tinyfs_dir_inode_operations = {
	TINYFS_ATTRIBUTE_OPERATIONS,
	.lookup = tinyfs_lookup,
	.create = tinyfs_create,
	.mknod = tinyfs_mknod,
	.mkdir = tinyfs_mkdir,
	.symlink = tinyfs_symlink,
	.tmpfile = tinyfs_tmpfile,
	.link = tinyfs_link,
	.unlink = tinyfs_unlink,
	.rmdir = tinyfs_unlink,
	.rename = tinyfs_rename,
};
