// SPDX-License-Identifier: GPL-2.0
/*
 * One node of a B+tree, as bytes:
 *
 *	| owner level count | slot 0 | slot 1 | ... free ... | value 1 | value 0 |
 *
 * Keys rise, and values are packed in the same order with no gaps. Nothing
 * here does I/O or can fail: tinyfs_node_is_sound() has vouched for every node
 * from the disk, and the other functions keep a sound node sound.
 *
 * Locks: those of the tree.
 */
#include "tinyfs.h"

/* The bytes that the values of the first @slots slots take. */
static u32 value_bytes(struct tinyfs_view view, u32 slots)
{
	return slots ? le16_to_cpu(view.node->slots[slots - 1].offset) : 0;
}

/* The bytes that the header and the first @slots items take. */
static u32 used_bytes(struct tinyfs_view view, u32 slots)
{
	return struct_size(view.node, slots, slots) + value_bytes(view, slots);
}

static u8 *node_end(struct tinyfs_view view)
{
	return (u8 *)view.node + view.size;
}

void *tinyfs_node_value(struct tinyfs_view view, u32 slot)
{
	return node_end(view) - value_bytes(view, slot + 1);
}

u32 tinyfs_node_length(struct tinyfs_view view, u32 slot)
{
	return value_bytes(view, slot + 1) - value_bytes(view, slot);
}

