// SPDX-License-Identifier: GPL-2.0
/*
 * Open files: read, write, mmap, seek and fsync; and the attributes of any
 * inode. These functions take the locks and apply the VFS's rules. The bytes
 * are moved by iomap, which calls data.c.
 *
 * Locks: a write holds i_rwsem, shared only for a direct write of whole blocks
 * inside the file. Direct reads and seeks share it. Cached reads need none.
 */
#include <linux/mount.h>
#include <linux/uio.h>

#include "tinyfs.h"
#include "trace.h"

static int tinyfs_open(struct inode *inode, struct file *file)
{
	trace_tinyfs_open(file, 0, i_size_read(inode));
	file->f_mode |= FMODE_CAN_ODIRECT;
	return generic_file_open(inode, file);
}

static ssize_t tinyfs_read_iter(struct kiocb *iocb, struct iov_iter *to)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	ssize_t result;

	trace_tinyfs_read(iocb->ki_filp, iocb->ki_pos, iov_iter_count(to));
	if (!(iocb->ki_flags & IOCB_DIRECT))
		return filemap_read(iocb, to, 0);
	if (!iov_iter_count(to))
		return 0;

	inode_lock_shared(inode);
	result = iomap_dio_rw(iocb, to, &tinyfs_iomap_ops, NULL, 0, NULL, 0);
	inode_unlock_shared(inode);
	file_accessed(iocb->ki_filp);
	return result;
}

/* Returns how many bytes may be written, having made the file ready for them. */
static ssize_t prepare_write(struct kiocb *iocb, struct iov_iter *from)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	ssize_t count = generic_write_checks(iocb, from);

	if (count <= 0)
		return count;
	trace_tinyfs_write(iocb->ki_filp, iocb->ki_pos, count);
	if (iocb->ki_pos + count <= i_size_read(inode))
		return file_modified(iocb->ki_filp) ?: count;
	return file_modified(iocb->ki_filp) ?: tinyfs_zero_tail(inode, iocb->ki_pos) ?: count;
}

static bool is_whole_blocks(const struct kiocb *iocb, const struct iov_iter *from)
{
	return IS_ALIGNED(iocb->ki_pos | iov_iter_count(from), TINYFS_BLOCK_SIZE);
}

static bool is_plain_overwrite(const struct kiocb *iocb, const struct iov_iter *from)
{
	struct inode *inode = file_inode(iocb->ki_filp);

	return is_whole_blocks(iocb, from) && !(iocb->ki_flags & IOCB_APPEND) &&
	       iocb->ki_pos + iov_iter_count(from) <= i_size_read(inode);
}

/* For a direct write that found pages in the cache which it could not drop. */
static ssize_t write_through_cache(struct kiocb *iocb, struct iov_iter *from)
{
	loff_t pos = iocb->ki_pos;
	ssize_t written = tinyfs_write_cached(iocb, from);

	if (written <= 0)
		return written;
	return tinyfs_write_back(file_inode(iocb->ki_filp), pos, pos + written) ?:
	       generic_write_sync(iocb, written);
}

static ssize_t write_direct(struct kiocb *iocb, struct iov_iter *from)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	unsigned int flags = 0;
	ssize_t result = prepare_write(iocb, from);

	if (result <= 0)
		return result;
	/*
	 * iomap zeroes the rest of a new block that is written in part, which
	 * would race with another write to it. And a new size needs i_rwsem.
	 */
	if (!is_whole_blocks(iocb, from))
		inode_dio_wait(inode);
	if (!is_plain_overwrite(iocb, from))
		flags = IOMAP_DIO_FORCE_WAIT;
	return iomap_dio_rw(iocb, from, &tinyfs_iomap_ops, &tinyfs_direct_write_ops,
			    flags, NULL, 0);
}

static ssize_t lock_and_write_direct(struct kiocb *iocb, struct iov_iter *from)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	ssize_t result = -ENOTBLK;

	/* IS_NOSEC: there is no set-user-ID bit or capability to take away. */
	inode_lock_shared(inode);
	if (is_plain_overwrite(iocb, from) && IS_NOSEC(inode))
		result = write_direct(iocb, from);
	inode_unlock_shared(inode);
	if (result != -ENOTBLK)
		return result;

	inode_lock(inode);
	result = write_direct(iocb, from);
	if (result == -ENOTBLK)
		result = write_through_cache(iocb, from);
	inode_unlock(inode);
	return result;
}

static ssize_t tinyfs_write_iter(struct kiocb *iocb, struct iov_iter *from)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	ssize_t result;

	if (iocb->ki_flags & IOCB_DIRECT)
		return lock_and_write_direct(iocb, from);

	inode_lock(inode);
	result = prepare_write(iocb, from);
	if (result > 0)
		result = tinyfs_write_cached(iocb, from);
	inode_unlock(inode);
	return result > 0 ? generic_write_sync(iocb, result) : result;
}

/* The first store to a mapped page: it needs a block, as a write() would. */
static vm_fault_t tinyfs_page_mkwrite(struct vm_fault *fault)
{
	struct file *file = fault->vma->vm_file;
	struct inode *inode = file_inode(file);
	vm_fault_t result;

	trace_tinyfs_page_mkwrite(file, (loff_t)fault->pgoff << PAGE_SHIFT, PAGE_SIZE);
	sb_start_pagefault(inode->i_sb);
	file_update_time(file);
	filemap_invalidate_lock_shared(inode->i_mapping);
	result = iomap_page_mkwrite(fault, &tinyfs_iomap_ops, NULL);
	filemap_invalidate_unlock_shared(inode->i_mapping);
	sb_end_pagefault(inode->i_sb);
	return result;
}

