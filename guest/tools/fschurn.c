/*
 * fschurn SEED PROCESSES OPERATIONS: processes that fight over a few names in
 * the working directory, and over the last free blocks of a small disk.
 *
 * Invariant: each byte of a file is zero or a function of its inode number and
 * offset, whoever wrote it, so a read can tell another file's bytes. An error
 * that no race explains is a failure, and so is a disk that never filled.
 */
#include "common.h"

#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/wait.h>
#include <sys/xattr.h>

#define LONGEST_IO (64 * BLOCK)
#define FILE_SPAN (1024 * BLOCK)

/* Shared by all processes. */
static long *times_full;

static _Alignas(BLOCK) unsigned char buffer[LONGEST_IO];

/* A random stretch of an open file. */
struct target {
	int file;
	ino_t ino;
	off_t offset;
	size_t length;
	bool direct;
};

#define attempt(call) allowing_races((call), #call)

static long allowing_races(long result, const char *call)
{
	if (result >= 0)
		return result;
	switch (errno) {
	case ENOSPC:
		__atomic_add_fetch(times_full, 1, __ATOMIC_RELAXED);
		return result;
	case ENOENT: case EEXIST: case ENOTEMPTY: case ENOTDIR: case EISDIR: case ENODATA:
		return result;
	}
	err(1, "%s", call);
}

static unsigned char expected_byte(ino_t ino, off_t offset)
{
	return 1 + (ino * 37 + offset / BLOCK) % 255;
}

static void fill(unsigned char *bytes, const struct target *target)
{
	for (size_t done = 0, run; done < target->length; done += run) {
		run = MIN(BLOCK - (target->offset + done) % BLOCK, target->length - done);
		memset(bytes + done, expected_byte(target->ino, target->offset + done), run);
	}
}

static void write_some(const struct target *target)
{
	fill(buffer, target);
	attempt(pwrite(target->file, buffer, target->length, target->offset));
}

static void read_and_check(const struct target *target)
{
	size_t length = must(pread(target->file, buffer, target->length, target->offset));

	/* Stale data comes in whole sectors, so two bytes of each will do. */
	for (size_t at = 0; at < length; at += 256)
		if (buffer[at] && buffer[at] != expected_byte(target->ino, target->offset + at))
			errx(1, "inode %lu has a foreign byte at %lu", target->ino, target->offset + at);
}

static sigjmp_buf after_fault;

static void on_bus_error(int signal)
{
	siglongjmp(after_fault, 1);
}

/* SIGBUS is the right answer past the end of the file, or on a full disk. */
static void write_through_mapping(const struct target *target)
{
	size_t length = target->offset + target->length;
	unsigned char *map;

	if (target->direct)
		return;
	map = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, target->file, 0);
	if (map == MAP_FAILED)
		err(1, "mmap");
	if (!sigsetjmp(after_fault, true))
		fill(map + target->offset, target);
	must(munmap(map, length));
}

static void resize(const struct target *target)
{
	attempt(ftruncate(target->file, target->offset));
}

static void preallocate(const struct target *target)
{
	attempt(fallocate(target->file, below(2) ? FALLOC_FL_KEEP_SIZE : 0, target->offset,
			  target->length * 8));
}

static void punch_hole(const struct target *target)
{
	attempt(fallocate(target->file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
			  target->offset, target->length));
}

static void sync_and_forget(const struct target *target)
{
	attempt(fsync(target->file));
	posix_fadvise(target->file, 0, 0, POSIX_FADV_DONTNEED);
}

static void change_attribute(const struct target *target)
{
	const char *name = numbered("user.", below(3));

	if (below(3))
		attempt(fsetxattr(target->file, name, buffer, below(1200), 0));
	else
		attempt(fremovexattr(target->file, name));
}

static void (*const data_operations[])(const struct target *) = {
	write_some, write_some, write_some, read_and_check, read_and_check, write_through_mapping,
	resize, preallocate, punch_hole, sync_and_forget, change_attribute,
};

/* Each kind of file has its own letter, so that a name tells the kind. */
static void random_path(char *path, char letter)
{
	for (long depth = below(3); depth; depth--)
		path += sprintf(path, "d%ld/", below(3));
	sprintf(path, "%c%ld", letter, below(letter == 'd' ? 3 : 6));
}

static void use_file(void)
{
	struct target target;
	struct stat status;
	char path[32];

	random_path(path, 'f');
	target.file = attempt(below(16) ? open(path, O_RDWR | O_CREAT, 0644)
					: open(".", O_RDWR | O_TMPFILE, 0644));
	if (target.file < 0)
		return;
	must(fstat(target.file, &status));
	target.ino = status.st_ino;
	/* Linux does not keep direct and cached I/O on one file coherent in a race. */
	target.direct = status.st_ino % 4 == 0;
	if (target.direct)
		must(fcntl(target.file, F_SETFL, O_DIRECT));
	for (int i = 0; i < 4; i++) {
		long unit = target.direct ? BLOCK : 1;

		target.offset = below(FILE_SPAN / unit) * unit;
		target.length = (1 + below(LONGEST_IO / unit)) * unit;
		data_operations[below(COUNT_OF(data_operations))](&target);
	}
	must(close(target.file));
}

static void move(const char *from, const char *to)
{
	static const unsigned flags[] = { 0, RENAME_NOREPLACE, RENAME_EXCHANGE };
	int result = renameat2(AT_FDCWD, from, AT_FDCWD, to, flags[below(3)]);

	/* EINVAL: a directory would have moved into itself. */
	if (result < 0 && errno != EINVAL)
		allowing_races(result, "renameat2");
}

static void list_directory(const char *path)
{
	int file = attempt(open(path, O_RDONLY | O_DIRECTORY));

	if (file < 0)
		return;
	while (attempt(getdents64(file, buffer, 512)) > 0)
		;
	attempt(fsync(file));
	must(close(file));
}

static void change_names(void)
{
	char letter = "fffdds"[below(6)], from[32], to[32];
	long choice = below(4);

	random_path(from, letter);
	random_path(to, letter);
	if (choice == 0)
		move(from, to);
	else if (choice == 1)
		attempt(remove(from));
	else if (letter == 's')
		attempt(symlink(from, to));
	else if (letter == 'f')
		attempt(choice == 2 ? link(from, to) : unlink(from));
	else if (attempt(mkdir(to, 0755)) < 0)
		list_directory(to);
}

int main(int argc, char **argv)
{
	int status;
	bool failed = false;

	if (argc != 4)
		errx(2, "usage: fschurn SEED PROCESSES OPERATIONS");
	times_full = mmap(NULL, BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	if (times_full == MAP_FAILED)
		err(1, "mmap");
	signal(SIGBUS, on_bus_error);

	for (long process = 0; process < atol(argv[2]); process++) {
		if (must(fork()))
			continue;
		srandom(atol(argv[1]) * 1000 + process);
		for (long left = atol(argv[3]); left > 0; left--)
			below(3) ? change_names() : use_file();
		return 0;
	}
	while (wait(&status) > 0)
		failed |= status != 0;
	if (failed)
		errx(1, "a process failed");
	if (!*times_full)
		errx(1, "the disk never filled");
	printf("the disk was full %ld times\n", *times_full);
	return 0;
}
