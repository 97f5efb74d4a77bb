/*
 * Makes seeded random calls on a few files and folders, for a comparison of what a filesystem
 * recovers to with what the model allows. A call that fails, as for a missing file, is passed over.
 *
 * usage: fsrandom setup | fsrandom SEED CALLS
 */
#include "common.h"

#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

static const char *const FILES[] = { "a", "b", "c", "d/a", "d/b", "e/a" };
static const char *const FOLDERS[] = { ".", "d", "e" };
static const int SIZES[] = { 1, 100, BLOCK, BLOCK + 100, 2 * BLOCK };

static uint64_t dice;
static char bytes[2 * BLOCK] __attribute__((aligned(BLOCK)));

static unsigned roll(unsigned sides)
{
	dice = dice * 6364136223846793005 + 1442695040888963407;
	return (dice >> 33) % sides;
}

#define ANY(array) (array)[roll(COUNT_OF(array))]

/* Most often it is one that exists. */
static const char *any_file(void)
{
	const char *path = ANY(FILES);

	for (int tries = 0; tries < 2 && access(path, F_OK); tries++)
		path = ANY(FILES);
	return path;
}

static void store(int file, int size)
{
	int page = roll(2) * BLOCK;
	char *mapping = mmap(NULL, 2 * BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);

	if (mapping == MAP_FAILED || lseek(file, 0, SEEK_END) < page + size)
		return;
	memcpy(mapping + page, bytes, size < BLOCK ? size : BLOCK);
	if (roll(2))
		msync(mapping + roll(2) * BLOCK, BLOCK, MS_SYNC);
}

/* Returns whether it has succeeded. */
static bool make_a_call(void)
{
	const char *path = any_file(), *other = ANY(FILES);
	int size = ANY(SIZES), offset = roll(3) ? ANY(SIZES) : 0, page = roll(3) * BLOCK;

	switch (roll(24)) {
	case 0 ... 2: return write(open(other, O_WRONLY | O_CREAT | O_TRUNC, 0644), bytes, size) > 0;
	case 3 ... 4: return write(open(path, O_WRONLY | O_APPEND), bytes, size) > 0;
	case 5 ... 6: return pwrite(open(path, O_WRONLY), bytes, size, offset) > 0;
	case 7: return pwrite(open(path, O_WRONLY | O_DSYNC), bytes, size, offset) > 0;
	case 8: return pwrite(open(path, O_WRONLY | O_DIRECT), bytes, BLOCK, page) > 0;
	case 9: return !truncate(path, offset);
	case 10: return !fallocate(open(path, O_WRONLY), roll(2) * 3, offset, size);
	case 11 ... 12: return !rename(path, other);
	case 13: return !renameat2(AT_FDCWD, path, AT_FDCWD, other, RENAME_EXCHANGE);
	case 14: return !link(path, other);
	case 15: return !unlink(path);
	case 16: return roll(2) ? !mkdir("e", 0755) : roll(2) ? !rename("d", "e") : !rmdir(ANY(FOLDERS));
	case 17: return roll(2) ? !symlink("a", "d/l") : !chmod(path, 0600);
	case 18: return !ioctl(open(other, O_WRONLY), FICLONE, open(path, O_RDONLY));
	case 19: store(open(path, O_RDWR), size); return true;
	case 20: return !fsync(open(path, O_RDONLY));
	case 21: return !fdatasync(open(path, O_RDONLY));
	default: return !fsync(open(ANY(FOLDERS), O_RDONLY));
	}
}

int main(int count, char **words)
{
	if (count == 2 && !strcmp(words[1], "setup")) {
		memset(bytes, '0', sizeof(bytes));
		must(mkdir("d", 0755));
		must(write(creat("a", 0644), bytes, 2 * BLOCK));
		must(write(creat("d/a", 0644), bytes, 200));
		return 0;
	}
	if (count != 3)
		errx(2, "usage: fsrandom setup | fsrandom SEED CALLS");
	dice = atoi(words[1]);
	for (int made = 0; made < atoi(words[2]); made += make_a_call()) {
		memset(bytes, 'a' + made, sizeof(bytes));
		for (int file = 3; file < 6; file++)
			close(file);
	}
	return 0;
}
