/*
 * A workload for crash tests, and the judge of what a crash left of it.
 *
 *   fscrash run SEED STEPS      works in the current directory, and calls
 *                               `mark STEP` after each fsync
 *   fscrash check SEED STEP     judges the current directory after a crash whose
 *                               last mark was STEP (0 for none)
 *
 * Both derive the same steps from the seed. A crash after a mark can have seen
 * the steps up to the next fsync, and the judge allows exactly this:
 *
 * - The names are those after one step, no older than the last directory fsync.
 * - Each byte of a file is one that it held at that offset since its own last
 *   fsync. No byte that is written is zero, and each depends on its step, so
 *   old or foreign bytes show.
 */
#include "common.h"

#include <sys/param.h>

#define NAMES 48
#define MAX_SIZE (48 * BLOCK)
#define MAX_WRITE (5 * BLOCK)

static const char *const directories[] = { ".", "left", "right" };

enum kind {
	CREATE, APPEND, OVERWRITE, PUNCH, TRUNCATE, RENAME, LINK, UNLINK, UNLINK_OPEN,
	FSYNC_FILE, FSYNC_ALL,
};

/* Each kind is as likely as it is frequent here. A name that is free gets CREATE. */
static const enum kind mix[] = {
	APPEND, APPEND, APPEND, APPEND, OVERWRITE, OVERWRITE, OVERWRITE, PUNCH, TRUNCATE,
	TRUNCATE, RENAME, RENAME, LINK, LINK, UNLINK, UNLINK_OPEN, FSYNC_FILE, FSYNC_FILE,
	FSYNC_ALL, FSYNC_ALL,
};

struct step {
	enum kind kind;
	int name, new_name;
	/* A file is known by the number of the step that created it. */
	int file;
	long offset, length;
	/* After this step: the file's size, and the file of each name, or 0. */
	long size;
	int files[NAMES];
};

/* Step 0 is the empty start. */
static struct step *steps;

/* Names are long, so that a directory outgrows its inode. */
static char *path_of(int name, char path[static 256])
{
	snprintf(path, 256, "%s/%0*d", directories[name % COUNT_OF(directories)], 2 + name * 5, name);
	return path;
}
#define path(name) path_of(name, (char[256]){ 0 })

static unsigned char byte_of(int number, long offset)
{
	return ((uint64_t)number << 20 | offset) * 0x9e3779b97f4a7c15 >> 56 | 1;
}

static bool is_fsync(int number)
{
	return steps[number].kind >= FSYNC_FILE;
}

static long size_before(int number, int file)
{
	while (steps[--number].file != file)
		;
	return steps[number].size;
}

static void choose_range(struct step *step)
{
	step->offset = step->kind == APPEND ? step->size : below(MAX_SIZE);
	if (step->kind == PUNCH || (step->kind == OVERWRITE && below(3)))
		step->offset = below(step->size + 1);
	step->length = 1 + below(MAX_WRITE);
	step->offset = MIN(step->offset, MAX_SIZE - 1);
	step->length = MIN(step->length, MAX_SIZE - step->offset);
	if (step->kind != PUNCH)
		step->size = MAX(step->size, step->offset + step->length);
}

static void choose_step(int number)
{
	struct step *step = memcpy(&steps[number], &steps[number - 1], sizeof(*step));

	step->name = below(NAMES);
	step->new_name = below(NAMES);
	step->kind = mix[below(COUNT_OF(mix))];
	step->file = step->files[step->name];
	if (!step->file) {
		step->kind = CREATE;
		step->file = step->files[step->name] = number;
		step->size = 0;
		choose_range(step);
		return;
	}
	step->size = size_before(number, step->file);
	/* A link needs a free name, and a rename between two names of one file does nothing. */
	if (step->kind == LINK && step->files[step->new_name])
		step->kind = RENAME;
	if (step->kind == RENAME && step->files[step->new_name] == step->file)
		step->kind = UNLINK;

	if (step->kind <= PUNCH)
		choose_range(step);
	if (step->kind == TRUNCATE)
		step->size = below(below(4) ? step->size + 1 : MAX_SIZE);
	if (step->kind == RENAME || step->kind == LINK)
		step->files[step->new_name] = step->file;
	if (step->kind == RENAME || step->kind == UNLINK || step->kind == UNLINK_OPEN)
		step->files[step->name] = 0;
}

/* Chooses the steps up to the first fsync after `after`, and returns its number. */
static int choose_steps(int after)
{
	for (int number = 1;; number++) {
		steps = reallocarray(steps, number + 1, sizeof(*steps));
		if (!steps)
			err(1, "reallocarray");
		if (number == 1)
			steps[0] = (struct step){ 0 };
		choose_step(number);
		if (number > after && is_fsync(number))
			return number;
	}
}

/* Does to `contents` what a step does to its file. Bytes past the size are zero. */
static void apply(int number, unsigned char contents[static MAX_SIZE])
{
	const struct step *step = &steps[number];

	if (step->kind < PUNCH)
		for (long at = step->offset, end = at + step->length; at < end; at++)
			contents[at] = byte_of(number, at);
	if (step->kind == PUNCH)
		memset(contents + step->offset, 0, step->length);
	if (step->kind == TRUNCATE)
		memset(contents + step->size, 0, MAX_SIZE - step->size);
}

