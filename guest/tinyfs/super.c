// SPDX-License-Identifier: GPL-2.0
/*
 * The module and its mounts: the file_system_type, the superblock and its
 * operations.
 *
 * A mount checks the superblock, replays the journal in memory and loads the
 * root. Only a writable mount goes on to write anything.
 *
 * Locks: the VFS holds sb->s_umount around mount, remount, freeze and unmount.
 */
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/module.h>
#include <linux/seq_file.h>
#include <linux/statfs.h>

#include "tinyfs.h"
#define CREATE_TRACE_POINTS
#include "trace.h"

#define MIN_DATA_BLOCKS	64

static struct kmem_cache *inode_cache;

static struct inode *tinyfs_alloc_inode(struct super_block *sb)
{
	struct tinyfs_inode_info *info = alloc_inode_sb(sb, inode_cache, GFP_KERNEL);

	if (!info)
		return NULL;
	memset(info, 0, offsetof(struct tinyfs_inode_info, inode));
	init_rwsem(&info->tree_lock);
	INIT_LIST_HEAD(&info->orphan);
	return &info->inode;
}

/* Runs after an RCU grace period, when no path walk can still see the inode. */
static void tinyfs_free_inode(struct inode *inode)
{
	kfree(tinyfs_info(inode)->target);
	kmem_cache_free(inode_cache, tinyfs_info(inode));
}

static int tinyfs_sync_fs(struct super_block *sb, int wait)
{
	if (!wait || sb_rdonly(sb))
		return 0;
	trace_tinyfs_sync_fs(sb);
	return tinyfs_checkpoint(sb);
}

/* The VFS has stopped all writers and synced; this catches late deletions. */
static int tinyfs_freeze_fs(struct super_block *sb)
{
	trace_tinyfs_freeze(sb);
	return tinyfs_checkpoint(sb);
}

static int tinyfs_statfs(struct dentry *dentry, struct kstatfs *stat)
{
	struct tinyfs_fs *fs = tinyfs_fs(dentry->d_sb);
	u64 free = le64_to_cpu(READ_ONCE(fs->super->free_blocks));

	stat->f_type = TINYFS_KIND_SUPER;
	stat->f_bsize = TINYFS_BLOCK_SIZE;
	stat->f_blocks = fs->data_blocks;
	stat->f_bfree = free;
	stat->f_bavail = free - min(free, fs->reserve);
	stat->f_files = fs->inode_count;
	stat->f_ffree = le32_to_cpu(READ_ONCE(fs->super->free_inodes));
	stat->f_namelen = TINYFS_MAX_NAME;
	stat->f_fsid = uuid_to_fsid(fs->super->uuid);
	return 0;
}

static int tinyfs_show_options(struct seq_file *file, struct dentry *root)
{
	if (tinyfs_fs(root->d_sb)->discard)
		seq_puts(file, ",discard");
	if (tinyfs_fs(root->d_sb)->norecovery)
		seq_puts(file, ",norecovery");
	return 0;
}

/* Undoes as much of a mount as was done. */
static void release_fs(struct super_block *sb)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);

	tinyfs_journal_destroy(sb);
	if (fs->workqueue)
		destroy_workqueue(fs->workqueue);
	brelse(fs->super_buffer);
	/* Our writes went around the device's cache, so its readers must too. */
	invalidate_bdev(sb->s_bdev);
	sb->s_fs_info = NULL;
	kfree(fs);
}

static void tinyfs_put_super(struct super_block *sb)
{
	trace_tinyfs_unmount(sb);
	if (!sb_rdonly(sb))
		tinyfs_checkpoint(sb);
	release_fs(sb);
}

static const struct super_operations tinyfs_super_operations = {
	.alloc_inode = tinyfs_alloc_inode,
	.free_inode = tinyfs_free_inode,
	.write_inode = tinyfs_write_inode,
	.evict_inode = tinyfs_evict_inode,
	.sync_fs = tinyfs_sync_fs,
	.freeze_fs = tinyfs_freeze_fs,
	.statfs = tinyfs_statfs,
	.show_options = tinyfs_show_options,
	.put_super = tinyfs_put_super,
};