/* The number of keys that are at most @key. */
u32 tinyfs_node_rank(struct tinyfs_view view, u64 key)
{
	u32 low = 0, high = tinyfs_node_count(view);

	while (low < high) {
		u32 middle = (low + high) / 2;

		if (tinyfs_node_key(view, middle) <= key)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

bool tinyfs_node_fits(struct tinyfs_view view, u32 length)
{
	return used_bytes(view, tinyfs_node_count(view)) +
	       sizeof(struct tinyfs_slot) + length <= view.size;
}

/* Where to split a full node, so that both halves have items and room. */
u32 tinyfs_node_middle(struct tinyfs_view view)
{
	u32 count = tinyfs_node_count(view), slot = 1;

	while (slot < count - 1 && used_bytes(view, slot) < used_bytes(view, count) / 2)
		slot++;
	return slot;
}

void tinyfs_node_insert(struct tinyfs_view view, u32 slot, u64 key,
			const void *value, u32 length)
{
	struct tinyfs_slot *slots = view.node->slots;
	u32 count = tinyfs_node_count(view), i;
	u32 before = value_bytes(view, slot), all = value_bytes(view, count);
	u8 *values = node_end(view) - all;

	memmove(values - length, values, all - before);
	memcpy(node_end(view) - before - length, value, length);
	for (i = count; i > slot; i--) {
		slots[i].key = slots[i - 1].key;
		slots[i].offset = cpu_to_le16(le16_to_cpu(slots[i - 1].offset) + length);
	}
	slots[slot].key = cpu_to_le64(key);
	slots[slot].offset = cpu_to_le16(before + length);
	view.node->count = cpu_to_le16(count + 1);
}

/* Zeroes what it vacates, so that no deleted name lingers on the disk. */
void tinyfs_node_remove(struct tinyfs_view view, u32 slot)
{
	struct tinyfs_slot *slots = view.node->slots;
	u32 count = tinyfs_node_count(view), length = tinyfs_node_length(view, slot);
	u32 all = value_bytes(view, count), i;
	u8 *values = node_end(view) - all;

	memmove(values + length, values, all - value_bytes(view, slot + 1));
	memset(values, 0, length);
	for (i = slot; i < count - 1; i++) {
		slots[i].key = slots[i + 1].key;
		slots[i].offset = cpu_to_le16(le16_to_cpu(slots[i + 1].offset) - length);
	}
	slots[count - 1] = (struct tinyfs_slot){};
	view.node->count = cpu_to_le16(count - 1);
}

/* Moves the items from slot @first on into the empty node @to. */
void tinyfs_node_move(struct tinyfs_view from, u32 first, struct tinyfs_view to)
{
	u32 count = tinyfs_node_count(from), slot;

	to.node->owner = from.node->owner;
	to.node->level = from.node->level;
	for (slot = first; slot < count; slot++)
		tinyfs_node_insert(to, slot - first, tinyfs_node_key(from, slot),
				   tinyfs_node_value(from, slot),
				   tinyfs_node_length(from, slot));
	while (count > first)
		tinyfs_node_remove(from, --count);
}

static bool extent_is_sound(struct super_block *sb, u64 logical,
			    const struct tinyfs_extent *extent, u32 length)
{
	u32 count;

	if (length != sizeof(*extent))
		return false;
	count = le32_to_cpu(extent->length);
	return count && count <= TINYFS_MAX_EXTENT_BLOCKS &&
	       logical + count <= TINYFS_FILE_BLOCKS &&
	       le32_to_cpu(extent->flags) <= TINYFS_EXTENT_UNWRITTEN &&
	       tinyfs_in_data_area(sb, le64_to_cpu(extent->start), count);
}

static bool entry_is_sound(u64 index, const struct tinyfs_entry *entry, u32 length)
{
	u32 name_length = length - sizeof(*entry);

	if (length <= sizeof(*entry) || name_length > TINYFS_MAX_NAME)
		return false;
	return index < BIT(TINYFS_HASH_BITS + TINYFS_COLLISION_BITS) &&
	       entry->type < 16 &&
	       !memchr(entry->name, '/', name_length) &&
	       !memchr(entry->name, 0, name_length) &&
	       (name_length > 2 || memcmp(entry->name, "..", name_length));
}

static bool xattr_is_sound(u64 index, const struct tinyfs_xattr *xattr, u32 length)
{
	/* Only the first piece has any structure. */
	if (index % BIT(TINYFS_PIECE_BITS))
		return true;
	return length > sizeof(*xattr) && xattr->name_length &&
	       length >= sizeof(*xattr) + xattr->name_length &&
	       !memchr(xattr->bytes, 0, xattr->name_length) &&
	       le16_to_cpu(xattr->value_length) <= TINYFS_MAX_XATTR_VALUE;
}

static bool item_is_sound(struct super_block *sb, struct tinyfs_view view, u32 slot)
{
	u64 key = tinyfs_node_key(view, slot), index = key & TINYFS_INDEX_MASK;
	u32 length = tinyfs_node_length(view, slot);
	void *value = tinyfs_node_value(view, slot);

	if (view.node->level)
		return (slot || !key) && length == sizeof(__le64) &&
		       tinyfs_in_data_area(sb, get_unaligned_le64(value), 1);

	switch (tinyfs_key_type(key)) {
	case TINYFS_ITEM_EXTENT:
		return extent_is_sound(sb, index, value, length);
	case TINYFS_ITEM_ENTRY:
		return entry_is_sound(index, value, length);
	case TINYFS_ITEM_SYMLINK:
		return !memchr(value, 0, length);
	case TINYFS_ITEM_XATTR:
		return xattr_is_sound(index, value, length);
	default:
		return false;
	}
}

/* Checks all that can be told from the node alone. tree.c checks its place. */
bool tinyfs_node_is_sound(struct super_block *sb, struct tinyfs_view view)
{
	u32 count = tinyfs_node_count(view), slot;

	if (le16_to_cpu(view.node->level) > TINYFS_MAX_LEVEL ||
	    (view.node->level && !count) ||
	    struct_size(view.node, slots, count) > view.size ||
	    used_bytes(view, count) > view.size)
		return false;
	for (slot = 0; slot < count; slot++) {
		u32 length = tinyfs_node_length(view, slot);

		if (!length || length > TINYFS_MAX_VALUE)
			return false;
		if (slot && tinyfs_node_key(view, slot) <= tinyfs_node_key(view, slot - 1))
			return false;
	}
	/* Only now is each value known to lie inside the node. */
	for (slot = 0; slot < count; slot++)
		if (!item_is_sound(sb, view, slot))
			return false;
	return true;
}
