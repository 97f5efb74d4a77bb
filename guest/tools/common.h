/* What the guest's test programs share: failing loudly, and seeded choices. */
#ifndef GUEST_TOOLS_COMMON_H
#define GUEST_TOOLS_COMMON_H

#define _GNU_SOURCE
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define BLOCK 4096
#define COUNT_OF(array) (sizeof(array) / sizeof(*(array)))

/* The result of a call that has no right to fail. */
#define must(call) or_exit((call), #call)

static inline long or_exit(long result, const char *call)
{
	if (result < 0)
		err(1, "%s", call);
	return result;
}

static inline DIR *open_directory(const char *path)
{
	DIR *directory = opendir(path);

	if (!directory)
		err(1, "%s", path);
	return directory;
}

/* The next entry but . and .., or NULL at the end. */
static inline struct dirent *next_entry(DIR *directory)
{
	struct dirent *entry;

	do {
		errno = 0;
		entry = readdir(directory);
		if (!entry && errno)
			err(1, "readdir");
	} while (entry && (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, "..")));
	return entry;
}

/* "PREFIXnumber", valid until the next call. */
static inline const char *numbered(const char *prefix, long number)
{
	static char name[64];

	snprintf(name, sizeof(name), "%s%ld", prefix, number);
	return name;
}

static inline void create_file(const char *name)
{
	must(close(must(open(name, O_WRONLY | O_CREAT | O_EXCL, 0644))));
}

/* Seeded by srandom(). */
static inline long below(long limit)
{
	return random() % limit;
}

#endif