static int check_features(struct super_block *sb, const char *set, __le32 features)
{
	if (!features)
		return 0;
	return tinyfs_error(sb, -EINVAL, "unknown %s feature bit %lu; a newer tinyfs is needed",
			    set, __ffs(le32_to_cpu(features)));
}

/* Is this a tinyfs that we can read? */
static int check_identity(struct super_block *sb)
{
	const struct tinyfs_super *super = tinyfs_fs(sb)->super;

	/* This is logged even under SB_SILENT, which BusyBox passes with every mount. */
	if (le32_to_cpu(super->header.kind) != TINYFS_KIND_SUPER)
		return tinyfs_error(sb, -EINVAL, "no tinyfs on this device; mkfs.tinyfs makes one");
	if (le32_to_cpu(super->version) != TINYFS_VERSION)
		return tinyfs_error(sb, -EINVAL,
				    "unknown format version %u; this module reads version %u",
				    le32_to_cpu(super->version), TINYFS_VERSION);
	if (!tinyfs_is_sealed(&super->header) || super->header.block)
		return tinyfs_corrupt(sb, "the superblock has a wrong checksum");
	return check_features(sb, "incompatible", super->incompatible_features);
}

/* Works out where each area lies. */
static int lay_out(struct super_block *sb)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	u64 blocks = le64_to_cpu(fs->super->block_count);
	u64 device_blocks = bdev_nr_bytes(sb->s_bdev) >> TINYFS_BLOCK_BITS;
	u32 journal_blocks = le32_to_cpu(fs->super->journal_blocks);
	u64 inodes = le32_to_cpu(fs->super->inode_count);

	fs->table_blocks[TINYFS_BLOCK_BITMAP] = DIV_ROUND_UP(blocks, TINYFS_BITS_PER_BITMAP);
	fs->table_blocks[TINYFS_INODE_BITMAP] = DIV_ROUND_UP(inodes, TINYFS_BITS_PER_BITMAP);
	fs->table_blocks[TINYFS_INODE_TABLE] = DIV_ROUND_UP(inodes, TINYFS_INODES_PER_BLOCK);
	fs->data_start = TINYFS_JOURNAL_START + (u64)journal_blocks;
	for (int table = 0; table < TINYFS_TABLES; table++) {
		fs->table_start[table] = fs->data_start;
		fs->data_start += fs->table_blocks[table];
	}
	if (journal_blocks < TINYFS_MIN_JOURNAL_BLOCKS ||
	    journal_blocks > TINYFS_MAX_JOURNAL_BLOCKS ||
	    !inodes || inodes > TINYFS_MAX_INODES ||
	    blocks > TINYFS_MAX_BLOCKS || blocks < fs->data_start + MIN_DATA_BLOCKS)
		return tinyfs_corrupt(sb, "the superblock's sizes are impossible");
	if (blocks > device_blocks)
		return tinyfs_corrupt(sb, "the filesystem has %llu blocks, the device only %llu",
				      blocks, device_blocks);
	fs->inode_count = inodes;
	fs->data_blocks = blocks - fs->data_start;
	/* About what the trees need if every block becomes an extent of its own. */
	fs->reserve = fs->data_blocks / 64 + MIN_DATA_BLOCKS / 2;
	return 0;
}

static int check_counts(struct super_block *sb)
{
	const struct tinyfs_fs *fs = tinyfs_fs(sb);
	bool sound = le64_to_cpu(fs->super->free_blocks) <= fs->data_blocks &&
		     le32_to_cpu(fs->super->free_inodes) < fs->inode_count;

	for (int table = 0; table < TINYFS_TABLES; table++)
		sound &= tinyfs_initialised(fs, table) <= fs->table_blocks[table];
	return sound ? 0 : tinyfs_corrupt(sb, "the superblock's counts are impossible");
}

static int load_super(struct super_block *sb)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);
	struct buffer_head *bh;

	if (bdev_nr_bytes(sb->s_bdev) < TINYFS_BLOCK_SIZE ||
	    !sb_set_blocksize(sb, TINYFS_BLOCK_SIZE))
		return tinyfs_error(sb, -EINVAL, "the device cannot hold blocks of 4 KiB");
	/* Start from what the device holds, not from what was cached of it. */
	sync_blockdev(sb->s_bdev);
	invalidate_bdev(sb->s_bdev);
	bh = tinyfs_read_raw(sb, 0, "superblock");
	if (IS_ERR(bh))
		return PTR_ERR(bh);
	fs->super_buffer = bh;
	fs->super = (void *)bh->b_data;

	/* Replay may bring a newer superblock, which needs checking again. */
	return check_identity(sb) ?: lay_out(sb) ?: tinyfs_journal_init(sb) ?:
	       (fs->norecovery ? 0 : tinyfs_replay(sb)) ?: check_identity(sb) ?: check_counts(sb);
}