static const struct vm_operations_struct tinyfs_vm_operations = {
	.fault = filemap_fault,
	.map_pages = filemap_map_pages,
	.page_mkwrite = tinyfs_page_mkwrite,
};

static int tinyfs_mmap_prepare(struct vm_area_desc *area)
{
	int err = generic_file_mmap_prepare(area);

	area->vm_ops = &tinyfs_vm_operations;
	return err;
}

static loff_t tinyfs_llseek(struct file *file, loff_t pos, int whence)
{
	struct inode *inode = file_inode(file);

	if (whence != SEEK_HOLE && whence != SEEK_DATA)
		return generic_file_llseek(file, pos, whence);

	inode_lock_shared(inode);
	if (whence == SEEK_HOLE)
		pos = iomap_seek_hole(inode, pos, &tinyfs_iomap_ops);
	else
		pos = iomap_seek_data(inode, pos, &tinyfs_iomap_ops);
	inode_unlock_shared(inode);
	return pos < 0 ? pos : vfs_setpos(file, pos, inode->i_sb->s_maxbytes);
}

/* A commit covers every earlier step, so the file's name is durable too. */
int tinyfs_fsync(struct file *file, loff_t start, loff_t end, int datasync)
{
	struct inode *inode = file_inode(file);
	int data_err, err = 0;

	trace_tinyfs_fsync(file, start, min(end, i_size_read(inode) - 1) + 1 - start);
	data_err = file_write_and_wait_range(file, start, end);
	if (tinyfs_failed(inode->i_sb))
		return data_err ?: -EIO;
	if (sb_rdonly(inode->i_sb))
		return data_err;
	/* If some of the data was lost, the rest is still made durable. */
	if (!datasync)
		err = tinyfs_write_inode(inode, NULL);
	return err ?: tinyfs_commit(inode->i_sb) ?: data_err;
}

static int trim(struct file *file, struct fstrim_range __user *user_range)
{
	struct super_block *sb = file_inode(file)->i_sb;
	struct fstrim_range range;
	int err;

	if (!bdev_max_discard_sectors(sb->s_bdev))
		return -EOPNOTSUPP;
	if (copy_from_user(&range, user_range, sizeof(range)))
		return -EFAULT;
	err = mnt_want_write_file(file);
	if (err)
		return err;
	err = tinyfs_trim(sb, &range);
	mnt_drop_write_file(file);
	if (!err && copy_to_user(user_range, &range, sizeof(range)))
		err = -EFAULT;
	return err;
}

long tinyfs_ioctl(struct file *file, unsigned int command, unsigned long arg)
{
	u32 how;

	if (command != FITRIM && command != FS_IOC_SHUTDOWN)
		return -ENOTTY;
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (command == FITRIM)
		return trim(file, (void __user *)arg);
	return get_user(how, (u32 __user *)arg) ?: tinyfs_shut_down(file_inode(file)->i_sb, how);
}

const struct file_operations tinyfs_file_operations = {
	.open = tinyfs_open,
	.read_iter = tinyfs_read_iter,
	.write_iter = tinyfs_write_iter,
	.splice_read = filemap_splice_read,
	.splice_write = iter_file_splice_write,
	.mmap_prepare = tinyfs_mmap_prepare,
	.llseek = tinyfs_llseek,
	.fsync = tinyfs_fsync,
	.fallocate = tinyfs_fallocate,
	.setlease = generic_setlease,
	.unlocked_ioctl = tinyfs_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

int tinyfs_getattr(struct mnt_idmap *idmap, const struct path *path,
		   struct kstat *stat, u32 mask, unsigned int flags)
{
	struct inode *inode = d_inode(path->dentry);
	struct block_device *device = inode->i_sb->s_bdev;

	generic_fillattr(idmap, mask, inode, stat);
	stat->result_mask |= STATX_BTIME;
	stat->btime = ns_to_timespec64(le64_to_cpu(tinyfs_info(inode)->disk->birth_time));
	if ((mask & STATX_DIOALIGN) && S_ISREG(inode->i_mode)) {
		stat->result_mask |= STATX_DIOALIGN;
		stat->dio_mem_align = bdev_dma_alignment(device) + 1;
		stat->dio_offset_align = bdev_logical_block_size(device);
	}
	return 0;
}

int tinyfs_setattr(struct mnt_idmap *idmap, struct dentry *dentry, struct iattr *attr)
{
	struct inode *inode = d_inode(dentry);
	int err = setattr_prepare(idmap, dentry, attr);

	if (!err && (attr->ia_valid & ATTR_SIZE)) {
		filemap_invalidate_lock(inode->i_mapping);
		err = tinyfs_resize(inode, attr->ia_size);
		filemap_invalidate_unlock(inode->i_mapping);
	}
	if (!err)
		err = tinyfs_begin(inode->i_sb, TINYFS_NEED_NOTHING);
	if (err)
		return err;
	setattr_copy(idmap, inode, attr);
	tinyfs_store_inode(inode);
	return tinyfs_end_for(inode, 0);
}

static int tinyfs_fiemap(struct inode *inode, struct fiemap_extent_info *info,
			 u64 start, u64 length)
{
	return iomap_fiemap(inode, info, start, length, &tinyfs_iomap_ops);
}

const struct inode_operations tinyfs_file_inode_operations = {
	TINYFS_ATTRIBUTE_OPERATIONS,
	.fiemap = tinyfs_fiemap,
};

const struct inode_operations tinyfs_symlink_inode_operations = {
	TINYFS_ATTRIBUTE_OPERATIONS,
	.get_link = simple_get_link,
};

/* Devices, FIFOs and sockets. Their file operations are not ours. */
const struct inode_operations tinyfs_special_inode_operations = {
	TINYFS_ATTRIBUTE_OPERATIONS,
};
