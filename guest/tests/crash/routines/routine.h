/*
 * What the storage routines share. Each is correct, and needs every one of its SYNC lines.
 *
 * A routine stores versions 1 to LAST of a value, and prints each number once that version is
 * durable. Its `recovered` returns the version that the folder holds, and fails if that is not whole.
 *
 * usage: ROUTINE setup|run|restart|check
 *
 * REMOVED=LINE leaves one sync out. ADDED="LINE:PATH ..." syncs more before the STEP on a line, or
 * with line 0 before each promise. The numbers in a path stand for any.
 */
#include "../../../tools/common.h"

#include <ftw.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#define LAST 2
/* A value fills more than one page, so that it can tear. */
#define VALUE_SIZE (BLOCK + 1000)

#define STEP(...) do { add_syncs(__LINE__); __VA_ARGS__; } while (0)
#define SYNC_BY(...) do { if (!is_removed(__LINE__)) STEP(__VA_ARGS__); } while (0)
#define SYNC(path) SYNC_BY(sync_path(path))

static void set_up(void);
static void store(int version);
void restart(void) __attribute__((weak));
static int recovered(void);

static inline bool is_removed(int line)
{
	return getenv("REMOVED") && atoi(getenv("REMOVED")) == line;
}

static inline void sync_path(const char *path)
{
	int file = must(open(path, O_RDONLY));

	must(fsync(file));
	close(file);
}

static char added_path[64];

static int sync_if_added(const char *path, const struct stat *facts, int kind, struct FTW *place)
{
	const char *own = path[1] ? path + 2 : path, *wanted = added_path;

	while (*(own += strspn(own, "0123456789")) == *(wanted += strspn(wanted, "0123456789")) && *own)
		own++, wanted++;
	if (!*own && !*wanted)
		sync_path(path);
	return 0;
}

static void add_syncs(int line)
{
	const char *list = getenv("ADDED");
	int wanted, length;

	for (; list && sscanf(list, " %d:%63s%n", &wanted, added_path, &length) == 2; list += length)
		if (wanted == line)
			must(nftw(".", sync_if_added, 8, FTW_PHYS));
}

static inline void promise(int version)
{
	add_syncs(0);
	printf("%d\n", version);
	fflush(stdout);
}

/* Two of these names can be in use at once. */
static inline const char *name(const char *prefix, int number, const char *suffix)
{
	static char names[2][64];
	static int next;

	snprintf(names[next ^= 1], sizeof(*names), "%s%d%s", prefix, number, suffix);
	return names[next];
}

static inline bool exists(const char *path)
{
	return access(path, F_OK) == 0;
}

/* `size` bytes that stand for a version. They are aligned for direct I/O. */
static inline char *bytes_of(int version, size_t size)
{
	return memset(aligned_alloc(BLOCK, 2 * BLOCK), 'a' + version, size);
}

static inline void put_at(const char *path, int flags, int version, size_t size, off_t offset)
{
	int file = must(open(path, O_WRONLY | flags, 0644));

	must(pwrite(file, bytes_of(version, size), size, offset));
	close(file);
}

static inline void put(const char *path, int version)
{
	put_at(path, O_CREAT | O_TRUNC, version, VALUE_SIZE, 0);
}

/* The version that these bytes of a file stand for, or -1 if they are missing or not whole. */
static inline int get_at(const char *path, size_t size, off_t offset)
{
	char bytes[2 * BLOCK];
	int file = open(path, O_RDONLY);
	bool is_read = pread(file, bytes, size, offset) == (ssize_t)size;

	close(file);
	return is_read && *bytes >= 'a' && !memcmp(bytes, bytes + 1, size - 1) ? *bytes - 'a' : -1;
}

static inline int get(const char *path)
{
	return get_at(path, VALUE_SIZE, 0);
}

static inline int whole(int version)
{
	if (version < 0)
		errx(1, "the value is not whole");
	return version;
}

int main(int count, char **words)
{
	if (count == 2 && !strcmp(words[1], "setup")) {
		set_up();
	} else if (count == 2 && !strcmp(words[1], "run")) {
		for (int version = 1; version <= LAST; version++)
			store(version);
	} else if (count == 2 && !strcmp(words[1], "restart") && restart) {
		restart();
	} else if (count == 2 && !strcmp(words[1], "check")) {
		FILE *output = fopen(getenv("RADIXBLK_OUTPUT"), "r");
		int found = recovered(), promised;

		while (fscanf(output, "%d", &promised) == 1)
			if (promised > found)
				errx(1, "version %d was promised, and %d is there", promised, found);
	} else {
		errx(2, "usage: ROUTINE setup|run|restart|check");
	}
	return 0;
}