static void sync_and_mark(int number, int file)
{
	must(fsync(file));
	for (size_t i = 0; steps[number].kind == FSYNC_ALL && i < COUNT_OF(directories); i++) {
		int directory = must(open(directories[i], O_RDONLY));

		must(fsync(directory));
		close(directory);
	}
	if (system(numbered("mark ", number)))
		errx(1, "mark failed");
}

static void perform(int number)
{
	static unsigned char contents[MAX_SIZE];
	static int held = -1;
	const struct step *step = &steps[number];
	int file = must(open(path(step->name), O_RDWR | (step->kind == CREATE ? O_CREAT : 0), 0644));

	switch (step->kind) {
	case CREATE:
	case APPEND:
	case OVERWRITE:
		apply(number, contents);
		if (pwrite(file, contents + step->offset, step->length, step->offset) != step->length)
			err(1, "write");
		break;
	case PUNCH:
		must(fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, step->offset,
			       step->length));
		break;
	case TRUNCATE:
		must(ftruncate(file, step->size));
		break;
	case RENAME:
		must(rename(path(step->name), path(step->new_name)));
		break;
	case LINK:
		must(link(path(step->name), path(step->new_name)));
		break;
	case UNLINK_OPEN:
		/* The file stays open until the next step of this kind. */
		close(held);
		held = must(dup(file));
		/* fall through */
	case UNLINK:
		must(unlink(path(step->name)));
		break;
	case FSYNC_FILE:
	case FSYNC_ALL:
		sync_and_mark(number, file);
	}
	close(file);
}

static void run(int last)
{
	for (size_t i = 1; i < COUNT_OF(directories); i++)
		must(mkdir(directories[i], 0755));
	must(syncfs(must(open(".", O_RDONLY))));
	if (system("mark 0"))
		errx(1, "mark failed");
	for (int number = 1; number <= last; number++)
		perform(number);
}

/* Why the file at `name` cannot be what a crash left of `file`, or NULL if it can. */
static const char *judge_file(int name, int file, int marked, int last)
{
	static unsigned char found[MAX_SIZE + 1], contents[MAX_SIZE];
	static bool allowed[MAX_SIZE];
	static char reason[400];
	int descriptor = must(open(path(name), O_RDONLY)), durable = 0;
	long size = must(read(descriptor, found, sizeof(found))), before = 0, at = 0;
	bool size_allowed;

	close(descriptor);
	for (int number = file; number <= marked; number++)
		if (steps[number].file == file && is_fsync(number))
			durable = number;
	/* Without an fsync, the file may be as it was at its creation: empty, or all a hole. */
	size_allowed = !durable && !size;
	memset(allowed, false, MIN(size, MAX_SIZE));
	memset(contents, 0, sizeof(contents));
	for (int number = file; number <= last; number++) {
		if (steps[number].file != file)
			continue;
		apply(number, contents);
		if (number >= durable) {
			if (size == steps[number].size && !memcmp(found, contents, size))
				return NULL;
			/* A write that grows the file may have reached the disk in part. */
			size_allowed |= size == steps[number].size ||
					(number > durable && steps[number].kind < PUNCH &&
					 size > before && size < steps[number].size);
			for (long i = 0; i < MIN(size, MAX_SIZE); i++)
				allowed[i] |= found[i] == contents[i];
		}
		before = steps[number].size;
	}
	while (size_allowed && at < size && (allowed[at] || (!durable && !found[at])))
		at++;
	if (size_allowed && at == size)
		return NULL;
	snprintf(reason, sizeof(reason), "%s, created in step %d and last fsynced in step %d, has %s %ld",
		 path(name), file, durable, size_allowed ? "a wrong byte at" : "the wrong size",
		 size_allowed ? at : size);
	return reason;
}

static bool has_names_of(const struct step *step, const bool present[static NAMES])
{
	for (int name = 0; name < NAMES; name++)
		if (present[name] != (step->files[name] != 0))
			return false;
	return true;
}

static void find_names(bool present[static NAMES])
{
	for (size_t i = 0; i < COUNT_OF(directories); i++) {
		DIR *directory = open_directory(directories[i]);

		for (struct dirent *entry; (entry = next_entry(directory));) {
			int name = atoi(entry->d_name);

			if (entry->d_type == DT_DIR && !i)
				continue;
			if (name < 0 || name >= NAMES || name % COUNT_OF(directories) != i ||
			    strcmp(strchr(path(name), '/') + 1, entry->d_name))
				errx(1, "%s/%s was never made", directories[i], entry->d_name);
			present[name] = true;
		}
		closedir(directory);
	}
}

static void check(int marked, int last)
{
	const char *reason = "the names are not those after any step since the last directory fsync";
	bool present[NAMES] = { false };

	find_names(present);
	for (int number = last; number >= 0; number--) {
		if (has_names_of(&steps[number], present)) {
			reason = NULL;
			for (int name = 0; name < NAMES && !reason; name++)
				if (present[name])
					reason = judge_file(name, steps[number].files[name], marked, last);
			if (!reason)
				return;
		}
		if (number <= marked && steps[number].kind == FSYNC_ALL)
			break;
	}
	errx(1, "after step %d: %s", marked, reason);
}

int main(int argc, char **argv)
{
	int last;

	if (argc != 4 || (strcmp(argv[1], "run") && strcmp(argv[1], "check")))
		errx(2, "usage: fscrash run SEED STEPS | fscrash check SEED STEP");
	srandom(atoi(argv[2]));
	last = choose_steps(atoi(argv[3]));
	if (!strcmp(argv[1], "run"))
		run(last);
	else
		check(atoi(argv[3]), last);
	return 0;
}
