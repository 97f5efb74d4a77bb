/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The on-disk format. docs/tinyfs-format.md gives the rules that bind these
 * structures together. All numbers are little-endian, and reserved fields are
 * written as zero.
 *
 * User space can include this file: a test holds it against the Rust tools.
 */
#ifndef TINYFS_FORMAT_H
#define TINYFS_FORMAT_H

#include <linux/types.h>
#ifndef __KERNEL__
#define __packed __attribute__((packed))
#endif

#define TINYFS_VERSION			1
#define TINYFS_BLOCK_BITS		12
#define TINYFS_BLOCK_SIZE		4096
#define TINYFS_MAX_BLOCKS		(1ULL << 48)
#define TINYFS_MAX_FILE_SIZE		(1ULL << 60)
#define TINYFS_MAX_INODES		0x7fffffff
#define TINYFS_MAX_LINKS		0x7fffffff
#define TINYFS_MAX_NAME			255
#define TINYFS_ROOT_INODE		1

/* Each kind reads as four letters in a hex dump. */
#define TINYFS_KIND_SUPER		0x796e6974	/* "tiny" */
#define TINYFS_KIND_RECORD		0x6c6e726a	/* "jrnl" */
#define TINYFS_KIND_BLOCK_BITMAP	0x70616d62	/* "bmap" */
#define TINYFS_KIND_INODE_BITMAP	0x70616d69	/* "imap" */
#define TINYFS_KIND_INODES		0x646f6e69	/* "inod" */
#define TINYFS_KIND_NODE		0x65646f6e	/* "node" */

/* The start of every metadata block. */
struct tinyfs_header {
	__le32 kind;
	__le32 checksum;	/* CRC-32C of the block from @block onwards */
	__le64 block;		/* where this block belongs */
};

#define TINYFS_CHECKSUM_START		8
#define TINYFS_BODY_SIZE		4080
#define TINYFS_BITS_PER_BITMAP		32640
#define TINYFS_INODES_PER_BLOCK		15

/* The three tables, in their order on the disk. */
enum tinyfs_table {
	TINYFS_BLOCK_BITMAP,
	TINYFS_INODE_BITMAP,
	TINYFS_INODE_TABLE,
	TINYFS_TABLES
};

/* Block 0. It fits one sector, so a torn write leaves it old or new. */
struct tinyfs_super {
	struct tinyfs_header header;
	__le32 version;
	__le32 incompatible_features;	/* an unknown bit forbids mounting */
	__le32 write_features;		/* an unknown bit forbids writing */
	__le32 journal_blocks;
	__le64 block_count;
	__le32 inode_count;
	__le32 free_inodes;
	__le64 free_blocks;
	__le64 journal_sequence;	/* of the record at the journal's start */
	__le64 initialised[TINYFS_TABLES];	/* leading blocks in use */
	__le32 first_orphan;
	__le32 reserved;
	__u8 uuid[16];
	__u8 label[64];			/* padded with NULs */
};

#define TINYFS_JOURNAL_START		1
#define TINYFS_MIN_JOURNAL_BLOCKS	64
#define TINYFS_MAX_JOURNAL_BLOCKS	32768

/* Opens a transaction in the journal; @count block images follow it. */
struct tinyfs_record {
	struct tinyfs_header header;
	__le64 sequence;
	__le32 count;
	__le32 images_checksum;	/* CRC-32C of the images' checksum fields */
};

/*
 * A node of an inode's B+tree: the root inside the inode, or the body of a
 * block. Slots grow up from here, and their values down from the node's end.
 */
struct tinyfs_slot {
	__le64 key;
	__le16 offset;		/* from the value's start to the node's end */
} __packed;

struct tinyfs_node {
	__le32 owner;		/* inode number */
	__le16 level;		/* 0 in a leaf */
	__le16 count;
	struct tinyfs_slot slots[];
};

#define TINYFS_ROOT_SIZE		200
#define TINYFS_MAX_LEVEL		4
#define TINYFS_MAX_VALUE		1024

/* A key is an item type in the top byte and an index below it. */
#define TINYFS_INDEX_BITS		56
#define TINYFS_ITEM_EXTENT		1	/* index: first file block */
#define TINYFS_ITEM_ENTRY		2	/* index: name index */
#define TINYFS_ITEM_SYMLINK		3	/* index: piece */
#define TINYFS_ITEM_XATTR		4	/* index: name index, piece */

/* A name index is a hash above a number that tells colliding names apart. */
#define TINYFS_HASH_BITS		22
#define TINYFS_COLLISION_BITS		8
#define TINYFS_PIECE_BITS		8

#define TINYFS_EXTENT_UNWRITTEN		1	/* allocated, reads as zeros */
#define TINYFS_MAX_EXTENT_BLOCKS	0x7fffffff

struct tinyfs_extent {
	__le64 start;
	__le32 length;
	__le32 flags;
} __packed;

struct tinyfs_entry {
	__le32 inode;
	__u8 type;		/* the inode's mode >> 12, as in DT_REG */
	char name[];		/* to the end of the value */
} __packed;

#define TINYFS_MAX_SYMLINK		4095
#define TINYFS_MAX_XATTR_VALUE		4096

struct tinyfs_xattr {
	__le16 value_length;
	__u8 name_length;
	char bytes[];		/* the full name, then the value */
} __packed;

struct tinyfs_inode {
	__le16 mode;		/* 0 in a free inode */
	__le16 reserved;
	__le32 links;
	__le32 uid;
	__le32 gid;
	__le64 size;
	__le64 blocks;		/* of extents and of tree nodes */
	__le64 atime;		/* signed nanoseconds since 1970 */
	__le64 mtime;
	__le64 ctime;
	__le64 birth_time;
	__le32 device;		/* as by Linux's new_encode_dev() */
	__le32 next_orphan;
	__u8 root[TINYFS_ROOT_SIZE];
};

#endif
