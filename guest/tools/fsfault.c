/*
 * fsfault SEED OPERATIONS reshape|in-place BLOCKS FILE...: changes files of up
 * to BLOCKS blocks at random, on a tinyfs at /mnt whose device fails some writes
 * of data. It remounts now and then.
 *
 * Each byte has a set of values that it may show: the last one that was
 * confirmed, and those written since. Any other value ends the run, and so does
 * any error but EIO. With "in-place" the files keep their sizes and blocks.
 */
#include "common.h"

#include <sys/mount.h>

#define SECTOR 512
#define VALUES 32
#define ONLY(value) (1u << (value))

static struct file {
	const char *path;
	int cached, direct;
	uint32_t *possible;
	uint8_t *unsynced;	/* the value that a good fsync would confirm, or 0 */
} files[8];

static long capacity, errors, operation;
static uint8_t *buffer;

static bool succeeds(long result)
{
	if (result < 0 && errno != EIO)
		err(1, "operation %ld", operation);
	errors += result < 0;
	return result >= 0;
}

static long size_of(const struct file *file)
{
	return must(lseek(file->cached, 0, SEEK_END));
}

/* The bytes [start, end) are now @value: @surely, or else perhaps. */
static void note(struct file *file, long start, long end, int value, bool surely)
{
	for (long at = start; at < end; at++) {
		file->possible[at] = ONLY(value) | (surely ? 0 : file->possible[at]);
		file->unsynced[at] = 0;
	}
}

static void verify(const struct file *file, long start, long end)
{
	long length = must(pread(file->cached, buffer, end - start, start));

	for (long at = 0; at < length; at++)
		if (buffer[at] >= VALUES || !(file->possible[start + at] & ONLY(buffer[at])))
			errx(1, "operation %ld: byte %ld of %s is %d, not in the set %#x", operation,
			     start + at, file->path, buffer[at], file->possible[start + at]);
}

static void write_cached(struct file *file, long start, long end)
{
	int value = 1 + below(VALUES - 1);
	long written = pwrite(file->cached, memset(buffer, value, end - start), end - start, start);

	if (!succeeds(written))
		return;
	note(file, start, start + written, value, false);
	memset(file->unsynced + start, value, written);
}

static void write_direct(struct file *file, long start, long end)
{
	int value = 1 + below(VALUES - 1);
	long written;

	start -= start % SECTOR;
	end += -end & (SECTOR - 1);
	written = pwrite(file->direct, memset(buffer, value, end - start), end - start, start);
	note(file, start, end, value, succeeds(written) && written == end - start);
}

static void synchronise(struct file *file)
{
	bool confirmed = succeeds(fsync(file->cached));

	for (long at = 0; confirmed && at < capacity; at++)
		if (file->unsynced[at])
			file->possible[at] = ONLY(file->unsynced[at]);
	memset(file->unsynced, 0, capacity);
}

static void resize(struct file *file, long size)
{
	long old_size = size_of(file);

	succeeds(ftruncate(file->cached, size));
	note(file, size_of(file), old_size, 0, true);
}

static void punch(struct file *file, long start, long end)
{
	int mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;

	note(file, start, end, 0, succeeds(fallocate(file->cached, mode, start, end - start)));
}

static void open_file(struct file *file)
{
	file->cached = must(open(file->path, O_RDWR | O_CREAT, 0644));
	file->direct = must(open(file->path, O_RDWR | O_DIRECT));
}

/* A file may come back shorter, but only by bytes that were never confirmed. */
static void remount(int count)
{
	long sizes[COUNT_OF(files)];

	for (int index = 0; index < count; index++) {
		synchronise(&files[index]);
		sizes[index] = size_of(&files[index]);
		must(close(files[index].cached));
		must(close(files[index].direct));
	}
	must(umount("/mnt"));
	must(mount("/dev/vda", "/mnt", "tinyfs", 0, NULL));
	for (int index = 0; index < count; index++) {
		struct file *file = &files[index];

		open_file(file);
		for (long at = size_of(file); at < sizes[index]; at++)
			if (!(file->possible[at] & ONLY(0)))
				errx(1, "operation %ld: %s lost byte %ld", operation, file->path, at);
		note(file, size_of(file), sizes[index], 0, true);
		verify(file, 0, capacity);
	}
}

static void change(struct file *file, bool may_reshape)
{
	long size = size_of(file);
	long start = size < capacity && !below(3) ? size : below(capacity);
	long end = start + 1 + below(1 + below(capacity - start));

	switch (below(may_reshape ? 9 : 6)) {
	case 0 ... 1:
		write_cached(file, start, end);
		break;
	case 2:
		write_direct(file, start, end);
		break;
	case 3:
		synchronise(file);
		break;
	case 4:
		/* One block alone, so that it can succeed where its neighbour fails. */
		must(sync_file_range(file->cached, start, 1, SYNC_FILE_RANGE_WRITE));
		break;
	case 5:
		posix_fadvise(file->cached, 0, 0, POSIX_FADV_DONTNEED);
		break;
	case 6 ... 7:
		resize(file, below(capacity));
		break;
	default:
		punch(file, start, end);
	}
	verify(file, may_reshape ? 0 : start, may_reshape ? capacity : end);
}

int main(int argc, char **argv)
{
	int count = argc - 5;

	if (count < 1 || count > (int)COUNT_OF(files))
		errx(2, "usage: fsfault SEED OPERATIONS reshape|in-place BLOCKS FILE...");
	srandom(atol(argv[1]));
	capacity = atol(argv[4]) * BLOCK;
	buffer = aligned_alloc(BLOCK, capacity);
	for (int index = 0; index < count; index++) {
		struct file *file = &files[index];

		file->path = argv[5 + index];
		file->possible = calloc(capacity, sizeof(*file->possible));
		file->unsynced = calloc(capacity, 1);
		note(file, 0, capacity, 0, true);
		open_file(file);
	}
	for (operation = 1; operation <= atol(argv[2]); operation++) {
		change(&files[below(count)], !strcmp(argv[3], "reshape"));
		if (operation % 100 == 0)
			remount(count);
	}
	printf("%ld calls failed with EIO\n", errors);
	return 0;
}