/* Tells the VFS what this filesystem is and can do. */
static void describe(struct super_block *sb)
{
	struct tinyfs_fs *fs = tinyfs_fs(sb);

	fs->hash_key.key[0] = get_unaligned_le64(fs->super->uuid);
	fs->hash_key.key[1] = get_unaligned_le64(fs->super->uuid + 8);
	super_set_uuid(sb, fs->super->uuid, sizeof(fs->super->uuid));
	sb->s_magic = TINYFS_KIND_SUPER;
	sb->s_op = &tinyfs_super_operations;
	sb->s_xattr = tinyfs_xattr_handlers;
	sb->s_maxbytes = TINYFS_MAX_FILE_SIZE;
	sb->s_max_links = TINYFS_MAX_LINKS;
	sb->s_time_gran = 1;
	sb->s_time_max = S64_MAX / NSEC_PER_SEC;
	sb->s_time_min = -sb->s_time_max;
	sb->s_flags |= SB_NOSEC;
	/*
	 * An append waits for the writeback of its page. Else the size stored at
	 * the end of that writeback could cover bytes that were not in it.
	 */
	sb->s_iflags |= SB_I_STABLE_WRITES;
	sb->s_iflags |= SB_I_CGROUPWB;	/* iomap charges writeback to the writer */
}

static int start_writing(struct super_block *sb)
{
	if (tinyfs_failed(sb))
		return tinyfs_error(sb, -EROFS, "stopped by an error or shutdown; unmount it first");
	if (tinyfs_fs(sb)->norecovery)
		return tinyfs_error(sb, -EINVAL, "a mount with norecovery must be read-only");
	return check_features(sb, "write", tinyfs_fs(sb)->super->write_features) ?:
	       tinyfs_journal_start(sb) ?: tinyfs_recover_orphans(sb);
}

static int load_root(struct super_block *sb)
{
	struct inode *root = tinyfs_iget(sb, TINYFS_ROOT_INODE, false);

	if (IS_ERR(root))
		return PTR_ERR(root);
	if (!S_ISDIR(root->i_mode)) {
		iput(root);
		return tinyfs_corrupt(sb, "the root is not a directory");
	}
	sb->s_root = d_make_root(root);
	return sb->s_root ? 0 : -ENOMEM;
}

static void set_discard(struct super_block *sb, bool wanted)
{
	bool able = bdev_max_discard_sectors(sb->s_bdev);

	if (wanted && !able)
		tinyfs_log(sb, KERN_WARNING, "the device cannot discard; option ignored");
	WRITE_ONCE(tinyfs_fs(sb)->discard, wanted && able);
}

static int tinyfs_fill_super(struct super_block *sb, struct fs_context *context)
{
	struct tinyfs_fs *fs = kmemdup(context->fs_private, sizeof(*fs), GFP_KERNEL);
	int err;

	if (!fs)
		return -ENOMEM;
	sb->s_fs_info = fs;
	fs->sb = sb;
	set_discard(sb, fs->discard);
	INIT_LIST_HEAD(&fs->orphans);
	xa_init(&fs->busy_bitmaps);
	spin_lock_init(&fs->ioend_lock);
	INIT_LIST_HEAD(&fs->ioends);
	INIT_WORK(&fs->ioend_work, tinyfs_finish_writeback);
	fs->workqueue = alloc_workqueue("tinyfs/%s", WQ_MEM_RECLAIM | WQ_PERCPU, 0, sb->s_id);

	err = fs->workqueue ? load_super(sb) : -ENOMEM;
	if (!err) {
		describe(sb);
		err = load_root(sb);
	}
	if (err) {
		release_fs(sb);
		return err;
	}
	/* With a root in place, the VFS calls tinyfs_put_super() on failure. */
	trace_tinyfs_mount(sb);
	err = sb_rdonly(sb) ? 0 : start_writing(sb);
	if (err)
		sb->s_flags |= SB_RDONLY;
	return err;
}

