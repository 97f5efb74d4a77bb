/*
 * fsbench WORKLOAD COUNT: times COUNT operations in the working directory, and
 * prints how many ran in a second.
 *
 * A workload starts with cold caches, and its time includes making its changes
 * durable, so no filesystem gains by putting work off.
 */
#include "common.h"

#include <time.h>

#define MEBIBYTE (1 << 20)

static _Alignas(BLOCK) char buffer[MEBIBYTE];

static void whole(long transferred, long wanted)
{
	if (transferred != wanted)
		err(1, "transferred %ld of %ld bytes", transferred, wanted);
}

static void write_in_sequence(long count)
{
	int file = must(open("large", O_WRONLY | O_CREAT | O_EXCL, 0644));

	while (count--)
		whole(write(file, buffer, MEBIBYTE), MEBIBYTE);
	must(fsync(file));
	must(close(file));
}

static void read_in_sequence(long count)
{
	int file = must(open("large", O_RDONLY));

	while (count--)
		whole(read(file, buffer, MEBIBYTE), MEBIBYTE);
	must(close(file));
}

static void at_random(long count, int flags)
{
	int file = must(open("large", flags));
	long blocks = must(lseek(file, 0, SEEK_END)) / BLOCK;

	srandom(1);
	while (count--) {
		off_t offset = below(blocks) * BLOCK;

		whole(flags & O_WRONLY ? pwrite(file, buffer, BLOCK, offset)
				       : pread(file, buffer, BLOCK, offset), BLOCK);
	}
	must(fsync(file));
	must(close(file));
}

static void read_cached(long count) { at_random(count, O_RDONLY); }
static void write_cached(long count) { at_random(count, O_WRONLY); }
static void read_direct(long count) { at_random(count, O_RDONLY | O_DIRECT); }
static void write_direct(long count) { at_random(count, O_WRONLY | O_DIRECT); }

static void append_and_sync(long count)
{
	int file = must(open("log", O_WRONLY | O_CREAT | O_APPEND, 0644));

	while (count--) {
		whole(write(file, buffer, 256), 256);
		must(fsync(file));
	}
	must(close(file));
}

static void create_files(long count)
{
	while (count--)
		create_file(numbered("file", count));
	sync();
}

/* As `ls -l` does. */
static void list_files(long count)
{
	DIR *directory = open_directory(".");
	struct dirent *entry;
	struct stat status;

	for (; (entry = next_entry(directory)); count--)
		must(stat(entry->d_name, &status));
	closedir(directory);
	if (count)
		errx(1, "the listing is off by %ld", count);
}

static void delete_files(long count)
{
	while (count--)
		must(unlink(numbered("file", count)));
	sync();
}

static double seconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec + now.tv_nsec / 1e9;
}

static void measure(void (*workload)(long), long count)
{
	int caches = must(open("/proc/sys/vm/drop_caches", O_WRONLY));
	double start;

	sync();
	whole(write(caches, "3", 1), 1);
	must(close(caches));
	start = seconds();
	workload(count);
	printf("%.1f\n", count / (seconds() - start));
}

static const struct workload {
	const char *name;
	void (*run)(long count);
} workloads[] = {
	{ "sequential-write", write_in_sequence },
	{ "sequential-read", read_in_sequence },
	{ "random-read", read_cached },
	{ "random-write", write_cached },
	{ "direct-read", read_direct },
	{ "direct-write", write_direct },
	{ "append-fsync", append_and_sync },
	{ "create", create_files },
	{ "list", list_files },
	{ "delete", delete_files },
};

int main(int argc, char **argv)
{
	memset(buffer, 'x', sizeof(buffer));
	for (size_t i = 0; i < COUNT_OF(workloads); i++) {
		if (argc == 3 && !strcmp(argv[1], workloads[i].name)) {
			measure(workloads[i].run, atol(argv[2]));
			return 0;
		}
	}
	errx(2, "usage: fsbench WORKLOAD COUNT");
}
