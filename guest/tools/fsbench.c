/*
 * fsbench data | fsbench files COUNT: times workloads in the working directory,
 * and prints "WORKLOAD OPERATIONS_PER_SECOND" for each.
 *
 * Each starts with cold caches, and its time includes making its changes
 * durable, so no filesystem gains by putting work off.
 */
#include "common.h"

#include <time.h>

#define MEBIBYTE (1 << 20)
#define FILE_MEBIBYTES 128
#define FILE_BLOCKS (FILE_MEBIBYTES * (MEBIBYTE / BLOCK))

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

	srandom(1);
	while (count--) {
		off_t offset = below(FILE_BLOCKS) * BLOCK;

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

static void measure(const char *name, void (*workload)(long), long count)
{
	int caches = must(open("/proc/sys/vm/drop_caches", O_WRONLY));
	double start;

	sync();
	whole(write(caches, "3", 1), 1);
	must(close(caches));
	start = seconds();
	workload(count);
	printf("%s %.1f\n", name, count / (seconds() - start));
}

int main(int argc, char **argv)
{
	memset(buffer, 'x', sizeof(buffer));
	if (argc == 2 && !strcmp(argv[1], "data")) {
		measure("sequential-write-1M", write_in_sequence, FILE_MEBIBYTES);
		measure("sequential-read-1M", read_in_sequence, FILE_MEBIBYTES);
		measure("random-read-4K", read_cached, 3000);
		measure("random-write-4K", write_cached, 3000);
		measure("direct-read-4K", read_direct, 3000);
		measure("direct-write-4K", write_direct, 3000);
		measure("append-fsync-256", append_and_sync, 500);
	} else if (argc == 3 && !strcmp(argv[1], "files")) {
		must(mkdir("files", 0755));
		must(chdir("files"));
		measure("create", create_files, atol(argv[2]));
		measure("list", list_files, atol(argv[2]));
		measure("delete", delete_files, atol(argv[2]));
	} else {
		errx(2, "usage: fsbench data | fsbench files COUNT");
	}
	return 0;
}