static int tinyfs_get_tree(struct fs_context *context)
{
	dev_t device;

	if (!context->source || lookup_bdev(context->source, &device))
		pr_err("tinyfs: \"%s\" is not a block device, and tinyfs needs one\n",
		       context->source ?: "");
	return get_tree_bdev(context, tinyfs_fill_super);
}

static int tinyfs_reconfigure(struct fs_context *context)
{
	struct super_block *sb = context->root->d_sb;
	const struct tinyfs_fs *options = context->fs_private;
	bool read_only = context->sb_flags & SB_RDONLY;
	int err;

	trace_tinyfs_remount(sb);
	if (options->norecovery && !tinyfs_fs(sb)->norecovery)
		return tinyfs_error(sb, -EINVAL, "too late for norecovery; unmount it first");
	set_discard(sb, options->discard);
	if (!(context->sb_flags_mask & SB_RDONLY) || read_only == sb_rdonly(sb))
		return 0;
	if (!read_only)
		return start_writing(sb);
	err = sync_filesystem(sb);
	/* A failure has made it read-only, which is what was asked for. */
	return tinyfs_failed(sb) ? 0 : err;
}

enum { OPTION_DISCARD, OPTION_NORECOVERY };

static const struct fs_parameter_spec tinyfs_parameters[] = {
	fsparam_flag_no("discard", OPTION_DISCARD),
	fsparam_flag("norecovery", OPTION_NORECOVERY),
	{}
};

static int tinyfs_parse_param(struct fs_context *context, struct fs_parameter *parameter)
{
	struct tinyfs_fs *options = context->fs_private;
	struct fs_parse_result result;
	int option = fs_parse(context, tinyfs_parameters, parameter, &result);

	if (option == OPTION_DISCARD)
		options->discard = !result.negated;
	if (option == OPTION_NORECOVERY)
		options->norecovery = true;
	return min(option, 0);
}

static void tinyfs_free_context(struct fs_context *context)
{
	kfree(context->fs_private);
}

static const struct fs_context_operations tinyfs_context_operations = {
	.parse_param = tinyfs_parse_param,
	.get_tree = tinyfs_get_tree,
	.reconfigure = tinyfs_reconfigure,
	.free = tinyfs_free_context,
};

/* The options gather in a blank tinyfs_fs, which a mount starts from. */
static int tinyfs_init_fs_context(struct fs_context *context)
{
	struct tinyfs_fs *options = kzalloc(sizeof(*options), GFP_KERNEL);

	if (!options)
		return -ENOMEM;
	if (context->purpose == FS_CONTEXT_FOR_RECONFIGURE)
		options->discard = tinyfs_fs(context->root->d_sb)->discard;
	context->fs_private = options;
	context->ops = &tinyfs_context_operations;
	return 0;
}

static struct file_system_type tinyfs_type = {
	.owner = THIS_MODULE,
	.name = "tinyfs",
	.init_fs_context = tinyfs_init_fs_context,
	.parameters = tinyfs_parameters,
	.kill_sb = kill_block_super,
	.fs_flags = FS_REQUIRES_DEV | FS_ALLOW_IDMAP,
};
MODULE_ALIAS_FS("tinyfs");

static void construct_inode(void *object)
{
	inode_init_once(&((struct tinyfs_inode_info *)object)->inode);
}

static int __init tinyfs_init(void)
{
	int err;

	inode_cache = kmem_cache_create("tinyfs_inode", sizeof(struct tinyfs_inode_info), 0,
					SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT, construct_inode);
	if (!inode_cache)
		return -ENOMEM;
	err = register_filesystem(&tinyfs_type);
	if (err)
		kmem_cache_destroy(inode_cache);
	return err;
}

static void __exit tinyfs_exit(void)
{
	unregister_filesystem(&tinyfs_type);
	rcu_barrier();		/* for tinyfs_free_inode() */
	kmem_cache_destroy(inode_cache);
}

module_init(tinyfs_init);
module_exit(tinyfs_exit);
MODULE_DESCRIPTION("A small journalling filesystem");
MODULE_LICENSE("GPL");
