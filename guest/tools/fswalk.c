/*
 * fswalk DEVICE DIR IMAGE...: mounts each tinyfs image on DIR by way of DEVICE,
 * reads all of it, changes all of it, deletes all of it, and prints a tally.
 *
 * Any call may fail on a damaged image; what must not happen is an oops, which
 * guest/run sees, or a loop without end. An image named *.mended was passed by
 * fsck, so there the kernel must find no damage either.
 */
#include "common.h"
#include <linux/fiemap.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/xattr.h>

/* From linux/fs.h, which cannot be included together with sys/mount.h. */
#define IOCTL_FIEMAP _IOWR('f', 11, struct fiemap)

/* No image is large enough to hold this many entries or extents. */
#define ENDLESS 100000

static const char *image;
static bool is_mended, met_damage;
static char buffer[65536];

#define try(call) note_damage((call), #call)

static long note_damage(long result, const char *call)
{
	if (result < 0 && (errno == EUCLEAN || errno == EIO || errno == EROFS || errno == ELOOP)) {
		if (is_mended)
			err(1, "%s: %s", image, call);
		met_damage = true;
	}
	return result;
}

static void count_step(int *steps, const char *what)
{
	if (++*steps == ENDLESS)
		errx(1, "%s: %s has no end", image, what);
}

static void read_data(int file)
{
	struct fiemap count_only = { .fm_length = FIEMAP_MAX_OFFSET };
	off_t offset = 0;
	int steps = 0;

	try(ioctl(file, IOCTL_FIEMAP, &count_only));
	while ((offset = try(lseek(file, offset, SEEK_DATA))) >= 0) {
		try(pread(file, buffer, sizeof(buffer), offset));
		offset += sizeof(buffer);
		count_step(&steps, "a file");
	}
}

static void change_data(int file)
{
	try(pwrite(file, buffer, 2 * BLOCK, BLOCK + 1));
	try(fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, BLOCK));
	try(fdatasync(file));
	try(ftruncate(file, 1));
}

static void read_attributes(const char *name)
{
	static char names[65536];
	long length = try(llistxattr(name, names, sizeof(names)));

	for (long at = 0; at < length; at += strlen(names + at) + 1)
		try(lgetxattr(name, names + at, buffer, sizeof(buffer)));
}

static void walk(bool changing);

static void visit(const char *name, bool changing)
{
	static ino_t last_read;
	struct stat status;
	int file;

	if (try(lstat(name, &status)) < 0)
		return;
	/* A file with many names is read through its first and changed through its last. */
	if (!S_ISDIR(status.st_mode) && (changing ? status.st_nlink > 1 : status.st_ino == last_read)) {
		if (changing)
			try(unlink(name));
		return;
	}
	last_read = status.st_ino;
	read_attributes(name);
	if (S_ISLNK(status.st_mode))
		try(readlink(name, buffer, sizeof(buffer)));
	if (S_ISDIR(status.st_mode) && try(chdir(name)) == 0) {
		walk(changing);
		must(chdir(".."));
	}
	if (S_ISREG(status.st_mode) && (file = try(open(name, changing ? O_RDWR : O_RDONLY))) >= 0) {
		(changing ? change_data : read_data)(file);
		close(file);
	}
	if (changing) {
		try(lsetxattr(name, "trusted.walked", buffer, 300, 0));
		try(mkdir("new", 0700));
		try(remove(try(rename(name, "renamed")) ? name : "renamed"));
		try(rmdir("new"));
	}
}

/* Visits all that is in the working directory. */
static void walk(bool changing)
{
	int file = try(open(".", O_RDONLY | O_DIRECTORY)), steps = 0;
	struct dirent *entry;
	DIR *directory;

	if (file < 0)
		return;
	directory = fdopendir(file);
	if (!directory)
		err(1, "fdopendir");
	while (errno = 0, entry = readdir(directory)) {
		count_step(&steps, "a directory");
		if (strcmp(entry->d_name, ".") && strcmp(entry->d_name, ".."))
			visit(entry->d_name, changing);
	}
	note_damage(errno ? -1 : 0, "readdir");
	closedir(directory);
}

/* Direct I/O spares the guest, which may be emulated, two copies through its page cache. */
static void load(const char *device)
{
	static char bytes[1 << 20] __attribute__((aligned(BLOCK)));
	int from = must(open(image, O_RDONLY | O_DIRECT));
	int to = must(open(device, O_WRONLY | O_DIRECT));

	if (read(from, bytes, sizeof(bytes)) != sizeof(bytes) ||
	    write(to, bytes, sizeof(bytes)) != sizeof(bytes))
		err(1, "%s: cannot copy 1 MiB to %s", image, device);
	close(from);
	close(to);
}

/* Returns whether the kernel took the image. */
static bool mount_and_walk(const char *device, const char *point)
{
	if (mount(device, point, "tinyfs", MS_NODEV, NULL) < 0) {
		if (is_mended)
			err(1, "%s: mount", image);
		return false;
	}
	must(chdir(point));
	walk(false);
	walk(true);
	must(chdir("/"));
	must(umount(point));
	return true;
}

int main(int argc, char **argv)
{
	int log = must(open("/dev/kmsg", O_WRONLY));
	int refused = 0, damaged = 0, quiet = 0, mended = 0;

	if (argc < 4)
		errx(2, "usage: fswalk DEVICE DIR IMAGE...");
	for (int index = 3; index < argc; index++) {
		image = argv[index];
		is_mended = strstr(image, ".mended");
		met_damage = false;
		/* This places any complaint of the kernel. */
		must(write(log, buffer, snprintf(buffer, 512, "<3>image %.400s\n", image)));
		load(argv[1]);
		if (!mount_and_walk(argv[1], argv[2]))
			refused++;
		else
			++*(is_mended ? &mended : met_damage ? &damaged : &quiet);
	}
	printf("refused %d, met damage %d, met none %d, mended %d\n", refused, damaged, quiet, mended);
	return 0;
}
